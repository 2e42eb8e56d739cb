use axum::response::{AppendHeaders, IntoResponse};
use base64::prelude::{BASE64_STANDARD, Engine};
use http::StatusCode;
use serde_json::json;

use crate::plugin::testing::{Bound, Server, secret_ref};

#[tokio::test]
async fn required_headers_must_all_be_there_and_not_empty() {
    let bound = Bound::builtin("required-headers", json!({"names": ["X-Order", "X-Team"]}));
    assert_eq!(
        bound
            .outcome(&[("x-order", "1"), ("x-team", "a")], "x-order")
            .await,
        "1"
    );
    assert_eq!(
        bound.outcome(&[("x-order", "1")], "x-order").await,
        "400 missing_header"
    );
    assert_eq!(
        bound
            .outcome(&[("x-order", "1"), ("x-team", "")], "x-order")
            .await,
        "400 missing_header"
    );
}

#[tokio::test]
async fn the_allowlist_takes_addresses_and_ranges() {
    for (range, expected) in [
        ("192.0.2.0/24", "absent"),
        ("192.0.2.7", "absent"),
        ("192.0.2.8", "403 forbidden"),
    ] {
        let bound = Bound::builtin("ip-allowlist", json!({"cidrs": ["2001:db8::/32", range]}));
        assert_eq!(bound.outcome(&[], "x").await, expected);
    }
}

#[tokio::test]
async fn a_request_id_is_kept_only_if_it_is_sane_and_wanted() {
    let keeps = json!({});
    let replaces = json!({"overwrite": true});
    let id = async |config, sent| {
        Bound::builtin("request-id", config)
            .outcome(sent, "x-request-id")
            .await
    };
    assert_eq!(id(keeps.clone(), &[("x-request-id", "abc")]).await, "abc");
    for made in [
        id(keeps.clone(), &[]).await,
        id(keeps, &[("x-request-id", "a b")]).await,
        id(replaces, &[("x-request-id", "abc")]).await,
    ] {
        assert!(uuid::Uuid::parse_str(&made).is_ok(), "{made}");
    }
}

#[tokio::test]
async fn basic_auth_lets_in_only_listed_users_with_their_own_password() {
    let line =
        |user: &str, password: &str| format!("{user}:{}\n", bcrypt::hash(password, 4).unwrap());
    let config = json!({"secretRef": secret_ref(), "realm": "a \"b\"", "userHeader": "X-User"});
    let bound = Bound::builtin("basic-auth", config)
        .with_secret([line("one", "p:1"), line("two", "p2"), "old:plain".into()].concat());
    let login = async |bound: &Bound, pair: &str, header| {
        let value = format!("basic {}", BASE64_STANDARD.encode(pair));
        bound
            .outcome(&[("authorization", &value), ("x-user", "forged")], header)
            .await
    };
    assert_eq!(login(&bound, "one:p:1", "x-user").await, "one");
    assert_eq!(login(&bound, "two:p2", "authorization").await, "absent");
    for pair in ["one:p2", "nobody:p:1", "old:plain", "one"] {
        assert_eq!(
            login(&bound, pair, "x-user").await,
            "401 unauthenticated",
            "{pair}"
        );
    }
    let denial = bound.run(&[]).await.err().unwrap();
    assert_eq!(
        denial.0.headers()["www-authenticate"],
        r#"Basic realm="a \"b\"", charset="UTF-8""#
    );

    let rotated = bound.clone().with_secret(line("one", "new"));
    assert_eq!(
        login(&rotated, "one:p:1", "x-user").await,
        "401 unauthenticated"
    );
    let endless = bound.with_secret(line("one", "p").replace("$04$", "$31$"));
    assert_eq!(
        login(&endless, "one:p", "x-user").await,
        "503 credential_unavailable"
    );
}

#[tokio::test]
async fn forward_auth_copies_listed_headers_and_removes_those_that_the_service_omits() {
    let server = Server::start(|_, _| [("x-user", "one"), ("x-other", "no")].into_response()).await;
    let config = json!({"url": server.url, "requestHeaders": ["Cookie"], "responseHeaders": ["X-User", "X-Role"]});
    let sent = [
        ("cookie", "a=1"),
        ("x-role", "admin"),
        ("x-forwarded-for", "198.51.100.1"),
    ];
    let call = Bound::builtin("forward-auth", config)
        .run(&sent)
        .await
        .unwrap();
    assert_eq!(call.headers["x-user"], "one");
    assert!(!call.headers.contains_key("x-role") && !call.headers.contains_key("x-other"));
    let (asked, _) = &server.seen()[0];
    assert_eq!(asked["x-forwarded-method"], "POST");
    assert_eq!(asked["x-forwarded-uri"], "/a%20b?x=1&y=2&y=3");
    assert_eq!(asked["x-forwarded-for"], "192.0.2.7");
    assert_eq!(asked["cookie"], "a=1");
    assert!(!asked.contains_key("x-role"));
}

#[tokio::test]
async fn a_forward_auth_denial_passes_as_it_is() {
    let headers = [
        ("location", "/login"),
        ("set-cookie", "a=1"),
        ("set-cookie", "b=2"),
    ];
    let server = Server::start(move |_, _| {
        (StatusCode::FOUND, AppendHeaders(headers), "log in").into_response()
    })
    .await;
    let denial = Bound::builtin("forward-auth", json!({"url": server.url}))
        .run(&[])
        .await
        .err()
        .unwrap()
        .0;
    assert_eq!(
        (denial.status(), &denial.body()[..]),
        (StatusCode::FOUND, &b"log in"[..])
    );
    assert_eq!(denial.headers()["location"], "/login");
    assert_eq!(denial.headers().get_all("set-cookie").iter().count(), 2);
}

#[tokio::test]
async fn an_auth_service_with_a_large_body_still_decides() {
    let verdict = async |status: StatusCode| {
        let respond = move |_, _: &str| (status, "x".repeat(70_000)).into_response();
        let server = Server::start(respond).await;
        let guard = Bound::builtin("forward-auth", json!({"url": server.url}));
        guard.run(&[]).await
    };
    assert!(verdict(StatusCode::OK).await.is_ok());
    let denial = verdict(StatusCode::FORBIDDEN).await.err().unwrap().0;
    assert_eq!(denial.status(), StatusCode::FORBIDDEN);
    assert!(denial.body().is_empty() && !denial.headers().contains_key("content-length"));
}

#[tokio::test]
async fn an_auth_service_gets_no_value_of_the_clients_where_it_expects_the_gateways() {
    let server = Server::start(|_, _| ().into_response()).await;
    let config = json!({"url": server.url, "sslClientHeaders": true, "setHeaders": {"X-Role": "", "X-Team": "a"}});
    let names = "ssl-client-verify ssl_client_verify ssl-client-subject-dn ssl-client-issuer-dn ssl-client-cert x-role \
                 x_role x-team x-original-uri x_original_url x-scheme x-sent-from x-auth-request-redirect";
    let sent: Vec<_> = names.split(' ').map(|name| (name, "forged")).collect();
    let call = Bound::builtin("forward-auth", config)
        .run(&sent)
        .await
        .unwrap();
    let (asked, _) = &server.seen()[0];
    assert_eq!(asked.iter().find(|(_, value)| *value == "forged"), None);
    assert_eq!(asked["ssl-client-verify"], "NONE");
    assert_eq!(asked["x-team"], "a");
    assert_eq!(asked["x-original-uri"], "/a%20b?x=1&y=2&y=3");
    assert!(call.changes.is_empty());
}
