//! Where a proxy listens, and what its agent adds to its config.

use std::{net::SocketAddr, path::PathBuf, sync::Arc};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::model::{KeptHeaders, TlsVersion};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ListenerPort {
    /// As clients see it.
    pub port: u16,
    pub secure: bool,
    pub address: SocketAddr,
}

/// A proxy's addresses, and the proxies in front of it.
#[derive(Clone, Debug)]
pub struct Frontend {
    pub http: SocketAddr,
    pub https: SocketAddr,
    pub public_https_port: u16,
    pub trusted_proxies: Vec<IpNet>,
    /// They may start a connection with a PROXY header.
    pub proxy_protocol: bool,
    pub tls_min_version: TlsVersion,
    /// For a Gateway's proxy, which serves on no other port.
    pub listeners: Option<Vec<ListenerPort>>,
}

/// What an agent adds to its proxy's config. It has no `Debug`, so that it cannot reach a log.
#[derive(Clone)]
pub struct Sidecar {
    pub secret: String,
    pub egress: SocketAddr,
    pub check: SocketAddr,
    /// Traefik's API.
    pub control: SocketAddr,
    /// Shared with the proxy.
    pub run_dir: PathBuf,
    pub default_certificate: KeyPair,
    pub kept_headers: KeptHeaders,
    /// Traefik keeps all headers with `_` or `.`, or none. If it keeps them, the agent must sort them out.
    pub relays_all: bool,
    pub telemetry: Telemetry,
}

/// What the agent reports of requests, which decides what the proxy must tell it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Telemetry {
    /// The agent reloads Caddy when no request comes, so it must hear of all.
    pub waits_for_quiet: bool,
    pub metrics: bool,
    pub access_log: bool,
    /// The share of new traces that are recorded, if any are exported.
    pub trace_ratio: Option<f64>,
}

impl Telemetry {
    pub fn needs_requests(self) -> bool {
        self.waits_for_quiet || self.metrics || self.access_log || self.trace_ratio.is_some()
    }
}

impl Sidecar {
    /// Where the proxy notes each request for the agent. A file, unlike a pipe or a socket, never makes it wait.
    pub fn request_log(&self) -> PathBuf {
        self.run_dir.join("log/requests")
    }

    /// Has a file for each virtual host whose requests Caddy is to hand to the agent.
    pub fn takeover_dir(&self) -> PathBuf {
        self.run_dir.join("taken-over")
    }

    pub(super) fn traces_url(&self) -> String {
        format!("http://{}/v1/traces", self.check)
    }

    pub fn admin_socket(&self) -> PathBuf {
        self.run_dir.join("caddy.sock")
    }

    /// Where Caddy reads each backend's resolved endpoints.
    pub fn resolved_endpoints_dir(&self) -> PathBuf {
        self.run_dir.join("members")
    }
}

/// A PEM certificate chain and its key.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct KeyPair {
    pub certificate: Arc<str>,
    pub key: Arc<str>,
}
