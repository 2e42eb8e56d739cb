use futures::future::join_all;

use super::*;

const PLANS: &str = r#"
apiVersion: pointsman.dev/v1alpha1
kind: Plugin
metadata: {name: plans}
spec:
  type: guard
  description: Only listed plans
  configSchema: {type: object, required: [plans], properties: {plans: {type: array}}}
  source: |
    fn on_request(request, config) {
      if !config.plans.contains(request.header("x-plan")) { return reject(403, "plan not allowed"); }
      request.set_header("x-checked", "yes");
    }
"#;

#[tokio::test]
async fn a_script_is_bound_by_name_or_uid_with_config_that_meets_its_schema() {
    let stack = Stack::shared().await;
    let ns = stack.namespace().await;
    let web = Backend::start("web");
    ns.apply(PLANS).await;
    let uid = ns.get("plugin/plans").await["metadata"]["uid"].clone();
    upstream(&ns, "web", &web, json!({})).await;
    route(
        &ns,
        "name",
        "web",
        bound("plans", json!({"plans": ["gold"]})),
    )
    .await;
    route(
        &ns,
        "uid",
        "web",
        bound(uid.as_str().unwrap(), json!({"plans": ["gold"]})),
    )
    .await;
    settle(&ns).await;
    for gateway in &stack.gateways {
        for request in ["/name", "/uid"].map(|path| gateway.http(&ns.host("app"), path)) {
            let echo = request.clone().header("X-Plan", "gold").send().await.echo();
            assert_eq!(echo.header("x-checked"), Some("yes"), "{gateway}");
            let rejected = request.header("X-Plan", "free").send().await;
            assert_eq!(refusal(&rejected), "403 plugin_rejected");
            assert_eq!(rejected.json()["detail"], "plan not allowed");
        }
    }
    route(
        &ns,
        "typo",
        "web",
        bound("plans", json!({"plan": ["gold"]})),
    )
    .await;
    let refused = ns.wait("route/typo", "Accepted=False/Invalid").await;
    assert!(
        refused["message"]
            .as_str()
            .unwrap()
            .contains("spec.plugins.items[0].config.plans: is required"),
        "{refused}"
    );
}

#[tokio::test]
async fn guards_run_before_transforms_and_auth_and_an_upstreams_before_a_routes() {
    let stack = Stack::shared().await;
    let ns = stack.namespace().await;
    let web = Backend::start("web");
    ns.secret("key", &[("value", "7\n")]).await;
    for type_ in ["guard", "transform", "auth"] {
        let body = "request.set_header(`x-trail`, request.header(`x-trail`) + (request.secret ?? config.n));";
        script(&ns, type_, type_, body).await;
    }
    let items = |list: [(&str, &str); 3]| json!({"plugins": {"items": list.map(|(name, n)| json!({"ref": name, "config": {"n": n}}))}});
    let auth = json!({"auth": {"ref": "auth", "config": {"secretRef": secret_ref("key")}}});
    upstream(
        &ns,
        "web",
        &web,
        merged(
            auth,
            items([("transform", "4"), ("guard", "1"), ("guard", "2")]),
        ),
    )
    .await;
    route(
        &ns,
        "a",
        "web",
        items([("transform", "5"), ("transform", "6"), ("guard", "3")]),
    )
    .await;
    settle(&ns).await;
    for gateway in &stack.gateways {
        assert_eq!(
            gateway
                .http(&ns.host("app"), "/a")
                .send()
                .await
                .echo()
                .header("x-trail"),
            Some("1234567")
        );
    }
}

