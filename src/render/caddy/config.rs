//! The parts of Caddy's JSON that routes are made of.

use std::collections::BTreeMap;

use serde::Serialize;

use super::reverse_proxy::ReverseProxy;
use crate::model::{HeaderChanges, PROBLEM_JSON, Refusal};

/// Text that Caddy would otherwise search for `{placeholders}`.
pub fn literal(text: &str) -> String {
    text.replace('{', r"\{").replace('}', r"\}")
}

#[derive(Default, Hash, Serialize)]
pub struct Route {
    /// Any of these.
    #[serde(rename = "match", skip_serializing_if = "Vec::is_empty")]
    pub when: Vec<Match>,
    /// The route after this one runs too, unless one of these answers.
    pub handle: Vec<Handler>,
}

impl Route {
    pub fn always(handler: Handler) -> Self {
        Self {
            when: Vec::new(),
            handle: vec![handler],
        }
    }

    pub fn when(when: impl IntoIterator<Item = Match>, handler: Handler) -> Self {
        Self {
            when: when.into_iter().collect(),
            handle: vec![handler],
        }
    }
}

/// All of these, each of a different kind.
#[derive(Clone, Hash)]
pub struct Match(pub Vec<Test>);

#[derive(Clone, Hash)]
pub enum Test {
    Host(Vec<String>),
    Method(Vec<String>),
    /// On the decoded path. Caddy's plain `path` ignores case.
    Path(String),
    /// A placeholder, and a regular expression.
    Pattern(&'static str, String),
    /// A placeholder, and its value.
    Equals(String, String),
    /// A variable, and its values. They have no braces.
    OneOf(&'static str, Vec<String>),
    /// Each header has one of its values; `*` is any.
    Headers(Vec<(&'static str, Vec<String>)>),
    /// Each header has a line that matches its regular expression.
    HeaderPatterns(Vec<(String, String)>),
    RemoteIp(Vec<String>),
    Tls,
    /// None of these.
    Not(Vec<Match>),
}

impl From<Test> for Match {
    fn from(test: Test) -> Self {
        Self(vec![test])
    }
}

impl Serialize for Match {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        use serde::ser::SerializeMap;
        let mut map = serializer.serialize_map(None)?;
        for test in &self.0 {
            match test {
                Test::Host(hosts) => map.serialize_entry("host", hosts),
                Test::Method(methods) => map.serialize_entry("method", methods),
                Test::Path(pattern) => {
                    map.serialize_entry("path_regexp", &Pair("pattern", pattern))
                }
                Test::Pattern(of, pattern) => {
                    map.serialize_entry("vars_regexp", &Pair(of, Pair("pattern", pattern)))
                }
                Test::Equals(of, value) => map.serialize_entry("vars", &Pair(of, [value])),
                Test::OneOf(of, values) => map.serialize_entry("vars", &Pair(of, values)),
                Test::Headers(headers) => map.serialize_entry(
                    "header",
                    &headers.iter().cloned().collect::<BTreeMap<_, _>>(),
                ),
                Test::HeaderPatterns(headers) => {
                    let patterns = headers
                        .iter()
                        .map(|(name, pattern)| (name, Pair("pattern", pattern)));
                    map.serialize_entry("header_regexp", &patterns.collect::<BTreeMap<_, _>>())
                }
                Test::RemoteIp(ranges) => map.serialize_entry("remote_ip", &Pair("ranges", ranges)),
                Test::Tls => map.serialize_entry("protocol", "https"),
                Test::Not(matches) => map.serialize_entry("not", matches),
            }?;
        }
        map.end()
    }
}

/// An object with one member.
struct Pair<'a, T>(&'a str, T);

impl<T: Serialize> Serialize for Pair<'_, T> {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map([(self.0, &self.1)])
    }
}

#[derive(Hash, Serialize)]
#[serde(tag = "handler", rename_all = "snake_case")]
pub enum Handler {
    Subroute {
        routes: Vec<Route>,
        #[serde(skip_serializing_if = "Option::is_none")]
        errors: Option<ErrorRoutes>,
    },
    Invoke {
        name: String,
    },
    Vars(BTreeMap<&'static str, String>),
    Rewrite(Rewrite),
    LogAppend {
        key: &'static str,
        value: String,
        /// Before the handlers that follow, so that it holds even if they break off.
        early: bool,
    },
    Tracing {
        span: &'static str,
    },
    /// Defines placeholders, which are worked out when they are used.
    Map {
        source: &'static str,
        destinations: [&'static str; 1],
        mappings: Vec<Mapping>,
    },
    ReverseProxy(Box<ReverseProxy>),
    CopyResponse,
    #[serde(rename = "static_response")]
    FailingResponse {
        status_code: &'static str,
    },
    Error {
        status_code: &'static str,
        error: &'static str,
    },
    Headers {
        #[serde(skip_serializing_if = "Option::is_none")]
        request: Option<Box<HeaderOps>>,
        #[serde(skip_serializing_if = "Option::is_none")]
        response: Option<Box<HeaderOps>>,
    },
    StaticResponse {
        status_code: u16,
        #[serde(skip_serializing_if = "BTreeMap::is_empty")]
        headers: BTreeMap<&'static str, [String; 1]>,
        #[serde(skip_serializing_if = "String::is_empty")]
        body: String,
    },
}

#[derive(Hash, Serialize)]
pub struct ErrorRoutes {
    pub routes: Vec<Route>,
}

#[derive(Hash, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Rewrite {
    PathRegexp([Replacement; 1]),
}

#[derive(Hash, Serialize)]
#[serde(untagged)]
pub enum Mapping {
    Exact {
        input: String,
        outputs: [String; 1],
    },
    Pattern {
        input_regexp: &'static str,
        outputs: [&'static str; 1],
    },
}

impl Handler {
    /// Among error routes, passes the error on.
    pub fn rethrow() -> Self {
        Self::Error {
            status_code: "{http.error.status_code}",
            error: "{http.error.message}",
        }
    }

    pub fn subroute(routes: Vec<Route>) -> Self {
        Self::Subroute {
            routes,
            errors: None,
        }
    }

    pub fn set_var(name: &'static str, value: impl Into<String>) -> Self {
        Self::Vars([(name, value.into())].into())
    }

    pub fn answer(
        status_code: u16,
        headers: impl IntoIterator<Item = (&'static str, String)>,
    ) -> Self {
        let headers = headers
            .into_iter()
            .map(|(name, value)| (name, [value]))
            .collect();
        Self::StaticResponse {
            status_code,
            headers,
            body: String::new(),
        }
    }

    pub fn refusal(refusal: Refusal) -> Self {
        let headers = [("Content-Type", [PROBLEM_JSON.to_owned()])].into();
        Self::StaticResponse {
            status_code: refusal.status(),
            headers,
            body: literal(&refusal.body()),
        }
    }

    pub fn on_request(changes: HeaderOps) -> Self {
        Self::Headers {
            request: Some(Box::new(changes)),
            response: None,
        }
    }

    /// Made when the response is written, so that they also change the backend's headers.
    pub fn on_response(changes: HeaderOps) -> Self {
        Self::Headers {
            request: None,
            response: Some(Box::new(HeaderOps {
                deferred: true,
                ..changes
            })),
        }
    }
}

#[derive(Hash, Serialize)]
pub struct Replacement {
    pub find: String,
    pub replace: String,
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
