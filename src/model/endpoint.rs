//! Where requests are sent.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{BackendTls, BasePath, Host, Name, PortId, Transport, is_default};

/// An absolute http or https URL with no credentials, query or fragment.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UpstreamUrl {
    pub tls: bool,
    /// A lower-case ASCII name, or an address in its usual spelling (IPv6 in brackets).
    pub host: Name,
    pub port: u16,
    pub base: BasePath,
}

impl UpstreamUrl {
    pub fn parse(text: &str) -> Result<Self, String> {
        let written = text.trim();
        // The value is not repeated here: it may hold a password or a token.
        let authority = written
            .split_once("://")
            .map_or(written, |(_, rest)| rest)
            .split('/')
            .next();
        if authority.is_some_and(|authority| authority.contains('@')) {
            return Err(
                "the URL has credentials; remove them, and send them with an Upstream's auth"
                    .into(),
            );
        }
        if written.contains(['?', '#']) {
            return Err("the URL has a query or fragment; remove it".into());
        }
        let refuse = |why: &str| format!("{text:?} {why}");
        let (tls, rest) = match written.split_once("://") {
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("https") => (true, rest),
            Some((scheme, rest)) if scheme.eq_ignore_ascii_case("http") => (false, rest),
            _ => {
                return Err(refuse(
                    "is not an absolute URL for HTTP; start it with https:// or http://",
                ));
            }
        };
        if written.contains(|c: char| c.is_whitespace() || c.is_control() || c == '\\') {
            return Err(refuse(
                "has a space, backslash or control character; remove it or percent-encode it",
            ));
        }
        let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        let url = url::Url::parse(&format!(
            "{}://{authority}",
            if tls { "https" } else { "http" }
        ))
        .map_err(|error| {
            refuse(&format!(
                "is not a URL ({error}); write one such as https://api.example.com"
            ))
        })?;
        let host = url.host_str().unwrap_or_default();
        let is_name = |host: &str| {
            host.strip_suffix('.')
                .unwrap_or(host)
                .split('.')
                .all(|label| {
                    !label.is_empty()
                        && label
                            .bytes()
                            .all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
                })
        };
        if !host.starts_with('[') && (!is_name(host) || host.len() > 254) {
            return Err(refuse(
                "has no valid host; write one such as https://api.example.com",
            ));
        }
        let port = url.port_or_known_default().filter(|&port| port != 0);
        let port = port.ok_or_else(|| refuse("has port 0; use one from 1 to 65535"))?;
        Ok(Self {
            tls,
            host: host.into(),
            port,
            base: BasePath::parse(path)?,
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Endpoint {
    #[serde(default, skip_serializing_if = "is_default")]
    pub tls: bool,
    pub host: Name,
    pub port: u16,
    /// Only offline, for a named port of a Service that is not in the input. `port` is then 0.
    #[serde(default, skip_serializing_if = "is_default")]
    pub port_name: Option<Name>,
    /// At least 1.
    pub weight: u32,
    /// Send the client's Host, not the endpoint's.
    #[serde(default, skip_serializing_if = "is_default")]
    pub keep_host: bool,
    /// Its Service's `appProtocol` asks for HTTP/2 without TLS.
    #[serde(default, skip_serializing_if = "is_default")]
    pub h2c: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub transport: Transport,
    /// The namespace whose destination rules hold for its addresses. See [`Backend::declared_in`].
    #[serde(skip)]
    pub namespace: Option<Name>,
}

impl Endpoint {
    /// Whether its host is the full name of a Service, which the compiler has found to be permitted.
    pub fn names_service(&self) -> bool {
        matches!(
            self.host.splitn(3, '.').nth(2),
            Some("svc" | "svc.cluster.local" | "svc.cluster.local.")
        )
    }

    pub fn port_id(&self) -> PortId {
        PortId {
            number: self.port,
            transport: self.transport,
        }
    }

    pub fn address(&self) -> String {
        match &self.port_name {
            Some(name) => format!("{}:{name}", self.host),
            None => format!("{}:{}", self.host, self.port),
        }
    }

    /// Whether `address` is [`Self::address`].
    pub fn is_written_as(&self, address: &str) -> bool {
        address.starts_with(&*self.host) && address == self.address()
    }

    /// The host, with the port unless it is the scheme's own.
    pub fn authority(&self) -> String {
        if self.port == if self.tls { 443 } else { 80 } {
            self.host.to_string()
        } else {
            self.address()
        }
    }

    pub fn origin(&self) -> String {
        format!(
            "{}://{}",
            if self.tls { "https" } else { "http" },
            self.authority()
        )
    }

    /// The name that its certificate must have.
    pub fn server_name(&self) -> &str {
        self.host.trim_matches(['[', ']']).trim_end_matches('.')
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct HealthCheck {
    /// Without one, gRPC's health service is asked.
    #[serde(default, skip_serializing_if = "is_default")]
    pub path: Option<String>,
    pub interval_ms: u64,
    /// The Host to send, in place of the endpoint's.
    #[serde(default, skip_serializing_if = "is_default")]
    pub host: Option<Host>,
    /// How many probes in a row change an endpoint's state, if more than one.
    #[serde(default, skip_serializing_if = "is_default")]
    pub healthy_after: Option<u8>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub unhealthy_after: Option<u8>,
    /// The namespace whose budget its probes are counted against. See [`Backend::declared_in`].
    #[serde(skip)]
    pub namespace: Option<Name>,
}

impl HealthCheck {
    pub(super) fn declared_in(&self, namespace: &Name) -> Self {
        Self {
            namespace: Some(namespace.clone()),
            ..self.clone()
        }
    }

    /// A probe may take as long as the interval, within reason.
    pub fn timeout_ms(&self) -> u64 {
        self.interval_ms.clamp(1000, 5000)
    }
}

/// How a Service is reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Balance {
    /// Spread requests over its ready pods
    Pods,
    /// Dial its cluster IP, as a service mesh needs
    Service,
}

/// Under the 5 s after which Node.js and uvicorn close an idle connection, so that no request meets that close.
pub const DEFAULT_IDLE_TIMEOUT_MS: u64 = 4000;

/// Endpoints and how to talk to them.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Backend {
    #[serde(skip_serializing_if = "is_default")]
    pub endpoints: Vec<Endpoint>,
    /// The path that the endpoints' URLs share.
    #[serde(skip_serializing_if = "is_default")]
    pub base: BasePath,
    #[serde(skip_serializing_if = "is_default")]
    pub grpc: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub health_check: Option<HealthCheck>,
    /// The Host to send to every endpoint.
    #[serde(skip_serializing_if = "is_default")]
    pub host: Option<Host>,
    #[serde(skip_serializing_if = "is_default")]
    pub tls: Option<Arc<BackendTls>>,
    #[serde(flatten)]
    pub connection: Connection,
}

/// Settings of the connections to a backend. A Route's win over its Upstream's, and a descendant's over an ancestor's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Connection {
    /// How long to wait for the response headers.
    #[serde(skip_serializing_if = "is_default")]
    pub timeout_ms: Option<u64>,
    #[serde(skip_serializing_if = "is_default")]
    pub idle_timeout_ms: Option<u64>,
    #[serde(skip_serializing_if = "is_default")]
    pub balance: Option<Balance>,
}

impl Connection {
    pub fn or(self, other: Self) -> Self {
        Self {
            timeout_ms: self.timeout_ms.or(other.timeout_ms),
            idle_timeout_ms: self.idle_timeout_ms.or(other.idle_timeout_ms),
            balance: self.balance.or(other.balance),
        }
    }

    pub fn idle_ms(self) -> u64 {
        self.idle_timeout_ms.unwrap_or(DEFAULT_IDLE_TIMEOUT_MS)
    }
}

impl Backend {
    /// The backend as an object of `namespace` names it. The same address may be allowed to one namespace and denied to
    /// the next. This is not stored, as an entry's key already says it.
    pub fn declared_in(self: &Arc<Self>, namespace: &Name) -> Arc<Self> {
        let mut backend = self.clone();
        if let Some(check) = &self.health_check {
            Arc::make_mut(&mut backend).health_check = Some(check.declared_in(namespace));
        }
        if !self.endpoints.iter().all(Endpoint::names_service) {
            for endpoint in &mut Arc::make_mut(&mut backend).endpoints {
                endpoint.namespace = Some(namespace.clone());
            }
        }
        backend
    }

    pub fn speaks_http2(&self, endpoint: &Endpoint) -> bool {
        self.grpc || endpoint.h2c
    }

    /// The Host that `endpoint` gets from a client that sent `asked`.
    pub fn host_for(&self, endpoint: &Endpoint, asked: &str) -> String {
        match &self.host {
            Some(host) => host.to_string(),
            None if endpoint.keep_host => asked.into(),
            None => endpoint.authority(),
        }
    }

    pub fn client_secret(&self) -> Option<&Name> {
        self.tls.as_ref()?.client_secret.as_ref()
    }

    pub(super) fn forget_client_secret(&mut self) {
        self.tls
            .iter_mut()
            .for_each(|tls| Arc::make_mut(tls).client_secret = None);
    }

    pub fn has_own_host_or_tls(&self) -> bool {
        self.host.is_some() || self.tls.is_some()
    }
}
