//! Blocks that several kinds share.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::{rules, yes};

/// Which of HTTP and HTTPS are served.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "self.httpEnabled || self.httpsEnabled",
    "message": "set httpEnabled or httpsEnabled to true",
}]))]
pub struct ProtocolConfig {
    /// Answer plain HTTP. When false, plain HTTP gets 404.
    #[serde(default = "yes")]
    pub http_enabled: bool,
    /// Answer HTTPS. When false, HTTPS gets 404.
    #[serde(default = "yes")]
    pub https_enabled: bool,
    /// When both are on, redirect plain HTTP with a 308 to HTTPS.
    #[serde(default = "yes")]
    pub auto_redirect_to_https: bool,
}

impl Default for ProtocolConfig {
    fn default() -> Self {
        Self {
            http_enabled: true,
            https_enabled: true,
            auto_redirect_to_https: true,
        }
    }
}

/// The certificate to serve, and those to ask for.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "has(self.secretName) || has(self.clientCA)",
    "message": "give secretName or clientCA",
}]))]
pub struct Tls {
    /// A Secret in this namespace with the keys tls.crt and tls.key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<rules::Name>")]
    pub secret_name: Option<String>,
    /// Asks clients for a certificate. It holds for every route on the host.
    #[serde(default, rename = "clientCA", skip_serializing_if = "Option::is_none")]
    pub client_ca: Option<ClientCa>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct ClientCa {
    /// A Secret in this namespace whose key ca.crt has the CAs.
    #[schemars(with = "rules::Name")]
    pub secret_name: String,
    /// Also serve clients that show no certificate.
    #[serde(default)]
    pub optional: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Balance {
    Pods,
    Service,
}

/// Fixed changes to headers.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Headers {
    /// Changes to the request that the backend gets.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub request: Option<HeaderChanges>,
    /// Changes to the response that the client gets.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub response: Option<HeaderChanges>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct HeaderChanges {
    /// Headers to set, replacing any of the same name. Values are delivered as typed.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    #[schemars(with = "BTreeMap<String, rules::HeaderValue>", extend("maxProperties" = 32))]
    #[schemars(extend("x-kubernetes-validations" = rules::header_keys()))]
    pub set: BTreeMap<String, String>,
    /// Headers to remove.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(with = "Vec<rules::HeaderName>", length(max = 32))]
    pub remove: Vec<String>,
}

/// Cross-origin access for browsers. The gateway responds to preflights itself.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "!self.allowCredentials || !has(self.allowedOrigins) || !('*' in self.allowedOrigins)",
    "message": "allowCredentials needs named origins, not *",
}, {
    "rule": "!self.allowCredentials || !((has(self.allowedMethods) && '*' in self.allowedMethods) || (has(self.allowedHeaders) && '*' in self.allowedHeaders) || (has(self.exposeHeaders) && '*' in self.exposeHeaders))",
    "message": "allowCredentials needs named methods and headers, not *",
}]))]
pub struct Cors {
    /// Origins that may call: https://app.example.com, https://*.example.com, or * for all.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(with = "Vec<rules::Origin>", length(max = 64))]
    pub allowed_origins: Vec<String>,
    /// Methods that a preflight allows, besides GET, HEAD and POST, which browsers always allow.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(with = "Vec<rules::HeaderNameOrAny>", length(max = 32))]
    pub allowed_methods: Vec<String>,
    /// Request headers that a preflight allows.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(with = "Vec<rules::HeaderNameOrAny>", length(max = 64))]
    pub allowed_headers: Vec<String>,
    /// Response headers that a page may read.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(with = "Vec<rules::HeaderNameOrAny>", length(max = 64))]
    pub expose_headers: Vec<String>,
    /// Let pages send cookies and other credentials.
    #[serde(default)]
    pub allow_credentials: bool,
    /// Seconds for which a browser may keep a preflight's response.
    #[serde(default = "default_max_age")]
    #[schemars(range(min = 0, max = 86400))]
    pub max_age: i64,
}

