//! Rollback and resume of one object or one namespace.

use super::lifecycle::{answers_from, answers_with, cli, cli_with_key, is_refused, succeeds};
use super::{add_key, data, map, settled};
use crate::harness::*;

const ROLLED_BACK: &str = "Programmed=False/RolledBack";

pub async fn has_event(ns: &Namespace, name: &str, reason: &str) -> String {
    eventually(&format!("the Event {reason} on {name}"), async || {
        let events = ns.list("Event").await;
        let event = events
            .iter()
            .find(|it| it["regarding"]["name"] == name && it["reason"] == reason)?;
        Some(event["note"].as_str()?.to_owned())
    })
    .await
}

/// The mapping `app`, the Ingress `ing` and, through its Upstream, the Route `api`.
async fn send_all_to(ns: &Namespace, service: &str, port: u16) {
    map(ns, "app", service, port).await;
    ns.put(
        "Upstream",
        "api",
        json!({"endpoints": [{"service": service, "port": port}]}),
    )
    .await;
    let route = json!({"upstream": "api", "hosts": [ns.host("api")], "match": {"http": {}}, "protocolConfig": {"autoRedirectToHttps": false}});
    ns.put("Route", "api", route).await;
    let path = json!({"path": "/", "pathType": "Prefix", "backend": {"service": {"name": service, "port": {"number": port}}}});
    ns.put("Ingress", "ing", json!({"ingressClassName": "pointsman", "rules": [{"host": ns.host("ing"), "http": {"paths": [path]}}]})).await;
}

async fn all_answer_from(stack: &Stack, ns: &Namespace, backend: &str) {
    for name in ["app", "api", "ing"] {
        answers_from(stack, &ns.host(name), backend).await;
    }
}

#[tokio::test]
async fn a_team_undoes_its_own_change_and_nobody_else_is_held() {
    let stack = Stack::builder()
        .operator_args(["--lease-duration=5s"])
        .start()
        .await;
    let first = &stack.operator;
    let shop = stack.cluster.namespace_named("shop").await;
    let blog = stack.cluster.namespace_named("blog").await;
    shop.put(
        "IngressClass",
        "pointsman",
        json!({"controller": "pointsman.dev/ingress"}),
    )
    .await;
    let good = shop.backend("good").await;
    let bad = shop.backend("bad").await;
    let posts = blog.backend("posts").await;
    let key = add_key(&stack, "shop-ci", "operator", Some("shop")).await;
    let team = async |operator: &Operator, args: &[&str]| {
        let (code, text) = cli_with_key(operator, &key, args).await;
        assert_eq!(code, 0, "{args:?}: {text}");
        text
    };
    send_all_to(&shop, "good", good.port).await;
    all_answer_from(&stack, &shop, "good").await;
    let before = settled(first).await.to_string();

    // One object, while another team goes on.
    map(&shop, "app", "bad", bad.port).await;
    answers_from(&stack, &shop.host("app"), "bad").await;
    map(&blog, "one", "posts", posts.port).await;
    blog.programmed("pmsdm/one").await;
    let live = settled(first).await;
    let stored = shop.get("pmsdm/app").await;
    let tried = team(first, &["rollback", "-n", "shop", "--dry-run"]).await;
    assert!(
        tried.contains(&good.port.to_string()) && tried.contains("nothing has changed"),
        "{tried}"
    );
    assert_eq!(settled(first).await, live);
    team(first, &["rollback", "-n", "shop", "pmsdm/app"]).await;
    answers_from(&stack, &shop.host("app"), "good").await;
    let message = shop.wait("pmsdm/app", ROLLED_BACK).await["message"].to_string();
    assert!(
        message.contains(&format!(
            "by shop-ci. It is served as it was at revision {before}"
        )),
        "{message}"
    );
    assert_eq!(shop.get("pmsdm/app").await["spec"], stored["spec"]);
    settled(first).await;
    assert!(
        team(first, &["rollback", "-n", "shop"])
            .await
            .contains("nothing to do")
    );
    let versions = team(first, &["revisions", "-n", "shop", "pmsdm/app"]).await;
    assert!(
        versions.contains("shop-ci") && versions.contains("service: \"good\" → \"bad\""),
        "{versions}"
    );
    assert!(!team(first, &["revisions"]).await.contains("blog"));
    for args in [
        &["rollback", "-n", "blog"][..],
        &["resume", "-n", "blog"],
        &["rollback", &before],
    ] {
        assert_eq!(cli_with_key(first, &key, args).await.0, 2, "{args:?}");
    }

    // The fix in Git ends it, and the bad edit can come back.
    shop.patch("pmsdm/app", json!({"spec": {"timeout": "9s"}}))
        .await;
    shop.programmed("pmsdm/app").await;
    answers_from(&stack, &shop.host("app"), "bad").await;

    // The whole namespace: what was edited, deleted and added since.
    send_all_to(&shop, "bad", bad.port).await;
    map(&shop, "new", "bad", bad.port).await;
    all_answer_from(&stack, &shop, "bad").await;
    shop.delete("route/api").await;
    answers_with(&stack, &shop.host("api"), 404).await;
    settled(first).await;
    team(first, &["rollback", &before, "-n", "shop"]).await;
    let is_rolled_back = async |fault: &str| {
        map(&blog, fault, "posts", posts.port).await;
        blog.programmed(&format!("pmsdm/{fault}")).await;
        all_answer_from(&stack, &shop, "good").await;
        answers_with(&stack, &shop.host("new"), 404).await;
        for object in ["pmsdm/app", "pmsdm/new", "upstream/api"] {
            shop.wait(object, ROLLED_BACK).await;
        }
    };
    is_rolled_back("rollback").await;
    assert!(
        has_event(&shop, "ing", "RolledBack")
            .await
            .contains("pointsman resume -n shop Ingress/ing")
    );
    first.restart().await;
    is_rolled_back("restart").await;
    let second = Operator::start(first.launch()).await;
    first.process.stop().await;
    is_rolled_back("failover").await;

    team(&second, &["resume", "-n", "shop", "ingress/ing"]).await;
    answers_from(&stack, &shop.host("ing"), "bad").await;
    shop.wait("pmsdm/app", ROLLED_BACK).await;
    team(&second, &["resume", "-n", "shop"]).await;
    shop.programmed("pmsdm/new").await;
    answers_from(&stack, &shop.host("app"), "bad").await;
    answers_with(&stack, &shop.host("api"), 404).await;
    assert_eq!(data(second.api("GET", "/rollbacks")).await, json!([]));

    shop.patch(
        "ingress/ing",
        json!({"spec": {"ingressClassName": "other"}}),
    )
    .await;
    answers_with(&stack, &shop.host("ing"), 404).await;
    is_refused(
        &second,
        &["rollback", "-n", "shop", "ing/ing"],
        "another controller's class",
    )
    .await;

    a_guard_is_dropped_only_by_force(&stack, &second, &shop).await;
    a_lost_host_does_not_come_back(&stack, &second, &shop, &blog, posts.port).await;
    for (args, wanted) in [
        (&["rollback", "pmsdm/app"][..], "add -n"),
        (&["rollback"], "add -n"),
        (&["rollback", "-n", "shop", "app"], "route/web"),
        (&["rollback", "-n", "shop", "1", "2"], "at most one"),
        (
            &["rollback", "-n", "shop", "tenant/shop"],
            "never rolled back",
        ),
        (
            &["rollback", "-n", "shop", "route/absent"],
            "never been served",
        ),
        (&["rollback", "-n", "shop", "9999"], "no revision 9999"),
        (
            &["rollback", "-n", "shop", "--expect", "1"],
            "stale_current_version",
        ),
        (&["unpublish", "-n", "shop"], "whole gateway"),
    ] {
        let (code, text) = cli(&second, args).await;
        assert!(code != 0 && text.contains(wanted), "{args:?}: {text}");
    }
}

