//! When the API server says no.

use super::relay::{Relay, Right};
use super::sweep::bearer;
use super::*;

/// Fills a quota of the operator's namespace. No controller runs to count, so the test writes the quota's status.
async fn exhaust(system: &Namespace, resource: &str) {
    let amount = json!({resource: "1"});
    system
        .put("ResourceQuota", "full", json!({"hard": amount}))
        .await;
    system
        .patch(
            "quota/full/status",
            json!({"status": {"hard": amount, "used": amount}}),
        )
        .await;
    let trial = system
        .cluster
        .request("POST", &format!("{}?dryRun=All", system.path(resource)));
    trial
        .json(&json!({"metadata": {"name": "trial"}}))
        .until(403)
        .await;
}

async fn is_told(stack: &Stack, words: &str) {
    eventually(&format!("an Event that says {words}"), async || {
        events(&stack.cluster).await.contains(words)
    })
    .await;
}

async fn keeps_failing(operator: &Operator, verb: &str, resource: &str, expected: bool) {
    eventually(
        &format!("the failing of {verb} {resource} to be {expected}"),
        async || {
            let gauge = operator.metrics().await.get(
                "pointsman_api_failing",
                &[("verb", verb), ("resource", resource)],
            );
            let readiness = operator.request("/readyz").until(200).await.text();
            [
                gauge > 0.0,
                readiness.contains(&format!("{verb} {resource}")),
            ] == [expected; 2]
        },
    )
    .await;
}

async fn sends(gateways: &[Gateway], host: &str, token: &str) {
    for gateway in gateways {
        eventually(&format!("{gateway} to send {token}"), async || {
            gateway
                .https(host, "/")
                .send()
                .await
                .echo()
                .header("authorization")
                == Some(&format!("Bearer {token}"))
        })
        .await;
    }
}

#[tokio::test]
async fn a_full_quota_shows_in_the_status_and_an_event_while_the_rest_goes_on() {
    let stack = Stack::builder().start().await;
    let ns = stack.namespace().await;
    let web = upstream(&ns).await;
    let host = ns.host("app");
    ns.put("Route", "old", route(&host, "/old")).await;
    ns.programmed("route/old").await;

    exhaust(&stack.system, "configmaps").await;
    ns.put("Route", "new", route(&host, "/new")).await;
    assert!(
        message(&ns.wait("route/new", "Ready=False/ApiRefused").await)
            .contains("exceeded quota: full")
    );
    is_told(&stack, "exceeded quota: full, requested: configmaps").await;
    keeps_failing(&stack.operator, "create", "configmaps", true).await;
    ns.programmed("route/old").await;
    assert_serves(&stack.gateways, &host, "/old", 200).await;
    stack.system.delete("quota/full").await;
    ns.programmed("route/new").await;
    keeps_failing(&stack.operator, "create", "configmaps", false).await;

    exhaust(&stack.system, "secrets").await;
    ns.secret("token", &[("token", "first")]).await;
    ns.put("Upstream", "keyed", bearer(&web, "token")).await;
    let mut keyed = route(&ns.host("keyed"), "/");
    keyed["upstream"] = "keyed".into();
    ns.put("Route", "keyed", keyed).await;
    for object in ["upstream/keyed", "route/keyed"] {
        assert!(
            message(&ns.wait(object, "Ready=False/ApiRefused").await)
                .contains("exceeded quota: full")
        );
    }
    for edit in 0..5 {
        ns.put("Route", "new", route(&host, &format!("/{edit}")))
            .await;
        ns.programmed("route/new").await;
    }
    eventually("old shards to go", async || {
        let index = stack.system.get("cm/pointsman-caddy").await["data"]["index.json"].take();
        let names = stack
            .system
            .list("cm")
            .await
            .into_iter()
            .map(|mut map| map["metadata"]["name"].take());
        let is_used = |id: &str| index.as_str().unwrap().contains(id);
        names.into_iter().all(|name| {
            name.as_str()
                .unwrap()
                .strip_prefix("pointsman-shard-")
                .is_none_or(is_used)
        })
    })
    .await;
    stack.system.delete("quota/full").await;
    ns.programmed("route/keyed").await;
    sends(&stack.gateways, &ns.host("keyed"), "first").await;
}

