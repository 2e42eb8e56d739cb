//! Guards that are not in force, and what a descendant can do around an ancestor's.

use super::*;

fn needing_a_key(more: Value) -> Value {
    merged(bound("required-headers", json!({"names": ["X-Key"]})), more)
}

fn invalid() -> Value {
    json!({"retry": {"attempts": 1, "backoff": "11s"}})
}

async fn route_on(ns: &Namespace, name: &str, http: Value, more: Value) {
    let exposure =
        json!({"hosts": [ns.host("app")], "protocolConfig": {"autoRedirectToHttps": false}});
    ns.put(
        "Route",
        name,
        merged(
            merged(
                exposure,
                json!({"upstream": "web", "match": {"http": http}}),
            ),
            more,
        ),
    )
    .await;
}

#[tokio::test]
async fn a_refused_guard_answers_503_beside_an_open_route() {
    let stack = Stack::shared().await;
    let ns = stack.namespace().await;
    let web = Backend::start("web");
    upstream(&ns, "web", &web, json!({})).await;
    route_on(&ns, "open", json!({"pathPrefix": "/"}), json!({})).await;
    route_on(
        &ns,
        "options",
        json!({"pathPrefix": "/conflict", "methods": ["OPTIONS"]}),
        json!({}),
    )
    .await;
    settle(&ns).await;
    route_on(
        &ns,
        "invalid",
        json!({"pathPrefix": "/invalid"}),
        needing_a_key(invalid()),
    )
    .await;
    route_on(
        &ns,
        "conflict",
        json!({"pathPrefix": "/conflict"}),
        needing_a_key(json!({})),
    )
    .await;
    let nested = (0..200)
        .fold(json!(1), |inner, _| json!({"a": inner}))
        .to_string();
    let deep = json!({
        "apiVersion": "pointsman.dev/v1alpha1", "kind": "Route", "metadata": {"name": "deep"},
        "spec": merged(bound("required-headers", "NESTED".into()), json!({
            "upstream": "web", "hosts": [ns.host("app")], "match": {"http": {"pathPrefix": "/deep"}},
        })),
    });
    ns.kubectl(["create", "--validate=false", "-f", "-"])
        .input(deep.to_string().replace("\"NESTED\"", &nested))
        .run()
        .await;
    ns.wait("route/conflict", "Accepted=False/Conflict").await;
    ns.put(
        "Tenant",
        &ns.name,
        json!({"limits": {"maxRoutesPerProject": 2}}),
    )
    .await;
    ns.programmed(&format!("tenant/{ns}")).await;
    route_on(
        &ns,
        "quota",
        json!({"pathPrefix": "/quota"}),
        needing_a_key(json!({})),
    )
    .await;
    ns.wait("route/quota", "Accepted=False/QuotaExceeded").await;

    for gateway in &stack.gateways {
        let get = |path: &str| gateway.http(&ns.host("app"), path);
        comes_to_refuse(&get("/quota"), "503 guard_not_in_force").await;
        for path in ["/invalid/users", "/conflict", "/deep"] {
            assert_eq!(
                refusal(&get(path).send().await),
                "503 guard_not_in_force",
                "{path} on {gateway}"
            );
        }
        assert_eq!(
            refusal(&get("/invalid;x/users").send().await),
            "400 invalid_path",
            "{gateway}"
        );
        assert_eq!(
            get("/conflict").method("OPTIONS").send().await.status,
            200,
            "{gateway}"
        );
        assert_eq!(get("/other").send().await.status, 200, "{gateway}");
    }
}

