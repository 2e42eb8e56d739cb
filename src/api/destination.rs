//! What a Route can do in place of, or besides, sending a request to one Upstream.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::rules;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Share {
    /// The alias of an Upstream, whose own policy and credential apply to its share.
    #[schemars(with = "rules::Name")]
    pub upstream: String,
    /// Its share of the requests; 0 sends it none. The default is 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0, max = 1_000_000))]
    pub weight: Option<i64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Mirror {
    /// The alias of an Upstream, whose own policy and credential apply to the copies.
    #[schemars(with = "rules::Name")]
    pub upstream: String,
    /// How many of each 100 requests are copied. The default is 100.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0, max = 100))]
    pub percent: Option<i64>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Scheme {
    Http,
    Https,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "!(has(self.path) && has(self.replacePrefix))",
    "message": "give path or replacePrefix, not both",
}, {
    "rule": "has(self.scheme) || has(self.host) || has(self.port) || has(self.path) || has(self.replacePrefix)",
    "message": "give a scheme, host, port, path or replacePrefix, or it would redirect to itself",
}, {
    "rule": "self.status in [301, 302, 303, 307, 308]",
    "message": "status must be 301, 302, 303, 307 or 308",
}]))]
pub struct Redirect {
    /// http or https. The default is the request's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub scheme: Option<Scheme>,
    /// The default is the request's host.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<rules::DomainName>")]
    pub host: Option<String>,
    /// The default is the gateway's own port for the request's host, and the scheme's usual one for another.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 65535))]
    pub port: Option<i64>,
    /// A path in place of the whole path.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<rules::BackendPath>")]
    pub path: Option<String>,
    /// A path in place of the matched prefix.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<rules::BackendPath>")]
    pub replace_prefix: Option<String>,
    /// 301, 302, 303, 307 or 308.
    #[serde(default = "permanent")]
    pub status: i64,
}

fn permanent() -> i64 {
    308
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "!has(self.body) || size(self.body) == 0 || !(self.status in [204, 205, 304])",
    "message": "an answer with this status has no body",
}]))]
pub struct Respond {
    /// The response's status.
    #[serde(default = "ok")]
    #[schemars(range(min = 200, max = 599))]
    pub status: i64,
    /// The body's type. The default is text/plain; charset=utf-8.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<rules::HeaderValue>")]
    pub content_type: Option<String>,
    /// The body, sent as typed.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 16384))]
    pub body: Option<String>,
}

fn ok() -> i64 {
    200
}
