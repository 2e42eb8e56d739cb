//! The filters that mean the same on a mapping, a Route, an Upstream and a TrafficPolicy.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{CircuitBreaker, Concurrency, ErrorPage, HealthCheck, LoadBalancer, Size, rules};

// A doc comment here would replace the description of each spec that has these fields.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct CommonFilters {
    /// Sends an idempotent request again when its response has one of some statuses.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub retry: Option<Retry>,
    /// The largest request body, such as 10Mi; 413 past it. No limit by default.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max_request_body: Option<Size>,
    /// Read the whole body before the backend is asked, which then gets a Content-Length. It needs maxRequestBody.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub buffer_request: Option<bool>,
    /// How a pod or endpoint is chosen for each request. The default is roundRobin.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub load_balancer: Option<LoadBalancer>,
    /// Limits the requests that the backend has under way; 503 past it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub concurrency: Option<Concurrency>,
    /// Takes a pod out for a while when its requests keep failing, but never more than half of the pods.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub circuit_breaker: Option<CircuitBreaker>,
    /// Takes endpoints, and each pod of a Service, out while they fail a periodic check.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub health_check: Option<HealthCheck>,
    /// Pages in place of the gateway's own error responses.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 16))]
    pub error_pages: Option<Vec<ErrorPage>>,
    /// Compress text responses with zstd, brotli or gzip, for clients that take one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub compress: Option<bool>,
    /// Keeps a client on one pod or endpoint, by a cookie.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub affinity: Option<Affinity>,
    /// Map Location and cookies' Path back to the path and host that the client uses.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rewrite_responses: Option<bool>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Retry {
    /// How often a request is sent again after the first try.
    #[schemars(range(min = 0, max = 5))]
    pub attempts: i64,
    /// The statuses to retry on: 429 or 5xx. The default is 502, 503 and 504.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 16), extend("x-kubernetes-validations" = [{
        "rule": "self.all(status, status == 429 || (status >= 500 && status <= 599))",
        "message": "takes only 429 and 5xx",
    }]))]
    pub on_status: Vec<i64>,
    /// The wait before each retry, at most 10s. The default is 25ms.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<rules::Duration>")]
    pub backoff: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Affinity {
    /// The cookie's name.
    #[schemars(length(min = 1, max = 128), pattern(r"^[A-Za-z0-9_.-]+$"))]
    pub cookie: String,
    /// How long a browser keeps the cookie, such as 1h or 720h. The default is until it closes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 32), pattern(r"^([0-9]{1,6}(ms|s|m|h)){1,4}$"))]
    pub max_age: Option<String>,
    /// The cookie's Path. The default is the route's prefix.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 255), pattern(r"^/[!-:<-~]*$"))]
    pub path: Option<String>,
    /// The cookie's Domain. By default it is for the request's host alone.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<rules::DomainName>")]
    pub domain: Option<String>,
    /// The cookie's SameSite. By default it has none.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub same_site: Option<SameSite>,
    /// Whether the cookie is Secure. By default it is so over HTTPS.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub secure: Option<bool>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum SameSite {
    Lax,
    Strict,
    None,
}
