//! Sessions that are large, and that grow old.

use futures::future::join_all;

use super::*;

#[tokio::test]
async fn a_large_token_takes_several_cookies_and_one_too_large_gets_an_error() {
    let site = Site::guarded(json!({})).await;
    let provider = &site.provider;
    for mut visitor in site.visitors() {
        let small = visitor.start_sign_in(provider, "/app").await;
        provider.change(|it| it.claims = json!({"groups": groups(2000)}));
        assert!(
            visitor
                .try_sign_in(provider, "/app")
                .await
                .text()
                .contains("session_too_large")
        );

        provider.change(|it| it.claims = json!({"groups": groups(800)}));
        assert_eq!(
            visitor.sign_in(provider, "/app").await.header("cookie"),
            None
        );
        assert!(visitor.session_cookies() > 5);

        provider.change(|it| it.claims = json!({}));
        visitor.open(&small).await;
        assert_eq!(visitor.session_cookies(), 1);
        assert_eq!(visitor.fetch("/app").send().await.status, 200);
    }
}

#[tokio::test]
async fn an_edit_that_needs_other_tokens_leaves_no_old_session_behind() {
    let site = Site::guarded(json!({})).await;
    let mut visitors = site.visitors();
    for scope in ["email", "groups"] {
        site.guard("app", json!({"scopes": [scope]})).await;
        settle(&site.ns).await;
        for visitor in &mut visitors {
            visitor.sign_in(&site.provider, "/app").await;
            assert_eq!(visitor.session_cookies(), 1);
        }
    }
}

async fn signed_in_briefly(visitor: usize) -> (Site, Visitor<'static>, String) {
    let site = Site::guarded(json!({"claimHeaders": {"X-Token": "jti"}})).await;
    site.provider.change(|it| it.seconds_valid = 5);
    let mut visitor = site.visitors().remove(visitor);
    let echo = visitor.sign_in(&site.provider, "/app").await;
    let token = echo.header("x-token").unwrap().into();
    (site, visitor, token)
}

#[tokio::test]
async fn a_pages_requests_share_one_refresh_and_none_fails() {
    let on_engine = async |engine| {
        let (site, mut visitor, first) = signed_in_briefly(engine).await;
        site.provider.change(|it| it.seconds_valid = 3600);
        let request = visitor.fetch("/app");
        eventually("a new token", async || {
            let responses = join_all((0..6).map(|_| request.send())).await;
            responses
                .iter()
                .all(|response| response.echo().header("x-token") != Some(&first))
        })
        .await;
        visitor.send(request).await;
        for gateway in &site.stack.gateways {
            visitor.gateway = gateway;
            let response = visitor.fetch("/app").send().await;
            assert_ne!(response.echo().header("x-token"), Some(&*first));
            assert_eq!(response.header("set-cookie"), None);
        }
        assert_eq!(site.provider.change(|it| it.refreshes), 1);
    };
    join_all((0..ENGINES.len()).map(on_engine)).await;
}

#[tokio::test]
async fn a_session_ends_with_its_refresh_token_and_outlasts_an_outage() {
    let revoked = async {
        let (site, mut visitor, _) = signed_in_briefly(0).await;
        site.provider.change(|it| it.refresh_tokens.clear());
        visitor.fetch("/app").until(401).await;
        visitor.sign_in(&site.provider, "/app").await;
    };
    let swapped = async {
        let (site, visitor, _) = signed_in_briefly(1).await;
        site.provider.change(|it| it.claims = json!({"sub": "bob"}));
        visitor.fetch("/app").until(401).await;
    };
    let outage = async {
        let (site, visitor, first) = signed_in_briefly(1).await;
        site.provider.change(|it| it.is_down = true);
        comes_to_refuse(&visitor.fetch("/app"), "503 unavailable").await;
        site.provider.change(|it| it.is_down = false);
        let echo = visitor.fetch("/app").until(200).await.echo();
        assert_ne!(echo.header("x-token"), Some(&*first));
    };
    tokio::join!(revoked, swapped, outage);
}
