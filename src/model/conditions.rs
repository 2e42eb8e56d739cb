//! What narrows a match below its path and methods.
//!
//! Routes of one namespace that differ in these do not conflict. Between namespaces they count for nothing, so that a
//! condition neither takes a neighbour's path nor escapes what an ancestor enforces.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::{is_default, pattern::Pattern};

/// All of them must hold.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Conditions {
    /// Each name once.
    #[serde(skip_serializing_if = "is_default")]
    pub headers: Vec<HeaderMatch>,
}

/// Holds if any line of the header has the value.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct HeaderMatch {
    /// In its usual capitals.
    pub name: String,
    pub value: ValueMatch,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum ValueMatch {
    NotEmpty,
    OneOf(Vec<String>),
    Regex(Pattern),
}

impl Conditions {
    pub fn is_empty(&self) -> bool {
        is_default(self)
    }

    pub(super) fn hold_for(&self, sent: &http::HeaderMap) -> bool {
        let Self { headers } = self;
        headers
            .iter()
            .all(|wanted| sent.get_all(&wanted.name).iter().any(|line| wanted.value.holds_for(line.as_bytes())))
    }

    /// Whether they hold for every request that meets `met`, as far as that is plain.
    pub fn follow_from(&self, met: &Self) -> bool {
        let Self { headers } = self;
        headers
            .iter()
            .all(|wanted| met.headers.iter().any(|met| met.name == wanted.name && wanted.value.covers(&met.value)))
    }

    /// At equal prefix and priority, the higher goes first.
    pub(super) fn specificity(&self) -> usize {
        let Self { headers } = self;
        headers.len()
    }
}

impl ValueMatch {
    fn holds_for(&self, value: &[u8]) -> bool {
        match self {
            Self::NotEmpty => !value.is_empty(),
            Self::OneOf(values) => values.iter().any(|wanted| wanted.as_bytes() == value),
            Self::Regex(pattern) => pattern.matches(value),
        }
    }

    fn covers(&self, narrower: &Self) -> bool {
        match narrower {
            Self::OneOf(values) => values.iter().all(|value| self.holds_for(value.as_bytes())),
            _ => self == narrower,
        }
    }
}

/// Values are left out, as one may be a key.
impl fmt::Display for Conditions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { headers } = self;
        let each: Vec<_> = headers.iter().map(|header| format!("a matching {}", header.name)).collect();
        f.write_str(&each.join(" and "))
    }
}
