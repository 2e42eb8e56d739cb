//! An OpenID provider that is strict with its client, and misbehaves when it is told to.

use std::{collections::HashMap, sync::Arc};

use axum::extract::{Form, State};
use axum::response::{IntoResponse, Response};
use axum::{Json, Router, routing};
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};
use http::{HeaderMap, StatusCode};
use jsonwebtoken::{Algorithm, EncodingKey, Header, jwk::Jwk};
use parking_lot::Mutex;
use url::Url;

use super::{merged, parameter, secret_ref};
use crate::harness::{Namespace, Value, free_address, json, unique};

const CLIENT_ID: &str = "shop";
const CLIENT_SECRET: &str = "client-secret-0f3a9c71";

#[derive(Clone)]
pub struct Provider {
    pub issuer: String,
    behaviour: Arc<Mutex<Behaviour>>,
}

pub struct Behaviour {
    /// They replace an ID token's usual claims.
    pub claims: Value,
    pub seconds_valid: i64,
    pub is_down: bool,
    /// The one that it signs with, and the one that it publishes.
    pub signing_key: SigningKey,
    pub published_key: SigningKey,
    /// Each is good once.
    pub refresh_tokens: Vec<String>,
    pub refreshes: usize,
    /// Each code's authorization request.
    codes: HashMap<String, Url>,
    issued: Vec<String>,
}

#[derive(Clone)]
pub struct SigningKey {
    pub id: String,
    key: EncodingKey,
}

impl SigningKey {
    pub fn generate() -> Self {
        let pair = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
        Self {
            id: unique("key"),
            key: EncodingKey::from_ec_der(&pair.serialize_der()),
        }
    }
}

type Fields = Form<HashMap<String, String>>;

impl Provider {
    pub async fn start() -> Self {
        let listener = tokio::net::TcpListener::bind(free_address()).await.unwrap();
        let key = SigningKey::generate();
        let behaviour = Behaviour {
            claims: json!({}),
            seconds_valid: 3600,
            is_down: false,
            signing_key: key.clone(),
            published_key: key,
            refresh_tokens: Vec::new(),
            refreshes: 0,
            codes: HashMap::new(),
            issued: Vec::new(),
        };
        let provider = Self {
            issuer: format!("http://{}", listener.local_addr().unwrap()),
            behaviour: Arc::new(Mutex::new(behaviour)),
        };
        let app = Router::new()
            .route("/.well-known/openid-configuration", routing::get(metadata))
            .route("/keys", routing::get(keys))
            .route("/token", routing::post(token))
            .route("/revoke", routing::post(revoke));
        tokio::spawn(axum::serve(listener, app.with_state(provider.clone())).into_future());
        provider
    }

    /// Gives the namespace the client's secret.
    pub async fn admit(&self, ns: &Namespace) {
        ns.secret("oidc", &[("value", CLIENT_SECRET)]).await;
    }

    pub fn config(&self, options: Value) -> Value {
        let client =
            json!({"issuer": self.issuer, "clientId": CLIENT_ID, "secretRef": secret_ref("oidc")});
        merged(client, options)
    }

    pub fn change<T>(&self, change: impl FnOnce(&mut Behaviour) -> T) -> T {
        change(&mut self.behaviour.lock())
    }

    /// The client's secret, and every code and token so far.
    pub fn secrets(&self) -> Vec<String> {
        [
            self.behaviour.lock().issued.clone(),
            vec![CLIENT_SECRET.into()],
        ]
        .concat()
    }

    /// Stands for a user who signs in at `request`. Gives the callback's URL.
    pub fn authorize(&self, request: &Url) -> Url {
        assert!(
            request
                .as_str()
                .starts_with(&format!("{}/authorize?", self.issuer)),
            "{request}"
        );
        for (name, value) in [
            ("client_id", CLIENT_ID),
            ("response_type", "code"),
            ("code_challenge_method", "S256"),
        ] {
            assert_eq!(parameter(request, name), value);
        }
        let mut behaviour = self.behaviour.lock();
        let code = behaviour.issue(uuid::Uuid::new_v4().to_string());
        behaviour.codes.insert(code.clone(), request.clone());
        let answer = [("code", code), ("state", parameter(request, "state"))];
        Url::parse_with_params(&parameter(request, "redirect_uri"), answer).unwrap()
    }
}

