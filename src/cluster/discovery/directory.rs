//! Every Service of the cluster with its EndpointSlices, and the namespace of every pod address.

use std::{
    collections::{BTreeSet, HashMap, HashSet},
    net::{IpAddr, SocketAddr},
    sync::Arc,
};

use futures::{StreamExt, stream::BoxStream};
use k8s_openapi::api::{core::v1 as core, discovery::v1::EndpointSlice};
use kube::{Api, Client, ResourceExt, runtime::watcher::Config};
use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};
use tokio::sync::watch::{Receiver, Sender};

use super::slice::PodState;
use super::{
    Locality, OwnerShard, POD_ADDRESSES_LABEL, PodOwners, Service, ServiceKey, Slice, dns::Dns,
};
use crate::cluster::{self, Delta};
use crate::model::{Balance, DestinationRules, GlobalSettings, Name, Origin, PortId};

pub enum Change {
    Services(Delta<(ServiceKey, Service)>),
    Slices(Delta<Slice>),
    /// The new owners of some addresses, as the operator learns them from Pods.
    Pods(HashMap<IpAddr, Option<Name>>),
    AllPods(PodOwners),
    PodsRefused,
    /// Where this gateway pod runs.
    Locality(Locality),
    /// The owners of addresses, as agents learn them from the operator.
    PublishedPods(Delta<OwnerShard>),
}

pub fn watch(client: &Client) -> [BoxStream<'static, Change>; 2] {
    let paged = || Config::default().page_size(250);
    let services = cluster::watch(
        Api::all(client.clone()),
        paged(),
        |service: core::Service| {
            Some((
                (service.namespace()?.into(), service.name_any().into()),
                Service::from(&service),
            ))
        },
    );
    let slices = cluster::watch(Api::all(client.clone()), paged(), |slice: EndpointSlice| {
        Some(Slice::from(&slice))
    });
    [
        services.map(Change::Services).boxed(),
        slices.map(Change::Slices).boxed(),
    ]
}

/// `namespace` is the operator's.
pub fn watch_published_pods(client: &Client, namespace: &str) -> BoxStream<'static, Change> {
    let api = Api::<core::ConfigMap>::namespaced(client.clone(), namespace);
    let config = Config::default().labels(POD_ADDRESSES_LABEL).page_size(20);
    cluster::watch(api, config, |map| OwnerShard::read(&map))
        .map(Change::PublishedPods)
        .boxed()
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
    pod_owners: PodOwners,
    has_listed_pods: bool,
    pod_changes: Sender<()>,
    /// This gateway pod's own `--balance`.
    pub balance: Option<Balance>,
    /// This gateway pod has a service mesh's sidecar.
    pub is_meshed: bool,
    locality: Locality,
    /// Where there is no cluster, the addresses in place of Services' pods.
    pub stand_ins: HashMap<ServiceKey, Vec<StandIn>>,
}

#[derive(Clone, Copy, Debug)]
pub struct StandIn {
    /// The Service's port that it is for, or else all.
    pub port: Option<u16>,
    pub address: SocketAddr,
}

/// How to reach a port of a Service.
#[derive(Debug, PartialEq, Eq)]
pub enum Location {
    /// Its pods cannot be known, and it has no cluster IP.
    ByName,
    ClusterIp(SocketAddr),
    /// With none, there is nothing to dial.
    Pods(Vec<SocketAddr>),
}

