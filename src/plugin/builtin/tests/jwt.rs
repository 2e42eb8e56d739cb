use axum::{Json, response::IntoResponse};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use futures::future::join_all;
use jsonwebtoken::{Algorithm, EncodingKey, Header, jwk::Jwk};
use serde_json::{Value, json};

use crate::plugin::testing::{Bound, Server, secret_ref};

const REFUSED: &str = "401 unauthenticated";

fn claims() -> Value {
    let exp = chrono::Utc::now().timestamp() + 3600;
    json!({"sub": "one", "iss": "idp", "aud": ["shop"], "exp": exp, "access": {"roles": ["a", "b"]}})
}

fn sign(algorithm: Algorithm, key: &EncodingKey, claims: &Value) -> String {
    jsonwebtoken::encode(
        &Header {
            kid: Some("k1".into()),
            ..Header::new(algorithm)
        },
        claims,
        key,
    )
    .unwrap()
}

fn shared(secret: &str) -> EncodingKey {
    EncodingKey::from_secret(secret.as_bytes()).unwrap()
}

fn guard(mut config: Value) -> Bound {
    config["claimHeaders"] =
        json!({"X-User": "sub", "X-Roles": "access.roles", "X-Email": "email"});
    Bound::builtin("jwt", config)
}

async fn header(bound: &Bound, token: &str, name: &str) -> String {
    bound
        .outcome(
            &[
                ("authorization", &format!("Bearer {token}")),
                ("x-email", "forged"),
            ],
            name,
        )
        .await
}

#[tokio::test]
async fn claims_become_headers_that_a_client_cannot_supply() {
    let bound = guard(json!({"secretRef": secret_ref(), "keepAuthorization": false}))
        .with_secret("shared\n");
    let token = sign(Algorithm::HS256, &shared("shared"), &claims());
    for (name, expected) in [
        ("x-user", "one"),
        ("x-roles", "a,b"),
        ("x-email", "absent"),
        ("authorization", "absent"),
    ] {
        assert_eq!(header(&bound, &token, name).await, expected);
    }
}

#[tokio::test]
async fn a_token_must_be_signed_current_and_meant_for_the_route() {
    let config = json!({"secretRef": secret_ref(), "issuer": "idp", "audiences": ["shop"], "algorithms": ["HS256"]});
    let bound = guard(config).with_secret("shared");
    let key = shared("shared");
    let good = sign(Algorithm::HS256, &key, &claims());
    assert_eq!(header(&bound, &good, "x-user").await, "one");

    let encoded = |value: &Value| BASE64_URL_SAFE_NO_PAD.encode(value.to_string());
    let mut bad = vec![
        sign(Algorithm::HS256, &shared("other"), &claims()),
        sign(Algorithm::HS512, &key, &claims()),
        format!(
            "{}.{}.",
            encoded(&json!({"alg": "none"})),
            encoded(&claims())
        ),
    ];
    for (name, value) in [
        ("exp", json!(1)),
        ("nbf", json!(u32::MAX)),
        ("iss", json!("x")),
        ("aud", json!("x")),
    ] {
        let mut claims = claims();
        claims[name] = value;
        bad.push(sign(Algorithm::HS256, &key, &claims));
    }
    for name in ["exp", "iss", "aud"] {
        let mut claims = claims();
        claims.as_object_mut().unwrap().remove(name);
        bad.push(sign(Algorithm::HS256, &key, &claims));
    }
    for (number, token) in bad.iter().enumerate() {
        assert_eq!(
            header(&bound, token, "x-user").await,
            REFUSED,
            "token {number}"
        );
    }
    let value = format!("Bearer {good}");
    assert_eq!(
        bound
            .outcome(
                &[("authorization", &value), ("authorization", "Bearer x")],
                "x-user"
            )
            .await,
        REFUSED
    );
}

