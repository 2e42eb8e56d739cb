//! Every Service of the cluster, with its EndpointSlices.

use std::{
    collections::{BTreeSet, HashMap},
    net::{IpAddr, SocketAddr},
    sync::{Arc, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard},
};

use futures::{StreamExt, stream::BoxStream};
use k8s_openapi::api::{core::v1 as core, discovery::v1::EndpointSlice};
use kube::{Api, Client, ResourceExt, runtime::watcher::Config};

use super::slice::PodState;
use super::{Service, ServiceKey, Slice};
use crate::cluster::{self, Delta};
use crate::model::{Balance, DestinationRules, Gateway, Name};

pub enum Change {
    Services(Delta<(ServiceKey, Service)>),
    Slices(Delta<Slice>),
}

pub fn watch(client: &Client) -> [BoxStream<'static, Change>; 2] {
    let paged = || Config::default().page_size(250);
    let services = cluster::watch(Api::all(client.clone()), paged(), |service: core::Service| {
        Some(((service.namespace()?.into(), service.name_any().into()), Service::from(&service)))
    });
    let slices = cluster::watch(Api::all(client.clone()), paged(), |slice: EndpointSlice| Some(Slice::from(&slice)));
    [services.map(Change::Services).boxed(), slices.map(Change::Slices).boxed()]
}

#[derive(Debug, Default)]
pub struct Directory {
    services: HashMap<ServiceKey, Service>,
    by_address: HashMap<IpAddr, ServiceKey>,
    slices: HashMap<ServiceKey, Vec<Slice>>,
    /// The Service of each slice, by the slice's namespace and name, since a slice can be relabelled.
    slice_owners: HashMap<(Name, Name), Name>,
    /// Until then, a Service with no slice may well have pods.
    has_listed_slices: bool,
    /// This gateway pod's own `--balance`.
    pub balance: Option<Balance>,
    /// This gateway pod has a service mesh's sidecar.
    pub is_meshed: bool,
}

/// How to reach a port of a Service.
#[derive(Debug, PartialEq, Eq)]
pub enum Location {
    /// By its name, which DNS turns into the cluster IP.
    ByName,
    /// With none, there is nothing to dial.
    Pods(Vec<SocketAddr>),
}

impl Directory {
    /// Returns the Services that it changed, or `None` if that may be any.
    pub fn apply(&mut self, change: Change) -> Option<Vec<ServiceKey>> {
        match change {
            Change::Services(Delta::Put((key, service))) => Some(self.set_service(key, Some(service))),
            Change::Services(Delta::Gone((key, _))) => Some(self.set_service(key, None)),
            Change::Services(Delta::All(all)) => {
                (self.services, self.by_address) = Default::default();
                all.into_iter().for_each(|(key, service)| drop(self.set_service(key, Some(service))));
                None
            }
            Change::Slices(Delta::Put(slice)) => {
                Some(self.remove_slice(&slice).into_iter().chain([self.add_slice(slice)]).collect())
            }
            Change::Slices(Delta::Gone(slice)) => Some(self.remove_slice(&slice).into_iter().collect()),
            Change::Slices(Delta::All(all)) => {
                (self.slices, self.slice_owners, self.has_listed_slices) = (HashMap::new(), HashMap::new(), true);
                all.into_iter().for_each(|slice| drop(self.add_slice(slice)));
                None
            }
            // Pods that can no longer be followed are left to the cluster IP.
            Change::Services(Delta::Refused) => self.apply(Change::Services(Delta::All(Vec::new()))),
            Change::Slices(Delta::Refused) => {
                (self.slices, self.slice_owners, self.has_listed_slices) = (HashMap::new(), HashMap::new(), false);
                None
            }
            Change::Services(Delta::Interrupted) | Change::Slices(Delta::Interrupted) => Some(Vec::new()),
        }
    }

    pub fn knows_pods(&self) -> bool {
        self.has_listed_slices
    }

    pub fn service(&self, key: &ServiceKey) -> Option<&Service> {
        self.services.get(key)
    }

    pub fn keys(&self) -> impl Iterator<Item = &ServiceKey> {
        self.services.keys()
    }

    /// `asked` is the object's own `balance`.
    pub fn locate(&self, key: &ServiceKey, port: u16, asked: Option<Balance>, gateway: &Gateway) -> Location {
        let Some(service) = self.with_pods(key) else { return Location::ByName };
        if self.addresses(key).any(|address| self.is_denied(address, &key.0, gateway.destinations)) {
            return Location::Pods(Vec::new());
        }
        let balance = asked.or(self.balance).or(gateway.balance).or(self.is_meshed.then_some(Balance::Service));
        let has_cluster_ip = !service.addresses.is_empty();
        // A mesh may know of pods in other clusters, so it is asked even when there are none here.
        if has_cluster_ip && balance == Some(Balance::Service) {
            return Location::ByName;
        }
        let mut pods = self.pods(key, service, port, PodState::Ready);
        if pods.is_empty() {
            pods = self.pods(key, service, port, PodState::Draining);
        }
        let is_for_kube_proxy = has_cluster_ip && balance.is_none() && service.has_traffic_policy;
        if is_for_kube_proxy && !pods.is_empty() { Location::ByName } else { Location::Pods(pods) }
    }

