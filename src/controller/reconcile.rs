//! The one loop: changes in, a compiled and published table out.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use kube::Client;
use tokio::{sync::watch, task::block_in_place, time::Instant};
use tokio_util::sync::CancellationToken;

use super::agents::Agents;
use super::cache::{Cache, Change, Changes, Secrets, Services, WATCHES};
use super::last_accepted::{adopt_statuses, adopt_stored};
use super::leader::Leadership;
use super::metrics::Metrics;
use super::owned::WriteError;
use super::publisher::{Prepared, Publisher};
use super::recheck::Recheck;
use crate::cluster::{Delta, sleep_until};
use crate::compile::{Compiled, Memory, Settings, Snapshot, compile, recompile};
use crate::lifecycle::Lifecycle;
use crate::model::{Gateway, Table};
use crate::store::Store;
use crate::view::{Directive, Published, View};

/// Changes that need no compile, such as statuses coming back, are gathered for this long.
const VIEW_INTERVAL: Duration = Duration::from_millis(50);
const MAX_RETRY: Duration = Duration::from_secs(2);
/// How long a new leader waits for the store before it goes on with what it knows.
const STORE_PATIENCE: Duration = Duration::from_secs(2);

/// What the loop works with.
pub struct Parts {
    pub client: Client,
    pub store: Store,
    pub changes: Changes,
    pub leadership: Leadership,
    pub directives: watch::Receiver<Directive>,
    pub lifecycle: Arc<Lifecycle>,
    pub thumbprints: watch::Receiver<Option<String>>,
    pub publisher: Publisher,
    pub agents: Agents,
    pub metrics: Metrics,
    pub views: watch::Sender<Option<Arc<View>>>,
}

pub struct Reconciler {
    parts: Parts,
    settings: Arc<Settings>,
    cache: Cache,
    secrets: Secrets,
    services: Services,
    synced: [bool; WATCHES],
    leading: bool,
    /// The last accepted specs while this replica does not lead. The leader's are in `compiled`.
    remembered: Option<Memory>,
    compiled: Arc<Compiled>,
    compiled_from: (Arc<Snapshot>, Arc<Settings>),
    prepared: Option<Prepared>,
    held: bool,
    published: Option<Published>,
    /// When the compiler's input first changed since it last ran.
    stale_since: Option<Instant>,
    /// The cluster may not hold what `prepared` does.
    drifted: bool,
    retry: Duration,
    /// When something is next due for deletion.
    collect_at: Option<Instant>,
    recheck: Recheck,
}

impl Reconciler {
    pub fn new(parts: Parts, settings: Settings, memory: Memory) -> Self {
        Self {
            parts,
            settings: Arc::new(settings),
            cache: Cache::default(),
            secrets: Secrets::default(),
            services: Services::default(),
            synced: [false; WATCHES],
            leading: false,
            remembered: Some(memory),
            compiled: Arc::default(),
            compiled_from: Default::default(),
            prepared: None,
            held: false,
            published: None,
            stale_since: Some(Instant::now()),
            drifted: true,
            retry: Duration::ZERO,
            collect_at: None,
            recheck: Recheck::default(),
        }
    }

    /// Runs until `stop`. A pass that has begun is finished.
    pub async fn run(mut self, stop: CancellationToken) {
        let mut due: Option<Instant> = None;
        // A burst of changes gets at most half of the time, and an idle loop starts at once.
        let mut rested = Instant::now();
        loop {
            let timers =
                [self.collect_at, self.recheck.due(), self.parts.agents.next_expiry(), self.parts.leadership.until()];
            let ready = self.synced.iter().all(|synced| *synced);
            let wake = due.into_iter().chain(timers.into_iter().flatten()).min().filter(|_| ready);
            let urgent = tokio::select! {
                biased;
                () = stop.cancelled() => return,
                () = sleep_until(wake) => {
                    // Take in what has come meanwhile, but not for ever.
                    for _ in 0..self.parts.changes.len() {
                        self.parts.changes.try_recv().map(|change| self.take_in(change)).ok();
                    }
                    let started = Instant::now();
                    due = self.pass().await.map(|pause| Instant::now() + pause);
                    rested = Instant::now() + started.elapsed().min(Duration::from_secs(1));
                    continue;
                }
                Some(change) = self.parts.changes.recv() => match self.take_in(change) {
                    Some(urgent) => urgent,
                    None => continue,
                },
                Ok(()) = self.parts.directives.changed() => self.mark_stale(Instant::now()),
                Ok(()) = self.parts.thumbprints.changed() => self.mark_stale(Instant::now()),
                () = self.parts.leadership.changed() => true,
            };
            let at = if urgent { rested } else { rested.max(Instant::now() + VIEW_INTERVAL) };
            due = Some(due.map_or(at, |due| due.min(at)));
        }
    }