async fn a_guard_is_dropped_only_by_force(stack: &Stack, operator: &Operator, shop: &Namespace) {
    let host = shop.host("app");
    let plugins =
        json!({"items": [{"ref": "ip-allowlist", "config": {"cidrs": ["192.0.2.0/24"]}}]});
    shop.put("TrafficPolicy", "staff", json!({"targetRefs": [{"kind": "ServiceDomainMapping", "name": "app"}], "plugins": plugins})).await;
    answers_with(stack, &host, 403).await;
    settled(operator).await;
    is_refused(
        operator,
        &["rollback", "-n", "shop", "--dry-run"],
        "refused without --force",
    )
    .await;
    is_refused(operator, &["rollback", "-n", "shop"], "would_drop_guard").await;
    shop.programmed("pmpolicy/staff").await;
    succeeds(operator, &["rollback", "-n", "shop", "--force"]).await;
    answers_with(stack, &host, 200).await;
    shop.wait("pmpolicy/staff", ROLLED_BACK).await;
    has_event(shop, "staff", "GuardDropped").await;
    succeeds(operator, &["resume", "-n", "shop"]).await;
    answers_with(stack, &host, 403).await;
}

async fn a_lost_host_does_not_come_back(
    stack: &Stack,
    operator: &Operator,
    shop: &Namespace,
    blog: &Namespace,
    port: u16,
) {
    let host = shop.host("new");
    shop.delete("pmsdm/new").await;
    let spec = json!({"domain": host, "service": "posts", "internalPort": port, "protocolConfig": {"autoRedirectToHttps": false}});
    blog.put("ServiceDomainMapping", "taken", spec).await;
    answers_from(stack, &host, "posts").await;
    settled(operator).await;
    is_refused(
        operator,
        &["rollback", "-n", "shop", "pmsdm/new"],
        "warning: ServiceDomainMapping shop/new",
    )
    .await;
    blog.programmed("pmsdm/taken").await;
    answers_from(stack, &host, "posts").await;
}
