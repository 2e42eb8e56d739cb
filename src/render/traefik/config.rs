//! The parts of Traefik's dynamic config that routes are made of. An empty map fails a load, so none is written.

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::Value;

use crate::model::{Name, TlsVersion};
use crate::render::{DIAL_TIMEOUT, IDLE_CONNECTIONS_PER_HOST, KeyPair, Millis};

#[derive(Default, Hash, Serialize)]
pub struct Dynamic {
    pub http: Http,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tls: Option<Tls>,
}

#[derive(Default, Hash, Serialize)]
pub struct Tls {
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub certificates: Vec<Certificate>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub options: BTreeMap<String, TlsOptions>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub stores: BTreeMap<&'static str, Store>,
}

#[derive(Hash, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct TlsOptions {
    alpn_protocols: [&'static str; 2],
    min_version: &'static str,
    cipher_suites: [&'static str; 6],
    #[serde(skip_serializing_if = "Option::is_none")]
    client_auth: Option<ClientAuth>,
}

#[derive(Hash, Serialize)]
#[serde(rename_all = "camelCase")]
struct ClientAuth {
    ca_files: [Name; 1],
    client_auth_type: &'static str,
}

/// For TLS 1.2. Traefik's own list also has suites with CBC.
const CIPHER_SUITES: [&str; 6] = [
    "TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256",
    "TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256",
    "TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384",
    "TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384",
    "TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256",
    "TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256",
];

impl TlsOptions {
    pub fn new(min_version: TlsVersion) -> Self {
        Self {
            alpn_protocols: ["h2", "http/1.1"],
            min_version: match min_version {
                TlsVersion::V1_2 => "VersionTLS12",
                TlsVersion::V1_3 => "VersionTLS13",
            },
            cipher_suites: CIPHER_SUITES,
            client_auth: None,
        }
    }

    /// Under the name that holds for all hosts which have no others.
    pub fn for_all(min_version: TlsVersion) -> BTreeMap<String, Self> {
        [("default".into(), Self::new(min_version))].into()
    }

    /// A client with no certificate gets through the handshake, so that the agent can tell it why it is refused.
    pub fn asking_for(authorities: &Name, min_version: TlsVersion) -> Self {
        let client_auth = ClientAuth {
            ca_files: [authorities.clone()],
            client_auth_type: "VerifyClientCertIfGiven",
        };
        Self {
            client_auth: Some(client_auth),
            ..Self::new(min_version)
        }
    }
}

#[derive(Hash, Serialize)]
pub struct RouterTls {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub options: Option<String>,
}

#[derive(Hash, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Store {
    pub default_certificate: Certificate,
}

/// Each is a file's name or, as here, its text.
#[derive(Hash, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Certificate {
    cert_file: Name,
    key_file: Name,
}

impl From<&KeyPair> for Certificate {
    fn from(pair: &KeyPair) -> Self {
        Self {
            cert_file: pair.certificate.clone(),
            key_file: pair.key.clone(),
        }
    }
}

#[derive(Default, Hash, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Http {
    #[serde(serialize_with = "as_map")]
    pub routers: Vec<(Name, Router)>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub middlewares: BTreeMap<Name, Middleware>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub services: BTreeMap<Name, Service>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub servers_transports: BTreeMap<Name, ServersTransport>,
}

fn as_map<S: serde::Serializer>(
    routers: &[(Name, Router)],
    serializer: S,
) -> Result<S::Ok, S::Error> {
    serializer.collect_map(routers.iter().map(|(name, router)| (name, router)))
}

/// One with no service passes requests on to the routers that name it as a parent.
#[derive(Default, Hash, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Router {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub entry_points: Option<[Name; 1]>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub parent_refs: Vec<Name>,
    pub rule: String,
    /// Always given: by default the longer rule would win.
    pub priority: usize,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub middlewares: Vec<Name>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub service: Option<Name>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tls: Option<RouterTls>,
}

#[derive(Hash, Serialize)]
pub struct Empty {}

#[derive(Hash, Serialize)]
#[serde(rename_all = "camelCase", rename_all_fields = "camelCase")]
pub enum Middleware {
    StripPrefix {
        prefixes: Vec<String>,
    },
    AddPrefix {
        prefix: String,
    },
    ReplacePathRegex {
        regex: &'static str,
        replacement: String,
    },
    Headers(Box<Headers>),
    #[serde(rename = "passTLSClientCert")]
    PassTlsClientCert {
        pem: bool,
    },
    ResponseHeaderModifier {
        add: BTreeMap<&'static str, &'static str>,
    },
    /// Only while nothing has been sent, whatever the method.
    Retry {
        attempts: u64,
        timeout: &'static str,
    },
    IpAllowList {
        source_range: [&'static str; 1],
        reject_status_code: u16,
    },
    /// Takes the body of a response with this status from a service.
    Errors {
        status: [String; 1],
        service: Name,
        query: String,
    },
    RedirectScheme {
        scheme: &'static str,
        port: String,
        permanent: bool,
    },
}

#[derive(Default, Hash, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Headers {
    /// An empty value removes the header.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub custom_request_headers: BTreeMap<String, String>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub custom_response_headers: BTreeMap<String, String>,
    #[serde(flatten)]
    pub cors: Option<CorsHeaders>,
}

