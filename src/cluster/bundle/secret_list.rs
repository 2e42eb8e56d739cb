//! Tells agents which Secrets there are for them, and when one changes.
//!
//! RBAC cannot limit a list or a watch to some Secrets of a namespace. So agents watch this, and get each by its name.

use std::collections::{BTreeMap, HashMap};

use k8s_openapi::api::core::v1::ConfigMap;

use super::Source;
use crate::model::{Name, to_json};

pub const SECRET_LIST_NAME: &str = "pointsman-secrets";
/// On the list, and on the Roles and RoleBindings that let agents get what it names.
pub const ACCESS_LABEL: &str = "pointsman.dev/secret-access";
const KEY: &str = "secrets.json";
/// A ConfigMap holds 1 MiB, and a Role about as much.
const MAX_BYTES: usize = 1_000_000;
/// What a Secret's name takes in a Role.
const LEAST_ENTRY_BYTES: usize = 40;

/// The resource version of each. A digest of the values would let its readers guess short ones.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SecretList(pub BTreeMap<Source, String>);

impl SecretList {
    pub fn of(map: &ConfigMap) -> Option<Self> {
        let versions: BTreeMap<String, String> =
            serde_json::from_str(map.data.as_ref()?.get(KEY)?).ok()?;
        let entries = versions
            .into_iter()
            .filter_map(|(origin, version)| Some((Source::parse(&origin)?, version)));
        Some(Self(entries.collect()))
    }

    pub fn to_config_map(&self) -> ConfigMap {
        let versions: BTreeMap<_, _> = self
            .0
            .iter()
            .map(|(source, version)| (source.origin(), version))
            .collect();
        let text = String::from_utf8_lossy(&to_json(&versions)).into_owned();
        ConfigMap {
            metadata: super::labelled(SECRET_LIST_NAME.into(), ACCESS_LABEL, "true"),
            data: Some([(KEY.to_owned(), text)].into()),
            ..ConfigMap::default()
        }
    }

    /// Takes out and returns what does not fit. That is taken from the namespaces that have the most.
    pub fn trim(&mut self) -> Vec<Source> {
        let mut used: HashMap<Option<&Name>, usize> = HashMap::new();
        let mut ranked = Vec::new();
        for (source, version) in &self.0 {
            let bytes =
                (source.origin().len() + version.len() + r#""":"","#.len()).max(LEAST_ENTRY_BYTES);
            let namespace = match source {
                Source::Copy((namespace, _)) => Some(namespace),
                Source::Issued(_) => None,
            };
            let share = used.entry(namespace).or_default();
            *share += bytes;
            ranked.push((*share, source, bytes));
        }
        ranked.sort();
        let mut total = 0;
        let mut left_out = Vec::new();
        for (_, source, bytes) in ranked {
            total += bytes;
            if total > MAX_BYTES {
                left_out.push(source.clone());
            }
        }
        for source in &left_out {
            self.0.remove(source);
        }
        left_out
    }
}
