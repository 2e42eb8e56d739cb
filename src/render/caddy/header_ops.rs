//! Changes to headers, as Caddy takes them.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::model::HeaderChanges;

/// Text that Caddy would otherwise search for `{placeholders}`.
pub fn literal(text: &str) -> String {
    text.replace('{', r"\{").replace('}', r"\}")
}

#[derive(Default, Hash, Serialize)]
pub struct HeaderOps {
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub add: BTreeMap<String, [String; 1]>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub set: BTreeMap<String, [String; 1]>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub delete: Vec<String>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub replace: BTreeMap<&'static str, Vec<HeaderReplacement>>,
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub deferred: bool,
    /// Only responses that match are changed, as they are written.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub require: Option<StatusMatch>,
}

#[derive(Hash, Serialize)]
pub struct StatusMatch {
    /// A single digit is a class.
    pub status_code: &'static [u16],
}

#[derive(Hash, Serialize)]
pub struct HeaderReplacement {
    pub search: String,
    pub replace: &'static str,
}

impl HeaderOps {
    /// Placeholders in these are expanded.
    pub fn set<'a>(headers: impl IntoIterator<Item = (&'a str, String)>) -> Self {
        Self {
            set: headers
                .into_iter()
                .map(|(name, value)| (name.to_owned(), [value]))
                .collect(),
            ..Self::default()
        }
    }

    pub fn delete<'a>(names: impl IntoIterator<Item = &'a str>) -> Self {
        Self {
            delete: names.into_iter().map(str::to_owned).collect(),
            ..Self::default()
        }
    }

    /// Users' changes, delivered as typed.
    pub fn literal(changes: &HeaderChanges) -> Self {
        let removed = changes
            .iter()
            .filter(|(_, value)| value.is_none())
            .map(|(name, _)| name.clone());
        let set = changes
            .iter()
            .filter_map(|(name, value)| Some((name.as_str(), literal(value.as_ref()?))));
        Self {
            delete: removed.collect(),
            ..Self::set(set)
        }
    }
}
