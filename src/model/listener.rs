//! Gateways' listeners, and the routes that are attached to them. These types are a stored format.

use serde::{Deserialize, Serialize};

use super::{Host, ObjectKey, SecretName, is_default};

/// A Gateway's proxies put the listener's port in this header, in place of any that a client sent.
pub const PORT_HEADER: &str = "X-Forwarded-Port";

/// Where a pod of the engine `native` listens for a Gateway's port. It depends on no other listener, so
/// that listeners can come and go while the pod runs. It is above the pod's own ports, and below
/// those that the kernel gives to outgoing connections.
pub fn native_pod_port(port: u16) -> u16 {
    10_000 + port % 20_000
}

/// Tells the listeners of one Gateway apart.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ListenerId {
    pub port: u16,
    pub hostname: Host,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listener {
    pub id: ListenerId,
    pub secure: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub certificates: Vec<SecretName>,
}

/// What a Gateway or a ListenerSet adds to a Gateway.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listeners {
    pub gateway: ObjectKey,
    pub listeners: Vec<Listener>,
}

/// Where a route is served, if not by the chart's own pods.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Placement {
    pub gateway: ObjectKey,
    pub listeners: Vec<ListenerId>,
    /// Of two routes with equal precedence, the older wins. In seconds since the epoch.
    #[serde(default, skip_serializing_if = "is_default")]
    pub created: i64,
    /// The hosts for which a Gateway API route may have the gateway's issuer order a certificate.
    #[serde(default, skip_serializing_if = "is_default")]
    pub certified: Vec<Host>,
}
