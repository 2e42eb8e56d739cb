//! What must not sign anyone in.

use super::provider::SigningKey;
use super::*;

#[tokio::test]
async fn an_id_token_must_be_signed_current_and_made_for_this_sign_in() {
    let site = Site::guarded(json!({})).await;
    let provider = &site.provider;
    for mut visitor in site.visitors() {
        for claims in [
            json!({"iss": "https://other.test"}),
            json!({"aud": "another"}),
            json!({"aud": ["shop", "another"]}),
            json!({"azp": "another"}),
            json!({"nonce": "another"}),
            json!({"nonce": null}),
            json!({"exp": 1}),
        ] {
            provider.change(|it| it.claims = claims.clone());
            assert_eq!(
                visitor.try_sign_in(provider, "/app").await.status,
                503,
                "{claims}"
            );
        }
        provider.change(|it| {
            it.claims = json!({"aud": ["shop", "another"], "azp": "shop"});
            it.signing_key = SigningKey::generate();
            it.signing_key.id = it.published_key.id.clone();
        });
        assert_eq!(visitor.try_sign_in(provider, "/app").await.status, 503);
        assert_eq!(visitor.session_cookies(), 0);

        provider.change(|it| {
            it.signing_key = SigningKey::generate();
            it.published_key = it.signing_key.clone();
        });
        eventually("the new key to be fetched", async || {
            visitor.try_sign_in(provider, "/app").await.status == 302
        })
        .await;
        assert_eq!(visitor.session_cookies(), 1);
    }
    assert_eq!(site.web.hits(), 0);
}

#[tokio::test]
async fn a_callback_must_come_from_this_browsers_own_sign_in() {
    let site = Site::guarded(json!({})).await;
    let provider = &site.provider;
    for mut visitor in site.visitors() {
        let mut stranger = visitor.clone();
        let callback = visitor.start_sign_in(provider, "/app").await;
        let strangers = stranger.start_sign_in(provider, "/app").await;
        let (code, state) = callback.split_once('&').unwrap();
        let (strangers_code, _) = strangers.split_once('&').unwrap();
        for (target, expected) in [
            (code.into(), "400 sign_in_failed"),
            (
                format!("{code}&{}", state.replace('.', ".AAAA")),
                "400 sign_in_failed",
            ),
            (format!("{strangers_code}&{state}"), "400 sign_in_failed"),
            (
                format!("{callback}&iss=https://other.test"),
                "400 sign_in_failed",
            ),
            (
                format!("{callback}&error=access_denied"),
                "403 sign_in_failed",
            ),
        ] {
            assert_eq!(
                refusal(&visitor.fetch(&target).send().await),
                expected,
                "{target}"
            );
        }

        // A link with another's code starts a sign-in of the visitor's own.
        let second = visitor.start_sign_in(provider, &strangers).await;
        assert_eq!(visitor.session_cookies(), 0);
        // A browser that keeps no cookies gets an error then, and no loop.
        visitor.cookies.clear();
        assert!(visitor.open(&second).await.text().contains("Allow cookies"));
    }
    assert_eq!(site.web.hits(), 0);
}

#[tokio::test]
async fn only_a_page_load_is_redirected_and_it_comes_back_to_its_own_host() {
    let site = Site::new().await;
    let everything = json!({"match": {"http": {"pathPrefix": "/"}}});
    route(
        &site.ns,
        "all",
        "web",
        merged(bound("oidc", site.provider.config(json!({}))), everything),
    )
    .await;
    settle(&site.ns).await;
    for visitor in site.visitors() {
        let page = visitor.fetch("/").header("Accept", "text/html");
        for request in [
            visitor.fetch("/"),
            page.clone().method("POST"),
            page.header("Sec-Fetch-Mode", "cors"),
        ] {
            assert_eq!(request.send().await.status, 401, "{request:?}");
        }
        for page in ["//other.test/a", "/?rd=https://other.test", "/@other.test"] {
            visitor.clone().sign_in(&site.provider, page).await;
        }
        let long = format!("/a?{}", "b".repeat(3000));
        assert_eq!(
            target(&location(
                &visitor.clone().try_sign_in(&site.provider, &long).await
            )),
            "/a"
        );

        let mut visitor = visitor;
        visitor.sign_in(&site.provider, "/").await;
        visitor
            .cookies
            .values_mut()
            .for_each(|value| value.insert_str(10, "AAAA"));
        assert_eq!(visitor.fetch("/").send().await.status, 401);
    }
}

#[tokio::test]
async fn a_secret_that_is_too_short_to_seal_with_closes_the_route() {
    let site = Site::new().await;
    site.ns.secret("oidc", &[("value", "short")]).await;
    site.guard("app", json!({})).await;
    let condition = site.ns.wait("route/app", "Ready=False/InvalidSecret").await;
    assert!(
        condition["message"]
            .as_str()
            .unwrap()
            .contains("cookieSecretRef"),
        "{condition}"
    );
    for visitor in site.visitors() {
        comes_to_refuse(&visitor.fetch("/app"), "503 credential_unavailable").await;
    }
}
