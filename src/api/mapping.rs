use kube::CustomResource;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::GatewayRef;
use super::{Balance, Cors, Headers, Plugins, Port, ProtocolConfig, RateLimit, Status, Tls};
use super::{CommonFilters, default_environment, root_path, rules, yes};

/// The Service to publish, and where.
#[derive(CustomResource, Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[kube(
    group = "pointsman.dev",
    version = "v1alpha1",
    kind = "ServiceDomainMapping",
    namespaced
)]
#[kube(
    shortname = "pmsdm",
    status = "Status",
    doc = "Publishes a Service on a host."
)]
#[kube(printcolumn(name = "Domain", type_ = "string", json_path = ".spec.domain"))]
#[kube(printcolumn(name = "Subdomain", type_ = "string", json_path = ".spec.subdomain"))]
#[kube(printcolumn(name = "Path", type_ = "string", json_path = ".spec.basePath"))]
#[kube(printcolumn(name = "Service", type_ = "string", json_path = ".spec.service"))]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "(!has(self.plugins) || self.plugins.sharing == 'private') && (!has(self.rateLimit) || self.rateLimit.sharing == 'private')",
    "message": "nothing inherits from a mapping: remove sharing",
}, {
    "rule": "!has(self.tls) || self.protocolConfig.httpsEnabled",
    "message": "tls needs protocolConfig.httpsEnabled",
}]))]
pub struct ServiceDomainMappingSpec {
    /// The domain, such as example.com. Case and a trailing dot are ignored.
    #[schemars(with = "rules::DomainName")]
    pub domain: String,
    /// Labels in front of the domain; * matches exactly one label.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<rules::Subdomain>")]
    pub subdomain: Option<String>,
    /// More hosts to claim, such as www.example.com. They redirect with 308 to the same path on this one.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(with = "Vec<rules::DomainName>", length(max = 16))]
    pub redirect_from: Vec<String>,
    /// The path prefix to serve, matched by whole segments.
    #[serde(default = "root_path")]
    #[schemars(with = "rules::Prefix")]
    pub base_path: String,
    /// A Service in this namespace.
    #[schemars(with = "rules::Label")]
    pub service: String,
    /// The Service's port, by its number or its name.
    pub internal_port: Port,
    /// A path put in front of the one that the backend gets. Empty means /.
    #[serde(default = "root_path")]
    #[schemars(with = "rules::BackendPath")]
    pub internal_path: String,
    /// Take basePath off the path that the backend gets.
    #[serde(default = "yes")]
    pub strip_path_enabled: bool,
    /// Which of HTTP and HTTPS are served.
    #[serde(default)]
    pub protocol_config: ProtocolConfig,
    /// The certificate to serve. Without it, the gateway's issuer provides one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tls: Option<Tls>,
    /// The Gateway that serves it, in place of the chart's own pods. Its listeners must allow this namespace.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub gateway: Option<GatewayRef>,
    /// EnvironmentBackends of this namespace and environment apply on this host.
    #[serde(default = "default_environment")]
    #[schemars(with = "rules::Name")]
    pub environment: String,
    /// Guards and transforms to run on each request.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub plugins: Option<Plugins>,
    /// Fixed changes to headers.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub headers: Option<Headers>,
    /// Cross-origin access for browsers.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cors: Option<Cors>,
    /// A limit on requests.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub rate_limit: Option<RateLimit>,
    /// How long to wait for the response headers, such as 30s; 504 past it. No limit by default.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<rules::Duration>")]
    pub timeout: Option<String>,
    /// How long an idle connection to the backend is kept. Keep it under the backend's own limit. The default is 4s.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<rules::Duration>")]
    pub idle_timeout: Option<String>,
    /// pods spreads requests over the Service's ready pods; service dials its cluster IP, as a service mesh needs.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub balance: Option<Balance>,
    #[serde(flatten)]
    pub filters: CommonFilters,
}
