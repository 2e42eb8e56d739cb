//! The one loop: changes in, a compiled and published table out.

use std::{
    collections::{BTreeSet, HashSet},
    sync::Arc,
    time::Duration,
};

use tokio::{
    sync::{mpsc, watch},
    time::Instant,
};
use tokio_util::sync::CancellationToken;

use super::agents::Agents;
use super::blocked::Refusals;
use super::cache::{Cache, Change, Changes, ConfigMaps, Secrets, Services, WATCHES};
use super::last_accepted::{adopt_restored, adopt_statuses, adopt_stored};
use super::leader::{Leadership, is_lockout};
use super::loop_health::LoopHealth;
use super::metrics::Metrics;
use super::owned::WriteError;
use super::proofs;
use super::publisher::{Prepared, Publisher};
use super::recheck::Recheck;
use super::retention::{self, Before};
use super::status::ForeignStatus;
use crate::cluster::discovery::{self, Service, ServiceKey};
use crate::cluster::{Delta, Failure, Failures, sleep_until};
use crate::compiler::{
    Compiled, Memory, Previous, Retained, Settings, Snapshot, compile, recompile,
};
use crate::model::{GlobalSettings, ObjectKey, Table};
use crate::operator::lifecycle::Lifecycle;
use crate::operator::store::Store;
use crate::operator::view::{Directive, Published, View};

/// Changes that need no compile, such as statuses coming back, are gathered for this long.
const VIEW_INTERVAL: Duration = Duration::from_millis(50);
const MAX_RETRY: Duration = Duration::from_secs(2);
/// How long a new leader waits for the store before it goes on with what it knows.
const STORE_PATIENCE: Duration = Duration::from_secs(2);
const FAILURES_INTERVAL: Duration = Duration::from_secs(1);

/// What the store held at the start.
pub struct Stored {
    pub memory: Memory,
    pub retained: Vec<Retained>,
    /// The objects whose newest spec was not accepted.
    pub edited: HashSet<ObjectKey>,
}

/// The loop's dependencies.
pub struct Parts {
    pub secrets: Secrets,
    pub config_maps: ConfigMaps,
    pub foreign_statuses: mpsc::UnboundedReceiver<ForeignStatus>,
    pub failures: Failures,
    pub host_grace: Duration,
    pub store: Store,
    pub changes: Changes,
    pub leadership: Leadership,
    pub directives: watch::Receiver<Directive>,
    pub lifecycle: Arc<Lifecycle>,
    pub thumbprints: watch::Receiver<Option<String>>,
    pub publisher: Publisher,
    pub agents: Agents,
    pub agentless: bool,
    pub directory: discovery::Shared,
    pub metrics: Metrics,
    pub health: LoopHealth,
    pub views: watch::Sender<Option<Arc<View>>>,
}

/// The compiler's input, as it was for the last result.
#[derive(Default)]
struct CompiledFrom {
    snapshot: Arc<Snapshot>,
    settings: Arc<Settings>,
    /// A standby's. The leader goes on with the memory that the result has.
    memory: Option<Memory>,
}

/// A result that is not final yet, as it has shown that more input is needed.
struct Attempt {
    compiled: Compiled,
    snapshot: Arc<Snapshot>,
}

