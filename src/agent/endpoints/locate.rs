//! Turns a backend's endpoints into addresses that its namespace may dial. Names are left for the relay to look up.

use std::{
    collections::{HashMap, HashSet},
    net::{IpAddr, SocketAddr},
    sync::Arc,
};

use crate::cluster::discovery::{Directory, Found, Location, Place, ServiceKey};
use crate::model::{Backend, Endpoint, GlobalSettings, Name, Origin, ResolvedEndpoint};

pub struct Located<'a> {
    directory: &'a Directory,
    backend: &'a Backend,
    gateway: &'a GlobalSettings,
    /// For each endpoint.
    found: Vec<Found>,
}

/// What some assignments depend on.
#[derive(Default)]
pub struct Watched {
    pub services: HashSet<ServiceKey>,
    /// Whether each address that is named outright was allowed.
    verdicts: HashMap<(IpAddr, Origin), bool>,
}

impl<'a> Located<'a> {
    pub fn new(
        directory: &'a Directory,
        backend: &'a Backend,
        gateway: &'a GlobalSettings,
    ) -> Self {
        let find = |endpoint: &Endpoint| {
            directory.find(&endpoint.host, &Origin::of(endpoint, gateway.destinations))
        };
        Self {
            directory,
            backend,
            gateway,
            found: backend.endpoints.iter().map(find).collect(),
        }
    }

    pub fn services(&self) -> impl Iterator<Item = &ServiceKey> {
        self.found.iter().flat_map(|found| &found.services)
    }

    /// Those of each endpoint. `None` if the backend is one permitted address with no health check, which a proxy can
    /// dial as it is written.
    pub fn addresses(&self) -> Option<Vec<Vec<Name>>> {
        let endpoints = self.backend.endpoints.iter().zip(&self.found);
        let addresses: Vec<_> = endpoints
            .map(|(endpoint, found)| self.addresses_of(endpoint, found))
            .collect();
        let is_fixed = self.backend.health_check.is_none()
            && matches!(addresses.as_slice(), [only] if only.len() == 1)
            && self.services().next().is_none()
            && !ResolvedEndpoint::any_needs_lookup(&self.backend.static_resolved_endpoints());
        (!is_fixed).then_some(addresses)
    }

    /// `addresses` are those of each endpoint that pass their health check, so that a zone with no
    /// healthy pod falls back on the others.
    pub fn resolve(&self, addresses: Vec<Vec<Name>>) -> Arc<[ResolvedEndpoint]> {
        let address_of = |pod: &Name| pod.parse::<SocketAddr>().ok().map(|it| it.ip());
        let nearest =
            addresses
                .into_iter()
                .zip(&self.found)
                .map(|(pods, found)| match &found.place {
                    Place::Service(key) => self.directory.nearest(key, pods, address_of),
                    _ => pods,
                });
        self.backend.resolved_endpoints(nearest)
    }

    fn addresses_of(&self, endpoint: &Endpoint, Found { place, origin, .. }: &Found) -> Vec<Name> {
        let written = |address: SocketAddr| Name::from(address.to_string());
        match place {
            Place::Address(address) if self.directory.check(*address, origin).is_ok() => {
                vec![written(SocketAddr::new(*address, endpoint.port))]
            }
            Place::Address(_) | Place::Denied(_) => Vec::new(),
            Place::Name(_) => vec![endpoint.address().into()],
            Place::Service(key) => {
                match self.directory.locate(
                    key,
                    endpoint.port_id(),
                    self.backend.connection.balance,
                    self.gateway,
                ) {
                    Location::Pods(pods) => pods.into_iter().map(written).collect(),
                    Location::ClusterIp(address) => vec![written(address)],
                    Location::ByName => vec![endpoint.address().into()],
                }
            }
        }
    }
}

impl Watched {
    pub fn add(&mut self, located: &Located<'_>) {
        self.services.extend(located.services().cloned());
        for Found { place, origin, .. } in &located.found {
            if let Place::Address(address) = place {
                self.verdicts.insert(
                    (*address, origin.clone()),
                    located.directory.check(*address, origin).is_ok(),
                );
            }
        }
    }

    pub fn verdicts_hold(&self, directory: &Directory) -> bool {
        self.verdicts.iter().all(|((address, origin), verdict)| {
            directory.check(*address, origin).is_ok() == *verdict
        })
    }
}
