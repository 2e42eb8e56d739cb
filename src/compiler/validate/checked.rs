//! Checked values: all that the compiler takes of an object, whatever kind it was written as.

use std::sync::Arc;

use super::gateway_api::{
    BackendTlsPolicy, Gateway, GatewayClass, GatewayRoute, ListenerSet, ReferenceGrant,
};
use super::ingress::{Ingress, IngressClass};
pub use super::{plugin_use::PluginUse, port::Port};
use crate::api::{TenantLimits, VerificationMethod};
use crate::model::{Host, Kind, Name, ObjectKey, Policy, Route, Script, Upstream, UpstreamUrl};
use crate::plugin::ConfigSchema;

#[derive(Debug)]
pub enum Checked {
    Tenant(CheckedTenant),
    Domain(CheckedDomain),
    Plugin(CheckedPlugin),
    Upstream(CheckedUpstream),
    Policy(Box<CheckedPolicy>),
    /// Any of our own kinds that routes requests.
    Route(CheckedRoute),
    Ingress(Box<Ingress>),
    IngressClass(Box<IngressClass>),
    GatewayClass(GatewayClass),
    Gateway(Box<Gateway>),
    ListenerSet(Box<ListenerSet>),
    ReferenceGrant(Box<ReferenceGrant>),
    BackendTlsPolicy(Box<BackendTlsPolicy>),
    /// A route of Gateway API.
    GatewayRoute(Box<GatewayRoute>),
}

#[derive(Debug)]
pub struct CheckedRoute {
    /// All but `endpoint`, custom plugins and a backend's hosts, which the compiler resolves.
    pub route: Arc<Route>,
    pub enabled: bool,
    pub gateway: Option<Box<ObjectKey>>,
    /// Where a mapping or backend sends requests.
    pub endpoint: Option<Box<CheckedEndpoint>>,
    pub plugins: PluginUse,
}

#[derive(Debug)]
pub struct CheckedUpstream {
    /// All but the endpoints and custom plugins, which the compiler resolves.
    pub upstream: Upstream,
    pub endpoints: Vec<CheckedEndpoint>,
    pub plugins: PluginUse,
}

#[derive(Debug)]
pub struct CheckedPolicy {
    /// All but its targets, its age and custom plugins, which the compiler fills in.
    pub policy: Policy,
    pub targets: Vec<CheckedTarget>,
    pub plugins: PluginUse,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct CheckedTarget {
    /// `None` for a Namespace.
    pub kind: Option<Kind>,
    pub name: Name,
    pub section: Option<Name>,
}

impl CheckedTarget {
    /// As the name of a Namespace.
    pub const EVERY_NAMESPACE: &str = "*";
}

#[derive(Debug)]
pub struct CheckedEndpoint {
    /// The field to name in a message.
    pub field: String,
    pub dial: Dial,
    pub weight: u32,
}

#[derive(Debug)]
pub enum Dial {
    /// A Service, by its port for UDP.
    Udp {
        name: Name,
        port: u16,
    },
    Url(UpstreamUrl),
    Service {
        name: Name,
        port: Port,
    },
}

#[derive(Debug)]
pub struct CheckedPlugin {
    pub script: Arc<Script>,
    pub schema: Option<ConfigSchema>,
    pub garbage_collect: bool,
}

#[derive(Debug)]
pub struct CheckedTenant {
    pub parent: Option<Name>,
    pub limits: TenantLimits,
    pub gateway_addresses: Vec<ipnet::IpNet>,
}

#[derive(Debug)]
pub struct CheckedDomain {
    pub domain: Host,
    pub method: VerificationMethod,
    /// Sorted. May hold `*`.
    pub projects: Vec<Name>,
    pub share_hosts: bool,
}

impl CheckedDomain {
    /// Why no DNS record can ever prove it.
    pub fn unverifiable(&self) -> Option<String> {
        let domain = self.domain.as_str();
        if psl::domain_str(domain).is_none() {
            Some(format!(
                "{domain:?} is a public suffix, which nobody can own; name a domain below it"
            ))
        } else if "_pointsman-verify.".len() + domain.len() > 253 {
            Some(format!(
                "{domain:?} is too long for a record below it; verify a domain above it"
            ))
        } else {
            None
        }
    }
}
