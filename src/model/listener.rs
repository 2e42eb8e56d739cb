//! Gateways' listeners, and the routes that are attached to them. These types are a stored format.

use std::{collections::BTreeMap, sync::Arc};

use serde::{Deserialize, Serialize};

use super::{Host, ObjectKey, PortId, SecretName, Transport, is_default};

/// A Gateway's proxies put the listener's port in this header, in place of any that a client sent.
pub const PORT_HEADER: &str = "X-Forwarded-Port";

/// Tells the listeners of one Gateway apart.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ListenerId {
    pub port: u16,
    pub hostname: Host,
    #[serde(default, skip_serializing_if = "is_default")]
    pub transport: Transport,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Listener {
    pub id: ListenerId,
    /// It is for HTTPS.
    pub secure: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub certificates: Vec<SecretName>,
    /// `None` for HTTP and HTTPS.
    #[serde(default, skip_serializing_if = "is_default")]
    pub stream: Option<StreamMode>,
}

/// What a listener does that passes bytes on without reading them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum StreamMode {
    Tcp,
    Udp,
    Passthrough,
    Terminate,
}

/// What a Gateway or a ListenerSet adds to a Gateway.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Listeners {
    pub gateway: ObjectKey,
    pub listeners: Vec<Listener>,
    /// Only a Gateway has them. They hold for its ListenerSets too.
    #[serde(default, skip_serializing_if = "is_default")]
    pub client_validations: ClientValidations,
}

/// The client certificates that a Gateway's HTTPS listeners ask for.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct ClientValidations {
    pub default: Option<ClientValidation>,
    /// In place of the default.
    pub by_port: BTreeMap<u16, Option<ClientValidation>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ClientValidation {
    /// As PEM.
    pub authorities: Arc<str>,
    /// Clients with no certificate, or with one of another CA, are let in too.
    pub has_fallback: bool,
}

impl ClientValidations {
    pub fn of(&self, port: u16) -> Option<&ClientValidation> {
        self.by_port.get(&port).unwrap_or(&self.default).as_ref()
    }
}

impl ListenerId {
    pub fn port_id(&self) -> PortId {
        PortId {
            number: self.port,
            transport: self.transport,
        }
    }
}

impl StreamMode {
    /// As in a URL.
    pub fn scheme(self) -> &'static str {
        match self {
            Self::Tcp => "tcp",
            Self::Udp => "udp",
            Self::Passthrough | Self::Terminate => "tls",
        }
    }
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
