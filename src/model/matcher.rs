//! Which requests a route takes. Lookup evaluates this, and each renderer translates it.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::conditions::{Conditions, HeaderMatch, ValueMatch};
use super::path::PathMatch;
use super::request::RequestTarget;
use super::{Pattern, is_default};

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Matcher {
    pub path: PathMatch,
    /// Sorted. Empty means all.
    #[serde(default, skip_serializing_if = "is_default")]
    pub methods: Vec<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub priority: i32,
    #[serde(default, skip_serializing_if = "is_default")]
    pub conditions: Conditions,
}

/// What a matcher sees of a request.
#[derive(Clone, Copy)]
pub struct RequestHead<'a> {
    pub method: &'a str,
    pub target: &'a RequestTarget,
    pub details: Details<'a>,
}

#[derive(Clone, Copy)]
pub enum Details<'a> {
    Sent(&'a http::HeaderMap),
    /// Stands for the requests that meet all of these conditions and no others, which `diff` asks about.
    Meeting(&'a [&'a Conditions]),
}

/// The first part of a matcher that a request does not meet. It displays as the reason.
pub enum Mismatch<'a> {
    Path(&'a PathMatch),
    Method(&'a [String]),
    Conditions(&'a Conditions),
}

impl Matcher {
    pub fn patterns(&self) -> impl Iterator<Item = &Pattern> {
        let conditions = &self.conditions;
        let of_headers = conditions
            .headers
            .iter()
            .filter_map(|header| match &header.value {
                ValueMatch::Regex(pattern) => Some(pattern),
                ValueMatch::NotEmpty | ValueMatch::OneOf(_) => None,
            });
        of_headers.chain(&conditions.path_regex)
    }

    pub fn matches(&self, head: RequestHead<'_>) -> bool {
        self.mismatch(head).is_none()
    }

    pub fn mismatch(&self, head: RequestHead<'_>) -> Option<Mismatch<'_>> {
        let Self {
            path,
            methods,
            priority: _,
            conditions,
        } = self;
        let meets_conditions = || match head.details {
            Details::Sent(headers) => conditions.hold_for(head.target, headers),
            Details::Meeting(met) => conditions.follow_from(met),
        };
        if !head.target.matches(path) {
            Some(Mismatch::Path(path))
        } else if !self.allows(head.method) {
            Some(Mismatch::Method(methods))
        } else {
            (!meets_conditions()).then_some(Mismatch::Conditions(conditions))
        }
    }

    /// Matches the CORS preflights that ask about its methods. `None` if it matches those itself.
    pub fn for_preflights(&self) -> Option<Self> {
        if self.methods.is_empty() {
            return None;
        }
        let asking = [
            ("Origin", ValueMatch::NotEmpty),
            (PREFLIGHT_METHOD, ValueMatch::OneOf(self.methods.clone())),
        ];
        let mut preflights = self.clone();
        preflights.methods = vec!["OPTIONS".into()];
        let unnamed = asking
            .into_iter()
            .filter(|(name, _)| self.conditions.headers.iter().all(|own| own.name != *name));
        preflights
            .conditions
            .headers
            .extend(unnamed.map(|(name, value)| HeaderMatch {
                name: name.into(),
                value,
            }));
        Some(preflights)
    }

    pub fn allows(&self, method: &str) -> bool {
        self.methods.is_empty() || self.methods.iter().any(|allowed| allowed == method)
    }

    pub fn shares_a_method_with(&self, other: &Self) -> bool {
        self.methods.is_empty() || self.methods.iter().any(|method| other.allows(method))
    }
}

const PREFLIGHT_METHOD: &str = "Access-Control-Request-Method";

pub fn is_preflight(method: &str, headers: &http::HeaderMap) -> bool {
    method == "OPTIONS"
        && ["Origin", PREFLIGHT_METHOD]
            .iter()
            .all(|name| headers.get(*name).is_some_and(|it| !it.is_empty()))
}

/// Such as `GET, POST /orders (exact)`.
impl fmt::Display for Matcher {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            path,
            methods,
            priority,
            conditions,
        } = self;
        let methods = if methods.is_empty() {
            String::new()
        } else {
            format!("{} ", methods.join(", "))
        };
        let exact = if path.exact { " (exact)" } else { "" };
        let conditions = if conditions.is_empty() {
            String::new()
        } else {
            format!(" with {conditions}")
        };
        let priority = if *priority == 0 {
            String::new()
        } else {
            format!(" at priority {priority}")
        };
        write!(f, "{methods}{path}{exact}{conditions}{priority}")
    }
}

impl fmt::Display for Mismatch<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Path(path) if path.exact => write!(f, "the path is not exactly {path}"),
            Self::Path(path) => write!(f, "the path is not under {path}"),
            Self::Method(methods) => write!(f, "it takes only {}", methods.join(", ")),
            Self::Conditions(conditions) => write!(f, "it takes only requests with {conditions}"),
        }
    }
}