    /// `None` if it changes nothing, else whether it may change what is published.
    fn take_in(&mut self, (watch, at, change): (usize, Instant, Change)) -> Option<bool> {
        let first_list = change.is_list() && !std::mem::replace(&mut self.synced[watch], true);
        let (stale, drifted, news) = match change {
            Change::Objects(_, Delta::Interrupted) => return None,
            Change::Objects(kind, delta) => (self.cache.objects(kind, delta), false, true),
            Change::Services(change) => {
                let impact = self.services.apply(change, &mut self.cache.snapshot);
                (impact.compile, false, impact.statuses)
            }
            Change::Secrets(delta) => (self.secrets.apply(delta), false, false),
            Change::Bundle(delta) => (false, self.parts.publisher.config_maps.apply(delta), false),
            Change::Copies(delta) => (false, self.parts.publisher.copies.apply(delta), false),
            Change::Agents(delta) => {
                let before = self.parts.agents.live();
                self.parts.agents.apply(delta);
                (false, false, before != self.parts.agents.live())
            }
        };
        if stale {
            self.mark_stale(at);
        }
        self.drifted |= drifted;
        let urgent = stale || drifted || first_list;
        (urgent || news).then_some(urgent)
    }

    fn mark_stale(&mut self, at: Instant) -> bool {
        self.stale_since.get_or_insert(at);
        true
    }

    /// Returns how soon to try again, if something failed.
    async fn pass(&mut self) -> Option<Duration> {
        self.follow_leadership().await;
        if let Some(memory) = &mut self.remembered {
            adopt_statuses(memory, &self.cache.observed);
        }
        self.recheck_size();
        let started = self.stale_since.unwrap_or_else(Instant::now);
        let mut result =
            if self.stale_since.is_some() { self.recompile().await.map_err(anyhow::Error::from) } else { Ok(()) };
        if self.leading {
            self.parts.agents.delete_expired();
            if result.is_ok() {
                result = self.publish(started).await.map_err(anyhow::Error::from);
            }
        }
        self.show();
        let Err(error) = result else {
            self.retry = Duration::ZERO;
            return None;
        };
        tracing::warn!("cannot publish, and will try again: {error}");
        self.parts.metrics.publish_errors.inc();
        self.collect_at = None;
        self.retry = (self.retry * 2).clamp(Duration::from_millis(20), MAX_RETRY);
        Some(self.retry)
    }

    fn recheck_size(&mut self) {
        if self.recheck.take(Instant::now())
            && let Some(prepared) = self.prepared.take()
        {
            self.parts.publisher.forget_sizes();
            self.prepared = Some(block_in_place(|| self.parts.publisher.prepare(prepared.table)));
            self.drifted = true;
        }
    }

    async fn follow_leadership(&mut self) {
        let leading = self.parts.leadership.is_leading();
        if leading == std::mem::replace(&mut self.leading, leading) {
            return;
        }
        tracing::info!(leading, "leadership changed");
        self.collect_at = None;
        self.mark_stale(Instant::now());
        if leading {
            self.parts.lifecycle.catch_up().await;
        }
        let memory = self.remembered.get_or_insert_with(|| self.compiled.memory.clone());
        // On the first pass, what is remembered has just come from the store.
        if leading && self.prepared.is_some() {
            match tokio::time::timeout(STORE_PATIENCE, self.parts.store.load_memory()).await {
                Ok(Ok(stored)) => adopt_stored(memory, stored),
                _ => tracing::warn!("the store does not answer, so this leader goes by the objects' statuses"),
            }
        }
    }

