//! A table in, a proxy's config out, through typed structs.

mod abilities;
mod caddy;
mod layout;
mod parameters;
mod paths;
mod ports;
mod siblings;
mod traefik;
mod tree;
pub mod wire;

use abilities::Abilities;
pub use abilities::{changes_hands, dials_any};
pub use caddy::balancer::{resolved_endpoints_file, resolved_endpoints_path};
pub use ports::{ListenerPort, listener_ports};

use std::{
    borrow::Cow,
    collections::{BTreeMap, BTreeSet, HashSet},
    hash::{DefaultHasher, Hash, Hasher},
    net::SocketAddr,
    path::PathBuf,
    sync::Arc,
};

use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use crate::model::{
    Action, Assignments, Cors, Engine, Forward, GATEWAY_DOMAIN, ObjectKey, Refusal,
    ResolvedEndpoint, Table,
};
use crate::model::{Host, KeptHeaders, Rule, SecretName, VirtualHost};

/// A config answers 418 on the host `PROOF.pointsman.invalid`, which shows that it is live. The name is also that of
/// the default certificate.
pub const PROOF_DOMAIN: &str = GATEWAY_DOMAIN;
pub const PROOF_STATUS: u16 = 418;

const DIAL_TIMEOUT: &str = "10s";
/// For a request body, and for a client that has stopped reading. Long, because a gRPC stream is a body.
const READ_TIMEOUT: &str = "1h";
/// Of a request's line and headers. By default Caddy takes 16 KiB, which large cookies pass, and Traefik 1 MiB.
const MAX_HEADER_BYTES: u32 = 64 * 1024;
/// Longer than the 600 s for which some load balancers keep a connection, so that it is they who close it.
const CLIENT_IDLE_TIMEOUT: &str = "620s";
/// The longest that part of a response of known length waits in a proxy's buffer.
const FLUSH_INTERVAL: &str = "100ms";
const IDLE_CONNECTIONS_PER_HOST: u32 = 200;

/// A duration in milliseconds, written as Go reads one.
#[derive(Clone, Copy, Hash)]
struct Millis(u64);

impl Serialize for Millis {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(&format_args!("{}ms", self.0))
    }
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
    pub metrics: bool,
    pub access_log: bool,
    /// The share of new traces that are recorded, if any are exported.
    pub trace_ratio: Option<f64>,
}

impl Telemetry {
    pub fn needs_requests(self) -> bool {
        self.metrics || self.access_log || self.trace_ratio.is_some()
    }
}

impl Sidecar {
    /// Where the proxy notes each request for the agent. A file, unlike a pipe or a socket, never makes it wait.
    pub fn request_log(&self) -> PathBuf {
        self.run_dir.join("log/requests")
    }

    fn traces_url(&self) -> String {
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

/// All that goes into the config that an agent loads.
pub struct Live<'a> {
    pub table: &'a Table,
    pub frontend: &'a Frontend,
    pub pod: &'a Sidecar,
    pub certificates: Vec<&'a KeyPair>,
    /// One of them in place of the pod's own, with a name that it has.
    pub default_certificate: Option<(&'a KeyPair, &'a str)>,
    /// The PEM of the CAs that hosts ask their clients for.
    pub authorities: &'a BTreeMap<SecretName, Arc<str>>,
    pub assignments: &'a Assignments,
}

pub struct Config {
    pub json: Vec<u8>,
    /// The same for configs that behave the same, so an agent can tell that no reload is needed.
    pub proof: String,
}

/// The files of a proxy that runs with no agent, by their keys in its ConfigMap.
pub fn agentless(
    engine: Engine,
    table: &Table,
    frontend: &Frontend,
) -> BTreeMap<&'static str, String> {
    match engine {
        Engine::Caddy => [("caddy.json", caddy::agentless(table, frontend))].into(),
        Engine::Traefik => [
            ("dynamic.yaml", traefik::agentless(table, frontend)),
            ("static.yaml", traefik::startup::agentless(frontend)),
        ]
        .into(),
    }
}

/// No engine's [`agentless`] files are smaller, and this takes a small part of their time.
pub fn least_agentless_bytes(table: &Table) -> usize {
    const ROUTE_BYTES: usize = 110;
    const BACKEND_BYTES: usize = 100;
    let mut routes = 0;
    let mut backends = HashSet::new();
    for virtual_host in table
        .virtual_hosts()
        .values()
        .filter(|virtual_host| virtual_host.client_ca.is_none())
    {
        let actions = virtual_host
            .rules
            .iter()
            .map(|rule| feasible(&rule.action, None));
        // A host's rules may share a route, unless their backends differ.
        let own: HashSet<_> = actions
            .filter_map(|action| Some(action.forward()?.backend.clone()))
            .collect();
        routes += own.len();
        // Backends that differ only in their namespace are written once.
        backends.extend(own.iter().map(|backend| {
            backend
                .endpoints
                .first()
                .map(|it| (it.host.clone(), it.port))
        }));
    }
    routes * ROUTE_BYTES + backends.len() * BACKEND_BYTES
}

/// The files that an agent's proxy starts from, by their names in the run folder.
pub fn startup(
    engine: Engine,
    frontend: &Frontend,
    pod: &Sidecar,
) -> BTreeMap<&'static str, String> {
    match engine {
        Engine::Caddy => [
            ("caddy.json", caddy::startup(pod)),
            ("caddy.env", caddy::environment(pod)),
        ]
        .into(),
        Engine::Traefik => traefik::startup::for_agent(frontend, pod),
    }
}

