use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};

use super::*;

#[tokio::test]
async fn only_a_service_account_token_for_our_audience_gets_past_401() {
    let stack = Stack::shared().await;
    let ns = stack.namespace().await;
    let other = stack.namespace().await;
    let vendor = Backend::start("vendor");
    upstream(&ns, "billing", &vendor, json!({})).await;
    egress_route(&ns, "billing", "billing", "/", json!({})).await;
    settle(&ns).await;

    let token = egress_token(&ns).await;
    let others = egress_token(&other).await;
    let parts: Vec<_> = others.split('.').collect();
    let claims = String::from_utf8(BASE64_URL_SAFE_NO_PAD.decode(parts[1]).unwrap()).unwrap();
    let claims =
        BASE64_URL_SAFE_NO_PAD.encode(claims.replace(&format!(":{other}:"), &format!(":{ns}:")));
    let revoked = ns.token("gone", &["pointsman"]).await;
    ns.delete("sa/gone").await;
    let bad = [
        "garbage".into(),
        [parts[0], &claims, parts[2]].join("."),
        ns.token("app", &[]).await,
        ns.token("app", &["other"]).await,
        stack.cluster.token().into(),
        revoked,
    ];
    for gateway in &stack.gateways {
        for path in ["/proxy/billing/a", "/proxy/unknown", "/"] {
            let anonymous = gateway.egress(path).send().await;
            assert_eq!(
                refusal(&anonymous),
                "401 unauthenticated",
                "{path} on {gateway}"
            );
            assert_eq!(
                anonymous.header("www-authenticate"),
                Some("Bearer realm=\"pointsman\"")
            );
        }
        for (number, token) in bad.iter().enumerate() {
            let response = gateway
                .egress("/proxy/billing/a")
                .bearer(token)
                .send()
                .await;
            assert_eq!(
                refusal(&response),
                "401 unauthenticated",
                "token {number} on {gateway}"
            );
        }
        assert_eq!(
            refusal(
                &gateway
                    .egress("/proxy/billing/a")
                    .bearer(&others)
                    .send()
                    .await
            ),
            "404 route_not_found"
        );
        assert_eq!(
            refusal(&gateway.egress("/proxy/unknown").bearer(&token).send().await),
            "404 route_not_found"
        );
        let ingress = gateway.http("localhost", "/proxy/billing/a").bearer(&token);
        assert_eq!(refusal(&ingress.send().await), "404 route_not_found");
    }
    assert_eq!(vendor.hits(), 0);
}

#[tokio::test]
async fn an_egress_call_arrives_whole_with_the_credential_and_its_errors_pass_unchanged() {
    let stack = Stack::shared().await;
    let ns = stack.namespace().await;
    let vendor = Backend::start_tls("vendor");
    ns.secret("key", &[("value", "vendor-key\n")]).await;
    let spec = json!({"endpoints": [{"url": format!("{}/base", vendor.url)}], "auth": bearer("key", "private")});
    ns.put("Upstream", "billing", spec).await;
    let listed = json!({"http": {"pathPrefix": "/v1", "methods": ["GET", "POST"], "queryAllowlist": ["page"]}});
    egress_route(&ns, "v1", "billing", "/v1", json!({"match": listed})).await;
    egress_route(
        &ns,
        "old",
        "billing",
        "/old",
        json!({"replacePrefix": "/new"}),
    )
    .await;
    settle(&ns).await;

    let token = egress_token(&ns).await;
    for gateway in &stack.gateways {
        let call = |path: &str| {
            gateway
                .egress(&format!("/proxy/billing{path}"))
                .bearer(&token)
        };
        let echo = call("/v1/a%2Fb?page=2")
            .method("POST")
            .json(&json!({"n": 1}))
            .send()
            .await
            .echo();
        assert_eq!(
            (&*echo.method, &*echo.target, &*echo.body),
            ("POST", "/base/v1/a%2Fb?page=2", "{\"n\":1}")
        );
        assert_eq!(
            echo.headers["authorization"],
            ["Bearer vendor-key"],
            "{gateway}"
        );
        assert_eq!(echo.header("content-type"), Some("application/json"));
        assert_eq!(echo.host, format!("localhost:{}", vendor.port));
        assert_eq!(call("/old/a").send().await.echo().target, "/base/new/a");

        let failure = call("/v1").header("x-echo-status", "502").send().await;
        assert_eq!((failure.status, &*failure.echo().name), (502, "vendor"));
        for (request, expected) in [
            (call("/v1?debug=1"), "400 query_not_allowed"),
            (call("/v1").method("DELETE"), "404 route_not_found"),
            (call("/old").method("TRACE"), "405 method_not_allowed"),
            (call("/old/../v1"), "400 invalid_path"),
        ] {
            assert_eq!(refusal(&request.send().await), expected, "{gateway}");
        }
    }
}

#[tokio::test]
async fn the_callers_token_reaches_no_plugin_auth_service_or_backend() {
    let stack = Stack::shared().await;
    let ns = stack.namespace().await;
    let vendor = Backend::start("vendor");
    let auth = Backend::start("auth");
    script(
        &ns,
        "spy",
        "transform",
        "request.set_header(`x-seen`, `${request.tenant} ${request.headers}`);",
    )
    .await;
    let items = json!([{"ref": "spy"}, {"ref": "forward-auth", "config": {"url": auth.url}}]);
    upstream(
        &ns,
        "billing",
        &vendor,
        json!({"plugins": {"items": items}}),
    )
    .await;
    egress_route(&ns, "billing", "billing", "/", json!({})).await;
    settle(&ns).await;

    let token = egress_token(&ns).await;
    for gateway in &stack.gateways {
        let echo = gateway
            .egress("/proxy/billing/a")
            .bearer(&token)
            .send()
            .await
            .echo();
        assert!(
            echo.header("x-seen")
                .unwrap()
                .starts_with(&format!("{ns} ")),
            "{echo:?}"
        );
        let seen = format!("{echo:?} {:?}", auth.last().unwrap()).to_lowercase();
        let seen = seen.replace("x-pointsman-hops", "");
        for private in [&token.to_lowercase(), "authorization", "x-pointsman"] {
            assert!(!seen.contains(private), "{gateway}: {seen}");
        }
    }
}

#[tokio::test]
async fn the_examples_are_accepted_as_they_are() {
    let cluster = &Stack::shared().await.cluster;
    for example in ["examples/egress", "examples/plugins"] {
        let folder = repository(example);
        let folder = folder.to_str().unwrap();
        cluster.kubectl(["apply", "-f", folder]).run().await;
    }
    for name in ["acme", "acme-shop", "plugins-example"] {
        let ns = Namespace {
            name: name.into(),
            cluster: cluster.clone(),
        };
        assert!(!ns.list("upstream").await.is_empty());
        settle(&ns).await;
    }
}