#[derive(Hash, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct CorsHeaders {
    pub access_control_allow_credentials: bool,
    pub access_control_max_age: u32,
    pub add_vary_header: bool,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub access_control_allow_origin_list: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub access_control_allow_origin_list_regex: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub access_control_allow_methods: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub access_control_allow_headers: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub access_control_expose_headers: Vec<String>,
}

impl Middleware {
    pub fn set_request_headers(headers: impl IntoIterator<Item = (&'static str, String)>) -> Self {
        let custom_request_headers = headers
            .into_iter()
            .map(|(name, value)| (name.into(), value))
            .collect();
        Self::Headers(Box::new(Headers {
            custom_request_headers,
            ..<_>::default()
        }))
    }
}

#[derive(Hash, Serialize)]
pub struct Service {
    #[serde(flatten)]
    pub kind: ServiceKind,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub middlewares: Vec<Name>,
}

#[derive(Hash, Serialize)]
#[serde(rename_all = "camelCase", rename_all_fields = "camelCase")]
pub enum ServiceKind {
    LoadBalancer(LoadBalancer),
    Weighted {
        services: Vec<WeightedService>,
        /// Passes over a service with no healthy server.
        #[serde(skip_serializing_if = "Option::is_none")]
        health_check: Option<Empty>,
    },
    Failover {
        service: Name,
        fallback: Name,
        errors: FailoverErrors,
    },
}

impl From<ServiceKind> for Service {
    fn from(kind: ServiceKind) -> Self {
        Self {
            kind,
            middlewares: Vec::new(),
        }
    }
}

#[derive(Hash, Serialize)]
pub struct WeightedService {
    pub name: Name,
    pub weight: u64,
}

#[derive(Hash, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct FailoverErrors {
    pub status: [&'static str; 1],
    pub max_request_body_bytes: u32,
}

/// Defaults are left out, as Traefik copies each field several times at a reload. They are round robin, the client's
/// Host, and the same flush interval as Caddy is given.
#[derive(Hash, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct LoadBalancer {
    pub servers: Vec<Server>,
    #[serde(skip_serializing_if = "Clone::clone")]
    pub pass_host_header: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub servers_transport: Option<Name>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub health_check: Option<Box<HealthCheck>>,
}

impl LoadBalancer {
    pub fn new(servers: Vec<Server>, pass_host_header: bool) -> Self {
        Self {
            servers,
            pass_host_header,
            servers_transport: None,
            health_check: None,
        }
    }
}

#[derive(Hash, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Server {
    pub url: String,
    #[serde(skip_serializing_if = "is_one")]
    pub weight: u64,
    /// Put the URL's path in front of the request's.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub preserve_path: bool,
}

fn is_one(weight: &u64) -> bool {
    *weight == 1
}

#[derive(Hash, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct HealthCheck {
    pub mode: &'static str,
    pub path: String,
    pub interval: Millis,
    pub timeout: Millis,
    pub follow_redirects: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hostname: Option<String>,
}

#[derive(Hash, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct ServersTransport {
    max_idle_conns_per_host: u32,
    forwarding_timeouts: ForwardingTimeouts,
    #[serde(skip_serializing_if = "Option::is_none")]
    server_name: Option<String>,
}

#[derive(Hash, Serialize)]
#[serde(rename_all = "camelCase")]
struct ForwardingTimeouts {
    dial_timeout: &'static str,
    idle_conn_timeout: Millis,
    #[serde(skip_serializing_if = "Option::is_none")]
    response_header_timeout: Option<Millis>,
}

impl ServersTransport {
    pub fn new(idle_ms: u64, timeout_ms: Option<u64>, server_name: Option<&str>) -> Self {
        Self {
            max_idle_conns_per_host: IDLE_CONNECTIONS_PER_HOST,
            forwarding_timeouts: ForwardingTimeouts {
                dial_timeout: DIAL_TIMEOUT,
                idle_conn_timeout: Millis(idle_ms),
                response_header_timeout: timeout_ms.map(Millis),
            },
            server_name: server_name.map(Into::into),
        }
    }
}

/// An argument in a rule. In double quotes, whatever it holds stays text.
pub fn quoted(text: &str) -> String {
    if text.contains('`') {
        Value::from(text).to_string()
    } else {
        ["`", text, "`"].concat()
    }
}
