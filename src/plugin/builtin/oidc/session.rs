//! What a browser keeps of a sign-in.

use std::time::{Duration, SystemTime};

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde::{Deserialize, Serialize};

use super::seal::Sealable;
use crate::plugin::builtin::claims::Claims;

/// Like a `Call`, it has no `Debug`.
#[derive(Serialize, Deserialize)]
pub struct Session {
    pub id_token: IdToken,
    pub refresh_token: Option<String>,
    /// Only if the backend gets it.
    pub access_token: Option<String>,
    pub issued: SystemTime,
    pub lifetime: Duration,
}

impl Sealable for Session {
    const KIND: &str = "session";
}

/// A verified token. Its payload is decoded, as JSON compresses far better than Base64.
#[derive(Clone, Serialize, Deserialize)]
pub struct IdToken {
    header: String,
    payload: String,
    signature: String,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Freshness {
    Fresh,
    /// In the last quarter of its life, so a refresh that fails costs no request.
    Due,
    Expired,
}

impl Session {
    pub fn freshness(&self, refresh_interval: Option<Duration>) -> Freshness {
        let lifetime = self.lifetime.min(refresh_interval.unwrap_or(Duration::MAX));
        let age = self.issued.elapsed().unwrap_or_default();
        if age >= lifetime {
            Freshness::Expired
        } else if age >= lifetime / 4 * 3 {
            Freshness::Due
        } else {
            Freshness::Fresh
        }
    }
}

impl IdToken {
    pub fn parse(token: &str) -> Option<Self> {
        let (header, rest) = token.split_once('.')?;
        let (payload, signature) = rest.split_once('.')?;
        let payload = BASE64_URL_SAFE_NO_PAD.decode(payload).ok()?;
        Some(Self {
            header: header.into(),
            payload: String::from_utf8(payload).ok()?,
            signature: signature.into(),
        })
    }

    pub fn claims(&self) -> Claims {
        Claims(serde_json::from_str(&self.payload).unwrap_or_default())
    }

    /// As the provider sent it.
    pub fn encoded(&self) -> String {
        let payload = BASE64_URL_SAFE_NO_PAD.encode(&self.payload);
        format!("{}.{payload}.{}", self.header, self.signature)
    }
}
