use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{
    Balance, CommonFilters, Cors, Headers, Plugins, RateLimit, Respond, Sharing, Status, rules,
};

/// Names the TrafficPolicies that an Ingress must have, separated by commas.
pub const POLICY_ANNOTATION: &str = "pointsman.dev/policy";

/// The routes to apply to, and what they get.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "pointsman.dev",
    version = "v1alpha1",
    kind = "TrafficPolicy",
    namespaced
)]
#[kube(plural = "trafficpolicies", shortname = "pmpolicy", status = "Status")]
#[kube(doc = "Gives guards, limits and other settings to routes of any kind.")]
#[kube(label("gateway.networking.k8s.io/policy", "Inherited"))]
#[kube(printcolumn(
    name = "Target kind",
    type_ = "string",
    json_path = ".spec.targetRefs[0].kind"
))]
#[kube(printcolumn(
    name = "Target",
    type_ = "string",
    json_path = ".spec.targetRefs[0].name"
))]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct TrafficPolicySpec {
    /// What it applies to, in this namespace. Leave out for a policy that routes name themselves.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 16))]
    pub target_refs: Vec<TargetRef>,
    /// Its settings win over those of nearer policies and of the routes themselves.
    #[serde(default)]
    pub enforce: bool,
    /// With a Namespace as its target, what descendants get: nothing (private), this as a default (inherit), or this enforced (enforce).
    #[serde(default)]
    pub sharing: Sharing,
    /// Guards and transforms, which run before those of nearer levels.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub plugins: Option<Plugins>,
    /// A limit on requests that holds as well as those of other levels.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rate_limit: Option<RateLimit>,
    /// Fixed changes to headers, merged by name with those of other levels.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub headers: Option<Headers>,
    /// Cross-origin access for browsers.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cors: Option<Cors>,
    /// A fixed response in place of all of its targets' own, such as a maintenance page. Guards and limits still hold.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub respond: Option<Respond>,
    /// How long to wait for the response headers, such as 30s; 504 past it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<rules::Duration>")]
    pub timeout: Option<String>,
    /// How long an idle connection to the backend is kept. Keep it under the backend's own limit. On a TCPRoute, TLSRoute or UDPRoute that it targets, how long a client's connection may be silent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<rules::Duration>")]
    pub idle_timeout: Option<String>,
    /// pods spreads requests over a Service's ready pods; service dials its cluster IP, as a service mesh needs.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub balance: Option<Balance>,
    /// Starts each connection to the backend with a PROXY header of this version. Only for TCPRoutes and TLSRoutes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub proxy_protocol: Option<ProxyProtocol>,
    /// Rolls back an edit that makes a target's requests fail.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub auto_rollback: Option<AutoRollback>,
    #[serde(flatten)]
    pub filters: CommonFilters,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum ProxyProtocol {
    V1,
    V2,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct AutoRollback {
    /// The longest that an edit is watched, from 30s to 1h. The default is 2m.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<rules::Duration>")]
    pub window: Option<String>,
    /// Nothing is decided on fewer requests after the edit. The default is 50.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 1_000_000))]
    pub min_requests: Option<i64>,
    /// An edit stays while at most this percentage of requests fails. The default is 5.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 0, max = 99))]
    pub max_error_rate: Option<f64>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct TargetRef {
    /// The kind's API group, which is empty for a Namespace. It may be left out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 253))]
    pub group: Option<String>,
    /// The target's kind.
    pub kind: TargetKind,
    /// The target's name. A Namespace must be the policy's own; in the operator's namespace, * is every namespace.
    #[schemars(length(min = 1, max = 253))]
    pub name: String,
    /// The name of one rule of a route of Gateway API, or of one listener.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<rules::Name>")]
    pub section_name: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
pub enum TargetKind {
    #[serde(rename = "HTTPRoute")]
    HttpRoute,
    #[serde(rename = "GRPCRoute")]
    GrpcRoute,
    #[serde(rename = "TLSRoute")]
    TlsRoute,
    #[serde(rename = "TCPRoute")]
    TcpRoute,
    #[serde(rename = "UDPRoute")]
    UdpRoute,
    Gateway,
    ListenerSet,
    Ingress,
    Route,
    ServiceDomainMapping,
    Namespace,
}
