use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use axum::{Json, Router, routing};
use base64::prelude::{BASE64_STANDARD, Engine};
use futures::future::join_all;
use jsonwebtoken::{Algorithm, EncodingKey, Header, jwk::Jwk};

use super::*;

async fn site() -> (&'static Stack, Namespace, Backend) {
    let stack = Stack::shared().await;
    let ns = stack.namespace().await;
    let web = Backend::start("web");
    upstream(&ns, "web", &web, json!({})).await;
    (stack, ns, web)
}

#[tokio::test]
async fn each_credential_reaches_the_backend() {
    let (stack, ns, web) = site().await;
    ns.secret("key", &[("value", "pw\n")]).await;
    let issued = Arc::new(AtomicUsize::new(0));
    let count = issued.clone();
    let issue = move || async move {
        count.fetch_add(1, SeqCst);
        Json(json!({"access_token": "issued", "token_type": "Bearer", "expires_in": 3600}))
    };
    let token_url = serve(Router::new().route("/", routing::post(issue))).await;
    let with_key = |more| merged(json!({"secretRef": secret_ref("key")}), more);
    let oauth2 = with_key(json!({"tokenUrl": token_url, "clientId": "me"}));
    let cases = [
        ("noop", json!({}), "authorization", "Bearer mine"),
        ("apikey", with_key(json!({})), "x-api-key", "pw"),
        (
            "basic",
            with_key(json!({"username": "me"})),
            "authorization",
            "Basic bWU6cHc=",
        ),
        ("bearer", with_key(json!({})), "authorization", "Bearer pw"),
        (
            "oauth2-client-credentials",
            oauth2,
            "authorization",
            "Bearer issued",
        ),
    ];
    for (name, config, ..) in &cases {
        upstream(
            &ns,
            name,
            &web,
            json!({"auth": {"ref": name, "config": config}}),
        )
        .await;
        route(&ns, name, name, json!({})).await;
    }
    settle(&ns).await;
    for gateway in &stack.gateways {
        for (name, _, header, expected) in &cases {
            let request = gateway
                .http(&ns.host("app"), &format!("/{name}"))
                .bearer("mine");
            for response in join_all((0..8).map(|_| request.send())).await {
                assert_eq!(
                    response.echo().headers[*header],
                    [*expected],
                    "{name} on {gateway}"
                );
            }
        }
    }
    assert_eq!(issued.load(SeqCst), stack.gateways.len());
}

#[tokio::test]
async fn each_guard_lets_in_only_whom_it_should() {
    let (stack, ns, web) = site().await;
    ns.secret(
        "users",
        &[(
            "value",
            &format!("one:{}\n", bcrypt::hash("pw", 4).unwrap()),
        )],
    )
    .await;
    let key = EncodingKey::from_ec_der(
        &rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)
            .unwrap()
            .serialize_der(),
    );
    let keys = json!({"keys": [Jwk::from_encoding_key(&key, Algorithm::ES256).unwrap()]});
    let jwks_url = serve(Router::new().route("/", routing::get(Json(keys)))).await;
    let token = |aud: &str| {
        let claims = json!({"sub": "one", "aud": aud, "exp": u32::MAX});
        format!(
            "Bearer {}",
            jsonwebtoken::encode(&Header::new(Algorithm::ES256), &claims, &key).unwrap()
        )
    };
    let login = |pair: &str| format!("Basic {}", BASE64_STANDARD.encode(pair));
    for (name, config) in [
        ("required-headers", json!({"names": ["X-Order"]})),
        ("ip-allowlist", json!({"cidrs": ["127.0.0.2"]})),
        (
            "basic-auth",
            json!({"secretRef": secret_ref("users"), "userHeader": "X-User"}),
        ),
        (
            "jwt",
            json!({"jwksUrl": jwks_url, "audiences": ["shop"], "claimHeaders": {"X-User": "sub"}}),
        ),
        ("request-id", json!({})),
    ] {
        route(&ns, name, "web", bound(name, config)).await;
    }
    settle(&ns).await;

    for gateway in &stack.gateways {
        let to = |name: &str| gateway.http(&ns.host("app"), &format!("/{name}"));
        let before = web.hits();
        for (request, expected) in [
            (to("required-headers"), "400 missing_header"),
            (
                to("ip-allowlist").header("X-Forwarded-For", "127.0.0.2"),
                "403 forbidden",
            ),
            (
                to("basic-auth").header("Authorization", login("one:wrong")),
                "401 unauthenticated",
            ),
            (
                to("jwt").header("Authorization", token("other")),
                "401 unauthenticated",
            ),
        ] {
            assert_eq!(refusal(&request.send().await), expected, "{gateway}");
        }
        assert_eq!(web.hits(), before);
        assert!(
            to("basic-auth")
                .send()
                .await
                .header("www-authenticate")
                .unwrap()
                .starts_with("Basic realm=")
        );

        assert_eq!(
            to("required-headers")
                .header("X-Order", "1")
                .send()
                .await
                .status,
            200,
            "{gateway}"
        );
        assert_eq!(
            to("ip-allowlist").source("127.0.0.2").send().await.status,
            200,
            "{gateway}"
        );
        let echo = to("basic-auth")
            .header("Authorization", login("one:pw"))
            .send()
            .await
            .echo();
        assert_eq!(
            (echo.header("x-user"), echo.header("authorization")),
            (Some("one"), None),
            "{gateway}"
        );
        assert_eq!(
            to("jwt")
                .header("Authorization", token("shop"))
                .send()
                .await
                .echo()
                .header("x-user"),
            Some("one")
        );
        assert_eq!(
            to("request-id")
                .send()
                .await
                .echo()
                .header("x-request-id")
                .map(str::len),
            Some(36),
            "{gateway}"
        );
    }
}

