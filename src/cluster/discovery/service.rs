//! What is kept of a Service.

use std::net::IpAddr;

use k8s_openapi::api::core::v1 as core;
use k8s_openapi::apimachinery::pkg::util::intstr::IntOrString;

use crate::model::{AllowFrom, DestinationRules, Name, PortId, Transport};

const TRAEFIK: &str = "traefik.ingress.kubernetes.io/service.";

/// A namespace and a name.
pub type ServiceKey = (Name, Name);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Service {
    pub external_name: Option<String>,
    /// Only those for TCP.
    pub ports: Vec<ServicePort>,
    pub udp_ports: Vec<ServicePort>,
    /// Its cluster IPs, the primary one first.
    pub addresses: Vec<IpAddr>,
    pub prefers_ipv6: bool,
    /// It asks kube-proxy to pick pods in some way, which dialling them directly would bypass.
    pub has_traffic_policy: bool,
    /// It has a `trafficDistribution`.
    pub prefers_near_pods: bool,
    /// The namespaces whose URLs and plugins may name it.
    pub allow_from: AllowFrom,
    /// The IP addresses and names at which it is reached from outside the cluster.
    pub public_addresses: Vec<Name>,
    /// Its annotations for Traefik, by what follows `service.`.
    pub traefik_options: Vec<(String, String)>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ServicePort {
    /// Empty for an only port that has none.
    pub name: Name,
    pub number: u16,
    /// Its `targetPort`, if that is not its own number.
    pub target: Option<Name>,
    pub h2c: bool,
    /// Its `appProtocol` says that it speaks TLS.
    pub expects_tls: bool,
}

impl From<&core::Service> for Service {
    fn from(service: &core::Service) -> Self {
        let Some(spec) = &service.spec else {
            return Self::default();
        };
        let is = |field: &Option<String>, value: &str| field.as_deref() == Some(value);
        let read = |port: &core::ServicePort| {
            Some(ServicePort {
                name: port.name.as_deref().unwrap_or_default().into(),
                number: port.port.try_into().ok()?,
                target: match &port.target_port {
                    Some(IntOrString::Int(number)) if *number != port.port => {
                        Some(number.to_string().into())
                    }
                    Some(IntOrString::String(name)) => Some(name.as_str().into()),
                    _ => None,
                },
                h2c: is(&port.app_protocol, "kubernetes.io/h2c"),
                expects_tls: ["kubernetes.io/wss", "https", "wss"]
                    .iter()
                    .any(|name| is(&port.app_protocol, name)),
            })
        };
        let ports_for = |protocol: &str| {
            let ports = spec.ports.iter().flatten();
            let own = ports.filter(|port| port.protocol.as_deref().unwrap_or("TCP") == protocol);
            super::exact(own.filter_map(read))
        };
        let addresses = spec
            .cluster_ips
            .as_deref()
            .unwrap_or(spec.cluster_ip.as_slice());
        let allowed = service
            .metadata
            .annotations
            .as_ref()
            .and_then(|annotations| annotations.get(AllowFrom::ANNOTATION));
        let balancers = service
            .status
            .iter()
            .flat_map(|status| &status.load_balancer)
            .flat_map(|it| &it.ingress);
        let public = balancers
            .flatten()
            .filter_map(|it| it.ip.as_ref().or(it.hostname.as_ref()));
        // A private installation's Gateways have no load balancer, and are reached at their cluster IP.
        let is_gateways = service
            .metadata
            .labels
            .iter()
            .any(|labels| labels.contains_key("pointsman.dev/gateway"));
        let is_private = is_gateways && !is(&spec.type_, "LoadBalancer");
        let public = public.chain(if is_private { addresses } else { &[] });
        let annotations = service.metadata.annotations.iter().flatten();
        let traefik_options = annotations
            .filter_map(|(name, value)| Some((name.strip_prefix(TRAEFIK)?.into(), value.clone())));
        Self {
            traefik_options: traefik_options.collect(),
            public_addresses: public
                .chain(spec.external_ips.iter().flatten())
                .map(|it| it.as_str().into())
                .collect(),
            external_name: if is(&spec.type_, "ExternalName") {
                spec.external_name.clone()
            } else {
                None
            },
            ports: ports_for("TCP"),
            udp_ports: ports_for("UDP"),
            addresses: super::exact(addresses.iter().filter_map(|address| address.parse().ok())),
            prefers_ipv6: spec
                .ip_families
                .iter()
                .flatten()
                .next()
                .is_some_and(|family| family == "IPv6"),
            has_traffic_policy: is(&spec.session_affinity, "ClientIP")
                || is(&spec.internal_traffic_policy, "Local"),
            prefers_near_pods: spec.traffic_distribution.is_some(),
            allow_from: AllowFrom::parse(allowed.map(String::as_str)),
        }
    }
}

impl Service {
    pub fn port(&self, number: u16) -> Option<&ServicePort> {
        self.ports.iter().find(|port| port.number == number)
    }

    pub fn udp_port(&self, number: u16) -> Option<&ServicePort> {
        self.udp_ports.iter().find(|port| port.number == number)
    }

    /// Counts and statuses know a port by its number alone, so for TCP the one for UDP will do.
    pub fn port_for(&self, port: PortId) -> Option<&ServicePort> {
        let of_tcp = self
            .port(port.number)
            .filter(|_| port.transport == Transport::Tcp);
        of_tcp.or_else(|| self.udp_port(port.number))
    }

    pub fn has_ports(&self) -> bool {
        !self.ports.is_empty() || !self.udp_ports.is_empty()
    }

    /// The rules for `namespace` when it names this Service.
    pub fn rules_for(&self, namespace: &str, rules: DestinationRules) -> DestinationRules {
        let is_listed = self.allow_from.allows(namespace);
        DestinationRules {
            allow_cross_namespace: rules.allow_cross_namespace || is_listed,
            ..rules
        }
    }
}
