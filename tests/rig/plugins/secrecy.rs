use super::oidc::{Provider, Visitor};
use super::*;

const CANARY: &str = "canary-5f0c7a1e9b";

#[tokio::test]
async fn a_secret_is_in_no_config_map_status_event_log_or_row() {
    let stack = Stack::builder()
        .env("POINTSMAN_LOG_LEVEL", "trace")
        .env("POINTSMAN_ACCESS_LOG", "true")
        .start()
        .await;
    let ns = stack.namespace().await;
    let web = Backend::start("web");
    ns.secret("key", &[("value", CANARY)]).await;
    script(&ns, "throws", "auth", "throw request.secret;").await;
    script(&ns, "parses", "auth", "parse_int(request.secret);").await;
    let repeats = async |body: String| (http::StatusCode::BAD_REQUEST, body);
    let token_url = serve(axum::Router::new().fallback(repeats)).await;
    let key = json!({"secretRef": secret_ref("key")});
    let oauth2 = merged(
        key.clone(),
        json!({"tokenUrl": token_url, "clientId": "me", "clientAuth": "post"}),
    );
    let cases = [
        ("bearer", &key, 200),
        ("throws", &key, 500),
        ("parses", &key, 500),
        ("oauth2-client-credentials", &oauth2, 503),
    ];
    for (name, config, _) in cases {
        upstream(
            &ns,
            name,
            &web,
            json!({"auth": {"ref": name, "config": config}}),
        )
        .await;
        egress_route(&ns, name, name, "/", json!({})).await;
    }
    let provider = Provider::start().await;
    provider.admit(&ns).await;
    upstream(&ns, "web", &web, json!({})).await;
    route(
        &ns,
        "keyed",
        "web",
        bound("key-auth", json!({"secretRef": {"name": "key"}})),
    )
    .await;
    let config = provider.config(json!({"forwardAccessToken": true}));
    route(&ns, "app", "web", bound("oidc", config)).await;
    settle(&ns).await;
    upstream(
        &ns,
        "inline",
        &web,
        json!({"auth": {"ref": "bearer", "config": {"token": CANARY}}}),
    )
    .await;
    ns.wait("upstream/inline", "Accepted=False/Invalid").await;
    upstream(&ns, "last", &web, json!({})).await;
    ns.programmed("upstream/last").await;

    let token = egress_token(&ns).await;
    let mut secrets = vec![CANARY.into(), hex::encode(CANARY), token.clone()];
    let mut places = Vec::new();
    for gateway in &stack.gateways {
        for (name, _, status) in cases {
            let response = gateway
                .egress(&format!("/proxy/{name}"))
                .bearer(&token)
                .send()
                .await;
            assert_eq!(
                (response.status, response.text().contains(CANARY)),
                (status, status == 200),
                "{response:?}"
            );
        }
        for (key, status) in [(CANARY.into(), 200), (format!("{CANARY}-mistyped"), 401)] {
            let request = gateway
                .http(&ns.host("app"), "/keyed")
                .header("X-API-Key", key);
            assert_eq!(request.send().await.status, status);
        }
        let mut visitor = Visitor::new(gateway, &ns.host("app"));
        visitor.sign_in(&provider, "/app").await;
        secrets.extend(visitor.cookies.values().cloned());
        visitor.open("/app/oauth2/sign_out").await;
        provider.change(|behaviour| behaviour.claims = json!({"aud": "another"}));
        assert_eq!(visitor.try_sign_in(&provider, "/app").await.status, 503);
        provider.change(|behaviour| behaviour.claims = json!({}));
        eventually("the last request's line", async || {
            gateway.agent.log().contains("ID token is not valid")
        })
        .await;
        assert!(gateway.agent.log().contains("a plugin failed"));
        places.extend([
            gateway.agent.log(),
            gateway.proxy.log(),
            gateway.metrics().await.0,
            gateway.series().await.0,
        ]);
    }
    places.push(stack.operator.process.log());
    places.push(
        json!([
            stack.system.list("cm").await,
            stack.system.list("lease").await,
            ns.list("event").await
        ])
        .to_string(),
    );
    for kind in ["plugin", "upstream", "route"] {
        places.extend(
            ns.list(kind)
                .await
                .iter()
                .map(|object| object["status"].to_string()),
        );
    }
    let rows = eventually("the store to catch up", async || {
        let mut rows = String::new();
        for table in stack
            .database
            .query("select tablename::text from pg_tables where schemaname = 'public'")
            .await
        {
            let sql = format!(
                "select t::text from \"{}\" t",
                table["tablename"].as_str().unwrap()
            );
            rows.push_str(&json!(stack.database.query(&sql).await).to_string());
        }
        Some(rows).filter(|rows| rows.contains(",last,"))
    });
    places.push(rows.await);

    secrets.extend(provider.secrets());
    for place in places {
        for secret in &secrets {
            assert_eq!(place.lines().find(|line| line.contains(secret)), None);
        }
    }
}
