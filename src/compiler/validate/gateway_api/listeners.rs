//! Gateways and ListenerSets.

use std::collections::BTreeMap;

use serde::Deserialize;

use crate::api::foreign::gateway::Reference;
use crate::api::foreign::lenient::Ignored;
use crate::model::{Host, ListenerId, Name, PortId, StreamMode, Transport};

type Labels = BTreeMap<String, String>;

#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Gateway {
    pub gateway_class_name: Name,
    pub listeners: Vec<Listener>,
    #[serde(default)]
    pub addresses: Vec<Address>,
    #[serde(default)]
    pub infrastructure: Infrastructure,
    pub allowed_listeners: Option<AllowedListeners>,
    #[serde(default)]
    pub tls: GatewayTls,
    pub default_scope: Option<String>,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ListenerSet {
    pub parent_ref: Reference,
    pub listeners: Vec<Listener>,
}

#[derive(Debug, Deserialize)]
pub struct Address {
    #[serde(rename = "type")]
    pub type_: Option<String>,
    #[serde(default)]
    pub value: String,
}

#[derive(Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Infrastructure {
    pub labels: Labels,
    pub annotations: Labels,
    pub parameters_ref: Option<Ignored>,
}

#[derive(Debug, Deserialize)]
pub struct AllowedListeners {
    #[serde(default)]
    pub namespaces: Namespaces,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct GatewayTls {
    pub backend: GatewayBackendTls,
    pub frontend: Option<FrontendTls>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct FrontendTls {
    pub default: PortTls,
    pub per_port: Vec<PerPort>,
}

#[derive(Debug, Deserialize)]
pub struct PerPort {
    pub port: u16,
    #[serde(default)]
    pub tls: PortTls,
}

#[derive(Debug, Default, Deserialize)]
pub struct PortTls {
    pub validation: Option<FrontendValidation>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct FrontendValidation {
    pub ca_certificate_refs: Vec<Reference>,
    mode: String,
}

impl FrontendValidation {
    pub fn has_fallback(&self) -> bool {
        self.mode == "AllowInsecureFallback"
    }
}

#[derive(Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct GatewayBackendTls {
    pub client_certificate_ref: Option<Reference>,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Listener {
    pub name: Name,
    pub hostname: Option<String>,
    pub port: u16,
    pub protocol: String,
    #[serde(default)]
    pub tls: ListenerTls,
    #[serde(default)]
    pub allowed_routes: AllowedRoutes,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, strum::EnumString)]
#[strum(serialize_all = "UPPERCASE")]
pub enum Protocol {
    Http,
    Https,
    Tls,
    Tcp,
    Udp,
}

impl Protocol {
    pub fn has_tls(self) -> bool {
        matches!(self, Self::Https | Self::Tls)
    }
}

impl Listener {
    pub fn known_protocol(&self) -> Option<Protocol> {
        self.protocol.parse().ok()
    }

    pub fn stream_mode(&self) -> Option<StreamMode> {
        let is_passed_through = self.tls.mode.as_deref() == Some("Passthrough");
        match self.known_protocol()? {
            Protocol::Http | Protocol::Https => None,
            Protocol::Tls if is_passed_through => Some(StreamMode::Passthrough),
            Protocol::Tls => Some(StreamMode::Terminate),
            Protocol::Tcp => Some(StreamMode::Tcp),
            Protocol::Udp => Some(StreamMode::Udp),
        }
    }

    pub fn terminates_tls(&self) -> bool {
        self.known_protocol() == Some(Protocol::Https)
            || self.stream_mode() == Some(StreamMode::Terminate)
    }

    pub fn port_id(&self) -> PortId {
        self.id_for(Host::any()).port_id()
    }

    /// The error says why its hostname is none.
    pub fn id(&self) -> Result<ListenerId, String> {
        let hostname = self
            .hostname
            .as_deref()
            .map_or(Ok(Host::any()), Host::parse)?;
        Ok(self.id_for(hostname))
    }

    pub fn id_for(&self, hostname: Host) -> ListenerId {
        let transport = match self.known_protocol() {
            Some(Protocol::Udp) => Transport::Udp,
            _ => Transport::Tcp,
        };
        ListenerId {
            port: self.port,
            hostname,
            transport,
        }
    }
}

#[derive(Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct ListenerTls {
    pub mode: Option<String>,
    pub certificate_refs: Vec<Reference>,
    pub options: Labels,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct AllowedRoutes {
    pub namespaces: Namespaces,
    pub kinds: Vec<Reference>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
pub struct Namespaces {
    pub from: Option<String>,
    selector: Option<Selector>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
struct Selector {
    match_labels: Labels,
    match_expressions: Vec<Expression>,
}

#[derive(Clone, Debug, Deserialize)]
struct Expression {
    key: String,
    operator: String,
    #[serde(default)]
    values: Vec<String>,
}

impl Namespaces {
    /// Whether an object of `owner` admits `namespace`, which has `labels` if it is known.
    pub fn admit(&self, owner: &str, namespace: &str, labels: Option<&Labels>) -> bool {
        let label = |key: &str| match key {
            "kubernetes.io/metadata.name" => Some(namespace),
            _ => labels?.get(key).map(String::as_str),
        };
        let holds = |Expression {
                         key,
                         operator,
                         values,
                     }: &Expression| {
            let is_listed =
                label(key).is_some_and(|value| values.iter().any(|listed| listed == value));
            match operator.as_str() {
                "In" => is_listed,
                "NotIn" => labels.is_some() && !is_listed,
                "Exists" => label(key).is_some(),
                "DoesNotExist" => labels.is_some() && label(key).is_none(),
                _ => false,
            }
        };
        match (self.from.as_deref().unwrap_or("Same"), &self.selector) {
            ("All", _) => true,
            ("Same", _) => owner == namespace,
            (
                "Selector",
                Some(Selector {
                    match_labels,
                    match_expressions,
                }),
            ) => {
                match_labels
                    .iter()
                    .all(|(key, value)| label(key) == Some(value))
                    && match_expressions.iter().all(holds)
            }
            _ => false,
        }
    }
}
