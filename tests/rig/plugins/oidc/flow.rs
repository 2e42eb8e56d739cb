//! Signing in and out.

use super::*;
use crate::policies::Targets;

#[tokio::test]
async fn a_browser_signs_in_and_out_on_every_kind_of_route() {
    let targets = Targets::start().await;
    let provider = Provider::start().await;
    provider.admit(&targets.ns).await;
    targets
        .ns
        .secret("sealing", &[("value", "sixteen-or-more-bytes")])
        .await;
    provider
        .change(|it| it.claims = json!({"https://id.example/meta": {"groups": ["staff", "all"]}}));
    let pointer = "/https:~1~1id.example~1meta/groups";
    let options = json!({
        "scopes": ["groups"], "authorizationParameters": {"audience": "a&b"}, "clientAuth": "basic",
        "requiredClaims": {pointer: "staff"}, "claimHeaders": {"X-Groups": pointer, "X-Phone": "phone_number"},
        "callbackPath": "/back", "signOutPath": "/bye", "postSignOutPath": "/",
        "forwardAccessToken": true, "cookieSecretRef": secret_ref("sealing"), "refreshInterval": "1h",
    });
    targets.apply(bound("oidc", provider.config(options))).await;

    let entrances = targets.entrances();
    for entrance in &entrances {
        let mut visitor = Visitor::new(entrance.gateway, &entrance.host);
        visitor.cookies.insert("theme".into(), "dark".into());
        assert_eq!(
            refusal(&visitor.fetch("/").send().await),
            "401 unauthenticated",
            "{entrance}"
        );
        let asked = location(&visitor.open("/").await);
        assert_eq!(parameter(&asked, "scope"), "openid groups");
        assert_eq!(parameter(&asked, "audience"), "a&b");
        assert_eq!(
            parameter(&asked, "redirect_uri"),
            format!("http://{}/back", entrance.host)
        );

        let echo = visitor
            .sign_in(&provider, "/orders?page=2&sort=a%26b")
            .await;
        assert_eq!(echo.header("cookie"), Some("theme=dark"), "{entrance}");
        assert_eq!(echo.header("x-groups"), Some("staff,all"));
        assert!(
            echo.header("authorization")
                .unwrap()
                .starts_with("Bearer access-")
        );
        for other in &entrances {
            let elsewhere = Visitor {
                gateway: other.gateway,
                host: other.host.clone(),
                ..visitor.clone()
            };
            let response = elsewhere
                .fetch("/")
                .header("X-Phone", "forged")
                .send()
                .await;
            if other.host == entrance.host {
                assert_eq!(response.echo().header("x-phone"), None, "{other}");
            } else {
                assert_eq!(
                    response.status, 401,
                    "{other} with the session of {entrance}"
                );
            }
        }

        let end = location(&visitor.open("/bye").await);
        assert!(
            end.as_str()
                .starts_with(&format!("{}/end?", provider.issuer))
        );
        assert_eq!(
            parameter(&end, "post_logout_redirect_uri"),
            format!("http://{}/", entrance.host)
        );
        assert!(
            provider
                .secrets()
                .contains(&parameter(&end, "id_token_hint"))
        );
        assert_eq!(provider.change(|it| it.refresh_tokens.len()), 0);
        assert_eq!(visitor.session_cookies(), 0);
        assert_eq!(visitor.fetch("/").send().await.status, 401, "{entrance}");
    }

    let mut visitor = Visitor::new(entrances[0].gateway, &entrances[0].host);
    visitor.sign_in(&provider, "/").await;
    targets
        .ns
        .secret("sealing", &[("value", "another-long-enough-one")])
        .await;
    visitor.fetch("/").until(401).await;
}

#[tokio::test]
async fn the_callback_reaches_the_guard_whatever_the_route_matches_on() {
    let site = Site::new().await;
    let guard = bound("oidc", site.provider.config(json!({})));
    let narrow = json!({"http": {"pathPrefix": "/app", "query": [{"name": "v", "value": "2"}], "queryAllowlist": ["v"]}});
    route(
        &site.ns,
        "app",
        "web",
        merged(guard, json!({"match": narrow})),
    )
    .await;
    route(
        &site.ns,
        "open",
        "web",
        json!({"match": {"http": {"pathPrefix": "/app/oauth2"}}}),
    )
    .await;
    settle(&site.ns).await;
    for mut visitor in site.visitors() {
        assert_eq!(
            visitor
                .sign_in(&site.provider, "/app?v=2")
                .await
                .header("cookie"),
            None
        );
        // Nor does the backend of a route with no guard get the session.
        assert_eq!(
            visitor
                .open("/app/oauth2/other")
                .await
                .echo()
                .header("cookie"),
            None
        );
        visitor.open("/app/oauth2/sign_out").await;
        assert_eq!(visitor.session_cookies(), 0);
    }
}

