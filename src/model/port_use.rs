//! What a Gateway does with each of its ports.

use std::collections::BTreeMap;

use super::{ClientValidations, Listener, PortId, StreamMode};

/// What the listeners of one port add up to. Of several, the last of these holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum PortUse {
    Http,
    Https,
    /// HTTPS that asks for client certificates.
    MutualHttps,
    /// TLS listeners, with or without HTTPS beside them.
    Tls,
    Tcp,
    Udp,
}

pub type GatewayPorts = BTreeMap<PortId, PortUse>;

impl PortUse {
    pub fn of(listener: &Listener, validations: &ClientValidations) -> Self {
        match listener.stream {
            Some(StreamMode::Tcp) => Self::Tcp,
            Some(StreamMode::Udp) => Self::Udp,
            Some(StreamMode::Passthrough | StreamMode::Terminate) => Self::Tls,
            None if !listener.secure => Self::Http,
            None if validations.of(listener.id.port).is_some() => Self::MutualHttps,
            None => Self::Https,
        }
    }

    /// Whether the agent takes the port itself, even where it has a proxy.
    pub fn needs_agent(self) -> bool {
        !matches!(self, Self::Http | Self::Https)
    }

    pub fn speaks_tls(self) -> bool {
        matches!(self, Self::Https | Self::MutualHttps | Self::Tls)
    }

    pub fn add_to(self, ports: &mut GatewayPorts, port: PortId) {
        let known = ports.entry(port).or_insert(self);
        *known = self.max(*known);
    }
}
