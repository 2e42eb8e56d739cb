//! The ports of a Gateway.

use std::fmt;

use serde::{Deserialize, Serialize};

/// As many as the chart's NetworkPolicy opens for a proxy.
pub const MAX_GATEWAY_PORTS: u16 = 64;

#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
#[serde(rename_all = "camelCase")]
pub enum Transport {
    #[default]
    Tcp,
    Udp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PortId {
    pub number: u16,
    pub transport: Transport,
}

impl From<u16> for PortId {
    fn from(number: u16) -> Self {
        Self {
            number,
            transport: Transport::Tcp,
        }
    }
}

impl PortId {
    /// Where an agent listens for it. That depends on no other listener, so that listeners can come
    /// and go while the pod runs. It is clear of the pod's own ports and of a proxy's, and below
    /// those that the kernel gives to outgoing connections.
    pub fn in_pod(self) -> u16 {
        match self.number % 20_000 {
            low @ ..MAX_GATEWAY_PORTS => 30_000 + low,
            other => 10_000 + other,
        }
    }
}

impl fmt::Display for PortId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.transport {
            Transport::Tcp => write!(f, "{}", self.number),
            Transport::Udp => write!(f, "{}/UDP", self.number),
        }
    }
}
