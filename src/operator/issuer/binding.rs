//! External account binding (RFC 8555, section 7.3.4). The ACME crate binds only a key that it has just made, and ours
//! is in the table before the CA is first asked.

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use http::header::CONTENT_TYPE;
use instant_acme::{Error, Problem};
use ring::hmac;
use serde_json::{Value, json};

use super::account::AccountKey;
use super::directory::Directory;
use super::failure::type_of;
use super::transport::{Transport, failed};

/// A CA may refuse any nonce.
const ATTEMPTS: usize = 4;

/// What a CA hands out to tie an ACME account to a customer. It has no `Debug`, so that it cannot reach a log.
pub struct ExternalAccount {
    id: String,
    key: hmac::Key,
}

impl ExternalAccount {
    /// `None` unless `key` is base64, of either alphabet.
    pub fn new(id: &str, key: &str) -> Option<Self> {
        let key = key
            .trim_end_matches('=')
            .replace('+', "-")
            .replace('/', "_");
        let key = BASE64_URL_SAFE_NO_PAD
            .decode(key)
            .ok()
            .filter(|key| !key.is_empty())?;
        Some(Self {
            id: id.into(),
            key: hmac::Key::new(hmac::HMAC_SHA256, &key),
        })
    }

    /// Creates the account of `key`.
    pub(super) async fn register(
        &self,
        http: &Transport,
        directory: &Directory,
        key: &AccountKey,
        contact: Option<&str>,
    ) -> Result<(), Error> {
        let url = &directory.new_account;
        let jwk = serde_json::from_str::<Value>(&key.jwk)?;
        let header = json!({"alg": "HS256", "kid": self.id, "url": url});
        let binding = jws(&header, &jwk, |input| Ok(hmac::sign(&self.key, input)))?;
        let contact = Vec::from_iter(contact);
        let account = json!({"termsOfServiceAgreed": true, "contact": contact, "externalAccountBinding": binding});
        let mut attempts = 0;
        loop {
            let answer = http.send(http.0.head(&directory.new_nonce).build()).await?;
            let nonce = answer
                .headers()
                .get("replay-nonce")
                .and_then(|nonce| nonce.to_str().ok());
            let header = json!({"alg": "ES256", "jwk": jwk, "nonce": nonce.ok_or("the CA gave no nonce")?, "url": url});
            let body = jws(&header, &account, |input| key.sign(input))?.to_string();
            let request = http
                .0
                .post(url)
                .header(CONTENT_TYPE, "application/jose+json")
                .body(body);
            let answer = http.send(request.build()).await?;
            if answer.status().is_success() {
                return Ok(());
            }
            let problem: Problem = answer.json().await.map_err(failed)?;
            attempts += 1;
            if type_of(&problem) != "badNonce" || attempts == ATTEMPTS {
                return Err(problem.into());
            }
        }
    }
}

/// A JSON Web Signature in its flattened form.
fn jws<S: AsRef<[u8]>>(
    header: &Value,
    payload: &Value,
    sign: impl FnOnce(&[u8]) -> Result<S, Error>,
) -> Result<Value, Error> {
    let [protected, payload] =
        [header, payload].map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string()));
    let signature =
        BASE64_URL_SAFE_NO_PAD.encode(sign(format!("{protected}.{payload}").as_bytes())?);
    Ok(json!({"protected": protected, "payload": payload, "signature": signature}))
}