#[tokio::test]
async fn a_guard_that_is_misspelled_broken_or_removed_closes_its_route() {
    let stack = Stack::shared().await;
    let ns = stack.namespace().await;
    let private = Backend::start("private");
    let public = Backend::start("public");
    upstream(&ns, "private", &private, json!({})).await;
    upstream(&ns, "public", &public, json!({})).await;
    route(
        &ns,
        "all",
        "public",
        json!({"match": {"http": {"pathPrefix": "/"}}}),
    )
    .await;
    script(&ns, "removed", "guard", "reject(403);").await;
    route(&ns, "removed", "private", bound("removed", json!({}))).await;
    settle(&ns).await;

    script(&ns, "broken", "guard", "let fine = 1;\nlet = 2;").await;
    let refused = ns.wait("plugin/broken", "Accepted=False/Invalid").await;
    assert!(
        refused["message"].as_str().unwrap().contains("line 3"),
        "{refused}"
    );
    route(&ns, "broken", "private", bound("broken", json!({}))).await;
    route(&ns, "misspelled", "private", bound("basicauth", json!({}))).await;
    route(
        &ns,
        "misconfigured",
        "private",
        bound("ip-allowlist", json!({"cidrs": ["office"]})),
    )
    .await;
    route(
        &ns,
        "secretless",
        "private",
        bound("basic-auth", json!({"secretRef": secret_ref("absent")})),
    )
    .await;
    ns.delete("plugin/removed").await;
    eventually(
        "the Plugin to go once its finalizer is forced off",
        async || {
            let _ = ns
                .kubectl([
                    "patch",
                    "pmplugin/removed",
                    "--type=merge",
                    "-p",
                    r#"{"metadata":{"finalizers":null}}"#,
                ])
                .try_run()
                .await;
            ns.try_get("plugin/removed").await.is_none()
        },
    )
    .await;

    for (name, condition, code) in [
        (
            "broken",
            "ResolvedRefs=False/PluginNotFound",
            "plugin_not_found",
        ),
        (
            "misspelled",
            "ResolvedRefs=False/PluginNotFound",
            "plugin_not_found",
        ),
        (
            "removed",
            "ResolvedRefs=False/PluginNotFound",
            "plugin_not_found",
        ),
        (
            "misconfigured",
            "Accepted=False/Invalid",
            "plugin_not_found",
        ),
        (
            "secretless",
            "ResolvedRefs=False/SecretNotFound",
            "secret_not_found",
        ),
    ] {
        ns.wait(&format!("route/{name}"), condition).await;
        for gateway in &stack.gateways {
            comes_to_refuse(
                &gateway.http(&ns.host("app"), &format!("/{name}/x")),
                &format!("503 {code}"),
            )
            .await;
            assert_eq!(
                gateway
                    .http(&ns.host("app"), "/other")
                    .send()
                    .await
                    .echo()
                    .name,
                "public"
            );
        }
    }
    assert_eq!(private.hits(), 0);
}

#[tokio::test]
async fn a_script_that_loops_grows_or_throws_gets_500_while_other_routes_go_on() {
    let stack = Stack::shared().await;
    let ns = stack.namespace().await;
    let web = Backend::start("web");
    upstream(&ns, "web", &web, json!({})).await;
    let bodies = [
        ("loops", "loop {}"),
        ("grows", "let s = `a`; loop { s += s; }"),
        ("throws", "throw 1;"),
        ("good", ""),
    ];
    for (name, body) in bodies {
        script(&ns, name, "guard", body).await;
        route(&ns, name, "web", bound(name, json!({}))).await;
    }
    settle(&ns).await;
    for gateway in &stack.gateways {
        let to = async |path| gateway.http(&ns.host("app"), path).send().await;
        let bad = join_all(
            ["/loops", "/grows", "/throws"]
                .repeat(10)
                .into_iter()
                .map(to),
        );
        let (bad, good) = tokio::join!(bad, join_all(["/good"; 10].map(to)));
        assert!(
            bad.iter()
                .all(|response| refusal(response) == "500 plugin_failed"),
            "{gateway}: {bad:?}"
        );
        assert!(
            good.iter().all(|response| response.status == 200),
            "{gateway}: {good:?}"
        );
        assert!(gateway.agent.log().contains("line 2: it threw"));
    }
}