#[tokio::test]
async fn routes_share_a_callback_and_a_session_but_each_judges_the_claims() {
    let site = Site::new().await;
    let other = Provider::start().await;
    let shared = json!({"callbackPath": "/oauth2/callback"});
    let for_admins = json!({"requiredClaims": {"groups": "admin"}});
    site.guard("app", shared.clone()).await;
    site.guard("admin", merged(shared.clone(), for_admins))
        .await;
    route(
        &site.ns,
        "partner",
        "web",
        bound("oidc", other.config(shared.clone())),
    )
    .await;
    let both = [&site.provider, &other].map(|provider| ("oidc", provider.config(shared.clone())));
    route(&site.ns, "requires-both", "web", guards(&both)).await;
    settle(&site.ns).await;
    for mut visitor in site.visitors() {
        visitor.sign_in(&site.provider, "/app").await;
        assert_eq!(visitor.open("/admin").await.status, 403);
        visitor.clone().sign_in(&other, "/requires-both").await;
        visitor.sign_in(&other, "/partner").await;
        assert_eq!(visitor.open("/requires-both").await.status, 200);
    }
}

#[tokio::test]
async fn tabs_that_sign_in_at_once_all_arrive_and_add_no_cookies() {
    let site = Site::guarded(json!({})).await;
    let provider = &site.provider;
    for mut visitor in site.visitors() {
        // None has a cookie yet when it starts, and the last one's is kept.
        let mut callbacks = Vec::new();
        for tab in 0..20 {
            visitor.cookies.clear();
            callbacks.push(
                visitor
                    .start_sign_in(provider, &format!("/app/{tab}"))
                    .await,
            );
        }
        callbacks[0] = visitor.start_sign_in(provider, &callbacks[0]).await;
        assert_eq!(visitor.cookies.len(), 1);
        // Then once more, as with the button for going back.
        for (tab, callback) in callbacks.iter().enumerate().cycle().take(40) {
            assert_eq!(
                target(&location(&visitor.open(callback).await)),
                format!("/app/{tab}")
            );
            assert_eq!(visitor.fetch("/app").send().await.status, 200);
        }
        assert_eq!(visitor.cookies.len(), 2);
    }
}

#[tokio::test]
async fn explain_names_the_callback_and_diff_a_lost_guard() {
    let file = scratch_dir("oidc").join("old.yaml");
    let mapping = |more: Value| {
        let spec = json!({"domain": "shop.test", "basePath": "/app", "service": "web", "internalPort": 80});
        let metadata = json!({"name": "shop", "namespace": "shop"});
        json!({"apiVersion": "pointsman.dev/v1alpha1", "kind": "ServiceDomainMapping", "metadata": metadata, "spec": merged(spec, more)}).to_string()
    };
    let oidc = json!({"issuer": "https://login.example.com", "clientId": "shop", "secretRef": secret_ref("oidc")});
    let guarded = guards(&[
        ("oidc", oidc),
        ("key-auth", json!({"secretRef": {"name": "keys"}})),
    ]);
    let limit = json!({"rateLimit": {"rate": 5, "scope": "header", "header": "X-Org"}});
    std::fs::write(&file, mapping(merged(guarded, limit))).unwrap();
    let file = file.to_str().unwrap();
    for (args, expected) in [
        (
            &["explain", "-f", file, "https://shop.test/app"][..],
            &[
                "callback at /app/oauth2/callback",
                "key-auth",
                "each value of X-Org",
            ][..],
        ),
        (
            &[
                "explain",
                "-f",
                file,
                "https://shop.test/app/oauth2/sign_out",
            ],
            &["signs the browser out"],
        ),
        (
            &["diff", file, "-"],
            &["guard oidc", "guard key-auth", "each value of X-Org"],
        ),
    ] {
        let command = pointsman()
            .env("POINTSMAN_TRUSTED_DOMAINS", "test")
            .args(args);
        let printed =
            String::from_utf8(command.input(mapping(json!({}))).output().await.stdout).unwrap();
        assert!(
            expected.iter().all(|words| printed.contains(words)),
            "{printed}"
        );
    }
}