impl Behaviour {
    fn issue(&mut self, secret: String) -> String {
        self.issued.push(secret.clone());
        secret
    }

    /// The nonce of the authorization request, if the form has what that asked for.
    fn redeem(&mut self, form: &HashMap<String, String>) -> Option<String> {
        let request = self.codes.remove(form.get("code")?)?;
        let hash =
            ring::digest::digest(&ring::digest::SHA256, form.get("code_verifier")?.as_bytes());
        let is_right = BASE64_URL_SAFE_NO_PAD.encode(hash) == parameter(&request, "code_challenge")
            && *form.get("redirect_uri")? == parameter(&request, "redirect_uri");
        is_right.then(|| parameter(&request, "nonce"))
    }

    fn spend(&mut self, refresh_token: &str) -> bool {
        self.refresh_tokens
            .extract_if(.., |it| it == refresh_token)
            .count()
            == 1
    }

    fn tokens(&mut self, issuer: &str, nonce: Option<String>) -> Value {
        let now = chrono::Utc::now().timestamp();
        let usual = json!({
            "iss": issuer, "aud": CLIENT_ID, "sub": "alice", "iat": now, "exp": now + self.seconds_valid,
            "nonce": nonce, "jti": unique("token"), "email": "alice@example.com",
        });
        let header = Header {
            kid: Some(self.signing_key.id.clone()),
            ..Header::new(Algorithm::ES256)
        };
        let claims = merged(usual, self.claims.clone());
        let id_token = jsonwebtoken::encode(&header, &claims, &self.signing_key.key).unwrap();
        let [access_token, refresh_token] = ["access", "refresh"]
            .map(|kind| self.issue(format!("{kind}-{}", uuid::Uuid::new_v4())));
        self.refresh_tokens.push(refresh_token.clone());
        json!({
            "token_type": "Bearer", "expires_in": self.seconds_valid, "id_token": self.issue(id_token),
            "access_token": access_token, "refresh_token": refresh_token,
        })
    }
}

async fn metadata(State(Provider { issuer, .. }): State<Provider>) -> Json<Value> {
    Json(json!({
        "issuer": issuer,
        "authorization_endpoint": format!("{issuer}/authorize"),
        "token_endpoint": format!("{issuer}/token"),
        "jwks_uri": format!("{issuer}/keys"),
        "revocation_endpoint": format!("{issuer}/revoke"),
        "end_session_endpoint": format!("{issuer}/end"),
        "response_types_supported": ["code"],
        "subject_types_supported": ["public"],
        "id_token_signing_alg_values_supported": ["ES256"],
    }))
}

async fn keys(State(provider): State<Provider>) -> Json<Value> {
    let SigningKey { id, key } = provider.behaviour.lock().published_key.clone();
    let mut public = Jwk::from_encoding_key(&key, Algorithm::ES256).unwrap();
    public.common.key_id = Some(id);
    Json(json!({"keys": [public]}))
}

fn is_the_client(headers: &HeaderMap) -> bool {
    let login = format!(
        "Basic {}",
        BASE64_STANDARD.encode(format!("{CLIENT_ID}:{CLIENT_SECRET}"))
    );
    headers
        .get("authorization")
        .is_some_and(|sent| *sent == login)
}

async fn token(
    State(provider): State<Provider>,
    headers: HeaderMap,
    Form(form): Fields,
) -> Response {
    let error = |code| (StatusCode::BAD_REQUEST, Json(json!({"error": code}))).into_response();
    let mut behaviour = provider.behaviour.lock();
    if behaviour.is_down {
        return StatusCode::BAD_GATEWAY.into_response();
    }
    if !is_the_client(&headers) {
        return error("invalid_client");
    }
    let nonce = behaviour.redeem(&form);
    let is_refreshed = form
        .get("refresh_token")
        .is_some_and(|sent| behaviour.spend(sent));
    behaviour.refreshes += usize::from(form.contains_key("refresh_token"));
    if nonce.is_none() && !is_refreshed {
        return error("invalid_grant");
    }
    Json(behaviour.tokens(&provider.issuer, nonce)).into_response()
}

async fn revoke(State(provider): State<Provider>, headers: HeaderMap, Form(form): Fields) {
    if is_the_client(&headers) {
        provider.behaviour.lock().spend(&form["token"]);
    }
}
