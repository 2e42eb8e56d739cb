//! `key-auth`, and limits by consumer and by header.

use super::*;
use crate::policies::Targets;

fn key_auth(secret: &str) -> (&'static str, Value) {
    ("key-auth", json!({"secretRef": {"name": secret}}))
}

fn daily(rate: u32, scope: &str) -> Value {
    json!({"rateLimit": {"rate": rate, "window": "day", "scope": scope}})
}

fn hashed(key: &str) -> String {
    format!(
        "sha256:{}",
        hex::encode(ring::digest::digest(&ring::digest::SHA256, key.as_bytes()))
    )
}

#[tokio::test]
async fn keys_name_consumers_and_each_has_its_own_allowance_on_every_kind_of_route() {
    let targets = Targets::start().await;
    let entrances = targets.entrances();
    let mut entries: Vec<_> = (0..entrances.len())
        .map(|n| (format!("plain-{n}"), format!("key-{n}\n")))
        .collect();
    entries.push(("hashed".into(), hashed("other-key")));
    let entries = Vec::from_iter(entries.iter().map(|(name, key)| (&**name, &**key)));
    targets.ns.secret("keys", &entries).await;

    targets
        .apply(merged(guards(&[key_auth("keys")]), daily(3, "consumer")))
        .await;
    for (n, entrance) in entrances.iter().enumerate() {
        let consumer = format!("plain-{n}");
        let posing = entrance
            .get("/")
            .header("X-Consumer", &consumer)
            .header("X_Consumer", &consumer);
        let own = entrance
            .get("/")
            .header("X-Consumer", "forged")
            .header("X-API-Key", format!("key-{n}"));
        for refused in [
            posing.clone(),
            posing.clone().header("X-API-Key", ""),
            posing.clone().header("X-API-Key", &consumer),
            posing.header("X-API-Key", hashed("other-key")),
            own.clone().header("X-API-Key", "second"),
        ] {
            let response = refused.send().await;
            assert_eq!(refusal(&response), "401 unauthenticated", "{entrance}");
            assert_eq!(
                response.header("www-authenticate"),
                Some("ApiKey header=\"X-API-Key\"")
            );
        }
        let echo = own.send().await.echo();
        assert_eq!(echo.headers["x-consumer"], [consumer], "{entrance}");
        assert_eq!(echo.header("x-api-key"), None, "{entrance}");
        assert_eq!(passes(own).await, 2, "{entrance}");
    }

    let in_authorization = json!({"secretRef": {"name": "keys"}, "header": "Authorization"});
    let by_header =
        json!({"rateLimit": {"rate": 2, "window": "day", "scope": "header", "header": "X-Org"}});
    targets
        .apply(merged(bound("key-auth", in_authorization), by_header))
        .await;
    for (n, entrance) in entrances.iter().enumerate() {
        let of = |org: &str| entrance.get("/").header("X-Org", format!("{org}-{n}"));
        for _ in 0..3 {
            assert_eq!(
                of("a").bearer("wrong").send().await.status,
                401,
                "{entrance}"
            );
        }
        assert_eq!(passes(of("a").bearer("other-key")).await, 2, "{entrance}");
        let echo = of("b").bearer("other-key").send().await.echo();
        assert_eq!(
            (echo.header("x-consumer"), echo.header("authorization")),
            (Some("hashed"), None)
        );
    }

    targets.ns.secret("keys", &[("newcomer", "new-key")]).await;
    for entrance in &entrances {
        let with = |key| entrance.get("/").header("X-Org", unique("org")).bearer(key);
        with("new-key").until(200).await;
        assert_eq!(with("other-key").send().await.status, 401, "{entrance}");
    }
}

#[tokio::test]
async fn a_tenant_cannot_use_up_the_allowance_of_anothers_consumer() {
    let stack = Stack::shared().await;
    let parent = stack.namespace().await;
    let web = Backend::start("web");
    let limit = json!({"rate": 3, "window": "day", "scope": "consumer", "sharing": "enforce"});
    upstream(&parent, "web", &web, json!({"rateLimit": limit})).await;
    settle(&parent).await;
    for gateway in &stack.gateways {
        for _ in 0..2 {
            let ns = child_of(&parent).await;
            ns.secret("keys", &[("acme", "key")]).await;
            route(&ns, "api", "web", guards(&[key_auth("keys")])).await;
            settle(&ns).await;
            let request = gateway
                .http(&ns.host("app"), "/api")
                .header("X-API-Key", "key");
            assert_eq!(passes(request).await, 3, "{gateway}");
        }
    }
}

#[tokio::test]
async fn two_guards_judge_one_key_and_a_bad_entry_is_named_in_the_status() {
    let stack = Stack::shared().await;
    let ns = stack.namespace().await;
    let web = Backend::start("web");
    ns.secret(
        "all",
        &[("staff", "one"), ("root", "two"), ("typo", "sha256:canary")],
    )
    .await;
    ns.secret("admins", &[("root", "two")]).await;
    upstream(&ns, "web", &web, guards(&[key_auth("all")])).await;
    route(&ns, "admin", "web", guards(&[key_auth("admins")])).await;
    settle(&ns).await;
    let status = ns.get("upstream/web").await["status"].to_string();
    assert!(
        status.contains("typo") && status.contains("64 hex digits") && !status.contains("canary"),
        "{status}"
    );
    for gateway in &stack.gateways {
        for (key, status) in [("one", 401), ("two", 200), ("sha256:canary", 401)] {
            let request = gateway
                .http(&ns.host("app"), "/admin")
                .header("X-API-Key", key);
            assert_eq!(request.send().await.status, status, "{key} on {gateway}");
        }
    }
}

#[tokio::test]
async fn the_example_gives_each_key_its_quota() {
    let stack = Stack::shared().await;
    let ns = stack.namespace().await;
    let web = Backend::start("web");
    let ports = json!([{"name": "http", "port": web.port}]);
    ns.put(
        "Service",
        "web",
        json!({"type": "ExternalName", "externalName": "localhost", "ports": ports}),
    )
    .await;
    let host = ns.host("api");
    ns.apply(example(
        "api-keys",
        &[("api.example.com", &host), ("rate: 1000", "rate: 4")],
    ))
    .await;
    ns.programmed("pmsdm/api").await;
    for (gateway, key) in stack
        .gateways
        .iter()
        .zip(["replace-this-key", "replace-this-key-too"])
    {
        let request = gateway.https(&host, "/");
        assert_eq!(request.send().await.status, 401);
        assert_eq!(
            passes(request.header("X-API-Key", key)).await,
            4,
            "{gateway}"
        );
    }
}
