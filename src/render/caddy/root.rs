//! The parts of Caddy's JSON around the routes.

use std::collections::BTreeMap;

use ipnet::IpNet;
use serde::Serialize;

use super::config::Route;
use super::logging::{Logging, ServerLogs};
use crate::model::TlsVersion;
use crate::render::{KeyPair, PROOF_DOMAIN, Sidecar};

#[derive(Hash, Serialize)]
pub struct Root<'a> {
    admin: Admin,
    logging: Logging,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub apps: Option<Apps<'a>>,
}

#[derive(Hash, Serialize)]
struct Admin {
    #[serde(flatten)]
    endpoint: AdminEndpoint,
    config: AdminConfig,
}

#[derive(Hash, Serialize)]
#[serde(rename_all = "snake_case")]
enum AdminEndpoint {
    Listen(String),
    Disabled(bool),
}

#[derive(Hash, Serialize)]
struct AdminConfig {
    persist: bool,
}

impl<'a> Root<'a> {
    pub fn new(sidecar: Option<&Sidecar>, apps: Option<Apps<'a>>) -> Self {
        let listen = |sidecar: &Sidecar| {
            AdminEndpoint::Listen(format!("unix/{}", sidecar.admin_socket().display()))
        };
        let admin = Admin {
            endpoint: sidecar.map_or(AdminEndpoint::Disabled(true), listen),
            config: AdminConfig { persist: false },
        };
        Self {
            admin,
            logging: Logging::new(sidecar),
            apps,
        }
    }
}

#[derive(Hash, Serialize)]
pub struct Apps<'a> {
    pub http: Http,
    pub tls: Tls<'a>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pki: Option<Pki>,
}

#[derive(Hash, Serialize)]
pub struct Http {
    /// The one port of a server with certificates that is served without them.
    pub http_port: u16,
    pub https_port: u16,
    pub servers: BTreeMap<&'static str, Server>,
}

#[derive(Hash, Serialize)]
pub struct Server {
    pub listen: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub listener_wrappers: Vec<ListenerWrapper>,
    /// Once any host asks for client certificates, Caddy would else hold every host to its TLS name.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub strict_sni_host: Option<bool>,
    pub automatic_https: AutomaticHttps,
    pub max_header_bytes: u32,
    pub protocols: [&'static str; 3],
    pub read_header_timeout: &'static str,
    pub read_idle_timeout: &'static str,
    pub write_idle_timeout: &'static str,
    pub idle_timeout: &'static str,
    /// Else Go drops the rest of an HTTP/1 request's body once the response starts.
    pub enable_full_duplex: bool,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub expected_underscore_headers: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub expected_dot_headers: Vec<String>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub tls_connection_policies: Vec<ConnectionPolicy>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trusted_proxies: Option<IpSource>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub logs: Option<ServerLogs>,
    pub routes: Vec<Route>,
    pub named_routes: BTreeMap<String, Route>,
}

#[derive(Hash, Serialize)]
pub struct AutomaticHttps {
    pub disable: bool,
}

#[derive(Hash, Serialize)]
#[serde(tag = "wrapper", rename_all = "snake_case")]
pub enum ListenerWrapper {
    ProxyProtocol {
        allow: Vec<IpNet>,
        timeout: &'static str,
    },
    /// What stands before this comes before the handshake.
    Tls,
}

#[derive(Hash, Serialize)]
pub struct ConnectionPolicy {
    #[serde(rename = "match", skip_serializing_if = "Option::is_none")]
    pub when: Option<HandshakeMatch>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub client_authentication: Option<ClientAuthentication>,
    /// Caddy's own suites have none with CBC.
    pub protocol_min: &'static str,
    pub default_sni: String,
    pub fallback_sni: String,
}

impl ConnectionPolicy {
    pub fn any(min_version: TlsVersion) -> Self {
        Self {
            protocol_min: match min_version {
                TlsVersion::V1_2 => "tls1.2",
                TlsVersion::V1_3 => "tls1.3",
            },
            when: None,
            client_authentication: None,
            default_sni: PROOF_DOMAIN.into(),
            fallback_sni: PROOF_DOMAIN.into(),
        }
    }
}

#[derive(Hash, Serialize)]
pub struct HandshakeMatch {
    pub sni: [String; 1],
}

#[derive(Hash, Serialize)]
pub struct ClientAuthentication {
    pub ca: CaPool,
    pub mode: &'static str,
}

#[derive(Hash, Serialize)]
#[serde(tag = "provider", rename_all = "snake_case")]
pub enum CaPool {
    Inline { trusted_ca_certs: Vec<String> },
}

#[derive(Hash, Serialize)]
#[serde(tag = "source", rename_all = "snake_case")]
pub enum IpSource {
    Static { ranges: Vec<IpNet> },
}

#[derive(Hash, Serialize)]
pub struct Tls<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub automation: Option<Automation>,
    pub certificates: Certificates<'a>,
    pub disable_ocsp_stapling: bool,
}

#[derive(Hash, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Certificates<'a> {
    Automate([&'static str; 1]),
    LoadPem(Vec<&'a KeyPair>),
}

#[derive(Hash, Serialize)]
pub struct Automation {
    pub policies: [AutomationPolicy; 1],
}

#[derive(Hash, Serialize)]
pub struct AutomationPolicy {
    pub issuers: [Issuer; 1],
}

#[derive(Hash, Serialize)]
#[serde(tag = "module", rename_all = "snake_case")]
pub enum Issuer {
    Internal,
}

#[derive(Hash, Serialize)]
pub struct Pki {
    pub certificate_authorities: BTreeMap<&'static str, Authority>,
}

#[derive(Hash, Serialize)]
pub struct Authority {
    pub install_trust: bool,
}
