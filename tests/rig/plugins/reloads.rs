//! What must hold while proxies reload, or do not, and while parts are down.

use super::*;

async fn loads(gateway: &Gateway) -> f64 {
    gateway
        .metrics()
        .await
        .get("pointsman_agent_loads_total", &[])
}

#[tokio::test]
async fn secrets_and_scripts_change_with_no_reload_and_limits_outlive_one() {
    let stack = Stack::builder().start().await;
    let ns = stack.namespace().await;
    let web = Backend::start("web");
    ns.secret("key", &[("value", "old")]).await;
    script(
        &ns,
        "mark",
        "transform",
        "request.set_header(`x-mark`, `old`);",
    )
    .await;
    upstream(&ns, "web", &web, json!({"auth": bearer("key", "private")})).await;
    route(&ns, "marked", "web", bound("mark", json!({}))).await;
    let limit = |rate: u32| json!({"rateLimit": {"rate": rate, "window": "day"}});
    for engine in ENGINES {
        route(&ns, engine, "web", limit(2)).await;
    }
    settle(&ns).await;

    let mut before = Vec::new();
    for gateway in &stack.gateways {
        assert_eq!(
            passes(gateway.http(&ns.host("app"), &format!("/{gateway}"))).await,
            2,
            "{gateway}"
        );
        assert_eq!(
            gateway
                .metrics()
                .await
                .get("pointsman_agent_checks_total", &[("outcome", "limited")]),
            4.0
        );
        let request = gateway.http(&ns.host("app"), "/marked");
        let mut connection = Connection::open(&request).await.unwrap();
        assert_eq!(
            connection
                .send(&request)
                .await
                .unwrap()
                .echo()
                .header("authorization"),
            Some("Bearer old")
        );
        before.push((gateway, loads(gateway).await, connection, request));
    }
    ns.secret("key", &[("value", "new")]).await;
    script(
        &ns,
        "mark",
        "transform",
        "request.set_header(`x-mark`, `new`);",
    )
    .await;
    for (gateway, loaded, connection, request) in &mut before {
        eventually(
            "the new key and script, on the same connection",
            async || {
                let echo = connection.send(request).await.unwrap().echo();
                (echo.header("authorization"), echo.header("x-mark"))
                    == (Some("Bearer new"), Some("new"))
            },
        )
        .await;
        assert!(
            !gateway.has_proxy() || loads(gateway).await == *loaded,
            "{gateway}"
        );
    }

    for engine in ENGINES {
        let narrower =
            json!({"match": {"http": {"pathPrefix": format!("/{engine}"), "methods": ["GET"]}}});
        route(&ns, engine, "web", merged(limit(3), narrower)).await;
    }
    settle(&ns).await;
    for (gateway, loaded, ..) in &before {
        gateway.serve_natively().await;
        assert!(loads(gateway).await > *loaded);
        assert_eq!(
            passes(gateway.http(&ns.host("app"), &format!("/{gateway}"))).await,
            1,
            "{gateway}"
        );
    }

    ns.delete("secret/key").await;
    for (.., request) in &before {
        comes_to_refuse(request, "503 secret_not_found").await;
    }
}

#[tokio::test]
async fn egress_outlives_the_api_server_and_with_the_agent_down_only_checked_routes_close() {
    let stack = Stack::builder().start().await;
    let ns = stack.namespace().await;
    let open = Backend::start("open");
    let closed = Backend::start("closed");
    upstream(&ns, "open", &open, json!({})).await;
    upstream(&ns, "closed", &closed, bound("request-id", json!({}))).await;
    route(
        &ns,
        "open",
        "open",
        json!({"match": {"http": {"pathPrefix": "/"}}}),
    )
    .await;
    route(&ns, "closed", "closed", json!({})).await;
    egress_route(&ns, "out", "closed", "/", json!({})).await;
    settle(&ns).await;
    let token = egress_token(&ns).await;
    let unseen = ns.token("other", &["pointsman"]).await;
    let checked = |gateway: &Gateway| {
        [
            gateway.http(&ns.host("app"), "/closed"),
            gateway.egress("/proxy/closed").bearer(&token),
        ]
    };

    for gateway in PROXIES.map(|engine| stack.gateway(engine)) {
        gateway.serve_natively().await;
        gateway.agent.kill();
        let before = closed.hits();
        for request in checked(gateway) {
            let response = request.send().await;
            assert!(response.status >= 500, "{gateway}: {response:?}");
        }
        assert_eq!(closed.hits(), before);
        assert_eq!(
            gateway
                .http(&ns.host("app"), "/other")
                .send()
                .await
                .echo()
                .name,
            "open"
        );
        gateway.agent.start();
        gateway.ready().await;
        for request in checked(gateway) {
            request.until(200).await;
        }
    }

    for request in checked(stack.gateway("native")) {
        assert_eq!(request.send().await.status, 200);
    }
    stack.cluster.api_server().kill();
    for gateway in &stack.gateways {
        for request in checked(gateway) {
            assert_eq!(request.send().await.echo().name, "closed");
        }
        assert_eq!(
            refusal(&gateway.egress("/proxy/closed").bearer(&unseen).send().await),
            "503 unavailable"
        );
    }
}
