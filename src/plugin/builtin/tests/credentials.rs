use axum::{Json, response::IntoResponse};
use futures::future::join_all;
use http::StatusCode;
use serde_json::{Value, json};

use crate::plugin::testing::{Bound, Server, secret_ref};

#[tokio::test]
async fn each_credential_replaces_the_clients_and_loses_its_line_break() {
    let secret = secret_ref();
    for (name, config, value, header, expected) in [
        (
            "bearer",
            json!({"secretRef": secret}),
            "abc\n",
            "authorization",
            "Bearer abc",
        ),
        (
            "apikey",
            json!({"secretRef": secret}),
            "abc\r\n",
            "x-api-key",
            "abc",
        ),
        (
            "apikey",
            json!({"secretRef": secret, "header": "X-K", "prefix": "Token "}),
            "abc",
            "x-k",
            "Token abc",
        ),
        (
            "basic",
            json!({"secretRef": secret, "username": "me"}),
            "pw\n",
            "authorization",
            "Basic bWU6cHc=",
        ),
        (
            "basic",
            json!({"secretRef": secret}),
            "me:pw",
            "authorization",
            "Basic bWU6cHc=",
        ),
    ] {
        let bound = Bound::builtin(name, config).with_secret(value);
        assert_eq!(
            bound
                .outcome(&[(header, "forged"), (header, "twice")], header)
                .await,
            expected
        );
    }
}

#[tokio::test]
async fn a_missing_or_unusable_secret_fails_closed() {
    let bearer = Bound::builtin("bearer", json!({"secretRef": secret_ref()}));
    assert_eq!(
        bearer.outcome(&[], "authorization").await,
        "503 secret_not_found"
    );
    for value in ["", " \n", "a\r\nX-Other: b"] {
        assert_eq!(
            bearer
                .clone()
                .with_secret(value)
                .outcome(&[], "authorization")
                .await,
            "503 credential_unavailable"
        );
    }
}

fn oauth2(server: &Server, client_auth: &str) -> Bound {
    let config = json!({
        "tokenUrl": server.url, "clientId": "me", "secretRef": secret_ref(),
        "scopes": ["read", "write"], "clientAuth": client_auth,
    });
    Bound::builtin("oauth2-client-credentials", config).with_secret("pw")
}

async fn issuer(expires_in: Value) -> Server {
    Server::start(move |n, _| {
        Json(json!({"access_token": format!("t{n}"), "expires_in": expires_in})).into_response()
    })
    .await
}

#[tokio::test]
async fn many_callers_share_one_access_token_until_its_secret_rotates() {
    let server = issuer(json!("3600")).await;
    let bound = oauth2(&server, "basic");
    assert_eq!(
        join_all((0..50).map(|_| bound.outcome(&[], "authorization"))).await,
        ["Bearer t1"; 50]
    );
    let [(headers, body)] = &server.seen()[..] else {
        panic!("more than one fetch")
    };
    assert_eq!(headers["authorization"], "Basic bWU6cHc=");
    assert_eq!(body, "grant_type=client_credentials&scope=read+write");
    assert_eq!(
        bound.with_secret("new").outcome(&[], "authorization").await,
        "Bearer t2"
    );
}

#[tokio::test]
async fn an_expired_access_token_is_never_sent() {
    let server = issuer(json!(0.000_001)).await;
    let bound = oauth2(&server, "post");
    assert_eq!(bound.outcome(&[], "authorization").await, "Bearer t1");
    assert_eq!(bound.outcome(&[], "authorization").await, "Bearer t2");
    assert!(
        server.seen()[0]
            .1
            .ends_with("&client_id=me&client_secret=pw")
    );
}

#[tokio::test]
async fn a_token_endpoint_that_redirects_or_floods_gives_no_credential() {
    let elsewhere = issuer(json!(60)).await;
    let location = elsewhere.url.clone();
    let redirects = Server::start(move |_, _| {
        (
            StatusCode::TEMPORARY_REDIRECT,
            [("location", location.clone())],
        )
            .into_response()
    })
    .await;
    let floods = Server::start(|_, _| {
        Json(json!({"access_token": "t", "x": "x".repeat(70_000)})).into_response()
    })
    .await;
    for server in [redirects, floods] {
        assert_eq!(
            oauth2(&server, "post").outcome(&[], "authorization").await,
            "503 credential_unavailable"
        );
    }
    assert!(elsewhere.seen().is_empty());
}

#[tokio::test]
async fn a_denied_url_is_not_called() {
    let server = issuer(json!(60)).await;
    let mut bound = oauth2(&server, "post");
    bound.allow_loopback = false;
    assert_eq!(
        bound.outcome(&[], "authorization").await,
        "503 credential_unavailable"
    );
    assert!(server.seen().is_empty());
}
