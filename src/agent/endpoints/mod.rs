//! Works out where each backend's requests go just now, from the Services' pods and the health checks.

mod files;
mod health;
mod locate;
mod mesh;
mod probe;

pub use files::ResolvedEndpointFiles;

use std::{
    collections::{BTreeSet, HashSet, hash_map::Entry},
    sync::Arc,
    time::{Duration, Instant},
};

use futures::{StreamExt, stream};
use kube::Client;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use crate::cluster::Delta;
use crate::cluster::discovery::{self, Change, Directory, PodState, ServiceKey, service_for};
use crate::cluster::traffic::FailingCheck;
use crate::model::{Assignments, GlobalSettings, Table};
use crate::proxy::{Dialer, State};
use health::Health;
use locate::{Located, Watched};

/// How long a starting agent waits for its first probes, so that a restart does not put failing resolved endpoints back.
const FIRST_PROBES: Duration = Duration::from_secs(2);

/// How long the backends of replaced tables stay assigned, for the requests that began under those.
const LEFTOVER_TIME: Duration = Duration::from_secs(1);

pub struct Endpoints {
    directory: discovery::Shared,
    health: Health,
    /// What the last assignments were based on. Other changes trigger no reassignment.
    watched: Mutex<Watched>,
    /// Has the last assignments.
    state: Arc<State>,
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
    /// The settings that the assignments were based on. `None` once any of them may be out of date.
    gateway: Option<GlobalSettings>,
    /// The tables may have other backends.
    is_touched: bool,
    /// Since when there are assignments that the newest table may not need.
    leftovers_since: Option<Instant>,
}

impl Endpoints {
    pub fn new(directory: discovery::Shared, state: Arc<State>) -> Self {
        let changed = Arc::new(Notify::new());
        let health = Health::new(
            changed.clone(),
            Dialer::new(Arc::new(directory.clone()), state.clone()),
        );
        Self {
            directory,
            health,
            watched: Mutex::default(),
            state,
            news: Mutex::default(),
            changed,
            started: watch::Sender::new(false),
        }
    }

    pub fn failing_checks(&self) -> Vec<FailingCheck> {
        self.health.failing()
    }

    /// For each port of a Service with pods that `table` leads to.
    pub fn ready_pods(&self, table: &Table) -> Vec<((ServiceKey, u16), usize)> {
        let mut ports = BTreeSet::new();
        for backend in table.backends() {
            for endpoint in &backend.endpoints {
                let service = service_for(
                    &endpoint.host,
                    endpoint.namespace.as_deref().unwrap_or_default(),
                );
                ports.extend(service.map(|service| (service, endpoint.port)));
            }
        }
        let directory = self.directory.read();
        let count = |(key, port): (ServiceKey, u16)| {
            let ready = directory
                .pods_of(&key, port)?
                .iter()
                .filter(|(_, state)| *state == PodState::Ready)
                .count();
            Some(((key, port), ready))
        };
        ports.into_iter().filter_map(count).collect()
    }

    /// While a watch is down, what it last showed holds. With none at all, Services are dialled by name.
    pub async fn follow(self: Arc<Self>, client: Client, namespace: String, pod_name: String) {
        let is_meshed = mesh::has_sidecar(&client, &namespace, &pod_name).await;
        self.directory.write().is_meshed = is_meshed;
        let mut changes = stream::select_all(discovery::watch(&client));
        changes.push(discovery::watch_published_pods(&client, &namespace));
        changes.push(
            discovery::watch_locality(&client, &namespace, &pod_name)
                .map(Change::Locality)
                .boxed(),
        );
        let mut has_listed = [false; 3];
        while let Some(change) = changes.next().await {
            match &change {
                Change::Services(Delta::All(_) | Delta::Interrupted) => has_listed[0] = true,
                Change::Slices(Delta::All(_) | Delta::Interrupted) => has_listed[1] = true,
                Change::PublishedPods(Delta::All(_) | Delta::Refused) => has_listed[2] = true,
                _ => {}
            }
            // A Service's cluster IP may appear in any EndpointSlice.
            let is_of_service = matches!(change, Change::Services(Delta::Put(_) | Delta::Gone(_)));
            let touched = self.directory.write().apply(change);
            let touched = touched.and_then(|keys| self.watched_among(keys));
            let wakes = touched.as_ref().is_none_or(|keys| !keys.is_empty());
            match touched {
                Some(keys) if !is_of_service => self.news.lock().pods.extend(keys),
                _ => self.news.lock().gateway = None,
            }
            if wakes {
                self.changed.notify_one();
            }
            self.started.send_replace(has_listed == [true; 3]);
        }
    }

    /// `None` if an address that a backend names has become allowed or denied.
    fn watched_among(&self, mut services: Vec<ServiceKey>) -> Option<Vec<ServiceKey>> {
        let directory = self.directory.read();
        let watched = self.watched.lock();
        services.retain(|key| watched.services.contains(key));
        watched.verdicts_hold(&directory).then_some(services)
    }

    /// In place of [`Self::follow`], where there is no cluster.
    pub fn replace_directory(&self, directory: Directory) {
        *self.directory.write() = directory;
        self.news.lock().gateway = None;
        self.changed.notify_one();
        self.started.send_replace(true);
    }

    /// Resolves once assignments for `table` are worth loading.
    pub async fn warm_up(&self, table: &Table) {
        let _ = self.started.subscribe().wait_for(|started| *started).await;
        self.assign(&[table]);
        let _ = tokio::time::timeout(FIRST_PROBES, self.health.all_probed()).await;
    }