    async fn recompile(&mut self) -> kube::Result<()> {
        let directive = self.parts.directives.borrow_and_update().clone();
        let acme_thumbprint = self.parts.thumbprints.borrow_and_update().clone();
        if acme_thumbprint != self.settings.acme_thumbprint {
            Arc::make_mut(&mut self.settings).acme_thumbprint = acme_thumbprint;
        }
        let held_secrets: BTreeSet<_> = match &directive {
            Directive::Hold(table) => table.secrets().into_keys().collect(),
            _ => BTreeSet::new(),
        };
        self.services.settle(&mut self.cache.snapshot);
        // Only a compile shows which Secrets are wanted, so one that meets a new name is done again.
        let compiled = loop {
            let timer = Instant::now();
            let compiled = block_in_place(|| self.compile());
            self.parts.metrics.compile_seconds.observe(timer.elapsed().as_secs_f64());
            let wanted = &compiled.wanted_secrets | &held_secrets;
            if !self.secrets.refresh(&self.parts.client, &wanted, &mut self.cache.snapshot).await? {
                break Arc::new(compiled);
            }
        };

        self.held = !matches!(directive, Directive::Follow);
        let table = match directive {
            Directive::Follow => compiled.table.clone(),
            Directive::Hold(table) => Arc::new(compiled.restrict(&table, &self.cache.snapshot, &self.settings)),
            Directive::Unpublished => Arc::new(Table::new(
                Gateway { unpublished: true, ..compiled.table.gateway.clone() },
                Default::default(),
            )),
        };
        if self.prepared.as_ref().is_none_or(|prepared| prepared.table != table) {
            self.prepared.iter().for_each(|earlier| table.reuse_sites(&earlier.table));
            if self.parts.publisher.has_oversized() {
                self.recheck.note_change(Instant::now());
            }
            self.prepared = Some(block_in_place(|| self.parts.publisher.prepare(table)));
        }
        if self.leading {
            self.remembered = None;
        }
        (self.compiled, self.stale_since, self.drifted) = (compiled, None, true);
        self.compiled_from = (self.cache.snapshot.clone(), self.settings.clone());
        Ok(())
    }

    fn compile(&self) -> Compiled {
        let (snapshot, (before, settings)) = (&self.cache.snapshot, &self.compiled_from);
        match &self.remembered {
            None if *settings == self.settings => recompile(snapshot, before, &self.compiled, settings),
            remembered => compile(snapshot, remembered.as_ref().unwrap_or(&self.compiled.memory), &self.settings),
        }
    }

    async fn publish(&mut self, started: Instant) -> Result<(), WriteError> {
        let Parts { publisher, leadership, metrics, .. } = &mut self.parts;
        let Some(prepared) = &self.prepared else { return Ok(()) };
        self.drifted |= publisher.is_behind(prepared) && publisher.may_write_whole();
        if self.drifted {
            let copied = publisher.write_copies(&prepared.table, &self.secrets, leadership).await;
            if publisher.write_bundle(prepared, started, leadership).await? {
                metrics.publishes.inc();
            }
            copied?;
        }
        if std::mem::take(&mut self.drifted) || self.collect_at.is_none_or(|at| at <= Instant::now()) {
            self.collect_at = publisher.collect(prepared, &self.secrets, leadership).await?;
        }
        Ok(())
    }

    fn show(&mut self) {
        let Some(prepared) = &self.prepared else { return };
        let agents = self.parts.agents.live();
        // With no agents, the readable config is what is served.
        let in_step = self.parts.publisher.is_published(prepared)
            && (!agents.is_empty() || !self.parts.publisher.is_behind(prepared));
        if in_step {
            self.published =
                Some(Published { checksum: prepared.bundle.index.checksum.clone(), table: prepared.table.clone() });
        }
        // Verdicts must be of the objects that they are shown with.
        if self.stale_since.is_some() && self.leading {
            return;
        }
        let view = View {
            leading: self.leading,
            observed: self.cache.observed.clone(),
            snapshot: self.cache.snapshot.clone(),
            settings: self.settings.clone(),
            compiled: self.compiled.clone(),
            published: self.published.clone(),
            in_step,
            held: self.held,
            agents,
            unready: self.services.unready.clone(),
        };
        self.parts.metrics.show(&view);
        self.parts.views.send_replace(Some(Arc::new(view)));
    }
}
