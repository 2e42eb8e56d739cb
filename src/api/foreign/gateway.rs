//! Gateway API's routes and GatewayClass, at v1.6 in either channel.
//!
//! Matches, filters and backend references are each a [`Part`], so a fault costs only its rule.

use std::collections::BTreeMap;

use serde::Deserialize;
use serde_json::Value;

use super::lenient::{
    Ignored, OrDefault, Part, UnknownFields, each_or_default, or_default, readable_items, text,
};
use crate::model::{Kind, Name, ObjectKey};

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct RouteSpec {
    /// As they are written, since the status repeats them.
    #[serde(deserialize_with = "or_default")]
    pub parent_refs: Vec<Value>,
    #[serde(deserialize_with = "or_default")]
    pub hostnames: Vec<Part<String>>,
    pub rules: Option<OrDefault<Vec<OrDefault<Rule>>>>,
    #[serde(deserialize_with = "or_default")]
    pub use_default_gateways: String,
    #[serde(flatten)]
    pub unknown: UnknownFields,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Rule {
    #[serde(deserialize_with = "or_default")]
    pub name: Option<String>,
    #[serde(deserialize_with = "or_default")]
    pub matches: Vec<Part<Match>>,
    #[serde(deserialize_with = "each_or_default")]
    pub filters: Vec<Filter>,
    #[serde(deserialize_with = "or_default")]
    pub backend_refs: Vec<Part<BackendRef>>,
    #[serde(deserialize_with = "or_default")]
    pub timeouts: Timeouts,
    pub retry: Option<OrDefault<Retry>>,
    pub session_persistence: Option<OrDefault<SessionPersistence>>,
    #[serde(flatten)]
    pub unknown: UnknownFields,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default, deny_unknown_fields)]
pub struct Match {
    pub path: ValueMatch,
    pub headers: Vec<ValueMatch>,
    pub query_params: Vec<ValueMatch>,
    #[serde(deserialize_with = "or_default")]
    pub method: Option<Method>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ValueMatch {
    #[serde(rename = "type")]
    pub type_: Option<String>,
    pub name: String,
    pub value: Option<String>,
}

#[derive(Deserialize)]
#[serde(untagged)]
pub enum Method {
    Http(String),
    Grpc(GrpcMethod),
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct GrpcMethod {
    #[serde(rename = "type", deserialize_with = "or_default")]
    pub type_: String,
    #[serde(deserialize_with = "text")]
    pub service: Option<String>,
    #[serde(deserialize_with = "text")]
    pub method: Option<String>,
}

/// Its type says which of the other fields counts.
#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Filter {
    #[serde(rename = "type", deserialize_with = "or_default")]
    pub type_: String,
    pub request_header_modifier: Option<Part<Modifier>>,
    pub response_header_modifier: Option<Part<Modifier>>,
    pub url_rewrite: Option<Part<Location>>,
    pub request_redirect: Option<Part<Location>>,
    #[serde(deserialize_with = "or_default")]
    pub request_mirror: Mirror,
    pub cors: Option<Part<CorsFilter>>,
    pub extension_ref: Option<Part<Reference>>,
    pub external_auth: Option<Part<ExternalAuth>>,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default, deny_unknown_fields)]
pub struct ExternalAuth {
    pub protocol: String,
    pub backend_ref: Reference,
    pub grpc: Option<Ignored>,
    pub http: HttpAuth,
    pub forward_body: ForwardBody,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default, deny_unknown_fields)]
