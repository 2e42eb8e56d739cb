//! Works out where each backend's requests go just now, from the Services' pods and the health checks.

mod files;
mod health;
mod mesh;
mod probe;

pub use files::MemberFiles;

use std::{
    collections::{BTreeSet, HashSet, hash_map::Entry},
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
    news: Mutex<News>,
    changed: Arc<Notify>,
    /// Each watch has listed, or failed to.
    started: watch::Sender<bool>,
}

/// What has happened since the last assignments.
#[derive(Default)]
struct News {
    /// The watched Services whose slices have changed.
    pods: HashSet<ServiceKey>,
    /// What the assignments went by. `None` once any of them may be out of date.
    gateway: Option<Gateway>,
    /// The tables may have other backends.
    is_touched: bool,
}

impl Endpoints {
    pub fn new(directory: discovery::Shared, tls: Arc<super::backend_tls::TlsConfigs>) -> Self {
        let changed = Arc::new(Notify::new());
        let health = Health::new(changed.clone(), tls);
        let (watched, latest, news) = Default::default();
        Self { directory, health, watched, latest, news, changed, started: watch::Sender::new(false) }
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
            // A Service's cluster IP may stand in any slice.
            let is_of_service = matches!(change, Change::Services(Delta::Put(_) | Delta::Gone(_)));
            let mut touched = self.directory.write().apply(change);
            touched.iter_mut().for_each(|keys| keys.retain(|key| lock(&self.watched).contains(key)));
            let wakes = touched.as_ref().is_none_or(|keys| !keys.is_empty());
            match touched.filter(|_| !is_of_service) {
                Some(keys) => lock(&self.news).pods.extend(keys),
                None => lock(&self.news).gateway = None,
            }
            if wakes {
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

    /// Asks for a new [`Self::assign`], through [`Self::changed`].
    pub fn touch(&self) {
        lock(&self.news).is_touched = true;
        self.changed.notify_one();
    }

    /// Resolves when the last assignments may be out of date.
    pub async fn changed(&self) {
        self.changed.notified().await;
    }

    /// For every backend of `tables`, the newest first. From now on only their pods are watched and probed.
    pub fn assign(&self, tables: &[&Table]) -> Assignments {
        let (directory, mut probes, earlier) = (self.directory.read(), self.health.renew(), lock(&self.latest).clone());
        let gateway = tables.first().map(|table| table.gateway.clone());
        let gateway = gateway.filter(|first| tables.iter().all(|table| table.gateway == *first));
        let news = std::mem::replace(&mut *lock(&self.news), News { gateway, ..News::default() });
        let (mut assignments, mut watched) =
            (Assignments::with_capacity(earlier.len()), HashSet::with_capacity(earlier.len()));
        for (place, table) in tables.iter().enumerate() {
            let is_current = news.gateway.as_ref() == Some(&table.gateway);
            for backend in table.backends_beyond(tables[..place].first().copied()) {
                let Entry::Vacant(place) = assignments.entry(backend) else { continue };
                let backend = place.key();
                let services: Vec<_> = backend.endpoints.iter().map(|endpoint| service_in(&endpoint.host)).collect();
                let holds = is_current && backend.health_check.is_none() && !news.concerns(&services);
                let members = earlier.get(backend).filter(|_| holds).cloned().or_else(|| {
                    let found = addresses(&directory, backend, &services, &table.gateway)?;
                    Some(backend.members(probes.healthy(backend, found, table.gateway.destinations)))
                });
                if let Some(members) = members {
                    place.insert(members);
                }
                watched.extend(services.into_iter().flatten());
            }
        }
        // Before the directory is let go, or a change could fall between the two.
        *lock(&self.watched) = watched;
        let latest = assignments.clone();
        *lock(&self.latest) = latest;
        assignments
    }

    /// The assignments that differ from the last ones, if only pods with no health check have changed since.
    pub fn reassign(&self) -> Option<Assignments> {
        let (directory, mut news) = (self.directory.read(), lock(&self.news));
        let gateway = news.gateway.as_ref().filter(|_| !news.is_touched && !self.health.has_news())?;
        let (earlier, mut changed) = (lock(&self.latest).clone(), Assignments::new());
        for (backend, members) in earlier {
            let services: Vec<_> = backend.endpoints.iter().map(|endpoint| service_in(&endpoint.host)).collect();
            if news.concerns(&services) {
                let found =
                    addresses(&directory, &backend, &services, gateway).filter(|_| backend.health_check.is_none())?;
                let now = backend.members(found);
                changed.extend((now != members).then_some((backend, now)));
            }
        }
        news.pods.clear();
        lock(&self.latest).extend(changed.clone());
        Some(changed)
    }
}

impl News {
    fn concerns(&self, services: &[Option<ServiceKey>]) -> bool {
        services.iter().flatten().any(|key| self.pods.contains(key))
    }
}

/// Those of each endpoint, given its Service. `None` if the backend has one fixed address and no health check.
fn addresses(
    directory: &Directory,
    backend: &Backend,
    services: &[Option<ServiceKey>],
    gateway: &Gateway,
) -> Option<Vec<Vec<Name>>> {
    let each = || backend.endpoints.iter().zip(services.iter().map(Option::as_ref));
    // NAME.NAMESPACE is most often an outside name.
    let may_have_pods = |(endpoint, key): (&Endpoint, Option<&ServiceKey>)| {
        key.is_some_and(|key| endpoint.host.matches('.').count() > 1 || directory.service(key).is_some())
    };
    let locate = |(endpoint, key): (&Endpoint, Option<&ServiceKey>)| match key
        .map(|key| directory.locate(key, endpoint.port, backend.connection.balance, gateway))
    {
        Some(Location::Pods(pods)) => pods.iter().map(|pod| pod.to_string().into()).collect(),
        Some(Location::ByName) | None => vec![endpoint.address().into()],
    };
    let varies = each().any(may_have_pods) || backend.endpoints.len() > 1 || backend.health_check.is_some();
    varies.then(|| each().map(locate).collect())
}
