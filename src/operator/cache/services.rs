//! Follows Services, their slices and pods. Of a pod's change, the compiler learns only that an address may be denied,
//! and statuses only that a port has lost its last ready pod or got its first.

use std::{collections::HashMap, sync::Arc};

use tokio::time::Instant;

use crate::cluster::Delta;
use crate::cluster::discovery::{self, Change, PodAddresses, Service, ServiceKey};
use crate::compiler::Snapshot;
use crate::operator::view::Unready;

#[derive(Default)]
pub struct Services {
    directory: discovery::Shared,
    pub unready: Arc<Unready>,
    /// A cluster IP has come or gone, and any slice may hold it.
    has_new_addresses: bool,
}

/// The work that a change requires.
#[derive(Default)]
pub struct Impact {
    pub compile: bool,
    pub statuses: bool,
}

/// Says whether anything depends on a Service, given its states before and after a change.
pub type IsNeeded<'a> = &'a dyn Fn(&ServiceKey, &[&Service]) -> bool;

impl Services {
    pub fn new(directory: discovery::Shared) -> Self {
        Self {
            directory,
            ..Self::default()
        }
    }

    pub fn apply(
        &mut self,
        change: Change,
        snapshot: &mut Arc<Snapshot>,
        is_needed: IsNeeded<'_>,
    ) -> Impact {
        let mut impact = Impact::default();
        if let Change::Services(delta) = &change {
            impact.compile = self.copy(delta, snapshot, is_needed);
        }
        let knew_pods = self.knows_pods();
        let is_of_pods = matches!(change, Change::Pods(_) | Change::AllPods(_));
        let touched = self.directory.write().apply(change);
        if is_of_pods {
            impact.compile = snapshot
                .pods
                .is_outdated(self.directory.read().pod_owners());
        }
        let touched = touched.unwrap_or_else(|| self.everything(snapshot));
        impact.statuses = knew_pods != self.knows_pods();
        for key in touched {
            let has_other_addresses = self.note_addresses(&key, snapshot);
            let has_other_readiness = self.note_readiness(key.clone());
            if (has_other_addresses || has_other_readiness) && is_needed(&key, &[]) {
                impact.compile |= has_other_addresses;
                impact.statuses |= has_other_readiness;
            }
        }
        impact
    }

    pub fn knows_pods(&self) -> bool {
        self.directory.read().knows_pods()
    }

    /// Called before a compile, so that a burst of new Services costs one look at all slices.
    pub fn settle(&mut self, snapshot: &mut Arc<Snapshot>) {
        let owners = self.directory.read().pod_owners().clone();
        if !snapshot.pods.has(&owners) {
            let pods = &mut Arc::make_mut(snapshot).pods;
            *pods = PodAddresses::following(pods, owners);
        }
        self.check_slices(snapshot, &|_, _| true);
    }

    /// Looks for cluster IPs that have come or gone in all slices. Says whether that needs a compile.
    pub fn check_slices(&mut self, snapshot: &mut Arc<Snapshot>, is_needed: IsNeeded<'_>) -> bool {
        let mut needs_compile = false;
        if std::mem::take(&mut self.has_new_addresses) {
            for key in self.everything(snapshot) {
                needs_compile |= self.note_addresses(&key, snapshot) && is_needed(&key, &[]);
            }
        }
        needs_compile
    }

    /// Says whether the change needs a compile.
    fn copy(
        &mut self,
        delta: &Delta<(ServiceKey, Service)>,
        snapshot: &mut Arc<Snapshot>,
        is_needed: IsNeeded<'_>,
    ) -> bool {
        let (key, now) = match delta {
            Delta::Put((key, service)) => (key, Some(service)),
            Delta::Gone((key, _)) => (key, None),
            Delta::All(all) => {
                Arc::make_mut(snapshot).services = all.iter().cloned().collect();
                self.has_new_addresses = true;
                return true;
            }
            Delta::Interrupted | Delta::Refused => return false,
        };
        let before = snapshot.services.get(key);
        if before == now {
            return false;
        }
        self.has_new_addresses |= before.map(|it| &it.addresses) != now.map(|it| &it.addresses);
        let needs_compile = is_needed(key, &Vec::from_iter(before.into_iter().chain(now)));
        replace(&mut Arc::make_mut(snapshot).services, key, now.cloned());
        needs_compile
    }

    fn everything(&self, snapshot: &Snapshot) -> Vec<ServiceKey> {
        self.directory
            .read()
            .keys()
            .chain(self.unready.keys())
            .chain(snapshot.slice_addresses.keys())
            .cloned()
            .collect()
    }

    fn note_addresses(&self, key: &ServiceKey, snapshot: &mut Arc<Snapshot>) -> bool {
        let suspects = self.directory.read().suspect_addresses(key);
        let suspects = (!suspects.is_empty()).then_some(suspects);
        let changed = snapshot.slice_addresses.get(key) != suspects.as_ref();
        if changed {
            replace(&mut Arc::make_mut(snapshot).slice_addresses, key, suspects);
        }
        changed
    }

    fn note_readiness(&mut self, key: ServiceKey) -> bool {
        let known = self.unready.get(&key).map_or(&[][..], Vec::as_slice);
        let since = |port| {
            known
                .iter()
                .find(|(same, _)| *same == port)
                .map_or_else(Instant::now, |(_, since)| *since)
        };
        let ports: Vec<_> = self
            .directory
            .read()
            .unready_ports(&key)
            .into_iter()
            .map(|port| (port, since(port)))
            .collect();
        let changed = ports != known;
        if changed {
            replace(
                Arc::make_mut(&mut self.unready),
                &key,
                (!ports.is_empty()).then_some(ports),
            );
        }
        changed
    }
}

fn replace<T>(map: &mut HashMap<ServiceKey, T>, key: &ServiceKey, value: Option<T>) {
    map.remove(key);
    map.extend(value.map(|value| (key.clone(), value)));
}