fn default_max_age() -> i64 {
    600
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Sharing {
    #[default]
    Private,
    Inherit,
    Enforce,
}

/// A limit on requests. Past it the response is 429.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(extend("x-kubernetes-validations" = [{
    "rule": "has(self.header) == (self.scope == 'header')",
    "message": "give header with scope: header, and with no other scope",
}]))]
pub struct RateLimit {
    /// What descendants get: nothing (private), this unless they set their own (inherit), or this as well (enforce).
    #[serde(default)]
    pub sharing: Sharing,
    /// Requests in each window.
    #[schemars(range(min = 1, max = 1_000_000_000))]
    pub rate: i64,
    /// The time over which rate is counted.
    #[serde(default)]
    pub window: Window,
    /// Requests that may come at once. The default is rate.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 1, max = 1_000_000_000))]
    pub burst: Option<i64>,
    /// Who shares one count: everyone (global), or each tenant, route, client address (ip), consumer, or value of a header.
    #[serde(default)]
    pub scope: Scope,
    /// With scope header: the header whose values are counted apart.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<rules::HeaderName>")]
    pub header: Option<String>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Window {
    #[default]
    Second,
    Minute,
    Hour,
    Day,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Scope {
    Global,
    #[default]
    Tenant,
    Route,
    Ip,
    Consumer,
    Header,
}

/// Guards and transforms to run on each request.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Plugins {
    /// What descendants get: nothing (private), these with config they may replace (inherit), or these unchanged (enforce).
    #[serde(default)]
    pub sharing: Sharing,
    /// The plugins. Guards run first, then transforms, each in list order.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(max = 16))]
    pub items: Vec<Binding>,
}

/// One use of a plugin.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Binding {
    /// A built-in's name, a Plugin's name (the nearest up the tenant tree) or a Plugin's UID.
    #[serde(rename = "ref")]
    #[schemars(length(min = 1, max = 253))]
    pub reference: String,
    /// Settings, checked against the plugin's schema.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "rules::free_form")]
    pub config: Option<Map<String, Value>>,
}

/// The credential that the gateway sends to the endpoints.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Auth {
    /// What descendants get: nothing (private), this unless they set their own (inherit), or always this (enforce).
    #[serde(default)]
    pub sharing: Sharing,
    /// An auth plugin: a built-in's name, a Plugin's name or a Plugin's UID.
    #[serde(rename = "ref")]
    #[schemars(length(min = 1, max = 253))]
    pub reference: String,
    /// Settings, checked against the plugin's schema. Name secrets with secretRef; never write them here.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "rules::free_form")]
    pub config: Option<Map<String, Value>>,
    /// What the credential may be used for. Any other request gets 403.
    #[serde(rename = "use", default, skip_serializing_if = "Option::is_none")]
    pub use_: Option<CredentialUse>,
}

/// The limits within which a credential is used.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct CredentialUse {
    /// The paths that it is sent to, as the endpoints get them, matched by whole segments. The default is all.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<Vec<rules::Prefix>>", length(min = 1, max = 64))]
    pub path_prefixes: Option<Vec<String>>,
    /// The methods that it is sent with. The default is all.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<Vec<rules::Method>>", length(min = 1, max = 32))]
    pub methods: Option<Vec<String>>,
    /// The egress callers that may use it, as NAMESPACE/NAME or NAMESPACE/*. The default is all.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(
        length(min = 1, max = 128),
        inner(length(max = 317), pattern(r"^[a-z0-9-]+/([a-z0-9.-]+|\*)$"))
    )]
    pub service_accounts: Option<Vec<String>>,
    /// Let descendants' Routes with hosts use it, and so anyone who can reach those hosts. By default it is for egress.
    #[serde(default)]
    pub hosts: bool,
}

/// A Gateway of Gateway API.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct GatewayRef {
    /// Its name.
    #[schemars(with = "rules::Name")]
    pub name: String,
    /// Its namespace. The default is this object's.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(with = "Option<rules::Label>")]
    pub namespace: Option<String>,
}