#[tokio::test]
async fn a_secret_that_is_refused_stays_in_use_and_one_that_cannot_be_watched_is_still_followed() {
    let stack = Stack::builder().start().await;
    stack.operator.process.stop().await;
    let relay = Relay::start(&stack.cluster).await;
    let operator =
        Operator::start(stack.operator.launch().env("KUBECONFIG", &relay.kubeconfig)).await;
    let ns = stack.namespace().await;
    let web = Backend::start("web");
    let host = ns.host("app");
    ns.secret("token", &[("token", "first")]).await;
    ns.put("Upstream", "web", bearer(&web, "token")).await;
    ns.put("Route", "app", route(&host, "/")).await;
    ns.programmed("route/app").await;

    let get = Right::new("get", "secrets");
    relay.refuse(Some(get.clone()));
    ns.secret("token", &[("token", "second")]).await;
    for object in ["upstream/web", "route/app"] {
        assert!(message(&ns.wait(object, "Ready=False/ApiRefused").await).contains(&get.words()));
    }
    sends(&stack.gateways, &host, "first").await;
    relay.refuse(None);
    sends(&stack.gateways, &host, "second").await;
    ns.programmed("upstream/web").await;

    let watch = Right::new("watch", "secrets");
    relay.refuse(Some(watch.clone()));
    keeps_failing(&operator, "watch", "secrets", true).await;
    is_told(&stack, &watch.words()).await;
    ns.secret("token", &[("token", "third")]).await;
    sends(&stack.gateways, &host, "third").await;
    relay.refuse(None);
    keeps_failing(&operator, "watch", "secrets", false).await;

    // With no leader, nothing follows a Secret, so nothing may be Ready.
    let renew = Right::new("update", "leases");
    relay.refuse(Some(renew.clone()));
    assert!(
        message(&ns.wait("upstream/web", "Ready=False/ApiRefused").await).contains(&renew.words())
    );
    relay.refuse(None);
    ns.programmed("upstream/web").await;
}

#[tokio::test]
async fn a_change_of_its_service_that_cannot_be_published_or_fetched_makes_an_object_unready() {
    let stack = Stack::builder().gateways(&[]).start().await;
    stack.operator.process.stop().await;
    let ns = stack.namespace().await;
    let relay = Relay::start(&stack.cluster).await;
    let operators_relay = Relay::start(&stack.cluster).await;
    let _operator = Operator::start(
        stack
            .operator
            .launch()
            .env("KUBECONFIG", &operators_relay.kubeconfig),
    )
    .await;
    let _gateway = Gateway::start(
        "caddy",
        Gateway::command(&stack.cluster).env("KUBECONFIG", &relay.kubeconfig),
    )
    .await;
    let listen_on = async |name: &str, port: u16| {
        let ports = json!([{"name": "http", "port": port}]);
        ns.put(
            "Service",
            name,
            json!({"type": "ExternalName", "externalName": "localhost", "ports": ports}),
        )
        .await;
    };
    for name in ["moving", "steady"] {
        listen_on(name, 1).await;
        ns.put(
            "pmsdm",
            name,
            json!({"domain": ns.host(name), "service": name, "internalPort": "http"}),
        )
        .await;
        ns.programmed(&format!("pmsdm/{name}")).await;
    }

    let right = Right::new("list", "configmaps");
    relay.refuse(Some(right.clone()));
    eventually("a refusal", async || *relay.refusals.borrow() > 0).await;
    let move_and_heal = async |port, relay: &Relay, right: Right| {
        listen_on("moving", port).await;
        assert!(
            message(&ns.wait("pmsdm/moving", "Ready=False/ApiRefused").await)
                .contains(&right.words())
        );
        ns.programmed("pmsdm/steady").await;
        relay.refuse(None);
        ns.programmed("pmsdm/moving").await;
    };
    move_and_heal(2, &relay, right).await;

    let right = Right::new("update", "configmaps");
    operators_relay.refuse(Some(right.clone()));
    move_and_heal(3, &operators_relay, right).await;
}
