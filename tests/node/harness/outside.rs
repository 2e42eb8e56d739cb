//! An identity provider and a vendor in one, on the node's own address and so outside the pod network.

use axum::http::{HeaderMap, StatusCode};
use axum::{Router, routing::get};
use jsonwebtoken::{Algorithm, EncodingKey, Header, jwk::Jwk};
use serde_json::json;

use super::block_on;

/// It has its key set at `/keys`, and `/invoices` for callers with [`Self::CREDENTIAL`].
pub struct OutsideService {
    pub url: String,
    /// Signed with that key, and for no audience.
    pub token: String,
}

impl OutsideService {
    pub const CREDENTIAL: &str = "vendor-key";

    pub fn start() -> Self {
        let pair = rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256).unwrap();
        let key = EncodingKey::from_ec_der(&pair.serialize_der());
        let claims = json!({"sub": "caller", "exp": chrono::Utc::now().timestamp() + 3600});
        let token = jsonwebtoken::encode(&Header::new(Algorithm::ES256), &claims, &key).unwrap();
        let keys =
            json!({"keys": [Jwk::from_encoding_key(&key, Algorithm::ES256).unwrap()]}).to_string();
        let router = Router::new()
            .route("/keys", get(keys))
            .route("/invoices", get(invoices));
        let address = block_on(async {
            let listener = tokio::net::TcpListener::bind("10.77.0.1:0").await?;
            let address = listener.local_addr()?;
            tokio::spawn(axum::serve(listener, router).into_future());
            Ok(address)
        });
        Self {
            url: format!("http://{}", address.unwrap()),
            token,
        }
    }
}

async fn invoices(headers: HeaderMap) -> StatusCode {
    let expected = format!("Bearer {}", OutsideService::CREDENTIAL);
    let is_known = headers
        .get("authorization")
        .is_some_and(|value| *value == *expected);
    if is_known {
        StatusCode::OK
    } else {
        StatusCode::UNAUTHORIZED
    }
}
