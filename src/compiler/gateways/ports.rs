//! Which listeners of one Gateway can share a port.

use std::collections::{HashMap, HashSet};

use crate::compiler::Reason;
use crate::compiler::certificates::ListenerCertificates;
use crate::compiler::validate::gateway_api::{self, Protocol};
use crate::model::{
    GatewayPorts, Host, Kind, ListenerId, MAX_GATEWAY_PORTS, Name, ObjectKey, PortId, PortUse,
};

/// What the listeners so far have taken of one Gateway.
#[derive(Default)]
pub struct Ports {
    pub is_native: bool,
    pub certificates: ListenerCertificates,
    uses: GatewayPorts,
    taken: HashMap<PortId, Vec<Taken>>,
    /// Those on which the Gateway itself has both HTTPS and TLS.
    shared: HashSet<PortId>,
}

struct Taken {
    protocol: Protocol,
    hostname: Host,
    namespace: Name,
}

/// A listener that asks for a port.
pub struct Request<'a> {
    pub owner: &'a ObjectKey,
    pub id: &'a ListenerId,
    pub protocol: Protocol,
    pub port_use: PortUse,
    /// All of its object's listeners.
    pub siblings: &'a [gateway_api::Listener],
}

impl Ports {
    /// Why a listener is refused. In a conflict between objects the earlier wins; within one object,
    /// neither listener does.
    pub fn objection(&self, request: &Request<'_>) -> Option<(Reason, String)> {
        let port = request.id.port_id();
        let hostname = &request.id.hostname;
        let taken = self.taken.get(&port).map_or(&[][..], Vec::as_slice);
        // The first to have a port decides its protocol.
        let siblings = if taken.is_empty() {
            request.siblings
        } else {
            &[]
        };
        let beside = siblings.iter().filter(|it| it.port_id() == port);
        let beside = beside.filter_map(gateway_api::Listener::known_protocol);
        let mut protocols = beside.chain(taken.iter().map(|it| it.protocol));
        let may_mix = request.owner.kind == Kind::Gateway || self.shared.contains(&port);
        let fits = |other: Protocol| {
            other == request.protocol || (may_mix && other.has_tls() && request.protocol.has_tls())
        };
        if !protocols.all(fits) {
            let why =
                format!("another listener has another protocol on the port {port}; change one");
            return Some((Reason::ProtocolConflict, why));
        }
        if taken
            .iter()
            .any(|it| it.hostname == *hostname || it.is_bypassed_by(request))
        {
            let why = format!("another listener has {hostname} on the port {port}; change one");
            return Some((Reason::HostnameConflict, why));
        }
        if let Some(other) = self.sharing_a_pod_port(request) {
            let why = format!(
                "the agent cannot have both {other} and {port}, as they differ by a multiple of 20,000; change one"
            );
            return Some((Reason::PortUnavailable, why));
        }
        let is_full = self.uses.len() >= MAX_GATEWAY_PORTS.into() && !self.uses.contains_key(&port);
        (is_full || port.number == 0).then(|| {
            let why = format!("a Gateway has at most {MAX_GATEWAY_PORTS} ports; share one");
            (Reason::PortUnavailable, why)
        })
    }

    pub fn take(&mut self, request: &Request<'_>) {
        let port = request.id.port_id();
        request.port_use.add_to(&mut self.uses, port);
        let taken = self.taken.entry(port).or_default();
        if taken.iter().any(|it| it.protocol != request.protocol) {
            self.shared.insert(port);
        }
        taken.push(Taken {
            protocol: request.protocol,
            hostname: request.id.hostname.clone(),
            namespace: request.owner.namespace.clone(),
        });
    }

    fn sharing_a_pod_port(&self, request: &Request<'_>) -> Option<PortId> {
        let port = request.id.port_id();
        let is_agents = |port_use: PortUse| self.is_native || port_use.needs_agent();
        let mut others = self.uses.iter().filter(|(other, port_use)| {
            **other != port && is_agents(**port_use) && is_agents(request.port_use)
        });
        let collides =
            |other: &PortId| (other.transport, other.in_pod()) == (port.transport, port.in_pod());
        others
            .find(|(other, _)| collides(other))
            .map(|(other, _)| *other)
    }
}

impl Taken {
    /// An HTTPS listener needs a certificate to take a name from under another namespace's wildcard.
    /// A TLS listener would need nothing.
    fn is_bypassed_by(&self, request: &Request<'_>) -> bool {
        request.protocol == Protocol::Tls
            && self.protocol == Protocol::Https
            && self.namespace != request.owner.namespace
            && !self.hostname.is_any()
            && self.hostname.covers_at_any_depth(&request.id.hostname)
    }
}
