//! API keys, which follow a Secret.

use std::sync::Arc;

use futures::StreamExt;
use k8s_openapi::api::core::v1::Secret;
use kube::{Api, runtime::watcher::Config};
use ring::{digest, hmac};
use serde::{Deserialize, Serialize};
use subtle::ConstantTimeEq;
use tokio::sync::watch;

use crate::api::Token;
use crate::cluster::{self, Delta};
use crate::model::Name;

const MIN_LENGTH: usize = 16;

#[derive(
    Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, schemars::JsonSchema,
)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Viewer,
    Operator,
    Admin,
}

/// One from the Secret, of whose value it holds no copy, or one that a team's token stands for.
pub struct Key {
    pub name: String,
    pub role: Role,
    /// The root of the subtree that it is limited to.
    pub tenant: Option<Name>,
    /// With a token it is limited to `tenant` alone, as a right in one namespace is none in those
    /// below it.
    pub token: Option<Token>,
    /// Signs dashboard sessions, which thus end with the key.
    pub signer: hmac::Key,
    digest: digest::Digest,
}

#[derive(Clone, Default)]
pub struct Keys(Vec<Arc<Key>>);

/// `None` until the Secret has been looked for.
pub type KeysWatch = watch::Receiver<Option<Keys>>;

/// A misspelled `tenant` must not leave a key unlimited.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Written {
    key: String,
    role: Role,
    tenant: Option<Name>,
}

impl Key {
    pub fn of_token(token: &Token, user: String, role: Role) -> Self {
        let value = token.expose().as_bytes();
        Self {
            name: user,
            role,
            tenant: Some(token.namespace().into()),
            token: Some(token.clone()),
            signer: hmac::Key::new(hmac::HMAC_SHA256, value),
            digest: digest::digest(&digest::SHA256, value),
        }
    }

    /// No error quotes `text`.
    fn parse(name: &str, text: &[u8]) -> Result<Self, &'static str> {
        let text = str::from_utf8(text).unwrap_or_default();
        let Written { key, role, tenant } = crate::model::yaml::from_str(text).map_err(|_| {
            "write it as JSON or YAML with the text fields key, role (viewer, operator or admin) and optionally tenant"
        })?;
        let key = key.trim();
        if key.len() < MIN_LENGTH || !key.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err(
                "its key must be at least 16 ASCII characters without spaces; try openssl rand -hex 24",
            );
        }
        if tenant
            .as_deref()
            .is_some_and(|tenant| crate::compiler::validate::label(tenant).is_err())
        {
            return Err("its tenant is not a namespace's name; correct it, or leave it out");
        }
        let signer = hmac::Key::new(hmac::HMAC_SHA256, key.as_bytes());
        Ok(Self {
            name: name.into(),
            role,
            tenant,
            token: None,
            signer,
            digest: digest::digest(&digest::SHA256, key.as_bytes()),
        })
    }

    fn is(&self, other: &digest::Digest) -> bool {
        self.digest.as_ref().ct_eq(other.as_ref()).into()
    }
}

impl Keys {
    /// A key that is wrong is left out, and the others still work.
    pub fn parse<'a>(entries: impl Iterator<Item = (&'a str, &'a [u8])>) -> Self {
        let ignore = |name: &str, why: &str| tracing::warn!(name, "ignoring an API key: {why}");
        let parsed: Vec<_> = entries
            .filter_map(|(name, text)| {
                Key::parse(name, text)
                    .map_err(|why| ignore(name, why))
                    .ok()
                    .map(Arc::new)
            })
            .collect();
        let (unique, shared): (Vec<_>, Vec<_>) = parsed
            .iter()
            .cloned()
            .partition(|key| parsed.iter().filter(|other| other.is(&key.digest)).count() == 1);
        shared
            .iter()
            .for_each(|key| ignore(&key.name, "another has the same value; give each its own"));
        Self(unique)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Takes as long whichever key matches, and however much of one.
    pub fn find(&self, presented: &[u8]) -> Option<Arc<Key>> {
        let presented = digest::digest(&digest::SHA256, presented);
        self.0
            .iter()
            .fold(None, |found, key| {
                key.is(&presented).then_some(key).or(found)
            })
            .cloned()
    }

    pub fn named(&self, name: &str) -> Option<Arc<Key>> {
        self.0.iter().find(|key| key.name == name).cloned()
    }
}

pub async fn follow_keys(secrets: Api<Secret>, name: String, keys: watch::Sender<Option<Keys>>) {
    let config = Config::default().fields(&format!("metadata.name={name}"));
    let mut deltas = std::pin::pin!(cluster::watch(secrets, config, |secret: Secret| secret
        .data
        .or(Some([].into()))));
    while let Some(delta) = deltas.next().await {
        let data = match delta {
            Delta::Put(data) => data,
            Delta::All(mut all) => all.pop().unwrap_or_default(),
            Delta::Gone(_) => [].into(),
            Delta::Interrupted => continue,
            // A key may have been revoked unseen.
            Delta::Refused => [].into(),
        };
        let parsed = Keys::parse(
            data.iter()
                .map(|(name, text)| (name.as_str(), text.0.as_slice())),
        );
        tracing::info!(secret = name, keys = parsed.0.len(), "read the API keys");
        keys.send_replace(Some(parsed));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const VALUE: &str = "0123456789abcdef";

    fn keys(texts: &[String]) -> Keys {
        Keys::parse(texts.iter().map(|text| ("name", text.as_bytes())))
    }

    #[test]
    fn a_key_is_json_or_yaml_and_matches_only_whole() {
        for text in [
            format!(r#"{{"key": "{VALUE}", "role": "viewer"}}"#),
            format!("key: {VALUE}\nrole: viewer\n"),
        ] {
            let keys = keys(&[text]);
            assert_eq!(
                keys.find(VALUE.as_bytes()).map(|key| key.role),
                Some(Role::Viewer)
            );
            assert!(
                ["", &VALUE[1..], &format!("{VALUE}0")]
                    .iter()
                    .all(|near| keys.find(near.as_bytes()).is_none())
            );
        }
    }

    #[test]
    fn a_key_that_is_unclear_grants_nothing() {
        let good = format!("{{key: {VALUE}, role: admin}}");
        for texts in [
            vec![VALUE.to_owned()],
            vec![format!("{{key: {VALUE}}}")],
            vec![format!("{{key: {VALUE}, role: root}}")],
            vec![format!("{{key: {VALUE}, role: admin, tennant: shop}}")],
            vec![format!("{{key: {VALUE}, role: admin, tenant: ''}}")],
            vec!["{key: short, role: admin}".to_owned()],
            vec![good.clone(), good.replace("admin", "viewer")],
        ] {
            assert!(keys(&texts).is_empty(), "{texts:?}");
        }
    }
}
