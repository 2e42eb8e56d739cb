use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{
    Auth, Balance, CommonFilters, Cors, Headers, Plugins, Port, RateLimit, Status, rules, yes,
};

/// The destination and its policy.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "pointsman.dev",
    version = "v1alpha1",
    kind = "Upstream",
    namespaced
)]
#[kube(
    shortname = "pmup",
    status = "Status",
    doc = "A named destination and its policy."
)]
#[kube(printcolumn(name = "Alias", type_ = "string", json_path = ".spec.alias"))]
#[kube(printcolumn(name = "Protocol", type_ = "string", json_path = ".spec.protocol"))]
#[kube(printcolumn(name = "Enabled", type_ = "boolean", json_path = ".spec.enabled"))]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "!has(self.healthCheck) || has(self.healthCheck.path) || self.protocol == 'grpc'",
    "message": "healthCheck needs a path, unless protocol is grpc",
}]))]
pub struct UpstreamSpec {
    /// The name that Routes and egress callers use, unique in the namespace. The default is metadata.name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<rules::Name>")]
    pub alias: Option<String>,
    /// What the endpoints speak. grpc means HTTP/2, also without TLS.
    #[serde(default)]
    pub protocol: Protocol,
    /// When false, the alias returns 503, for all descendants too.
    #[serde(default = "yes")]
    pub enabled: bool,
    /// Where requests go, balanced by weight. Leave out to keep those of the ancestor's Upstream with this alias.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 64), extend("x-kubernetes-validations" = [{
        "rule": "size(self) == 0 || self.exists(endpoint, !has(endpoint.weight) || endpoint.weight > 0)",
        "message": "give one endpoint a weight, or set enabled to false",
    }]))]
    pub endpoints: Vec<Endpoint>,
    /// The Host to send, in place of a URL's own or the client's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<rules::DomainName>")]
    pub host: Option<String>,
    /// TLS to the endpoints. With it, Services are dialled over TLS too.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tls: Option<BackendTls>,
    /// How long to wait for the response headers, such as 30s; 504 past it. No limit by default.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<rules::Duration>")]
    pub timeout: Option<String>,
    /// How long an idle connection to an endpoint is kept. Keep it under the endpoint's own limit. The default is 4s.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<rules::Duration>")]
    pub idle_timeout: Option<String>,
    /// pods spreads requests over a Service's ready pods; service dials its cluster IP, as a service mesh needs.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub balance: Option<Balance>,
    #[serde(flatten)]
    pub filters: CommonFilters,
    /// The credential that the gateway sends to the endpoints.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub auth: Option<Auth>,
    /// Fixed changes to headers.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub headers: Option<Headers>,
    /// Cross-origin access for browsers, on Routes with hosts.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cors: Option<Cors>,
    /// A limit on requests.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rate_limit: Option<RateLimit>,
    /// Guards and transforms to run on each request.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub plugins: Option<Plugins>,
    /// Words to find this object by, recorded in the store.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(with = "Vec<rules::Word>", length(max = 32))]
    pub tags: Vec<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Protocol {
    #[default]
    Http,
    Grpc,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "!(self.insecureSkipVerify && has(self.caSecret))",
    "message": "give caSecret or insecureSkipVerify, not both",
}]))]
pub struct BackendTls {
    /// A Secret in this namespace whose key ca.crt has the only CAs to trust. The default is the gateway's own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<rules::Name>")]
    pub ca_secret: Option<String>,
    /// The name that the endpoints' certificates must have. The default is a URL's host, or NAME.NAMESPACE.svc.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<rules::DomainName>")]
    pub server_name: Option<String>,
    /// A TLS Secret in this namespace to show to the endpoints. Descendants get it only as auth.sharing allows.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<rules::Name>")]
    pub client_secret: Option<String>,
    /// Take any certificate. Whoever is on the way can then read and change the requests.
    #[serde(default)]
    pub insecure_skip_verify: bool,
}

/// A URL, or a Service and its port.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "has(self.url) ? !has(self.service) && !has(self.port) : has(self.service) && has(self.port)",
    "message": "give either url, or service and port",
}]))]
pub struct Endpoint {
    /// An http or https URL. The backend gets this Host, and this path in front of the request's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<rules::Url>")]
    pub url: Option<String>,
    /// A Service in this namespace. The backend gets the client's Host.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<rules::Label>")]
    pub service: Option<String>,
    /// The Service's port, by its number or its name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(transform = rules::port_by_pattern)]
    pub port: Option<Port>,
    /// This endpoint's share of the requests; 0 sends it none. The default is 1.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0, max = 10000))]
    pub weight: Option<i64>,
}