pub struct Reconciler {
    parts: Parts,
    settings: Arc<Settings>,
    cache: Cache,
    services: Services,
    synced: [bool; WATCHES],
    leading: bool,
    has_led: bool,
    /// The last accepted specs while this replica does not lead. The leader's are in `compiled`.
    remembered: Option<Memory>,
    /// Kept only until the first compile.
    stored: Option<Stored>,
    compiled: Arc<Compiled>,
    /// `compiled.table`, with what stands in for deleted objects.
    with_retained: Arc<Table>,
    failing: Vec<Failure>,
    publish_error: Option<String>,
    compiled_from: CompiledFrom,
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
    pub fn new(parts: Parts, settings: Settings, mut stored: Stored) -> Self {
        let snapshot = Arc::new(Snapshot {
            retained: std::mem::take(&mut stored.retained),
            ..Snapshot::default()
        });
        Self {
            services: Services::new(parts.directory.clone()),
            parts,
            settings: Arc::new(settings),
            cache: Cache {
                snapshot,
                ..Cache::default()
            },
            synced: [false; WATCHES],
            leading: false,
            has_led: false,
            remembered: Some(stored.memory.clone()),
            stored: Some(stored),
            compiled: Arc::default(),
            with_retained: Arc::default(),
            failing: Vec::new(),
            publish_error: None,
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
        let mut failure_checks = tokio::time::interval(FAILURES_INTERVAL);
        let mut retained_until = None;
        loop {
            self.parts.health.note_turn();
            let Parts {
                agents,
                leadership,
                secrets,
                ..
            } = &self.parts;
            let timers = [
                self.collect_at,
                self.recheck.due(),
                agents.next_expiry(),
                leadership.until(),
                secrets.retry_at,
                retained_until,
            ];
            let ready = self.synced.iter().all(|synced| *synced);
            let wake = if ready {
                due.into_iter().chain(timers.into_iter().flatten()).min()
            } else {
                None
            };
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
                    retained_until = retention::next_expiry(&self.cache.snapshot);
                    rested = Instant::now() + started.elapsed().min(Duration::from_secs(1));
                    continue;
                }
                Some(change) = self.parts.changes.recv() => match self.take_in(change) {
                    Some(urgent) => urgent,
                    None => continue,
                },
                Some((observed, status)) = self.parts.foreign_statuses.recv() => {
                    self.cache.set_status(&observed, status);
                    false
                }
                Ok(()) = self.parts.directives.changed() => self.mark_stale(Instant::now()),
                Ok(()) = self.parts.thumbprints.changed() => self.mark_stale(Instant::now()),
                () = self.parts.leadership.changed() => true,
                _ = failure_checks.tick() => {
                    let is_stale = self.check_slices();
                    let failing = std::mem::replace(&mut self.failing, self.parts.failures.lasting());
                    if !is_stale && failing == self.failing {
                        continue;
                    }
                    is_stale
                }
            };
            let at = if urgent {
                rested
            } else {
                rested.max(Instant::now() + VIEW_INTERVAL)
            };
            due = Some(due.map_or(at, |due| due.min(at)));
        }
    }

    /// `None` if it changes nothing, else whether it may change what is published.
    fn take_in(&mut self, (watch, at, change): (usize, Instant, Change)) -> Option<bool> {
        let was_served = |kind| {
            self.stored
                .iter()
                .flat_map(|stored| stored.memory.keys())
                .any(|key| key.kind == kind)
        };
        let first_list =
            change.is_list(was_served) && !std::mem::replace(&mut self.synced[watch], true);
        let (stale, drifted, news) = match change {
            Change::Objects(_, Delta::Interrupted | Delta::Refused) => (false, false, false),
            Change::Objects(kind, delta) => (self.cache.objects(kind, delta), false, true),
            Change::Services(change) => {
                let is_needed = self.service_need();
                let impact = self
                    .services
                    .apply(change, &mut self.cache.snapshot, &is_needed);
                (impact.compile, false, impact.statuses)
            }
            Change::Secrets(delta) => (self.parts.secrets.apply(delta), false, false),
            Change::ConfigMaps(delta) => (self.parts.config_maps.apply(delta), false, false),
            Change::Namespaces(delta) => (self.cache.namespaces(delta), false, false),
            Change::Traefik(kind, delta) => (self.cache.traefik(kind, delta), false, false),
            Change::Rollbacks(delta) => (self.cache.rollbacks(delta), false, true),
            Change::Bundle(delta) => (false, self.parts.publisher.config_maps.apply(delta), false),
            Change::Copies(delta) => (false, self.parts.publisher.copies.owned.apply(delta), false),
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

    /// Which Services matter: those that were looked up, and the gateways' own. The compiler has no
    /// record of those that a held table names.
    fn service_need(&self) -> impl Fn(&ServiceKey, &[&Service]) -> bool + use<> {
        let compiled = self.compiled.clone();
        let settings = self.settings.clone();
        let is_held = self.held;
        move |key, states| {
            is_held
                || settings.gateway_namespace.as_deref() == Some(&key.0)
                || compiled.depends_on_service(key, states)
        }
    }

    /// A Service that no route names may still take an address that a named one's slices hold.
    fn check_slices(&mut self) -> bool {
        let is_needed = self.service_need();
        self.services
            .check_slices(&mut self.cache.snapshot, &is_needed)
            && self.mark_stale(Instant::now())
    }

    fn mark_stale(&mut self, at: Instant) -> bool {
        self.stale_since.get_or_insert(at);
        true
    }

    /// Returns how soon to try again, if something failed.
    async fn pass(&mut self) -> Option<Duration> {
        self.follow_leadership().await;
        if let Some(memory) = &mut self.remembered {
            if let Some(stored) = &mut self.stored {
                adopt_restored(&mut stored.memory, &stored.edited, &self.cache.observed);
                memory.clone_from(&stored.memory);
            }
            adopt_statuses(memory, &self.cache.observed);
        }
        if retention::expire(&mut self.cache.snapshot)
            || self
                .parts
                .secrets
                .retry_at
                .is_some_and(|at| at <= Instant::now())
        {
            self.mark_stale(Instant::now());
        }
        self.recheck_size();
        let started = self.stale_since.unwrap_or_else(Instant::now);
        let mut result = if self.stale_since.is_some() {
            self.recompile().await.map_err(anyhow::Error::from)
        } else {
            Ok(())
        };
        if let Some(prepared) = &mut self.prepared {
            self.parts
                .health
                .compute(|| self.parts.publisher.complete(prepared, self.leading));
        }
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
            && let Some(prepared) = &mut self.prepared
        {
            self.parts
                .health
                .compute(|| self.parts.publisher.measure_again(prepared));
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
            self.has_led = true;
            self.parts.lifecycle.catch_up().await;
        }
        let memory = self
            .remembered
            .get_or_insert_with(|| self.compiled.memory.clone());
        // On the first pass, what is remembered has just come from the store.
        if leading && self.prepared.is_some() {
            match tokio::time::timeout(STORE_PATIENCE, self.parts.store.load_memory()).await {
                Ok(Ok(stored)) => adopt_stored(memory, stored),
                _ => tracing::warn!(
                    "the store does not answer, so this leader goes by the objects' statuses"
                ),
            }
        }
    }

    async fn recompile(&mut self) -> kube::Result<()> {
        let directive = self.parts.directives.borrow_and_update().clone();
        let acme_thumbprint = self.parts.thumbprints.borrow_and_update().clone();
        if acme_thumbprint != self.settings.acme_thumbprint {
            Arc::make_mut(&mut self.settings).acme_thumbprint = acme_thumbprint;
        }
        let mut held_secrets: BTreeSet<_> = match &directive {
            Directive::Hold(table) => table.secrets().into_keys().collect(),
            _ => BTreeSet::new(),
        };
        self.services.settle(&mut self.cache.snapshot);
        proofs::forget_lost(&mut self.cache.snapshot);
        // Only a compile shows which Secrets are wanted and what is released, so one that finds either is done again.
        let mut attempt = None;
        let (compiled, snapshot) = loop {
            let timer = Instant::now();
            let snapshot = self.cache.snapshot.clone();
            let compiled = self.parts.health.compute(|| self.compile(attempt.as_ref()));
            self.parts
                .metrics
                .namespace_compiles
                .inc_by(compiled.work.compiled.len() as u64);
            self.parts
                .metrics
                .compile_seconds
                .observe(timer.elapsed().as_secs_f64());
            let before = match &self.stored {
                Some(stored) => Before {
                    memory: &stored.memory,
                    table: None,
                },
                None => Before {
                    memory: &self.compiled.memory,
                    table: Some(&self.with_retained),
                },
            };
            let mut released = retention::released(
                &before,
                &compiled.memory,
                &self.cache.heirs,
                self.parts.host_grace,
            );
            proofs::forget_borrowed(&mut released, &self.compiled_from.snapshot);
            let is_uncontested =
                attempt.is_none() && retention::is_uncontested(&released, &compiled);
            let has_released =
                retention::retain(&mut self.cache.snapshot, released) && !is_uncontested;
            held_secrets.extend(retention::secrets(&self.cache.snapshot));
            let wanted = &compiled.wanted_secrets | &held_secrets;
            let has_read = self
                .parts
                .secrets
                .refresh(&wanted, &mut self.cache.snapshot)
                .await?
                | self
                    .parts
                    .config_maps
                    .refresh(&compiled.wanted_config_maps, &mut self.cache.snapshot)
                    .await?;
            if !has_read && !has_released {
                break (Arc::new(compiled), snapshot);
            }
            attempt = Some(Attempt { compiled, snapshot });
        };
        retention::trim(&mut self.cache.snapshot, &compiled);
        self.cache.forget_deleted_heirs();
        self.stored = None;
        self.with_retained = compiled.with_retained(&compiled.table, &self.cache.snapshot);

        self.held = !matches!(directive, Directive::Follow);
        let table = match directive {
            Directive::Follow => self.with_retained.clone(),
            Directive::Hold(table) => {
                Arc::new(compiled.restrict(&table, &self.cache.snapshot, &self.settings))
            }
            Directive::Unpublished => Arc::new(Table::new(
                GlobalSettings {
                    unpublished: true,
                    ..compiled.table.gateway.clone()
                },
                Default::default(),
            )),
        };
        if self
            .prepared
            .as_ref()
            .is_none_or(|prepared| prepared.table != table)
        {
            self.prepared
                .iter()
                .for_each(|earlier| table.reuse_virtual_hosts(&earlier.table));
            if self.parts.publisher.has_oversized() {
                self.recheck.note_change(Instant::now());
            }
            self.prepared = Some(
                self.parts
                    .health
                    .compute(|| self.parts.publisher.prepare(table)),
            );
        }
        if self.leading {
            self.remembered = None;
        }
        self.compiled = compiled;
        self.stale_since = None;
        self.drifted = true;
        self.compiled_from = CompiledFrom {
            snapshot,
            settings: self.settings.clone(),
            memory: self.remembered.clone(),
        };
        Ok(())
    }

    fn compile(&self, attempt: Option<&Attempt>) -> Compiled {
        let snapshot = &self.cache.snapshot;
        let memory = self.remembered.as_ref().unwrap_or(&self.compiled.memory);
        let last = &self.compiled_from;
        let previous = match attempt {
            Some(Attempt { compiled, snapshot }) => Previous {
                compiled,
                snapshot,
                memory,
            },
            None if last.settings == self.settings => Previous {
                compiled: &self.compiled,
                snapshot: &last.snapshot,
                memory: last.memory.as_ref().unwrap_or(&self.compiled.memory),
            },
            None => return compile(snapshot, memory, &self.settings),
        };
        recompile(snapshot, memory, &self.settings, previous)
    }

    async fn publish(&mut self, started: Instant) -> Result<(), WriteError> {
        let Parts {
            publisher,
            leadership,
            metrics,
            secrets,
            ..
        } = &mut self.parts;
        let Some(prepared) = &self.prepared else {
            return Ok(());
        };
        self.drifted |= publisher.is_behind(prepared) && publisher.may_write_whole();
        let mut copied = Ok(());
        if self.drifted {
            copied = publisher
                .copies
                .write(&prepared.table, secrets, leadership)
                .await;
            match publisher.write_bundle(prepared, started, leadership).await {
                Ok(has_written) => drop(metrics.publishes.inc_by(has_written.into())),
                Err(error) if error.is_refusal() => {
                    self.publish_error = Some(error.to_string());
                    return Err::<(), _>(error)
                        .and(publisher.collect_unpublished(prepared, leadership).await);
                }
                Err(error) => return Err(error),
            }
            self.publish_error = None;
        }
        if std::mem::replace(&mut self.drifted, copied.is_err())
            || self.collect_at.is_none_or(|at| at <= Instant::now())
        {
            self.collect_at = publisher.collect(prepared, secrets, leadership).await?;
        }
        copied
    }

    fn show(&mut self) {
        let Some(prepared) = &self.prepared else {
            return;
        };
        let agents = self.parts.agents.live();
        // With no agents, the readable config is what is served.
        let in_step = self.parts.publisher.is_published(prepared)
            && (!agents.is_empty() || !self.parts.publisher.is_behind(prepared));
        if in_step {
            let checksum = prepared.bundle.index.checksum.clone();
            let table = prepared.table.clone();
            let is_plain = self.held || Arc::ptr_eq(&self.with_retained, &self.compiled.table);
            let revision = if is_plain {
                table.clone()
            } else {
                self.compiled.table.clone()
            };
            self.published = Some(Published {
                checksum,
                table,
                revision,
            });
        }
        // Verdicts must be of the objects that they are shown with.
        if self.stale_since.is_some() && self.leading {
            return;
        }
        let lockout = self
            .failing
            .iter()
            .find(|failure| self.has_led && !self.leading && is_lockout(failure));
        let refusals = Refusals {
            own: &self.failing,
            lockout,
            uncopied: &self.parts.publisher.copies.refused,
            agents: &agents,
        };
        let [observed, without_verdict] = self.cache.by_verdict(&self.compiled);
        let view = View {
            blocked: Arc::new(refusals.blocked(&self.cache.snapshot, &prepared.table)),
            publish_error: self.publish_error.clone(),
            knows_pods: self.services.knows_pods(),
            leading: self.leading,
            is_locked_out: lockout.is_some(),
            observed,
            without_verdict,
            rollbacks: self.cache.rollbacks.clone(),
            snapshot: self.cache.snapshot.clone(),
            settings: self.settings.clone(),
            compiled: self.compiled.clone(),
            published: self.published.clone(),
            in_step,
            held: self.held,
            agents,
            agentless: self.parts.agentless,
            unready: self.services.unready.clone(),
        };
        self.parts.metrics.show(&view);
        self.parts.views.send_replace(Some(Arc::new(view)));
    }
}