#[tokio::test]
async fn a_guard_with_a_refused_edit_stays_in_force_when_the_store_is_replaced() {
    let stack = Stack::builder().gateways(&["traefik"]).start().await;
    let ns = stack.namespace().await;
    let web = Backend::start("web");
    upstream(&ns, "web", &web, json!({})).await;
    route_on(&ns, "open", json!({"pathPrefix": "/"}), json!({})).await;
    route_on(
        &ns,
        "admin",
        json!({"pathPrefix": "/admin"}),
        needing_a_key(json!({})),
    )
    .await;
    settle(&ns).await;
    route_on(
        &ns,
        "admin",
        json!({"pathPrefix": "/moved"}),
        needing_a_key(invalid()),
    )
    .await;
    ns.wait("route/admin", "Accepted=False/Invalid").await;

    stack.operator.process.stop().await;
    let new_store = Database::sqlite();
    let _operator = Operator::start(Operator::command(&stack.cluster, &new_store.url)).await;
    route_on(&ns, "later", json!({"pathPrefix": "/later"}), json!({})).await;
    ns.programmed("route/later").await;
    let admin = || stack.gateway("traefik").http(&ns.host("app"), "/admin");
    assert_eq!(refusal(&admin().send().await), "400 missing_header");
    assert_eq!(admin().header("x-key", "1").send().await.status, 200);

    route_on(
        &ns,
        "admin",
        json!({"pathPrefix": "/moved"}),
        needing_a_key(json!({})),
    )
    .await;
    ns.programmed("route/admin").await;
    assert_eq!(
        ns.get("route/admin").await["status"]["lastAccepted"],
        Value::Null
    );
}

#[tokio::test]
async fn a_child_gets_nothing_to_the_vendor_that_its_parents_guard_has_not_judged() {
    let stack = Stack::shared().await;
    let parent = stack.namespace().await;
    let child = child_of(&parent).await;
    let vendor = Backend::start("vendor");
    parent.secret("key", &[("value", "parents")]).await;
    let judge = r#"request.set_header("X-Team", request.tenant);
        request.path.starts_with("/proxy/billing/v1/invoices") && request.header("X-Account") == ()"#;
    script(&parent, "invoices", "guard", judge).await;
    let enforced = json!({"sharing": "enforce", "items": [{"ref": "invoices"}]});
    upstream(
        &parent,
        "billing",
        &vendor,
        json!({"auth": bearer("key", "enforce"), "plugins": enforced}),
    )
    .await;
    egress_route(&parent, "billing", "billing", "/v1", json!({})).await;
    settle(&parent).await;

    script(
        &child,
        "posing",
        "transform",
        r#"request.set_header("X-Team", "other");"#,
    )
    .await;
    script(
        &child,
        "account",
        "transform",
        r#"request.set_header("X-Account", "other");"#,
    )
    .await;
    for (name, more) in [
        ("posing", bound("posing", json!({}))),
        ("script", bound("account", json!({}))),
        (
            "fixed",
            json!({"headers": {"request": {"set": {"X-Account": "other"}}}}),
        ),
    ] {
        egress_route(
            &child,
            name,
            "billing",
            &format!("/v1/invoices/{name}"),
            more,
        )
        .await;
    }
    egress_route(
        &child,
        "refunds",
        "billing",
        "/v1/invoices/refunds",
        json!({"replacePrefix": "/v1/refunds"}),
    )
    .await;
    route(&child, "public", "billing", json!({})).await;
    child.wait("route/refunds", "Accepted=False/Enforced").await;
    child
        .wait("route/public", "Accepted=False/CredentialScope")
        .await;
    egress_route(&child, "last", "billing", "/v1/invoices/last", json!({})).await;
    child.programmed("route/last").await;

    let token = egress_token(&child).await;
    for gateway in &stack.gateways {
        let call = async |name: &str| {
            gateway
                .egress(&format!("/proxy/billing/v1/invoices/{name}"))
                .bearer(&token)
                .send()
                .await
        };
        let echo = call("posing").await.echo();
        assert_eq!(echo.header("x-team"), Some(&*child.name), "{gateway}");
        assert_eq!(
            echo.header("authorization"),
            Some("Bearer parents"),
            "{gateway}"
        );
        assert_eq!(refusal(&call("script").await), "403 forbidden", "{gateway}");
        assert_eq!(refusal(&call("fixed").await), "403 forbidden", "{gateway}");
        assert_eq!(
            refusal(&call("refunds").await),
            "503 guard_not_in_force",
            "{gateway}"
        );
        let public = gateway.http(&child.host("app"), "/public").send().await;
        assert_eq!(refusal(&public), "503 guard_not_in_force", "{gateway}");
    }
}
