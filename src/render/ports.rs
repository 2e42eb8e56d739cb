//! Where a Gateway's proxy listens for each port of its listeners.

use std::{collections::BTreeMap, net::SocketAddr};

use super::{Frontend, ListenerPort};

/// Listeners past the first of each protocol take the pod's ports from here on, whatever their own numbers. So no
/// listener can lead to a control port, or needs the right to bind a low one.
const FIRST_EXTRA_PORT: u16 = 10_000;

/// `ports` says of each whether it speaks TLS. The first of each protocol gets `http` or `https`.
pub fn listener_ports(
    ports: &BTreeMap<u16, bool>,
    http: SocketAddr,
    https: SocketAddr,
) -> Vec<ListenerPort> {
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
