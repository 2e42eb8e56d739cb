//! Works out where each backend's requests go just now, from the Services' pods and the health checks.

mod files;
mod health;
mod mesh;
mod probe;

pub use files::MemberFiles;

use std::{
    collections::{BTreeSet, HashSet},
    sync::{Arc, Mutex},
    time::Duration,
};

use futures::{StreamExt, stream};
use kube::Client;
use tokio::sync::{Notify, watch};

use crate::cluster::Delta;
use crate::discovery::{self, Change, Directory, Location, PodState, ServiceKey, service_in};
use crate::model::{Assignments, Backend, Endpoint, Gateway, Member, Name, Table};
use crate::plugin::lock;
use crate::traffic::FailingCheck;
use health::Health;

/// How long a starting agent waits for its first probes, so that a restart does not put failing members back.
const FIRST_PROBES: Duration = Duration::from_secs(2);

pub struct Endpoints {
    directory: discovery::Shared,
    health: Health,
    /// The Services that the last assignments went by. Others' changes wake nobody.
    watched: Mutex<HashSet<ServiceKey>>,
    latest: Mutex<Assignments>,
    changed: Arc<Notify>,
    /// Each watch has listed, or failed to.
    started: watch::Sender<bool>,
}

impl Endpoints {
    pub fn new(directory: discovery::Shared, tls: Arc<super::backend_tls::TlsConfigs>) -> Self {
        let changed = Arc::new(Notify::new());
        let health = Health::new(changed.clone(), tls);
        let (watched, latest) = Default::default();
        Self { directory, health, watched, latest, changed, started: watch::Sender::new(false) }
    }

    /// As last assigned.
    pub fn members(&self, backend: &Backend) -> Arc<[Member]> {
        let assigned = lock(&self.latest).get(backend).cloned();
        assigned.unwrap_or_else(|| backend.static_members())
    }

    pub fn failing_checks(&self) -> Vec<FailingCheck> {
        self.health.failing()
    }

    /// For each port of a Service with pods that `table` leads to.
    pub fn ready_pods(&self, table: &Table) -> Vec<((ServiceKey, u16), usize)> {
        let mut ports = BTreeSet::new();
        for backend in table.backends() {
            ports.extend(backend.endpoints.iter().filter_map(|it| Some((service_in(&it.host)?, it.port))));
        }
        let directory = self.directory.read();
        let count = |(key, port): (ServiceKey, u16)| {
            let ready = directory.pods_of(&key, port)?.iter().filter(|(_, state)| *state == PodState::Ready).count();
            Some(((key, port), ready))
        };
        ports.into_iter().filter_map(count).collect()
    }

    /// While a watch is down, what it last showed holds. With none at all, Services are dialled by name.
    pub async fn follow(self: Arc<Self>, client: Client, namespace: String, pod_name: String) {
        let is_meshed = mesh::has_sidecar(&client, &namespace, &pod_name).await;
        self.directory.write().is_meshed = is_meshed;
        let (mut changes, mut heard) = (stream::select_all(discovery::watch(&client)), [false; 2]);
        while let Some(change) = changes.next().await {
            match &change {
                Change::Services(Delta::All(_) | Delta::Interrupted) => heard[0] = true,
                Change::Slices(Delta::All(_) | Delta::Interrupted) => heard[1] = true,
                _ => {}
            }
            let touched = self.directory.write().apply(change);
            if touched.is_none_or(|keys| keys.iter().any(|key| lock(&self.watched).contains(key))) {
                self.changed.notify_one();
            }
            self.started.send_replace(heard == [true; 2]);
        }
    }

    /// Resolves once assignments for `table` are worth loading.
    pub async fn warm_up(&self, table: &Table) {
        let _ = self.started.subscribe().wait_for(|started| *started).await;
        self.assign(&[table]);
        let _ = tokio::time::timeout(FIRST_PROBES, self.health.all_probed()).await;
    }

    /// Has [`Self::changed`] resolve.
    pub fn touch(&self) {
        self.changed.notify_one();
    }

    /// Resolves when the last assignments may be out of date.
    pub async fn changed(&self) {
        self.changed.notified().await;
    }

    /// For every backend of `tables`, the newest first. From now on only their pods are watched and probed.
    pub fn assign(&self, tables: &[&Table]) -> Assignments {
        let (mut assignments, mut watched, mut probes) = (Assignments::new(), HashSet::new(), self.health.renew());
        let directory = self.directory.read();
        for (backend, gateway) in
            tables.iter().flat_map(|table| table.backends().zip(std::iter::repeat(&table.gateway)))
        {
            if assignments.contains_key(&backend) {
                continue;
            }
            let services: Vec<_> = backend.endpoints.iter().map(|endpoint| service_in(&endpoint.host)).collect();
            let may_have_pods = |(endpoint, key): (&Endpoint, &Option<ServiceKey>)| {
                // NAME.NAMESPACE is most often an outside name.
                key.as_ref()
                    .is_some_and(|key| endpoint.host.matches('.').count() > 1 || directory.service(key).is_some())
            };
            let is_dynamic = backend.endpoints.iter().zip(&services).any(may_have_pods);
            if is_dynamic || backend.endpoints.len() > 1 || backend.health_check.is_some() {
                let each = backend.endpoints.iter().zip(&services);
                let found =
                    each.map(|(endpoint, key)| addresses(&directory, &backend, endpoint, key.as_ref(), gateway));
                let members = backend.members(probes.healthy(&backend, found.collect(), gateway.destinations));
                assignments.insert(backend, members);
            }
            watched.extend(services.into_iter().flatten());
        }
        // Before the directory is let go, or a change could fall between the two.
        *lock(&self.watched) = watched;
        let latest = assignments.clone();
        *lock(&self.latest) = latest;
        assignments
    }
}

fn addresses(
    directory: &Directory,
    backend: &Backend,
    endpoint: &Endpoint,
    service: Option<&ServiceKey>,
    gateway: &Gateway,
) -> Vec<Name> {
    match service.map(|key| directory.locate(key, endpoint.port, backend.connection.balance, gateway)) {
        Some(Location::Pods(pods)) => pods.iter().map(|pod| pod.to_string().into()).collect(),
        Some(Location::ByName) | None => vec![endpoint.address().into()],
    }
}
