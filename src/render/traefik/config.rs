//! The parts of Traefik's dynamic config that routes are made of. An empty map fails a load, so none is written.

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::Value;

use crate::model::Name;

#[derive(Default, Hash, Serialize)]
pub struct Dynamic {
    pub http: Http,
    #[serde(skip_serializing_if = "Value::is_null")]
    pub tls: Value,
}

#[derive(Default, Hash, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Http {
    #[serde(serialize_with = "as_map")]
    pub routers: Vec<(Name, Router)>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub middlewares: BTreeMap<Name, Middleware>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub services: BTreeMap<Name, Service>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub servers_transports: BTreeMap<Name, Value>,
}

fn as_map<S: serde::Serializer>(routers: &[(Name, Router)], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_map(routers.iter().map(|(name, router)| (name, router)))
}

/// One with no service passes requests on to the routers that name it as a parent.
#[derive(Default, Hash, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Router {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub entry_points: Option<[&'static str; 1]>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub parent_refs: Vec<Name>,
    pub rule: String,
    /// Always given: by default the longer rule would win.
    pub priority: usize,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub middlewares: Vec<Name>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub service: Option<Name>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tls: Option<Empty>,
}

#[derive(Hash, Serialize)]
pub struct Empty {}

#[derive(Hash, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum Middleware {
    StripPrefix {
        prefixes: Vec<String>,
    },
    AddPrefix {
        prefix: String,
    },
    ReplacePathRegex {
        regex: &'static str,
        replacement: String,
    },
    /// One that stands only a few times in a config.
    #[serde(untagged)]
    Other(Value),
}

#[derive(Hash, Serialize)]
#[serde(rename_all = "camelCase")]
pub enum Service {
    LoadBalancer(LoadBalancer),
    #[serde(untagged)]
    Other(Value),
}

/// The REST provider fills in no defaults, so those that matter are written out.
#[derive(Hash, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct LoadBalancer {
    pub servers: Vec<Server>,
    pub strategy: &'static str,
    pub pass_host_header: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub servers_transport: Option<Name>,
    #[serde(skip_serializing_if = "Value::is_null")]
    pub health_check: Value,
}

impl LoadBalancer {
    pub fn new(servers: Vec<Server>, pass_host_header: bool) -> Self {
        Self { servers, strategy: "wrr", pass_host_header, servers_transport: None, health_check: Value::Null }
    }
}

#[derive(Hash, Serialize)]
pub struct Server {
    pub url: String,
    pub weight: u32,
}

/// An argument in a rule. In double quotes, whatever it holds stays text.
pub fn quoted(text: &str) -> String {
    if text.contains('`') { Value::from(text).to_string() } else { ["`", text, "`"].concat() }
}