    /// All pods behind a port. `None` if the Service is missing or has none by its kind, or they cannot be known.
    pub fn pods_of(&self, key: &ServiceKey, port: u16) -> Option<Vec<(SocketAddr, PodState)>> {
        let service = self.with_pods(key)?;
        let with = |state| self.pods(key, service, port, state).into_iter().map(move |pod| (pod, state));
        Some([PodState::Ready, PodState::Draining, PodState::Unready].into_iter().flat_map(with).collect())
    }

    /// The Service's ports that have no ready pod. For one that lists no ports, that is the port 0.
    pub fn unready_ports(&self, key: &ServiceKey) -> Vec<u16> {
        let Some(service) = self.with_pods(key) else { return Vec::new() };
        let ports = service.ports.iter().map(|port| port.number).chain(service.ports.is_empty().then_some(0));
        ports.filter(|&port| self.pods(key, service, port, PodState::Ready).is_empty()).collect()
    }

    /// The addresses in the Service's slices that the destination rules may deny. No pod has such an address.
    pub fn suspect_addresses(&self, key: &ServiceKey) -> BTreeSet<IpAddr> {
        let is_suspect = |address: &IpAddr| {
            DestinationRules::default().check_address(*address).is_err() || self.by_address.contains_key(address)
        };
        self.addresses(key).filter(is_suspect).collect()
    }

    /// The operator comes to the same verdict, but an agent may see the slice first.
    fn is_denied(&self, address: IpAddr, namespace: &Name, rules: DestinationRules) -> bool {
        let foreign = self.by_address.get(&address).filter(|(owner, _)| owner != namespace);
        let foreign = foreign.and_then(|key| self.services.get(key));
        rules.check_address(address).is_err()
            || foreign.is_some_and(|service| !service.rules_for(namespace, rules).allow_cross_namespace)
    }

    fn with_pods(&self, key: &ServiceKey) -> Option<&Service> {
        self.services.get(key).filter(|service| self.has_listed_slices && service.external_name.is_none())
    }

    fn addresses(&self, key: &ServiceKey) -> impl Iterator<Item = IpAddr> {
        self.slices.get(key).into_iter().flatten().flat_map(|slice| &slice.addresses).map(|(address, _)| *address)
    }

    fn pods(&self, key: &ServiceKey, service: &Service, port: u16, wanted: PodState) -> Vec<SocketAddr> {
        let mut pods = Vec::new();
        for slice in self.slices.get(key).into_iter().flatten() {
            let target = match service.port(port) {
                Some(port) => slice.ports.iter().find(|(name, _)| *name == port.name).map(|(_, number)| *number),
                // DNS gives a headless Service's pods, on whatever port.
                None => service.addresses.is_empty().then_some(port),
            };
            let addresses = slice.addresses.iter().filter(|(_, state)| *state == wanted);
            pods.extend(addresses.filter_map(|(address, _)| Some(SocketAddr::new(*address, target?))));
        }
        // A dual-stack pod stands in a slice of each family, and one that is being moved in two of the same.
        if pods.iter().any(|pod| pod.is_ipv6() == service.prefers_ipv6) {
            pods.retain(|pod| pod.is_ipv6() == service.prefers_ipv6);
        }
        pods.sort_unstable();
        pods.dedup();
        pods
    }

    fn set_service(&mut self, key: ServiceKey, service: Option<Service>) -> Vec<ServiceKey> {
        for address in self.services.remove(&key).iter().flat_map(|earlier| &earlier.addresses) {
            self.by_address.remove(address);
        }
        if let Some(service) = service {
            self.by_address.extend(service.addresses.iter().map(|address| (*address, key.clone())));
            self.services.insert(key.clone(), service);
        }
        vec![key]
    }

    fn add_slice(&mut self, slice: Slice) -> ServiceKey {
        let key = slice.service.clone();
        self.slice_owners.insert((key.0.clone(), slice.name.clone()), key.1.clone());
        self.slices.entry(key.clone()).or_insert_with(|| Vec::with_capacity(1)).push(slice);
        key
    }

    fn remove_slice(&mut self, slice: &Slice) -> Option<ServiceKey> {
        let namespace = &slice.service.0;
        let key = (namespace.clone(), self.slice_owners.remove(&(namespace.clone(), slice.name.clone()))?);
        let siblings = self.slices.get_mut(&key)?;
        siblings.retain(|sibling| sibling.name != slice.name);
        if siblings.is_empty() {
            self.slices.remove(&key);
        }
        Some(key)
    }
}

/// A directory that watches write and requests read.
#[derive(Clone, Default)]
pub struct Shared(Arc<RwLock<Directory>>);

impl Shared {
    pub fn read(&self) -> RwLockReadGuard<'_, Directory> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn write(&self) -> RwLockWriteGuard<'_, Directory> {
        self.0.write().unwrap_or_else(PoisonError::into_inner)
    }
}
