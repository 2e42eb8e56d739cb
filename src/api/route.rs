use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::GatewayRef;
use super::{
    Balance, Cors, Headers, Plugins, ProtocolConfig, RateLimit, Status, Tls, root_path, rules, yes,
};
use super::{CommonFilters, Mirror, Redirect, Respond, Share};

/// The requests to match, and their Upstream.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "pointsman.dev",
    version = "v1alpha1",
    kind = "Route",
    namespaced
)]
#[kube(
    shortname = "pmroute",
    status = "Status",
    doc = "Says which requests reach an Upstream."
)]
#[kube(printcolumn(name = "Hosts", type_ = "string", json_path = ".spec.hosts"))]
#[kube(printcolumn(
    name = "Prefix",
    type_ = "string",
    json_path = ".spec.match.http.pathPrefix"
))]
#[kube(printcolumn(name = "Upstream", type_ = "string", json_path = ".spec.upstream"))]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "has(self.hosts) || !(has(self.tls) || has(self.protocolConfig) || has(self.cors))",
    "message": "tls, protocolConfig and cors need hosts; an egress route has none of them",
}, {
    "rule": "!has(self.tls) || !has(self.protocolConfig) || self.protocolConfig.httpsEnabled",
    "message": "tls needs protocolConfig.httpsEnabled",
}, {
    "rule": "[has(self.upstream), has(self.split), has(self.redirect), has(self.respond)].exists_one(given, given)",
    "message": "give exactly one of upstream, split, redirect and respond",
}, {
    "rule": "has(self.hosts) || !(has(self.split) || has(self.redirect) || has(self.respond) || has(self.mirror))",
    "message": "split, redirect, respond and mirror need hosts; an egress route has one upstream",
}, {
    "rule": "has(self.hosts) || !has(self.gateway)",
    "message": "gateway needs hosts; the chart's own pods serve egress",
}, {
    "rule": "!(has(self.replacePath) && has(self.replacePrefix))",
    "message": "give replacePath or replacePrefix, not both",
}]))]
pub struct RouteSpec {
    /// The alias of an Upstream, the nearest up the tenant tree.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<rules::Name>")]
    pub upstream: Option<String>,
    /// Several Upstreams that share the requests by weight, in place of upstream.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 16), extend("x-kubernetes-validations" = [{
        "rule": "self.exists(share, !has(share.weight) || share.weight > 0)",
        "message": "give one Upstream a weight",
    }]))]
    pub split: Option<Vec<Share>>,
    /// Sends the client elsewhere, in place of upstream. The query is kept.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub redirect: Option<Redirect>,
    /// A fixed response, in place of upstream.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub respond: Option<Respond>,
    /// Upstreams that get copies of requests. Their responses are dropped, and they never delay or fail a request.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 4))]
    pub mirror: Option<Vec<Mirror>>,
    /// The hosts to serve; *.example.com matches one label. Leave out for an egress route.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<Vec<rules::HostName>>", length(min = 1, max = 64))]
    pub hosts: Option<Vec<String>>,
    /// When false, the route is left out of matching.
    #[serde(default = "yes")]
    pub enabled: bool,
    /// Decides between routes with the same prefix; the higher wins.
    #[serde(default)]
    #[schemars(range(min = -1_000_000, max = 1_000_000))]
    pub priority: i64,
    /// Which requests match.
    #[serde(rename = "match")]
    pub match_: Match,
    /// A path to put in place of the matched prefix. The default keeps the path.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<rules::BackendPath>")]
    pub replace_prefix: Option<String>,
    /// A path to put in place of the whole path. $1 or ${1} is a group of pathRegex, and $$ is a dollar sign.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<rules::BackendPath>")]
    pub replace_path: Option<String>,
    /// Which of HTTP and HTTPS are served. The default is both, with a redirect to HTTPS.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub protocol_config: Option<ProtocolConfig>,
    /// The certificate to serve. Without it, the gateway's issuer provides one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tls: Option<Tls>,
    /// The Gateway that serves it, in place of the chart's own pods. Its listeners must allow this namespace.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub gateway: Option<GatewayRef>,
    /// Fixed changes to headers, made after the Upstream's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub headers: Option<Headers>,
    /// Cross-origin access for browsers, in place of the Upstream's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cors: Option<Cors>,
    /// A limit on requests that holds as well as the Upstream's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rate_limit: Option<RateLimit>,
    /// Guards and transforms to run after the Upstream's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub plugins: Option<Plugins>,
    /// How long to wait for the response headers, in place of the Upstream's timeout.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<rules::Duration>")]
    pub timeout: Option<String>,
    /// How long an idle connection to the backend is kept, in place of the Upstream's idleTimeout.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<rules::Duration>")]
    pub idle_timeout: Option<String>,
    /// pods or service, in place of the Upstream's balance.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub balance: Option<Balance>,
    #[serde(flatten)]
    pub filters: CommonFilters,
    /// Words to find this object by, recorded in the store.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(with = "Vec<rules::Word>", length(max = 32))]
    pub tags: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "has(self.http) != has(self.grpc)",
    "message": "give exactly one of http and grpc",
}]))]
pub struct Match {
    /// Match by path and method.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub http: Option<HttpMatch>,
    /// Match by gRPC service and method.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub grpc: Option<GrpcMatch>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct HttpMatch {
    /// The path prefix, matched by whole segments and case-sensitive.
    #[serde(default = "root_path")]
    #[schemars(with = "rules::Prefix")]
    pub path_prefix: String,
    /// An RE2 expression that the whole path must match too, decoded but for %2F. At equal prefix and priority, such a route goes first.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 512))]
    pub path_regex: Option<String>,
    /// Query parameters that the request must have, all of them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 16))]
    pub query: Vec<QueryMatch>,
    /// The methods to match. None means all.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(with = "Vec<rules::Method>", length(max = 32))]
    pub methods: Vec<String>,
    /// Headers that the request must have, all of them. At equal prefix and priority, the route with more goes first.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 16))]
    pub headers: Vec<HeaderMatch>,
    /// The query parameters allowed; any other gets 400. Leave out to allow all.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<Vec<rules::Word>>", length(max = 128))]
    pub query_allowlist: Option<Vec<String>>,
    /// append matches the prefix and all below it; disabled matches the exact path only.
    #[serde(default)]
    pub path_suffix_mode: SuffixMode,
}

/// Holds if any parameter of that name has the value.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct QueryMatch {
    /// The parameter's name, not percent-encoded, in ASCII.
    #[schemars(length(min = 1, max = 128), pattern(r"^[ -~]+$"))]
    pub name: String,
    /// The whole value, not percent-encoded, in ASCII.
    #[schemars(length(min = 1, max = 256), pattern(r"^[ -~]+$"))]
    pub value: String,
}

/// Holds if any line of the header has the value.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "has(self.value) != has(self.regex)",
    "message": "give exactly one of value and regex",
}]))]
pub struct HeaderMatch {
    /// The header's name, in any case.
    #[schemars(with = "rules::HeaderName")]
    pub name: String,
    /// The whole value, case-sensitive.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<rules::HeaderValue>")]
    pub value: Option<String>,
    /// An RE2 expression that the whole value must match.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 512))]
    pub regex: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum SuffixMode {
    #[default]
    Append,
    Disabled,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct GrpcMatch {
    /// The full service name, such as pkg.Billing.
    #[schemars(with = "rules::GrpcName")]
    pub service: String,
    /// One method, such as Charge. None means all.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<rules::GrpcName>")]
    pub method: Option<String>,
}