impl Directory {
    /// Returns the Services that it changed, or `None` if that may be any.
    pub fn apply(&mut self, change: Change) -> Option<Vec<ServiceKey>> {
        match change {
            Change::Services(Delta::Put((key, service))) => {
                Some(self.set_service(key, Some(service)))
            }
            Change::Services(Delta::Gone((key, _))) => Some(self.set_service(key, None)),
            Change::Services(Delta::All(all)) => {
                (self.services, self.by_address) = Default::default();
                all.into_iter()
                    .for_each(|(key, service)| drop(self.set_service(key, Some(service))));
                None
            }
            Change::Slices(Delta::Put(slice)) => Some(
                self.remove_slice(&slice)
                    .into_iter()
                    .chain([self.add_slice(slice)])
                    .collect(),
            ),
            Change::Slices(Delta::Gone(slice)) => {
                Some(self.remove_slice(&slice).into_iter().collect())
            }
            Change::Slices(Delta::All(all)) => {
                self.slices = HashMap::new();
                self.slice_owners = HashMap::new();
                self.has_listed_slices = true;
                all.into_iter()
                    .for_each(|slice| drop(self.add_slice(slice)));
                None
            }
            // Pods that can no longer be followed are left to the cluster IP.
            Change::Services(Delta::Refused) => {
                self.apply(Change::Services(Delta::All(Vec::new())))
            }
            Change::Slices(Delta::Refused) => {
                self.slices = HashMap::new();
                self.slice_owners = HashMap::new();
                self.has_listed_slices = false;
                None
            }
            Change::Services(Delta::Interrupted) | Change::Slices(Delta::Interrupted) => {
                Some(Vec::new())
            }
            Change::Pods(owners) => {
                let addresses = owners.keys().copied().collect();
                for (address, owner) in owners {
                    self.pod_owners.set(address, owner);
                }
                self.pod_changes.send_replace(());
                // The operator dials nothing, and checks only hand-written slices against the pods' owners.
                Some(self.holders(&addresses, |slice| !slice.is_selected))
            }
            Change::Locality(locality) if locality == self.locality => Some(Vec::new()),
            Change::Locality(locality) => {
                self.locality = locality;
                None
            }
            Change::AllPods(owners) => {
                self.pod_owners = owners;
                self.has_listed_pods = true;
                self.pod_changes.send_replace(());
                None
            }
            Change::PublishedPods(Delta::Put(shard)) => {
                let addresses = self.pod_owners.replace(shard).into_iter().collect();
                Some(self.holders(&addresses, |_| true))
            }
            Change::PublishedPods(Delta::All(shards)) => {
                shards
                    .into_iter()
                    .for_each(|shard| drop(self.pod_owners.replace(shard)));
                None
            }
            // The operator deletes no shard, and writes a deleted one again.
            Change::PublishedPods(Delta::Gone(_) | Delta::Interrupted | Delta::Refused)
            | Change::PodsRefused => Some(Vec::new()),
        }
    }

    pub fn pod_owners(&self) -> &PodOwners {
        &self.pod_owners
    }

    /// `None` until the Pods have been listed.
    pub fn listed_pod_owners(&self) -> Option<&PodOwners> {
        self.has_listed_pods.then_some(&self.pod_owners)
    }