pub fn live(engine: Engine, live: &Live<'_>) -> Config {
    match engine {
        Engine::Caddy => caddy::live(live),
        Engine::Traefik => traefik::live(live),
    }
}

impl<'a> Live<'a> {
    /// The hosts that ask for a client certificate, with their CAs. One whose CAs have not come asks for none.
    fn client_cas(&self) -> Vec<(&'a Host, &'a Arc<str>)> {
        let found = self
            .table
            .virtual_hosts()
            .iter()
            .filter_map(|(host, virtual_host)| {
                let authority = virtual_host
                    .client_ca
                    .as_ref()
                    .filter(|authority| authority.fault.is_none())?;
                Some((
                    host,
                    self.authorities
                        .get(&(authority.namespace.clone(), authority.secret.clone()))?,
                ))
            });
        found.collect()
    }

    /// A proof of a config whose ingress part is `ingress`.
    fn prove(&self, ingress: &impl Hash) -> String {
        let Sidecar {
            secret,
            egress,
            check,
            ..
        } = self.pod;
        let mut hasher = DefaultHasher::new();
        (ingress, secret, egress, check, env!("CARGO_PKG_VERSION")).hash(&mut hasher);
        format!("{:016x}", hasher.finish())
    }
}

/// What a proxy can do for `action`. With no agent, what needs one fails closed.
fn feasible<'a>(action: &'a Action, pod: Option<&Sidecar>) -> Cow<'a, Action> {
    let lacks_a_port = |forward: &Forward| {
        forward
            .backend
            .endpoints
            .iter()
            .any(|it| it.port_name.is_some())
    };
    match action.forward() {
        _ if pod.is_none() && Abilities::agentless().needs_agent(action) => {
            Cow::Owned(Action::Refuse(Refusal::AgentRequired))
        }
        Some(forward) if lacks_a_port(forward) => {
            Cow::Owned(Action::Refuse(Refusal::ServiceNotFound))
        }
        _ => Cow::Borrowed(action),
    }
}

/// Whether the proxy must log which object the rule is of.
fn is_tagged(rule: &Rule, pod: Option<&Sidecar>) -> bool {
    pod.is_some_and(|pod| pod.telemetry.needs_requests()) && rule.reads_headers_or_query()
}

/// The routes with hosts for which a proxy with no agent answers 503.
pub fn needing_an_agent(table: &Table) -> BTreeSet<&ObjectKey> {
    let rules = table.virtual_hosts().values().flat_map(|virtual_host| {
        virtual_host
            .rules
            .iter()
            .map(move |rule| (virtual_host, rule))
    });
    rules
        .filter(|(virtual_host, rule)| {
            virtual_host.client_ca.is_some() || Abilities::agentless().needs_agent(&rule.action)
        })
        .map(|(_, rule)| &rule.owner)
        .collect()
}

/// The rules with a path pattern. The proxies read escapes and `//` differently, so the agent takes such paths there.
/// It does so for all rules where a shorter prefix can win, as the proxies then cannot tell which paths are ambiguous.
fn with_patterns(virtual_host: &VirtualHost) -> impl Iterator<Item = &Rule> {
    let takes_all = !virtual_host.is_longest_first();
    virtual_host
        .rules
        .iter()
        .filter(move |rule| takes_all || rule.route.matcher.conditions.path_regex.is_some())
}

/// A regular expression for the names under a wildcard, at any depth.
fn any_depth_pattern(wildcard: &Host) -> String {
    format!(
        r"(?i)^.*{}\.?$",
        quote_regex(wildcard.as_str().trim_start_matches('*'))
    )
}

/// How often a round robin must be asked to be all but sure that it offers another resolved endpoint than a dead one, whose turn
/// may come many times in a row. `None` if there is no other.
fn dial_attempts(resolved_endpoints: &[ResolvedEndpoint]) -> Option<u64> {
    let total: u64 = resolved_endpoints
        .iter()
        .map(|resolved_endpoint| resolved_endpoint.weight)
        .sum();
    let weight_of = |alike: &[ResolvedEndpoint]| {
        alike
            .iter()
            .map(|resolved_endpoint| resolved_endpoint.weight)
            .sum::<u64>()
    };
    let heaviest_endpoint = resolved_endpoints
        .chunk_by(|a, b| a.endpoint == b.endpoint)
        .map(weight_of)
        .filter(|&it| it < total)
        .max();
    let heaviest = heaviest_endpoint.or(resolved_endpoints
        .iter()
        .map(|resolved_endpoint| resolved_endpoint.weight)
        .max())?;
    // A power of two, so that many backends share one setting.
    Some(
        (8 * total)
            .checked_div(total - heaviest)?
            .next_power_of_two()
            .min(128),
    )
}

/// Makes `text` match itself in a Go regular expression.
fn quote_regex(text: &str) -> String {
    let mut quoted = String::with_capacity(text.len());
    for c in text.chars() {
        if r"\.+*?()|[]{}^$".contains(c) {
            quoted.push('\\');
        }
        quoted.push(c);
    }
    quoted
}

/// A regular expression for the allowed origins, unless there are none or all are allowed.
fn origin_pattern(cors: &Cors) -> Option<String> {
    let named = cors.origins.iter().filter(|origin| *origin != "*");
    let patterns: Vec<_> = named
        .map(|origin| quote_regex(origin).replace(r"\*", "[a-z0-9-]+"))
        .collect();
    (!patterns.is_empty()).then(|| format!("^({})$", patterns.join("|")))
}

#[cfg(test)]
pub mod tests;
