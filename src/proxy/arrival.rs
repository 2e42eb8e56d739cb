//! How a request came, as its connection or the proxy in front tells.

use std::{
    net::{IpAddr, SocketAddr},
    sync::Arc,
};

use http::HeaderValue;

use super::server::Hints;

pub struct Arrival {
    pub entrance: Entrance,
    /// The nearest hop that is no trusted proxy.
    pub client: IpAddr,
    /// On a Gateway, the port of the listener that it came to.
    pub listener_port: Option<HeaderValue>,
    /// The client's certificate as DER, verified for the request's host.
    pub certificate: Option<Arc<[u8]>>,
    /// The same, if the CAs of its Gateway's port have verified it.
    pub listener_certificate: Option<Arc<[u8]>>,
    /// It has passed a gateway too often.
    pub is_looping: bool,
    /// How much of its body its connection may take before anyone reads it.
    pub window_bytes: usize,
    pub downstream: Downstream,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Entrance {
    Ingress,
    Egress,
}

/// The way back to the client.
#[derive(Default)]
pub struct Downstream {
    pub connection: Option<ClientConnection>,
    pub hints: Option<Hints>,
}

/// What tells a client's connections apart.
#[derive(Clone, PartialEq)]
pub enum ClientConnection {
    /// The number of one that the agent has accepted itself.
    Accepted(u64),
    /// Caddy names its peer.
    Peer(HeaderValue),
    /// Traefik does not, but from a client's first challenge on, it gives that client a hop of its own.
    Hop(SocketAddr),
}
