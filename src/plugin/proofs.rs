//! What a request has shown to guards, and no script, auth service or backend may see.

use std::collections::BTreeMap;

use http::{HeaderMap, HeaderValue, header};

use super::Hashed;

/// Starts the name of each cookie of the guard `oidc`.
pub(super) const COOKIE_PREFIX: &str = "pointsman-oidc-";
/// With this in front, browsers take a cookie only from the host itself, and only over HTTPS.
pub(super) const HOST_ONLY: &str = "__Host-";

#[derive(Clone, Default)]
pub struct Proofs {
    pub(super) cookies: BTreeMap<String, String>,
    /// The SHA-256 of each API key that a guard has taken out, by its header's name in lower case.
    pub(super) api_keys: BTreeMap<String, Hashed>,
}

impl Proofs {
    /// Moves the cookies of `oidc` here, and leaves the others as they were sent.
    pub fn take_cookies(&mut self, headers: &mut HeaderMap) {
        let lines = headers.get_all(header::COOKIE).into_iter();
        let pairs = lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b';'));
        let (ours, others): (Vec<_>, Vec<_>) = pairs.partition(|pair| is_ours(pair));
        if ours.is_empty() {
            return;
        }
        let texts = ours
            .into_iter()
            .filter_map(|pair| str::from_utf8(pair).ok());
        for (name, value) in texts.filter_map(|pair| pair.trim().split_once('=')) {
            self.cookies
                .entry(name.into())
                .or_insert_with(|| value.into());
        }
        let rest = HeaderValue::from_bytes(others.join(&b';').trim_ascii()).ok();
        match rest.filter(|rest| !rest.is_empty()) {
            Some(rest) => headers.insert(header::COOKIE, rest),
            None => headers.remove(header::COOKIE),
        };
    }
}

fn is_ours(pair: &[u8]) -> bool {
    let pair = pair.trim_ascii();
    let name = pair.strip_prefix(HOST_ONLY.as_bytes()).unwrap_or(pair);
    name.starts_with(COOKIE_PREFIX.as_bytes())
}
