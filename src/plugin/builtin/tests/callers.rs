//! What `key-auth` and `oidc` make of their configs and Secrets. The rig tests them with traffic.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::faults;
use crate::plugin::builtin::api_keys::{ApiKeys, sha256};
use crate::plugin::builtin::check_builtin;
use crate::plugin::builtin::claims::Claims;
use crate::plugin::testing::{Bound, Server, secret_ref};

fn oidc(option: &str, value: Value) -> Value {
    json!({"issuer": "https://id.test", "clientId": "shop", "secretRef": secret_ref(), option: value})
}

#[test]
fn a_bad_option_is_named_with_its_fix() {
    for (option, value, expected) in [
        (
            "issuer",
            json!("id.test"),
            "issuer: is no URL; write one such as",
        ),
        (
            "issuer",
            json!("https://id.test/.well-known/openid-configuration"),
            "issuer: has more than the issuer",
        ),
        (
            "scopes",
            json!(["email profile"]),
            "scopes[0]: \"email profile\" is not a scope",
        ),
        (
            "clientSecret",
            json!("hunter2"),
            "clientSecret: is not an option; put the value in a Secret",
        ),
        (
            "secretRef",
            json!({"name": "a", "key": "*"}),
            "secretRef.key: is no key",
        ),
        (
            "callbackPath",
            json!("https://other.test/back"),
            "callbackPath: \"https://other.test/back\" does not start with /",
        ),
        (
            "callbackPath",
            json!("/"),
            "callbackPath: \"/\" ends in a slash",
        ),
        (
            "signOutPath",
            json!("/.well-known/acme-challenge/a"),
            "is for ACME challenges",
        ),
        (
            "postSignOutPath",
            json!("//other.test"),
            "postSignOutPath: \"//other.test\" has an empty",
        ),
        (
            "refreshInterval",
            json!("1s"),
            "refreshInterval: \"1s\" is not a duration from 5s",
        ),
        (
            "authorizationParameters",
            json!({"state": "a"}),
            "authorizationParameters.state: is set by the gateway",
        ),
        (
            "claimHeaders",
            json!({"X-A": "/a~b"}),
            "claimHeaders.X-A: is no JSON pointer",
        ),
    ] {
        let found = faults("oidc", &oidc(option, value));
        assert!(found.contains(expected), "{found}");
    }
    for (config, expected) in [
        (
            json!({"secretRef": "keys"}),
            "secretRef: must name a Secret of this namespace; write {name: SECRET}",
        ),
        (
            json!({"secretRef": secret_ref()}),
            "secretRef.key: is not an option",
        ),
        (
            json!({"secretRef": {"name": "a"}, "header": "x-consumer"}),
            "header: tells the backend",
        ),
    ] {
        let found = faults("key-auth", &config);
        assert!(found.contains(expected), "{found}");
    }
}

#[test]
fn guards_share_sessions_if_they_get_the_same_tokens() {
    let id = |option, value| {
        check_builtin("oidc", &oidc(option, value))
            .unwrap()
            .sign_in
            .unwrap()
            .id
            .clone()
    };
    let plain = id("claimHeaders", json!({}));
    assert_eq!(id("requiredClaims", json!({"groups": "admin"})), plain);
    assert_eq!(id("scopes", json!(["openid", "email", "profile"])), plain);
    assert_ne!(id("scopes", json!(["groups"])), plain);
    assert_ne!(id("clientId", json!("blog")), plain);
    assert_ne!(id("forwardAccessToken", json!(true)), plain);
}

#[tokio::test]
async fn the_provider_is_asked_only_where_the_destination_rules_allow() {
    let provider = Server::start(|_, _| Default::default()).await;
    let mut bound = Bound::builtin("oidc", oidc("issuer", json!(provider.url)))
        .with_secret("sixteen-or-more-bytes");
    bound.allow_loopback = false;
    let mut call = crate::plugin::testing::call(&[("accept", "text/html")]);
    call.method = "GET".into();
    let denial = bound.run_on(&mut call).await.unwrap_err();
    assert_eq!(
        (denial.0.status().as_u16(), provider.seen().len()),
        (503, 0)
    );
}

#[test]
fn a_claim_is_found_by_its_name_a_dotted_path_or_a_pointer() {
    let claims = Claims(
        json!({"a.b": 1, "a": {"c": [2, 3]}, "https://id.example/meta": {"groups": ["x"]}, "/odd": 4}),
    );
    for (name, expected) in [
        ("a.b", "1"),
        ("a.c", "2,3"),
        ("/a/c/1", "3"),
        ("/https:~1~1id.example~1meta/groups", "x"),
        ("/odd", "4"),
        ("/a/d", ""),
    ] {
        assert_eq!(claims.text(name), expected, "{name}");
    }
}

#[test]
fn an_entry_lets_its_consumer_in_or_has_a_fault_that_repeats_no_key() {
    let hash = hex::encode(sha256(b"hunter2"));
    let keys = |values: &[&str]| {
        let entries = values
            .iter()
            .zip(["a", "b"])
            .map(|(value, name)| (name.into(), value.as_bytes().into()));
        ApiKeys::of(&BTreeMap::from_iter(entries))
    };
    for good in [
        "hunter2",
        " hunter2\r\n",
        &format!("sha256:{hash}\n"),
        &format!("SHA256: {}", hash.to_uppercase()),
    ] {
        let keys = keys(&[good]);
        assert_eq!(
            keys.consumer(&sha256(b"hunter2")).map(|name| &**name),
            Some("a")
        );
        assert_eq!(keys.first_fault, None);
    }
    for (values, expected) in [
        (&["\n"][..], "\"a\" is empty"),
        (&["\u{feff}hunter2"], "a byte order mark"),
        (&["hunter2\nhunter3"], "a line break"),
        (
            &[&format!("sha256:{hash}  -")],
            "64 hex digits and nothing else",
        ),
        (
            &["hunter2", &format!("sha256:{hash}")],
            "\"b\" has the same key as \"a\"",
        ),
    ] {
        let keys = keys(values);
        assert_eq!(keys.consumer(&sha256(b"hunter2")), None);
        let fault = keys.first_fault.unwrap();
        assert!(
            fault.contains(expected) && !fault.contains("hunter") && !fault.contains(&hash),
            "{fault}"
        );
    }
}
