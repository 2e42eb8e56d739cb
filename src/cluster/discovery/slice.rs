//! What is kept of an EndpointSlice.

use std::net::IpAddr;

use k8s_openapi::api::discovery::v1::EndpointSlice;

use super::{ServiceKey, topology::Hints};
use crate::model::Name;

const SERVICE_LABEL: &str = "kubernetes.io/service-name";
const MANAGER_LABEL: &str = "endpointslice.kubernetes.io/managed-by";
const SELECTOR_CONTROLLER: &str = "endpointslice-controller.k8s.io";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Slice {
    /// The name is empty if it belongs to none.
    pub service: ServiceKey,
    pub name: Name,
    /// The pods' port for each of the Service's, by name.
    pub ports: Vec<(Name, u16)>,
    pub addresses: Vec<(IpAddr, PodState)>,
    /// Of the addresses that have any.
    pub hints: Vec<(IpAddr, Hints)>,
    /// It says that Kubernetes made it from the Service's selector. Whoever can write a slice can say so too.
    pub is_selected: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PodState {
    Ready,
    /// Terminating, and still serving.
    Draining,
    Unready,
}

impl From<&EndpointSlice> for Slice {
    fn from(slice: &EndpointSlice) -> Self {
        let text = |field: Option<&String>| Name::from(field.map_or("", String::as_str));
        let label = |name: &str| {
            slice
                .metadata
                .labels
                .as_ref()
                .and_then(|labels| labels.get(name))
        };
        let service = label(SERVICE_LABEL);
        let ports = slice.ports.iter().flatten();
        let mut addresses = Vec::new();
        let mut hints = Vec::new();
        // kube-proxy ignores FQDN slices too.
        let endpoints: &[_] = if slice.address_type == "FQDN" {
            &[]
        } else {
            slice.endpoints.as_slice()
        };
        for endpoint in endpoints {
            let conditions = endpoint.conditions.clone().unwrap_or_default();
            let state = match (conditions.ready, conditions.serving, conditions.terminating) {
                (None | Some(true), ..) => PodState::Ready,
                (_, None | Some(true), Some(true)) => PodState::Draining,
                _ => PodState::Unready,
            };
            let dialled = endpoint
                .addresses
                .first()
                .and_then(|address| lenient_address(address));
            hints.extend(dialled.zip(Hints::of(endpoint)));
            // An endpoint's addresses are one pod's. Only the first is dialled, but DNS may give them all.
            let states = std::iter::once(state).chain(std::iter::repeat(PodState::Unready));
            addresses.extend(
                endpoint
                    .addresses
                    .iter()
                    .filter_map(|address| lenient_address(address))
                    .zip(states),
            );
        }
        Self {
            service: (text(slice.metadata.namespace.as_ref()), text(service)),
            name: text(slice.metadata.name.as_ref()),
            ports: super::exact(
                ports.filter_map(|port| {
                    Some((text(port.name.as_ref()), port.port?.try_into().ok()?))
                }),
            ),
            addresses,
            hints,
            is_selected: label(MANAGER_LABEL).is_some_and(|manager| manager == SELECTOR_CONTROLLER),
        }
    }
}

/// Older API servers take leading zeros, which kube-proxy reads as decimal.
pub(super) fn lenient_address(text: &str) -> Option<IpAddr> {
    let plain = || {
        let (mapped, dotted) = text.split_at(text.rfind(':').map_or(0, |colon| colon + 1));
        let octets: Option<Vec<_>> = dotted
            .split('.')
            .map(|part| Some(part.parse::<u8>().ok()?.to_string()))
            .collect();
        format!("{mapped}{}", octets?.join(".")).parse().ok()
    };
    text.parse()
        .ok()
        .or_else(plain)
        .map(|address: IpAddr| address.to_canonical())
}