pub struct HttpAuth {
    pub path: String,
    pub allowed_headers: Vec<String>,
    pub allowed_response_headers: Vec<String>,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct ForwardBody {
    pub max_size: u64,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Modifier {
    pub set: Vec<Header>,
    pub add: Vec<Header>,
    pub remove: Vec<String>,
}

#[derive(Deserialize)]
pub struct Header {
    pub name: String,
    pub value: String,
}

/// Where a rewrite or a redirect leads.
#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default, deny_unknown_fields)]
pub struct Location {
    pub scheme: Option<String>,
    pub hostname: Option<String>,
    pub path: Option<OrDefault<PathModifier>>,
    pub port: Option<u16>,
    pub status_code: Option<u16>,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct PathModifier {
    pub replace_full_path: Option<String>,
    pub replace_prefix_match: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Mirror {
    pub backend_ref: Option<Part<Reference>>,
    #[serde(deserialize_with = "or_default")]
    pub percent: Option<u64>,
    #[serde(deserialize_with = "or_default")]
    pub fraction: Fraction,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Fraction {
    #[serde(deserialize_with = "or_default")]
    pub numerator: Option<u64>,
    #[serde(deserialize_with = "or_default")]
    pub denominator: Option<u64>,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default, deny_unknown_fields)]
pub struct CorsFilter {
    pub allow_origins: Vec<String>,
    pub allow_credentials: bool,
    pub allow_methods: Vec<String>,
    pub allow_headers: Vec<String>,
    pub expose_headers: Vec<String>,
    pub max_age: Option<u32>,
}

#[derive(Deserialize)]
pub struct BackendRef {
    #[serde(flatten)]
    pub reference: Part<Reference>,
    #[serde(default, deserialize_with = "or_default")]
    pub weight: Option<u64>,
    #[serde(default, deserialize_with = "each_or_default")]
    pub filters: Vec<Filter>,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Timeouts {
    #[serde(deserialize_with = "or_default")]
    pub request: Option<String>,
    #[serde(deserialize_with = "or_default")]
    pub backend_request: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Retry {
    #[serde(deserialize_with = "or_default")]
    pub attempts: Option<u64>,
    #[serde(deserialize_with = "readable_items")]
    pub codes: Vec<u16>,
    #[serde(deserialize_with = "or_default")]
    pub backoff: Option<String>,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct SessionPersistence {
    #[serde(deserialize_with = "or_default")]
    pub session_name: Option<String>,
    #[serde(rename = "type", deserialize_with = "or_default")]
    pub type_: String,
    #[serde(deserialize_with = "or_default")]
    pub absolute_timeout: Option<String>,
    pub idle_timeout: Option<Ignored>,
    #[serde(deserialize_with = "or_default")]
    pub cookie_config: CookieConfig,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct CookieConfig {
    pub lifetime_type: String,
}

/// Any of the specification's references. What it leaves out depends on where it stands.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Reference {
    pub group: Option<Name>,
    pub kind: Option<Name>,
    pub namespace: Option<Name>,
    #[serde(default)]
    pub name: Name,
    pub section_name: Option<Name>,
    pub port: Option<u16>,
}

impl Reference {
    /// Whether it is of this kind of the core group, which is also its default.
    pub fn is_core(&self, kind: &str) -> bool {
        self.group
            .as_deref()
            .is_none_or(|group| ["", "core"].contains(&group))
            && self.kind.as_deref().is_none_or(|own| own == kind)
    }

    pub fn name_from(&self, home: &Name) -> (Name, Name) {
        (
            self.namespace.as_ref().unwrap_or(home).clone(),
            self.name.clone(),
        )
    }

    /// The Gateway or ListenerSet that it names, if it names one.
    pub fn parent(&self, home: &Name) -> Option<ObjectKey> {
        let kind = self.kind.as_deref().unwrap_or("Gateway").parse().ok();
        let kind = kind.filter(|kind| matches!(kind, Kind::Gateway | Kind::ListenerSet))?;
        let (namespace, name) = self.name_from(home);
        self.group
            .as_deref()
            .is_none_or(|group| group == kind.group())
            .then_some(ObjectKey {
                kind,
                namespace,
                name,
            })
    }
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct GatewayClassSpec {
    /// Those of its metadata.
    #[serde(deserialize_with = "or_default")]
    pub annotations: BTreeMap<String, Value>,
    #[serde(deserialize_with = "or_default")]
    pub controller_name: String,
    pub parameters_ref: Option<Ignored>,
}
