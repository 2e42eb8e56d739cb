//! Traefik's kinds.
//!
//! A field that is not listed here may keep callers out, so it is kept in `unknown` where Traefik
//! has such options. Fields of the type [`Ignored`] are known to make no difference.

use serde::Deserialize;

use super::ingress::NumberOrName;
use super::lenient::{Ignored, Part, UnknownFields, each_or_default, or_default, text};

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct IngressRoute {
    #[serde(deserialize_with = "each_or_default")]
    pub routes: Vec<Rule>,
    pub entry_points: Option<Part<Vec<String>>>,
    pub tls: Option<Part<RouterTls>>,
    #[serde(deserialize_with = "or_default")]
    pub ingress_class_name: Option<String>,
    #[serde(flatten)]
    pub unknown: UnknownFields,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Rule {
    #[serde(rename = "match", deserialize_with = "or_default")]
    pub match_: String,
    #[serde(deserialize_with = "or_default")]
    pub priority: i64,
    pub services: Option<Part<Vec<Service>>>,
    pub middlewares: Option<Part<Vec<Reference>>>,
    pub kind: Ignored,
    pub syntax: Ignored,
    pub observability: Ignored,
    #[serde(flatten)]
    pub unknown: UnknownFields,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct RouterTls {
    #[serde(deserialize_with = "text")]
    pub secret_name: Option<String>,
    pub options: Option<Reference>,
}

/// The name is an object's, or `NAMESPACE-NAME@PROVIDER`.
#[derive(Clone, Default, Deserialize)]
#[serde(default)]
pub struct Reference {
    pub name: Option<String>,
    pub namespace: Option<String>,
}

/// A Kubernetes Service or a TraefikService, and how to reach it.
#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Service {
    pub name: Option<String>,
    pub namespace: Option<String>,
    pub kind: Option<String>,
    #[serde(deserialize_with = "or_default")]
    pub port: Option<NumberOrName>,
    pub scheme: Option<String>,
    #[serde(deserialize_with = "or_default")]
    pub weight: Option<u64>,
    #[serde(deserialize_with = "or_default")]
    pub pass_host_header: Option<bool>,
    #[serde(rename = "nativeLB", deserialize_with = "or_default")]
    pub native_lb: bool,
    pub sticky: Option<Sticky>,
    pub middlewares: Option<Vec<Reference>>,
    pub servers_transport: Option<String>,
    /// Of a mirror.
    #[serde(deserialize_with = "or_default")]
    pub percent: u64,
    /// Of a TraefikService's `mirroring`.
    pub mirrors: Option<Vec<Service>>,
    pub strategy: Ignored,
    pub response_forwarding: Ignored,
    pub max_body_size: Ignored,
    pub mirror_body: Ignored,
    #[serde(flatten)]
    pub unknown: UnknownFields,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Sticky {
    #[serde(deserialize_with = "or_default")]
    pub cookie: Cookie,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Cookie {
    pub name: Option<String>,
    /// In seconds.
    #[serde(deserialize_with = "or_default")]
    pub max_age: u64,
    pub path: Option<String>,
    pub domain: Option<String>,
    pub same_site: Option<String>,
    #[serde(deserialize_with = "or_default")]
    pub secure: bool,
    #[serde(deserialize_with = "or_default")]
    pub http_only: bool,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct TraefikService {
    pub weighted: Option<Weighted>,
    pub mirroring: Option<Service>,
    #[serde(flatten)]
    pub unknown: UnknownFields,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Weighted {
    pub services: Option<Vec<Service>>,
    pub sticky: Option<Sticky>,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct ServersTransport {
    pub server_name: Option<String>,
    #[serde(deserialize_with = "or_default")]
    pub insecure_skip_verify: bool,
    #[serde(rename = "rootCAsSecrets")]
    pub root_cas_secrets: Option<Vec<String>>,
    #[serde(rename = "rootCAs")]
    pub root_cas: Option<Vec<RootCa>>,
    pub certificates_secrets: Option<Vec<String>>,
    pub max_idle_conns_per_host: Ignored,
    pub forwarding_timeouts: Ignored,
    #[serde(rename = "disableHTTP2", deserialize_with = "or_default")]
    pub disable_http2: bool,
    #[serde(flatten)]
    pub unknown: UnknownFields,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct RootCa {
    /// Empty if the CA is in a ConfigMap.
    pub secret: String,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct TlsOption {
    #[serde(deserialize_with = "text")]
    pub min_version: Option<String>,
    pub client_auth: Option<ClientAuth>,
    pub max_version: Ignored,
    pub cipher_suites: Ignored,
    pub curve_preferences: Ignored,
    pub sni_strict: Ignored,
    pub alpn_protocols: Ignored,
    pub prefer_server_cipher_suites: Ignored,
    pub disable_session_tickets: Ignored,
    #[serde(flatten)]
    pub unknown: UnknownFields,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct ClientAuth {
    pub secret_names: Option<Vec<String>>,
    pub client_auth_type: Option<String>,
}
