//! Which route gets a TCP connection, a TLS connection or a UDP flow. `explain` prints it.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
    time::Duration,
};

use super::owned_domain::OwnedDomain;
use super::{
    Action, DomainIndex, Forward, Host, Kind, ListenerId, Name, ObjectKey, Ownership, PortId,
    Route, StreamMode, TenantTree, Transport,
};

const TCP_IDLE_TIMEOUT: Duration = Duration::from_secs(3600);
const UDP_IDLE_TIMEOUT: Duration = Duration::from_secs(30);

/// A TCPRoute, TLSRoute or UDPRoute on one listener.
#[derive(Clone, Debug, PartialEq)]
pub struct StreamRule {
    pub owner: ObjectKey,
    pub route: Arc<Route>,
    pub action: Action,
    pub mode: StreamMode,
}

pub enum StreamDecision<'a> {
    Route(&'a StreamRule),
    /// An HTTP or HTTPS listener takes it.
    Http,
    NoRoute,
}

/// A port, and for TLS the name that a client asks for. That may be a wildcard.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct StreamPlace {
    pub port: PortId,
    pub name: Host,
}

/// The ports of one Gateway, or of the chart's own pods.
#[derive(Debug, Default)]
pub struct Streams {
    pub(super) ports: HashMap<PortId, Port>,
    pub(super) domains: DomainIndex<OwnedDomain>,
}

#[derive(Debug, Default)]
pub(super) struct Port {
    /// By their hostnames. `None` is one for HTTP or HTTPS.
    pub listeners: HashMap<Host, Option<StreamListener>>,
    pub has_streams: bool,
    /// Where TLS shares the port with HTTPS, the routes that name each host there.
    pub https_claims: HashMap<Host, Vec<Claim>>,
}

#[derive(Debug)]
pub(super) struct StreamListener {
    pub mode: StreamMode,
    /// The oldest that names each host.
    pub rules: HashMap<Host, StreamRule>,
}

#[derive(Debug)]
pub(super) struct Claim {
    pub namespace: Name,
    pub created: i64,
    pub is_guarded: bool,
}

impl StreamRule {
    pub(super) fn seniority(&self) -> (i64, &ObjectKey) {
        let placement = self.route.placement.as_deref();
        (placement.map_or(0, |it| it.created), &self.owner)
    }

    /// How long the connection or flow to `forward` may carry nothing.
    pub fn idle_timeout(&self, forward: &Forward) -> Duration {
        match (forward.backend.connection.idle_timeout_ms, self.mode) {
            (Some(milliseconds), _) => Duration::from_millis(milliseconds),
            (None, StreamMode::Udp) => UDP_IDLE_TIMEOUT,
            (None, _) => TCP_IDLE_TIMEOUT,
        }
    }
}

impl Claim {
    /// Whether the host stays with HTTPS. `is_named` says that the rule is not there by a wildcard.
    fn outranks(&self, rule: &StreamRule, is_named: bool) -> bool {
        if !is_named {
            true
        } else if self.namespace == rule.owner.namespace {
            self.is_guarded
        } else {
            self.created <= rule.seniority().0
        }
    }
}

impl Streams {
    /// It stands for the HTTPS port of the chart's own pods, whichever their Service has.
    pub const HTTPS_PORT: u16 = 443;

    /// Whether a listener for TCP, TLS or UDP has the port.
    pub fn has(&self, port: PortId) -> bool {
        self.ports.get(&port).is_some_and(|it| it.has_streams)
    }

    /// `name` is the one in the TLS handshake, in lower case, or else empty.
    pub fn decide(&self, tree: &impl TenantTree, port: PortId, name: &str) -> StreamDecision<'_> {
        let Some(port) = self.ports.get(&port) else {
            return StreamDecision::NoRoute;
        };
        let names = names_for(name);
        let listener = names
            .iter()
            .find_map(|it| port.listeners.get_key_value(&**it));
        let (hostname, listener) = match listener {
            Some((hostname, Some(listener))) => (hostname, listener),
            Some((_, None)) => return StreamDecision::Http,
            None => return StreamDecision::NoRoute,
        };
        let host = Host::parse(name).ok();
        let is_allowed = |rule: &&StreamRule| {
            let ownership = |host| self.domains.ownership(&rule.owner.namespace, host, tree);
            !matches!(host.as_ref().map(ownership), Some(Ownership::Withheld))
        };
        let mut rules = names.iter().filter_map(|it| listener.rules.get(&**it));
        let rule = rules.find(is_allowed);
        let outranks = |claim: &Claim| {
            rule.is_none_or(|rule| {
                let mut named = rule.route.hosts.iter().chain([hostname]);
                claim.outranks(rule, named.any(|it| it.as_str() == name))
            })
        };
        if port
            .https_claims
            .get(name)
            .into_iter()
            .flatten()
            .any(outranks)
        {
            return StreamDecision::Http;
        }
        rule.map_or(StreamDecision::NoRoute, StreamDecision::Route)
    }

    /// Whether a request for `host` needs another connection than one that was made for `name`.
    pub fn is_misdirected(
        &self,
        tree: &impl TenantTree,
        port: PortId,
        name: &str,
        host: &str,
    ) -> bool {
        if name == host {
            return false;
        }
        let https_listener = |name: &str| {
            let listeners = &self.ports.get(&port)?.listeners;
            let mut names = names_for(name).into_iter();
            names.find(|it| matches!(listeners.get(&**it), Some(None)))
        };
        let wanted = https_listener(host);
        (wanted.is_some() && wanted != https_listener(name))
            || matches!(self.decide(tree, port, host), StreamDecision::Route(_))
    }

    pub fn rules(&self) -> impl Iterator<Item = &StreamRule> {
        let listeners = self.ports.values().flat_map(|it| it.listeners.values());
        listeners.flatten().flat_map(|it| it.rules.values())
    }

    /// Every place that a route names.
    pub fn places(&self) -> BTreeSet<StreamPlace> {
        let mut places = BTreeSet::new();
        for (&port, Port { listeners, .. }) in &self.ports {
            for (hostname, listener) in listeners {
                let hosts = listener.iter().flat_map(|it| it.rules.keys());
                let names = hosts.filter_map(|host| hostname.intersection(host).cloned());
                places.extend(names.map(|name| StreamPlace { port, name }));
            }
        }
        places
    }
}

impl StreamPlace {
    /// Those that a route asks for.
    pub fn of(route: &Route) -> impl Iterator<Item = Self> {
        listeners_of(route).iter().flat_map(|id| {
            let hosts = route.hosts.iter();
            let names = hosts.filter_map(|host| id.hostname.intersection(host));
            names.map(|name| Self {
                port: id.port_id(),
                name: name.clone(),
            })
        })
    }

    /// Such as `tcp://*:5432`.
    pub fn url(&self, kind: Kind) -> String {
        let scheme = match (kind, self.port.transport) {
            (Kind::TLSRoute, _) => "tls",
            (_, Transport::Tcp) => "tcp",
            (_, Transport::Udp) => "udp",
        };
        format!("{scheme}://{}:{}", self.name, self.port.number)
    }
}

pub(super) fn listeners_of(route: &Route) -> &[ListenerId] {
    route.placement.as_ref().map_or(&[], |it| &it.listeners)
}

/// The name and the wildcards over it, the most specific first.
fn names_for(name: &str) -> Vec<String> {
    let own = std::iter::once(name.to_owned());
    own.chain(Host::wildcards_over(name)).collect()
}