#[tokio::test]
async fn any_claim_can_be_required() {
    // As Cognito writes an access token, with no `aud`.
    let access = json!({
        "sub": "one", "exp": claims()["exp"], "token_use": "access", "client_id": "shop", "scope": "read write",
        "cognito:groups": ["staff"], "email_verified": "true", "org": {"id": 7, "name": "a b", "boss": null},
    });
    let token = sign(Algorithm::HS256, &shared("shared"), &access);
    for (required, expected) in [
        (
            json!({"token_use": "access", "client_id": ["blog", "shop"]}),
            "one",
        ),
        (
            json!({"scope": "write", "cognito:groups": "staff", "email_verified": true, "org.id": 7}),
            "one",
        ),
        (json!({"token_use": "id"}), REFUSED),
        (json!({"token_use": "access", "client_id": "blog"}), REFUSED),
        (json!({"scope": "rea"}), REFUSED),
        (json!({"org.name": "a"}), REFUSED),
        (json!({"org.boss": "null"}), REFUSED),
        (json!({"aud": ""}), REFUSED),
    ] {
        let bound = guard(json!({"secretRef": secret_ref(), "requiredClaims": required}))
            .with_secret("shared");
        assert_eq!(
            header(&bound, &token, "x-user").await,
            expected,
            "{required}"
        );
    }
    for unclear in [json!([]), json!(null), json!({"id": 7}), json!([["a"]])] {
        let found = super::faults(
            "jwt",
            &json!({"secretRef": secret_ref(), "requiredClaims": {"org": unclear}}),
        );
        assert!(
            found.starts_with("requiredClaims.org: must be text"),
            "{found}"
        );
    }
}

#[tokio::test]
async fn an_option_that_the_agent_does_not_know_refuses_every_request() {
    let mut bound = guard(json!({"secretRef": secret_ref()})).with_secret("shared");
    let config = std::sync::Arc::make_mut(&mut bound.chain.plugins[0].binding.config);
    config["fromANewerOperator"] = json!(true);
    let outcome = header(
        &bound,
        &sign(Algorithm::HS256, &shared("shared"), &claims()),
        "x-user",
    )
    .await;
    assert!(outcome.starts_with('5'), "{outcome}");
}

#[tokio::test]
async fn a_public_key_is_never_taken_for_a_shared_secret() {
    let pair = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
    let public = pair.public_key_pem();
    let bound = guard(json!({"secretRef": secret_ref()})).with_secret(&public);
    let signed = sign(
        Algorithm::ES256,
        &EncodingKey::from_ec_der(&pair.serialize_der()),
        &claims(),
    );
    assert_eq!(header(&bound, &signed, "x-user").await, "one");
    assert_eq!(
        header(
            &bound,
            &sign(Algorithm::HS256, &shared(public.trim()), &claims()),
            "x-user"
        )
        .await,
        REFUSED
    );
}

#[tokio::test]
async fn a_key_set_is_fetched_once_and_its_shared_secrets_are_ignored() {
    let key = EncodingKey::from_ec_der(
        &rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)
            .unwrap()
            .serialize_der(),
    );
    let mut public = Jwk::from_encoding_key(&key, Algorithm::ES256).unwrap();
    public.common.key_id = Some("k1".into());
    let set = json!({"keys": [{"kty": "future"}, {"kty": "oct", "k": BASE64_URL_SAFE_NO_PAD.encode("shared")}, public]});
    let server = Server::start(move |_, _| Json(set.clone()).into_response()).await;
    let bound = guard(json!({"jwksUrl": server.url, "anyAudience": true}));
    let token = sign(Algorithm::ES256, &key, &claims());
    assert_eq!(
        join_all((0..5).map(|_| header(&bound, &token, "x-user"))).await,
        ["one"; 5]
    );
    assert_eq!(server.seen().len(), 1);
    assert_eq!(
        header(
            &bound,
            &sign(Algorithm::HS256, &shared("shared"), &claims()),
            "x-user"
        )
        .await,
        REFUSED
    );

    // A bundle of the release before may have a binding that says nothing of audiences.
    let mut stored = bound.clone();
    std::sync::Arc::make_mut(&mut stored.chain.plugins[0].binding.config)
        .as_object_mut()
        .unwrap()
        .remove("anyAudience");
    assert_eq!(header(&stored, &token, "x-user").await, "one");
}
