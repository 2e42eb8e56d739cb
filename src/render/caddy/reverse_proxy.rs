//! The `reverse_proxy` handler's JSON.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;

use super::{header_ops::HeaderOps, match_set::Match};
use crate::render::Millis;

#[derive(Default, Hash, Serialize)]
pub struct ReverseProxy {
    pub upstreams: Vec<Upstream>,
    /// Without an explicit one, Caddy keeps every old config in memory.
    pub transport: Transport,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub headers: Option<ProxyHeaders>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stream_close_delay: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub load_balancing: Option<LoadBalancing>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub health_checks: Option<HealthChecks>,
    pub flush_interval: &'static str,
    pub handle_response: Vec<ResponseHandler>,
}

/// Takes over when the upstream's response matches.
#[derive(Hash, Serialize)]
pub struct ResponseHandler {
    #[serde(rename = "match")]
    pub when: ResponseMatch,
    pub routes: [InvokingRoute; 1],
}

#[derive(Hash, Serialize)]
pub struct InvokingRoute {
    pub handle: [Invoke; 1],
}

#[derive(Hash, Serialize)]
#[serde(tag = "handler", rename = "invoke")]
pub struct Invoke {
    pub name: &'static str,
}

#[derive(Hash, Serialize)]
pub struct ResponseMatch {
    /// A single digit is a class.
    pub status_code: [u16; 4],
    /// Each is absent.
    pub headers: BTreeMap<&'static str, ()>,
}

#[derive(Hash, Serialize)]
pub struct Upstream {
    pub dial: String,
}

#[derive(Default, Hash, Serialize)]
#[serde(tag = "protocol", rename = "http")]
pub struct Transport {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dial_timeout: Option<&'static str>,
    pub keep_alive: KeepAlive,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tls: Option<TransportTls>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub versions: Option<[&'static str; 2]>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub response_header_timeout: Option<Millis>,
    /// Ask for gzip where the client did not, and unpack it.
    pub compression: bool,
}

#[derive(Default, Hash, Serialize)]
pub struct KeepAlive {
    pub max_idle_conns_per_host: u32,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub idle_timeout: Option<Millis>,
}

#[derive(Default, Hash, Serialize)]
pub struct TransportTls {
    #[serde(skip_serializing_if = "BTreeSet::is_empty")]
    pub except_ports: BTreeSet<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub server_name: Option<String>,
}

#[derive(Hash, Serialize)]
pub struct ProxyHeaders {
    pub request: HeaderOps,
}

#[derive(Hash, Serialize)]
pub struct LoadBalancing {
    pub selection_policy: SelectionPolicy,
    pub retries: u64,
    /// The requests to repeat after they were sent. A failed dial is always repeated.
    pub retry_match: Vec<Match>,
}

#[derive(Hash, Serialize)]
#[serde(tag = "policy", rename_all = "snake_case")]
pub enum SelectionPolicy {
    WeightedRoundRobin { weights: Vec<u64> },
}

#[derive(Hash, Serialize)]
pub struct HealthChecks {
    pub active: ActiveHealthCheck,
}

#[derive(Hash, Serialize)]
pub struct ActiveHealthCheck {
    pub uri: String,
    pub interval: Millis,
    pub timeout: Millis,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub headers: BTreeMap<&'static str, [String; 1]>,
}