    /// Tells when [`Self::listed_pod_owners`] has changed.
    pub fn pod_changes(&self) -> Receiver<()> {
        self.pod_changes.subscribe()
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
    pub fn locate(
        &self,
        key: &ServiceKey,
        port_id: impl Into<PortId>,
        asked: Option<Balance>,
        gateway: &GlobalSettings,
    ) -> Location {
        let port_id = port_id.into();
        let port = port_id.number;
        if let Some(all) = self.stand_ins.get(key) {
            let is_named = all.iter().any(|it| it.port == Some(port));
            let fitting = all.iter().filter(|it| it.port == is_named.then_some(port));
            return Location::Pods(fitting.map(|it| it.address).collect());
        }
        let Some(service) = self.services.get(key) else {
            return Location::ByName;
        };
        let cluster_ip = service
            .addresses
            .first()
            .map(|address| Location::ClusterIp(SocketAddr::new(*address, port)));
        if self.with_pods(key).is_none() {
            return cluster_ip.unwrap_or(Location::ByName);
        }
        let origin = Origin::behind(&key.0, gateway.destinations);
        if self
            .addresses(key)
            .any(|(address, _)| self.spoils_its_service(address, &origin))
        {
            return Location::Pods(Vec::new());
        }
        let balance = asked
            .or(self.balance)
            .or(gateway.balance)
            .or(self.is_meshed.then_some(Balance::Service));
        let permitted = |state| {
            let mut pods = self.pods(key, service, port_id, state);
            // A slice may still list a pod whose address another has got, which must not cost the Service its others.
            pods.retain(|pod| self.check(pod.ip(), &origin).is_ok());
            pods
        };
        let mut pods = permitted(PodState::Ready);
        if pods.is_empty() {
            pods = permitted(PodState::Draining);
        }
        let wants_cluster_ip = match balance {
            // A mesh may know of pods in other clusters, so it is asked even when there are none here.
            Some(balance) => balance == Balance::Service,
            None => service.has_traffic_policy && !pods.is_empty(),
        };
        match cluster_ip {
            Some(cluster_ip)
                if wants_cluster_ip && self.leads_to_permitted_pods(key, origin.rules) =>
            {
                cluster_ip
            }
            _ => Location::Pods(pods),
        }
    }

    /// Of some of a Service's pods, those that its `trafficDistribution` has this gateway pod use.
    pub fn nearest<T>(
        &self,
        key: &ServiceKey,
        pods: Vec<T>,
        address_of: impl Fn(&T) -> Option<IpAddr>,
    ) -> Vec<T> {
        if !self
            .services
            .get(key)
            .is_some_and(|service| service.prefers_near_pods)
        {
            return pods;
        }
        let hinted = self
            .slices
            .get(key)
            .into_iter()
            .flatten()
            .flat_map(|slice| &slice.hints);
        let hints = hinted.map(|(address, hints)| (*address, hints)).collect();
        self.locality.nearest(pods, address_of, &hints)
    }

    /// All pods behind a port. `None` if the Service is missing or has none by its kind, or they cannot be known.
    pub fn pods_of(&self, key: &ServiceKey, port: u16) -> Option<Vec<(SocketAddr, PodState)>> {
        let service = self.with_pods(key)?;
        let with = |state| {
            self.pods(key, service, port.into(), state)
                .into_iter()
                .map(move |pod| (pod, state))
        };
        Some(
            [PodState::Ready, PodState::Draining, PodState::Unready]
                .into_iter()
                .flat_map(with)
                .collect(),
        )
    }

    /// The Service's ports that have no ready pod. For one that lists no ports, that is the port 0.
    pub fn unready_ports(&self, key: &ServiceKey) -> Vec<u16> {
        let Some(service) = self.with_pods(key) else {
            return Vec::new();
        };
        let ports = service
            .ports
            .iter()
            .chain(&service.udp_ports)
            .map(|port| port.number)
            .chain((!service.has_ports()).then_some(0));
        ports
            .filter(|&port| {
                self.pods(key, service, port.into(), PodState::Ready)
                    .is_empty()
            })
            .collect()
    }

    /// The addresses in the Service's slices that the destination rules may deny. None of its own pods has one.
    pub fn suspect_addresses(&self, key: &ServiceKey) -> BTreeSet<IpAddr> {
        let mut suspects = BTreeSet::new();
        for slice in self.slices.get(key).into_iter().flatten() {
            let is_suspect = |address: &IpAddr| {
                DestinationRules::default().check_address(*address).is_err()
                    || self.service_at(*address).is_some()
                    || (!slice.is_selected
                        && self
                            .pod_owners
                            .owner(*address)
                            .is_some_and(|owner| *owner != key.0))
            };
            suspects.extend(
                slice
                    .addresses
                    .iter()
                    .map(|(address, _)| *address)
                    .filter(is_suspect),
            );
        }
        suspects
    }

    /// The operator comes to the same verdict, but an agent may see the slice first.
    fn spoils_its_service(&self, address: IpAddr, origin: &Origin) -> bool {
        origin.rules.check_address(address).is_err()
            || self
                .service_at(address)
                .is_some_and(|key| !self.may_name(key, origin))
    }

    /// The Service that has this cluster IP.
    pub(super) fn service_at(&self, address: IpAddr) -> Option<&ServiceKey> {
        DestinationRules::readings(address)
            .iter()
            .find_map(|address| self.by_address.get(address))
    }

    /// The Services that have one of `addresses` in a slice that `counts`.
    fn holders(
        &self,
        addresses: &HashSet<IpAddr>,
        counts: impl Fn(&Slice) -> bool,
    ) -> Vec<ServiceKey> {
        let is_wanted = |address| {
            DestinationRules::readings(address)
                .iter()
                .any(|it| addresses.contains(it))
        };
        let holds = |slice: &&Slice| {
            counts(slice)
                && slice
                    .addresses
                    .iter()
                    .any(|(address, _)| is_wanted(*address))
        };
        self.slices
            .values()
            .flatten()
            .filter(holds)
            .map(|slice| slice.service.clone())
            .collect()
    }

    fn with_pods(&self, key: &ServiceKey) -> Option<&Service> {
        self.services
            .get(key)
            .filter(|service| self.has_listed_slices && service.external_name.is_none())
    }

    pub(super) fn addresses(&self, key: &ServiceKey) -> impl Iterator<Item = (IpAddr, PodState)> {
        self.slices
            .get(key)
            .into_iter()
            .flatten()
            .flat_map(|slice| &slice.addresses)
            .copied()
    }

    fn pods(
        &self,
        key: &ServiceKey,
        service: &Service,
        port: PortId,
        wanted: PodState,
    ) -> Vec<SocketAddr> {
        let mut pods = Vec::new();
        for slice in self.slices.get(key).into_iter().flatten() {
            let target = match service.port_for(port) {
                Some(port) => slice
                    .ports
                    .iter()
                    .find(|(name, _)| *name == port.name)
                    .map(|(_, number)| *number),
                // DNS gives a headless Service's pods, on whatever port.
                None => service.addresses.is_empty().then_some(port.number),
            };
            let addresses = slice.addresses.iter().filter(|(_, state)| *state == wanted);
            pods.extend(
                addresses.filter_map(|(address, _)| Some(SocketAddr::new(*address, target?))),
            );
        }
        // A dual-stack pod is listed in a slice of each family, and one that is being moved in two of the same.
        if pods.iter().any(|pod| pod.is_ipv6() == service.prefers_ipv6) {
            pods.retain(|pod| pod.is_ipv6() == service.prefers_ipv6);
        }
        pods.sort_unstable();
        pods.dedup();
        pods
    }

    fn set_service(&mut self, key: ServiceKey, service: Option<Service>) -> Vec<ServiceKey> {
        for address in self
            .services
            .remove(&key)
            .iter()
            .flat_map(|earlier| &earlier.addresses)
        {
            self.by_address.remove(address);
        }
        if let Some(service) = service {
            self.by_address.extend(
                service
                    .addresses
                    .iter()
                    .map(|address| (*address, key.clone())),
            );
            self.services.insert(key.clone(), service);
        }
        vec![key]
    }

    fn add_slice(&mut self, slice: Slice) -> ServiceKey {
        let key = slice.service.clone();
        self.slice_owners
            .insert((key.0.clone(), slice.name.clone()), key.1.clone());
        self.slices
            .entry(key.clone())
            .or_insert_with(|| Vec::with_capacity(1))
            .push(slice);
        key
    }

    fn remove_slice(&mut self, slice: &Slice) -> Option<ServiceKey> {
        let namespace = &slice.service.0;
        let key = (
            namespace.clone(),
            self.slice_owners
                .remove(&(namespace.clone(), slice.name.clone()))?,
        );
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
pub struct Shared {
    directory: Arc<RwLock<Directory>>,
    dns: Arc<Dns>,
}

impl Shared {
    pub fn dns(&self) -> &Dns {
        &self.dns
    }

    pub fn read(&self) -> RwLockReadGuard<'_, Directory> {
        self.directory.read()
    }

    pub fn write(&self) -> RwLockWriteGuard<'_, Directory> {
        self.directory.write()
    }
}
