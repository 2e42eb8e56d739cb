//! The parts of Caddy's JSON that routes are made of.

use std::collections::BTreeMap;

use serde::Serialize;

pub use super::header_ops::{HeaderOps, HeaderReplacement, StatusMatch, literal};
pub use super::match_set::{Match, Test};
use super::reverse_proxy::ReverseProxy;
use crate::model::Refusal;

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

    pub fn refusal(refusal: Refusal, content_type: &str, body: &str) -> Self {
        let headers = [("Content-Type", [content_type.to_owned()])].into();
        Self::StaticResponse {
            status_code: refusal.status(),
            headers,
            body: literal(body),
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
