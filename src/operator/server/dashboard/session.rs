//! Sessions are cookies signed with the API key. So any replica can check one, and it ends when its key is changed.

use axum::http::{HeaderMap, header};
use ring::hmac;

use crate::api::Token;
use crate::operator::server::keys::{Key, Keys};

const COOKIE: &str = "pointsman_session";
const LIFETIME_SECONDS: i64 = 12 * 3600;

pub struct Session {
    pub key: std::sync::Arc<Key>,
    /// `NAME:EXPIRY:NONCE`. A Secret's keys have no colon. A team's token stands in for the name,
    /// as no replica can know it otherwise.
    claims: String,
}

impl Session {
    pub fn begin(key: std::sync::Arc<Key>, now: i64) -> Self {
        let name = key.token.as_ref().map_or(key.name.as_str(), Token::expose);
        Self {
            claims: format!(
                "{name}:{}:{}",
                now + LIFETIME_SECONDS,
                uuid::Uuid::new_v4().simple()
            ),
            key,
        }
    }

    pub fn resume(headers: &HeaderMap, keys: &Keys, now: i64) -> Option<Self> {
        Self::resume_with(headers, keys.named(claimed_name(headers)?)?, now)
    }

    /// `key` is the one that the cookie names.
    pub fn resume_with(headers: &HeaderMap, key: std::sync::Arc<Key>, now: i64) -> Option<Self> {
        let (claims, signature) = presented(headers)?.rsplit_once(':')?;
        let expires: i64 = claims.split(':').nth(1)?.parse().ok()?;
        let session = Self {
            key,
            claims: claims.into(),
        };
        (expires > now && session.has_signed("cookie", signature)).then_some(session)
    }

    /// The value of Set-Cookie.
    pub fn cookie(&self, headers: &HeaderMap) -> String {
        let secure = headers
            .get("X-Forwarded-Proto")
            .is_some_and(|scheme| scheme.as_bytes().starts_with(b"https"));
        let value = format!("{}:{}", self.claims, self.sign("cookie"));
        let secure = if secure { "; Secure" } else { "" };
        format!(
            "{COOKIE}={value}; Max-Age={LIFETIME_SECONDS}; Path=/; HttpOnly; SameSite=Lax{secure}"
        )
    }

    pub fn no_cookie() -> String {
        format!("{COOKIE}=; Max-Age=0; Path=/; HttpOnly; SameSite=Lax")
    }

    /// What each of this session's forms carries.
    pub fn form_token(&self) -> String {
        self.sign("form")
    }

    pub fn issued(&self, form_token: &str) -> bool {
        self.has_signed("form", form_token)
    }

    fn sign(&self, purpose: &str) -> String {
        hex::encode(hmac::sign(
            &self.key.signer,
            format!("{purpose}:{}", self.claims).as_bytes(),
        ))
    }

    fn has_signed(&self, purpose: &str, signature: &str) -> bool {
        let message = format!("{purpose}:{}", self.claims);
        hex::decode(signature).is_ok_and(|signature| {
            hmac::verify(&self.key.signer, message.as_bytes(), &signature).is_ok()
        })
    }
}

/// The name of the cookie's key, or its token.
pub fn claimed_name(headers: &HeaderMap) -> Option<&str> {
    presented(headers)?.split(':').next()
}

/// The cookie's value. Each one is a guess at a key, so a request gets only one: the last, which is ours if a page on
/// a longer path has set another.
pub fn presented(headers: &HeaderMap) -> Option<&str> {
    let lines = headers
        .get_all(header::COOKIE)
        .into_iter()
        .filter_map(|line| line.to_str().ok());
    lines
        .flat_map(|line| line.split(';'))
        .rev()
        .find_map(|cookie| cookie.trim().strip_prefix(COOKIE)?.strip_prefix('='))
}

/// Whether a browser says that another site made this request. It guards the sign-in too, which has no token yet.
pub fn is_foreign(headers: &HeaderMap) -> bool {
    let text = |name| {
        headers
            .get(name)
            .map(|value| value.to_str().unwrap_or_default())
    };
    match (text("Sec-Fetch-Site"), text("Origin")) {
        (Some(virtual_host), _) => !matches!(virtual_host, "same-origin" | "none"),
        (None, Some(origin)) => origin
            .split_once("://")
            .is_none_or(|(_, host)| Some(host) != text("Host")),
        (None, None) => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn keys(value: &str) -> Keys {
        Keys::parse(
            [(
                "ops.team",
                format!("{{key: {value}, role: admin}}").as_bytes(),
            )]
            .into_iter(),
        )
    }

    #[test]
    fn a_session_ends_with_its_time_or_its_key_and_cannot_be_edited() {
        let rotated = keys("bcdefghijklmnopq");
        let keys = keys("abcdefghijklmnop");
        let session = Session::begin(keys.named("ops.team").unwrap(), 1000);
        let cookie = session.cookie(&HeaderMap::new());
        let resume = |cookie: &str, keys, now| {
            Session::resume(
                &HeaderMap::from_iter([(header::COOKIE, cookie.parse().unwrap())]),
                keys,
                now,
            )
        };
        assert!(
            resume(&cookie, &keys, 1001)
                .unwrap()
                .issued(&session.form_token())
        );
        assert!(resume(&cookie, &keys, 1000 + LIFETIME_SECONDS).is_none());
        assert!(resume(&cookie, &rotated, 1001).is_none());
        assert!(resume(&cookie.replace(":44200:", ":99999:"), &keys, 1001).is_none());
        assert!(!Session::begin(session.key.clone(), 1000).issued(&session.form_token()));
    }
}