    /// Asks for a new [`Self::assign`], through [`Self::changed`].
    pub fn touch(&self) {
        self.news.lock().is_touched = true;
        self.changed.notify_one();
    }

    /// Resolves when the last assignments may be out of date.
    pub async fn changed(&self) {
        self.changed.notified().await;
    }

    /// Keeps the relay's endpoints up to date during `work`, such as a reload, which can take
    /// seconds. The proxy hears of the changes afterwards.
    pub async fn keep_assigned<T>(&self, tables: &[&Table], work: impl Future<Output = T>) -> T {
        let mut work = std::pin::pin!(work);
        let mut has_changed = false;
        let result = loop {
            tokio::select! {
                biased;
                result = &mut work => break result,
                () = self.changed() => has_changed = true,
            }
            tokio::task::block_in_place(|| {
                if self.reassign().is_none() {
                    self.assign(tables);
                }
            });
        };
        if has_changed {
            self.touch();
        }
        result
    }

    /// As [`Self::assign`], but it looks only at the hosts that differ between `tables`. The last
    /// assignments must have all backends of the last of them. [`Self::tidy`] does the rest later.
    pub fn assign_added(&self, tables: &[&Table]) {
        if self.try_assign_added(tables).is_none() {
            self.assign(tables);
        }
        if tables.len() > 1 {
            let mut news = self.news.lock();
            news.leftovers_since.get_or_insert_with(Instant::now);
        }
    }

    fn try_assign_added(&self, tables: &[&Table]) -> Option<()> {
        let [table, earlier] = tables else {
            return None;
        };
        let directory = self.directory.read();
        if self.news.lock().gateway.as_ref() != Some(&table.gateway) {
            return None;
        }
        let known = self.state.assignments.load_full();
        let mut watched = self.watched.lock();
        let mut added = Vec::new();
        for backend in table.backends_beyond(Some(earlier)) {
            if known.contains_key(&backend) {
                continue;
            }
            if backend.health_check.is_some() {
                return None;
            }
            let located = Located::new(&directory, &backend, &table.gateway);
            watched.add(&located);
            let resolved = located.addresses().map(|found| located.resolve(found));
            added.extend(resolved.map(|resolved| (backend.clone(), resolved)));
        }
        if !added.is_empty() {
            let mut assignments = Assignments::clone(&known);
            assignments.extend(added);
            self.state.assignments.store(Arc::new(assignments));
        }
        Some(())
    }

    /// Asks for a new [`Self::assign`] once [`Self::assign_added`] has left something behind.
    pub fn tidy(&self) {
        let since = self.news.lock().leftovers_since;
        if since.is_some_and(|since| since.elapsed() > LEFTOVER_TIME) {
            self.touch();
        }
    }

    /// For every backend of `tables`, the newest first. From now on only their pods are watched and probed.
    pub fn assign(&self, tables: &[&Table]) -> Arc<Assignments> {
        let directory = self.directory.read();
        let mut probes = self.health.renew();
        let earlier = self.state.assignments.load_full();
        let gateway = tables.first().map(|table| table.gateway.clone());
        let gateway = gateway.filter(|first| tables.iter().all(|table| table.gateway == *first));
        let news = std::mem::replace(
            &mut *self.news.lock(),
            News {
                gateway,
                ..News::default()
            },
        );
        let mut assignments = Assignments::default();
        assignments.reserve(earlier.len());
        let mut watched = Watched::default();
        for (place, table) in tables.iter().enumerate() {
            let is_current = news.gateway.as_ref() == Some(&table.gateway);
            for backend in table.backends_beyond(tables[..place].first().copied()) {
                let Entry::Vacant(place) = assignments.entry(backend) else {
                    continue;
                };
                let backend = place.key();
                let located = Located::new(&directory, backend, &table.gateway);
                let is_unchanged =
                    is_current && backend.health_check.is_none() && !news.concerns(&located);
                let reused = if is_unchanged {
                    earlier.get(backend).cloned()
                } else {
                    None
                };
                let resolved_endpoints = reused.or_else(|| {
                    let found = located.addresses()?;
                    Some(located.resolve(probes.healthy(table, backend, found)))
                });
                watched.add(&located);
                if let Some(resolved_endpoints) = resolved_endpoints {
                    place.insert(resolved_endpoints);
                }
            }
        }
        // Set before the directory's lock is released, or a change in between could be missed.
        *self.watched.lock() = watched;
        let assignments = Arc::new(assignments);
        self.state.assignments.store(assignments.clone());
        assignments
    }

    /// The assignments that differ from the last ones, if only pods with no health check have changed since.
    pub fn reassign(&self) -> Option<Assignments> {
        let directory = self.directory.read();
        let mut news = self.news.lock();
        let gateway = news.gateway.as_ref()?;
        if news.is_touched || self.health.has_news() {
            return None;
        }
        let earlier = self.state.assignments.load_full();
        let mut changed = Assignments::default();
        for (backend, resolved_endpoints) in earlier.iter() {
            let located = Located::new(&directory, backend, gateway);
            if news.concerns(&located) {
                let found = located.addresses()?;
                if backend.health_check.is_some() {
                    return None;
                }
                let now = located.resolve(found);
                if now != *resolved_endpoints {
                    changed.insert(backend.clone(), now);
                }
            }
        }
        news.pods.clear();
        let mut latest = Assignments::clone(&earlier);
        latest.extend(changed.clone());
        self.state.assignments.store(Arc::new(latest));
        Some(changed)
    }
}

impl News {
    fn concerns(&self, located: &Located<'_>) -> bool {
        located.services().any(|key| self.pods.contains(key))
    }
}

#[cfg(test)]
mod tests;
