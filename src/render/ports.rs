//! Where a Gateway's proxy listens for each port of its listeners.

use std::{collections::BTreeMap, net::SocketAddr};

use super::{Frontend, ListenerPort};
use crate::model::GatewayPorts;

/// Listeners past the first of each protocol take the pod's ports from here on, whatever their own numbers. So no
/// listener can lead to a control port, or needs the right to bind a low one.
const FIRST_EXTRA_PORT: u16 = 10_000;

/// Stands in where the agent has all of a Gateway's ports. No rule is for it.
pub const NO_LISTENER: u16 = 0;

/// Those that a proxy serves itself, each with whether it speaks TLS.
pub fn proxy_ports(ports: &GatewayPorts) -> BTreeMap<u16, bool> {
    let own = ports.iter().filter(|(_, port_use)| !port_use.needs_agent());
    own.map(|(port, port_use)| (port.number, port_use.speaks_tls()))
        .collect()
}

/// `ports` says of each whether it speaks TLS. The first of each protocol gets `http` or `https`.
pub fn listener_ports(
    ports: &BTreeMap<u16, bool>,
    http: SocketAddr,
    https: SocketAddr,
) -> Vec<ListenerPort> {
    // Traefik would put routers that name no entry point on all of them.
    if ports.is_empty() {
        return listener_ports(&[(NO_LISTENER, false)].into(), http, https);
    }
    let mut usual = [Some(http), Some(https)];
    let mut extra = FIRST_EXTRA_PORT..;
    let mut address = |secure: bool| {
        usual[usize::from(secure)]
            .take()
            .unwrap_or_else(|| SocketAddr::new(http.ip(), extra.next().unwrap_or_default()))
    };
    ports
        .iter()
        .map(|(&port, &secure)| ListenerPort {
            port,
            secure,
            address: address(secure),
        })
        .collect()
}

impl Frontend {
    /// The listeners that have neither of the two usual addresses.
    pub fn extra_ports(&self) -> impl Iterator<Item = &ListenerPort> {
        self.listeners
            .iter()
            .flatten()
            .filter(|it| ![self.http, self.https].contains(&it.address))
    }
}
