//! What narrows a match below its path and methods.
//!
//! Routes of one namespace that differ in these do not conflict. Between namespaces they count for nothing, so that a
//! condition neither takes a neighbour's path nor escapes what an ancestor enforces.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::path::has_whole_escapes;
use super::{RequestTarget, is_default, pattern::Pattern, rewrite::DecodedPath};

/// All of them must hold.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Conditions {
    /// Each name once.
    #[serde(skip_serializing_if = "is_default")]
    pub headers: Vec<HeaderMatch>,
    /// Of the whole path, decoded but for `%2F`.
    #[serde(skip_serializing_if = "is_default")]
    pub path_regex: Option<Pattern>,
    /// Sorted.
    #[serde(skip_serializing_if = "is_default")]
    pub query: Vec<QueryMatch>,
}

/// Holds if any parameter of that name has the value. Both are ASCII, and are compared decoded.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct QueryMatch {
    pub name: String,
    pub value: String,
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

    pub(super) fn hold_for(&self, target: &RequestTarget, sent: &http::HeaderMap) -> bool {
        let Self {
            headers,
            path_regex,
            query,
        } = self;
        let has_header = |wanted: &HeaderMatch| {
            sent.get_all(&wanted.name)
                .iter()
                .any(|line| wanted.value.holds_for(line.as_bytes()))
        };
        headers.iter().all(has_header)
            && query
                .iter()
                .all(|wanted| wanted.holds_for(target.query.as_deref().unwrap_or_default()))
            && path_regex.as_ref().is_none_or(|pattern| {
                pattern.matches(DecodedPath::of(&target.path).text.as_bytes())
            })
    }

    /// Whether only the agent can tell if they hold.
    pub fn look_ahead(&self) -> bool {
        self.path_regex.as_ref().is_some_and(Pattern::looks_ahead)
    }

    /// Whether they only count as holding, because a look-ahead has met its bound on steps.
    pub(super) fn are_undecided_for(&self, target: &RequestTarget) -> bool {
        let gives_up = |pattern: &Pattern| pattern.gives_up_on(&DecodedPath::of(&target.path).text);
        self.look_ahead() && self.path_regex.as_ref().is_some_and(gives_up)
    }

    /// Whether they hold for every request that meets all of `met`, as far as that is plain.
    pub fn follow_from(&self, met: &[&Self]) -> bool {
        let Self {
            headers,
            path_regex,
            query,
        } = self;
        let follows = |wanted: &HeaderMatch| {
            let mut sent = met.iter().flat_map(|met| &met.headers);
            sent.any(|sent| sent.name == wanted.name && wanted.value.covers(&sent.value))
        };
        headers.iter().all(follows)
            && query
                .iter()
                .all(|wanted| met.iter().any(|met| met.query.contains(wanted)))
            && (path_regex.is_none() || met.iter().any(|met| met.path_regex == *path_regex))
    }
}

impl QueryMatch {
    /// A parameter with a broken escape is skipped, as in Go.
    fn holds_for(&self, query: &str) -> bool {
        let whole = query.split('&').filter(|pair| has_whole_escapes(pair));
        let mut pairs = whole.flat_map(|pair| url::form_urlencoded::parse(pair.as_bytes()));
        pairs.any(|(name, value)| name == self.name && value == self.value)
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
        let Self {
            headers,
            path_regex,
            query,
        } = self;
        let mut each = Vec::from_iter(
            path_regex
                .iter()
                .map(|pattern| format!("a path that matches {}", pattern.source())),
        );
        each.extend(
            headers
                .iter()
                .map(|header| format!("a matching {}", header.name)),
        );
        each.extend(
            query
                .iter()
                .map(|parameter| format!("a matching parameter {}", parameter.name)),
        );
        f.write_str(&each.join(" and "))
    }
}