#[tokio::test]
async fn forward_auth_sees_the_path_before_the_rewrite_and_its_denials_pass_as_they_are() {
    let (stack, ns, web) = site().await;
    let auth = Backend::start("auth");
    let config = json!({"url": format!("{}/verify", auth.url), "responseHeaders": ["X-User"]});
    route(
        &ns,
        "app",
        "web",
        merged(bound("forward-auth", config), json!({"replacePrefix": "/"})),
    )
    .await;
    settle(&ns).await;

    // The echo backend, as the auth service, answers as the request's headers tell it to.
    let request = |gateway: &Gateway| {
        gateway
            .https(&ns.host("app"), "/app/x?a=1")
            .header("X-User", "forged")
    };
    for gateway in &stack.gateways {
        let echo = request(gateway)
            .method("POST")
            .body("data")
            .header("x-echo-header", "X-User: one")
            .send()
            .await
            .echo();
        assert_eq!(
            (&*echo.name, &*echo.target, &*echo.body),
            ("web", "/x?a=1", "data"),
            "{gateway}"
        );
        assert_eq!(echo.headers["x-user"], ["one"]);
        let asked = auth.last().unwrap();
        let facts = ["uri", "method", "proto", "host"]
            .map(|fact| asked.header(&format!("x-forwarded-{fact}")).unwrap());
        assert_eq!(
            facts,
            ["/app/x?a=1", "POST", "https", &ns.host("app")],
            "{gateway}"
        );
        assert_eq!((&*asked.target, &*asked.body), ("/verify", ""));
        assert_eq!(
            request(gateway).send().await.echo().header("x-user"),
            None,
            "{gateway}"
        );

        let lines = ["Location: /login", "Set-Cookie: a=1", "Set-Cookie: b=2"];
        let denied = lines.iter().fold(request(gateway), |request, line| {
            request.header("x-echo-header", line)
        });
        let denial = denied.header("x-echo-status", "302").send().await;
        assert_eq!(
            (
                denial.status,
                denial.header("location"),
                &*denial.echo().name
            ),
            (302, Some("/login"), "auth")
        );
        assert_eq!(
            denial
                .headers
                .iter()
                .filter(|(name, _)| name == "set-cookie")
                .count(),
            2,
            "{gateway}"
        );
    }

    let before = web.hits();
    drop(auth);
    for gateway in &stack.gateways {
        let after_its_port_closes = request(gateway)
            .header("x-echo-status", "401")
            .until(503)
            .await;
        assert_eq!(refusal(&after_its_port_closes), "503 unavailable");
    }
    assert_eq!(web.hits(), before);
}

#[tokio::test]
async fn a_preflight_needs_no_credentials_and_uses_no_limit_but_the_request_does() {
    let (stack, ns, web) = site().await;
    ns.secret("key", &[("value", "shared")]).await;
    let origin = "https://shop.test";
    let policy = json!({
        "cors": {"allowedOrigins": [origin], "allowedMethods": ["PUT"], "allowedHeaders": ["Authorization"]},
        "rateLimit": {"rate": 2, "window": "day"},
    });
    let spec = merged(
        policy,
        bound("jwt", json!({"secretRef": secret_ref("key")})),
    );
    for engine in ENGINES {
        route(&ns, engine, "web", spec.clone()).await;
    }
    settle(&ns).await;
    for gateway in &stack.gateways {
        let request = gateway
            .http(&ns.host("app"), &format!("/{gateway}"))
            .header("Origin", origin);
        for _ in 0..3 {
            let preflight = request
                .clone()
                .method("OPTIONS")
                .header("Access-Control-Request-Method", "PUT")
                .send()
                .await;
            assert_eq!(
                (
                    preflight.status,
                    preflight.header("access-control-allow-origin")
                ),
                (200, Some(origin))
            );
        }
        for (method, expected) in [
            ("GET", "401 unauthenticated"),
            ("OPTIONS", "401 unauthenticated"),
            ("GET", "429 rate_limited"),
        ] {
            let response = request.clone().method(method).send().await;
            assert_eq!(refusal(&response), expected, "{gateway}");
            assert_eq!(
                response.header("access-control-allow-origin"),
                Some(origin),
                "{gateway}"
            );
        }
    }
    assert_eq!(web.hits(), 0);
}
