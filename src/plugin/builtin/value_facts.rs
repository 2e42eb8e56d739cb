//! What built-ins find wrong with a Secret's values, told without those values.

use std::collections::{BTreeMap, BTreeSet};

use super::api_keys::ApiKeys;
use super::oidc::MIN_SEALING_BYTES;
use crate::model::{Binding, EVERY_KEY, SecretRef};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ValueFacts {
    /// The keys whose values are too short to seal sessions with.
    short: BTreeSet<String>,
    /// What is wrong with it as a list of API keys.
    as_api_keys: Option<String>,
}

pub enum SecretFault {
    /// The plugin works with the rest.
    InPart(String),
    Unusable(String),
}

impl ValueFacts {
    pub fn of(entries: &BTreeMap<String, Vec<u8>>) -> Self {
        let short = entries
            .iter()
            .filter(|(_, value)| value.trim_ascii().len() < MIN_SEALING_BYTES);
        let keys = ApiKeys::of(entries);
        let as_api_keys = match (keys.first_fault, keys.faults) {
            (None, _) if entries.is_empty() => {
                Some("has no entries, so nobody is let in; add one for each consumer".into())
            }
            (None, _) => None,
            (Some(fault), 1) => Some(format!("has an entry that cannot be used: {fault}")),
            (Some(fault), count) => Some(format!(
                "has {count} entries that cannot be used, and the first: {fault}"
            )),
        };
        Self {
            short: short.map(|(key, _)| key.clone()).collect(),
            as_api_keys,
        }
    }

    /// `secret` is one of the binding's, and the one that these facts are of.
    pub fn fault(&self, binding: &Binding, secret: &SecretRef) -> Option<SecretFault> {
        let SecretRef { name, key } = secret;
        if &**key == EVERY_KEY {
            let fault = self.as_api_keys.as_ref()?;
            return Some(SecretFault::InPart(format!("the Secret {name:?} {fault}")));
        }
        let seals = binding.sign_in.is_some() && binding.secrets.last() == Some(secret);
        (seals && self.short.contains(&**key)).then(|| {
            SecretFault::Unusable(format!(
                "the key {key:?} of the Secret {name:?} has under {MIN_SEALING_BYTES} bytes, so sessions could be \
                 forged; name a longer, random one in cookieSecretRef"
            ))
        })
    }
}
