//! The keys that sign JSON Web Tokens.

use std::{sync::Arc, time::Duration};

use jsonwebtoken::{
    AlgorithmFamily, DecodingKey, Header,
    jwk::{Jwk, PublicKeyUse},
};
use reqwest::RequestBuilder;
use serde::Deserialize;
use serde_json::Value;

use crate::plugin::{cache::Expiring, outbound};

const MAX_SET_BYTES: usize = 128 * 1024;
/// The most signatures that one token makes us check.
const MAX_TRIED: usize = 4;
const FRESH_FOR: Duration = Duration::from_secs(300);
/// How long keys outlast an outage of their issuer.
const USABLE_FOR: Duration = Duration::from_secs(3600);

/// Each key, after its id.
pub struct Keys(Vec<(Option<String>, DecodingKey)>);

impl Keys {
    /// A PEM public key, a key set or a shared secret. The form decides which, never a token: a public key that was
    /// taken for a shared secret would let anyone sign.
    pub fn from_secret(value: &[u8]) -> Option<Self> {
        let text = String::from_utf8_lossy(value);
        let key = if text.contains("-----BEGIN") {
            let readers = [
                DecodingKey::from_rsa_pem,
                DecodingKey::from_ec_pem,
                DecodingKey::from_ed_pem,
            ];
            readers.into_iter().find_map(|read| read(value).ok())
        } else if text.contains("\"kty\"") || text.contains("\"keys\"") {
            return Self::from_set(value, |_| true);
        } else {
            DecodingKey::from_secret(value).ok()
        };
        Some(Self(vec![(None, key?)]))
    }

    pub async fn fetch(
        request: Result<RequestBuilder, String>,
    ) -> Result<Expiring<Arc<Self>>, String> {
        let response = outbound::send(request?, MAX_SET_BYTES).await?;
        if !response.status().is_success() {
            return Err(format!("its jwksUrl answered {}", response.status()));
        }
        // A shared secret that is published is no secret.
        let keys = Self::from_set(response.body(), |key| key.family() != AlgorithmFamily::Hmac);
        let value = Arc::new(keys.ok_or("its jwksUrl has no public signing key")?);
        Ok(Expiring {
            value,
            fresh_for: FRESH_FOR,
            usable_for: USABLE_FOR,
        })
    }

    /// Keys of kinds that we do not know are skipped.
    fn from_set(json: &[u8], wanted: impl Fn(&DecodingKey) -> bool) -> Option<Self> {
        let set: Value = serde_json::from_slice(json).ok()?;
        let read = |key: &Value| {
            let jwk = Jwk::deserialize(key)
                .ok()
                .filter(|jwk| jwk.common.public_key_use != Some(PublicKeyUse::Encryption))?;
            let key = DecodingKey::from_jwk(&jwk).ok().filter(&wanted)?;
            Some((jwk.common.key_id, key))
        };
        let listed = set["keys"]
            .as_array()
            .map_or(std::slice::from_ref(&set), Vec::as_slice);
        let keys = Self(listed.iter().filter_map(read).collect());
        if keys.0.is_empty() { None } else { Some(keys) }
    }

    /// Those that may have signed a token with this header.
    pub fn candidates<'a>(&'a self, header: &'a Header) -> impl Iterator<Item = &'a DecodingKey> {
        let named = self
            .0
            .iter()
            .filter(|(id, _)| id.is_none() || header.kid.is_none() || *id == header.kid);
        named
            .map(|(_, key)| key)
            .filter(|key| key.family() == header.alg.family())
            .take(MAX_TRIED)
    }
}
