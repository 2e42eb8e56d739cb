//! How requests are spread over a backend's pods, and how those are protected.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::rules;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "(self.method == 'hash') == has(self.hashOn)",
    "message": "the method hash needs hashOn, and no other method takes it",
}]))]
pub struct LoadBalancer {
    /// roundRobin takes turns; leastRequest picks the pod with the fewest requests under way; hash keeps equal keys on one pod.
    pub method: BalancingMethod,
    /// The part of a request that is its key. Requests that lack it take turns.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub hash_on: Option<HashOn>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub enum BalancingMethod {
    RoundRobin,
    LeastRequest,
    Hash,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "[has(self.header), has(self.cookie), has(self.query), has(self.ip) && self.ip, has(self.uri) && self.uri].exists_one(given, given)",
    "message": "give exactly one of header, cookie, query, ip: true and uri: true",
}]))]
pub struct HashOn {
    /// A header, as the backend gets it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<rules::HeaderName>")]
    pub header: Option<String>,
    /// A cookie's name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 128), pattern(r"^[A-Za-z0-9_.-]+$"))]
    pub cookie: Option<String>,
    /// A query parameter's name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<rules::Word>")]
    pub query: Option<String>,
    /// The client's address.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub ip: Option<bool>,
    /// The path and query, as the backend gets them.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub uri: Option<bool>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "!has(self.queueTimeout) || (has(self.queue) && self.queue > 0)",
    "message": "queueTimeout needs a queue",
}]))]
pub struct Concurrency {
    /// The requests that the backend may have under way from each gateway pod.
    #[schemars(range(min = 1, max = 1_000_000))]
    pub max: i64,
    /// How many more may wait for their turn. The default is none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0, max = 1_000_000))]
    pub queue: Option<i64>,
    /// How long a request may wait. The default is 5s.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<rules::Duration>")]
    pub queue_timeout: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct CircuitBreaker {
    /// How many requests in a row must get a 5xx or no response. The default is 5.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 1000))]
    pub failures: Option<i64>,
    /// How long the pod then gets no requests. The default is 30s.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<rules::Duration>")]
    pub eject_for: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "duration(self.interval) >= duration('100ms')",
    "message": "interval must be 100ms or more",
}]))]
pub struct HealthCheck {
    /// The path to GET on each endpoint. A 2xx response is healthy. With protocol grpc, leave it out to use gRPC's health service.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<rules::BackendPath>")]
    pub path: Option<String>,
    /// The Host to send, for an application that takes only its public name. The default is the endpoint's own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<rules::DomainName>")]
    pub host: Option<String>,
    /// The time between checks, at least 100ms.
    #[serde(default = "default_interval")]
    #[schemars(with = "rules::Duration")]
    pub interval: String,
    /// How many checks in a row must pass before a failing endpoint gets requests again. The default is 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 100))]
    pub healthy_after: Option<i64>,
    /// How many checks in a row must fail before an endpoint is taken out. The default is 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 100))]
    pub unhealthy_after: Option<i64>,
}

fn default_interval() -> String {
    "10s".into()
}
