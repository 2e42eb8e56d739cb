//! Keeps the proxy on the wanted config, and reports what it has proven.

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    io,
    sync::Arc,
    time::Duration,
};

use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::metrics::{counter::Counter, family::Family, gauge::Gauge};
use prometheus_client::registry::Registry;
use tokio::{sync::watch, task::block_in_place, time::Instant, time::MissedTickBehavior};

use super::certificates::Certificates;
use super::desired::Desired;
use super::endpoints::{Endpoints, ResolvedEndpointFiles};
use super::proxy::{LoadError, Proxy};
use super::refused::{Refused, uses_certificate};
use super::takeover::{Loaded, Takeover};
use super::traffic::Traffic;
use crate::cluster::bundle::{Ack, Source};
use crate::compiler::panics;
use crate::model::{Assignments, Engine, Host, ObjectKey, Table};
use crate::proxy::State;
use crate::render::{self, Config, Frontend, KeyPair, Live, Sidecar};
use tokio::signal::unix::Signal;

/// How often the proxy is asked what it serves. Traefik forgets everything when it restarts.
const PROBE_INTERVAL: Duration = Duration::from_millis(250);
/// A proxy that is back within this time has not changed any status.
const ABSENCE_GRACE: Duration = Duration::from_secs(5);
/// A refusal may be temporary, such as a port that is still taken.
const REFUSAL_RETRY: Duration = Duration::from_secs(10);

pub struct Metrics {
    pub serving: Gauge,
    loads: Family<[(&'static str, &'static str); 1], Counter>,
    load_seconds: Histogram,
}

impl Metrics {
    pub fn new(registry: &mut Registry) -> Self {
        let metrics = Self {
            serving: Gauge::default(),
            loads: Family::default(),
            load_seconds: Histogram::new(exponential_buckets(0.004, 2.0, 13)),
        };
        registry.register(
            "pointsman_agent_serving",
            "Whether the proxy shows that it serves a config",
            metrics.serving.clone(),
        );
        registry.register(
            "pointsman_agent_loads",
            "Configs handed to the proxy",
            metrics.loads.clone(),
        );
        registry.register(
            "pointsman_agent_load_seconds",
            "Time from hand-over to proof",
            metrics.load_seconds.clone(),
        );
        for result in ["loaded", "rejected"] {
            metrics.loads.get_or_create(&[("result", result)]).inc_by(0);
        }
        metrics
    }
}

/// Whether Caddy may be spared a reload. Traefik loses nothing to one, and always gets it.
#[derive(Clone, Copy, PartialEq)]
pub enum Reload {
    IfNeeded,
    Now,
}

pub struct Delivery {
    pub state: Arc<State>,
    pub takeover: Takeover,
    pub traffic: Arc<Traffic>,
    pub reload_when_quiet: Duration,
    /// Those that the proxy was last loaded with.
    pub loaded_certificates: BTreeMap<Source, KeyPair>,
    /// A reload for certificates or client CAs is waiting for its turn.
    pub is_tls_outdated: bool,
    pub proxy: Proxy,
    pub certificates: Certificates,
    pub frontend: Frontend,
    pub sidecar: Sidecar,
    pub metrics: Metrics,
    pub tables: watch::Sender<Vec<Arc<Table>>>,
    /// `None` until there is something to say, so that a restart of the agent alone changes no status.
    pub acks: watch::Sender<Option<Ack>>,
    pub ack: Ack,
    /// What the proxy last showed that it serves, and the proof of it.
    pub proven: Option<(Arc<Desired>, String)>,
    pub refused: Refused,
    pub endpoints: Arc<Endpoints>,
    /// The assignments that the proven config was rendered with.
    pub assignments: Assignments,
    pub resolved_endpoint_files: ResolvedEndpointFiles,
}

impl Delivery {
    pub async fn run(
        mut self,
        mut wanted: watch::Receiver<Option<Arc<Desired>>>,
        mut hangups: Signal,
    ) {
        if let Some(first) = wanted
            .clone()
            .wait_for(Option::is_some)
            .await
            .ok()
            .and_then(|first| first.clone())
        {
            self.endpoints.warm_up(&first.table).await;
        }
        let mut probes = tokio::time::interval(PROBE_INTERVAL);
        probes.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut last_seen = Instant::now();
        // When the wanted config is next to be loaded.
        let mut due: Option<Instant> = None;
        let mut was_away = false;
        loop {
            tokio::select! {
                // Loading a new table also loads the newest endpoints, so it does not wait for an endpoint reload.
                biased;
                Ok(()) = wanted.changed() => due = Some(Instant::now()),
                _ = probes.tick() => {
                    if let Some((_, proof)) = &self.proven && !self.proxy.serves(proof).await.unwrap_or(false) {
                        self.metrics.serving.set(0);
                        due = Some(Instant::now());
                    }
                    if self.certificates.is_choice_outdated() || (self.is_tls_outdated && self.takeover.may_reload()) {
                        due = due.or(Some(Instant::now()));
                    }
                    if due.is_none() && self.takeover.settled_for() >= Some(self.reload_when_quiet) && self.is_quiet() {
                        self.hand_back(&mut due).await;
                    }
                }
                Some(()) = hangups.recv() => self.hand_back(&mut due).await,
                () = self.endpoints.changed() => self.follow_endpoints(&mut due).await,
            }
            // A table that came during the probe stays unseen unless it is loaded now, so the next turn finds it.
            let is_due = due.is_some_and(|due| due <= Instant::now());
            if let Some(next) = is_due.then(|| wanted.borrow_and_update().clone()).flatten() {
                // A large config is not rendered four times a second for a proxy that is not there.
                let result = if was_away {
                    self.proxy.ping().await
                } else {
                    Ok(())
                };
                let result = if result.is_ok() {
                    self.deliver(&next).await
                } else {
                    result
                };
                due = self.conclude(&next, result, &mut was_away);
            }
            if self.metrics.serving.get() == 1 {
                last_seen = Instant::now();
            } else if last_seen.elapsed() > ABSENCE_GRACE {
                self.ack.serving = None;
            } else if self.ack.refusal.is_none() {
                continue;
            }
            self.acks.send_if_modified(|sent| {
                sent.replace(self.ack.clone()).as_ref() != Some(&self.ack)
            });
        }
    }

    fn is_quiet(&self) -> bool {
        block_in_place(|| self.traffic.idle_for()) >= self.reload_when_quiet
    }

    /// Reloads Caddy, so that it serves the hosts that the agent has taken over.
    async fn hand_back(&mut self, due: &mut Option<Instant>) {
        let Some((proven, _)) = self.proven.clone() else {
            return;
        };
        // Then the report must be renewed as well.
        let had_waiting = self.is_tls_outdated;
        if self.load(proven, Reload::Now).await.is_err() || had_waiting {
            *due = Some(Instant::now());
        }
    }

    /// The objects whose certificate the proxy does not have yet.
    fn waiting_for_reload(&self) -> Vec<ObjectKey> {
        let Some((proven, _)) = self.proven.as_ref() else {
            return Vec::new();
        };
        let mut waiting = Vec::new();
        for (source, pair) in &proven.certificates {
            if self.loaded_certificates.get(source) != Some(pair) {
                let users = proven
                    .table
                    .routes_in_scope()
                    .filter(|(key, route)| uses_certificate(key, route, source));
                waiting.extend(users.map(|(key, _)| key.clone()));
            }
        }
        waiting
    }

    /// Loads the proven table again if its resolved endpoints have changed, whatever keeps a newer table back.
    async fn follow_endpoints(&mut self, due: &mut Option<Instant>) {
        let Some((proven, _)) = self.proven.clone() else {
            return;
        };
        // While a load is due, the last assignments may be ahead of what the proxy has.
        let result = match due
            .is_none()
            .then(|| block_in_place(|| self.endpoints.reassign()))
            .flatten()
        {
            Some(changed) => self.follow_pods(proven, changed).await,
            None => self.assign_anew(proven).await,
        };
        if result.is_err() {
            *due = Some(Instant::now());
        }
    }

    async fn follow_pods(
        &mut self,
        proven: Arc<Desired>,
        changed: Assignments,
    ) -> Result<(), LoadError> {
        if render::changes_hands(&self.assignments, &changed)
            || (self.ack.engine == Engine::Traefik
                && render::dials_any(&proven.table, &self.sidecar, &changed))
        {
            return self.load(proven, Reload::IfNeeded).await;
        }
        self.write_resolved_endpoints(|files, sidecar| files.write(sidecar, &changed))?;
        self.assignments.extend(changed);
        Ok(())
    }

    async fn assign_anew(&mut self, proven: Arc<Desired>) -> Result<(), LoadError> {
        let assignments = block_in_place(|| self.endpoints.assign(&[&proven.table]));
        let has_same_backends = || {
            assignments.len() == self.assignments.len()
                && !render::changes_hands(&self.assignments, &assignments)
        };
        if assignments == self.assignments {
            Ok(())
        } else if self.ack.engine == Engine::Caddy && has_same_backends() {
            self.write_resolved_endpoints(|files, sidecar| files.write_all(sidecar, &assignments))
                .map(|()| self.assignments = assignments)
        } else {
            self.load(proven, Reload::IfNeeded).await
        }
    }

    fn write_resolved_endpoints(
        &mut self,
        write: impl FnOnce(&mut ResolvedEndpointFiles, &Sidecar) -> io::Result<()>,
    ) -> Result<(), LoadError> {
        if self.ack.engine != Engine::Caddy {
            return Ok(());
        }
        block_in_place(|| write(&mut self.resolved_endpoint_files, &self.sidecar)).map_err(|error| {
            LoadError::Refused(format!(
                "its backends cannot be written to the run folder ({error}); give that more room"
            ))
        })
    }

    /// Puts the result in the report, and returns when to try again.
    fn conclude(
        &mut self,
        wanted: &Desired,
        result: Result<(), LoadError>,
        was_away: &mut bool,
    ) -> Option<Instant> {
        let is_away = matches!(result, Err(LoadError::Away(_)));
        if let Err(error) = &result
            && !(is_away && *was_away)
        {
            // A Traefik that is too old exits at its start.
            let hint = if is_away {
                format!(
                    "; if it does not start, note that {}",
                    self.proxy.version_hint()
                )
            } else {
                String::new()
            };
            tracing::warn!(checksum = wanted.checksum, "{error}{hint}");
        }
        *was_away = is_away;
        match result {
            Ok(()) => {
                let lacking = wanted.lacking.iter().map(|key| {
                    (
                        key.clone(),
                        "a Secret that it needs has not reached the gateway".to_owned(),
                    )
                });
                let mut reasons = self.refused.by_object(&wanted.table);
                reasons.extend(lacking);
                for key in self.waiting_for_reload() {
                    reasons.entry(key).or_insert_with(|| {
                        "its certificate waits for Caddy's next reload, within a minute".into()
                    });
                }
                self.ack.report(&wanted.checksum, reasons.into_iter());
                None
            }
            Err(LoadError::Refused(why)) => {
                self.ack.refusal = Some(why);
                Some(Instant::now() + REFUSAL_RETRY)
            }
            Err(LoadError::Away(_) | LoadError::NotShown(_)) => Some(Instant::now()),
        }
    }

    async fn deliver(&mut self, wanted: &Arc<Desired>) -> Result<(), LoadError> {
        let known = self.refused.still_in(wanted);
        let why = match self.load_without(wanted, &known).await {
            Err(LoadError::Refused(why)) => why,
            other => return other,
        };
        let bisected = self.bisect(wanted, known, why).await;
        // Traefik may be left with part of the last config that it refused.
        if let Some((proven, _)) = self.proven.clone() {
            self.load(proven, Reload::IfNeeded).await?;
        }
        bisected
    }

    pub(super) async fn load(
        &mut self,
        next: Arc<Desired>,
        reload: Reload,
    ) -> Result<(), LoadError> {
        refuse_on_panic(|| next.table.virtual_hosts())?;
        block_in_place(|| refuse_malformed_patterns(&next.table))?;
        let next = block_in_place(|| self.certificates.choose(next));
        let serving = self.proven.as_ref().map(|(proven, _)| proven.table.clone());

        let tables = Vec::from_iter(
            [&*next.table]
                .into_iter()
                .chain(serving.as_deref().filter(|it| **it != *next.table)),
        );
        let mut assignments = block_in_place(|| self.endpoints.assign(&tables));
        // Before the load, so that the relay knows every route that the proxy hands it.
        self.state.table.store(Some(next.table.clone()));
        self.tables.send_replace(
            [next.table.clone()]
                .into_iter()
                .chain(serving.clone())
                .collect(),
        );
        self.write_resolved_endpoints(|files, sidecar| files.write_all(sidecar, &assignments))?;

        let endpoints = self.endpoints.clone();
        let applying = self.apply(&next, &assignments, reload);
        let proof = endpoints.keep_assigned(&tables, applying).await?;

        self.tables.send_replace(vec![next.table.clone()]);
        if tables.len() > 1 {
            let kept: HashSet<_> = next.table.backends().collect();
            assignments.retain(|backend, _| kept.contains(backend));
            // This ends the probes of the backends that are gone.
            self.endpoints.touch();
        }
        self.assignments = assignments;
        self.resolved_endpoint_files.collect();
        self.metrics.serving.set(1);
        self.proven = Some((next, proof));
        Ok(())
    }

    /// Gives the proof of the config that the proxy then has.
    async fn apply(
        &mut self,
        next: &Desired,
        assignments: &Assignments,
        reload: Reload,
    ) -> Result<String, LoadError> {
        let config = self.render(next, assignments, &BTreeSet::new())?;
        let wanted = config.outline.clone();
        let proof = match self.take_over(&config, reload).await {
            Some(proof) if self.is_tls_outdated => return Ok(proof),
            Some(proof) => proof,
            None => {
                let changed = wanted
                    .as_ref()
                    .map(|wanted| self.takeover.changed_hosts(wanted));
                let mut result = self.hand_to_proxy(next, config).await;
                // The agent serves the routes that Caddy refuses, so they need not hold up the rest.
                if let Some(changed) = changed
                    && !changed.is_empty()
                    && let Err(error @ LoadError::Refused(_)) = &result
                {
                    tracing::warn!("{error}; trying with the changed hosts relayed");
                    let config = self.render(next, assignments, &changed)?;
                    result = self.hand_to_proxy(next, config).await;
                }
                if let Some(wanted) = &wanted
                    && result.is_ok()
                    && let Err(error) = self.takeover.mark(wanted)
                {
                    tracing::warn!(%error, "cannot mark the relayed hosts in the run folder");
                }
                result?
            }
        };
        self.is_tls_outdated = false;
        self.loaded_certificates.clone_from(&next.certificates);
        if let Err(error) = self.certificates.prove().await {
            // A proxy that has just restarted serves no certificate, which is no certificate's fault.
            let has_config = self.proxy.serves(&proof).await?;
            return Err(if has_config {
                error
            } else {
                LoadError::Away("it has lost its config".into())
            });
        }
        Ok(proof)
    }

    fn render(
        &self,
        next: &Desired,
        assignments: &Assignments,
        relayed_hosts: &BTreeSet<Host>,
    ) -> Result<Config, LoadError> {
        let default_certificate = next.default_certificate();
        let live = Live {
            default_certificate: default_certificate
                .as_ref()
                .map(|(pair, name)| (*pair, name.as_str())),
            assignments,
            table: &next.table,
            frontend: &self.frontend,
            sidecar: &self.sidecar,
            certificates: next.certificates.values().collect(),
            authorities: &next.authorities,
            relayed_hosts,
        };
        refuse_on_panic(|| render::live(self.ack.engine, &live))
    }

    /// Takes the changed hosts over, and gives the proof of the config that Caddy keeps. `None` if
    /// the proxy must be reloaded.
    async fn take_over(&mut self, config: &Config, reload: Reload) -> Option<String> {
        let wanted = config.outline.as_ref()?;
        let Loaded { proof, outline } = self.takeover.loaded()?;
        if reload == Reload::Now
            || outline.frame != wanted.frame
            || !self.proxy.serves(proof).await.ok()?
        {
            return None;
        }
        let proof = proof.clone();
        self.is_tls_outdated = outline.tls != wanted.tls;
        if self.is_tls_outdated && self.is_quiet() {
            return None;
        }
        if self.is_tls_outdated && self.takeover.may_reload() {
            self.takeover.count_reload();
            return None;
        }
        block_in_place(|| self.takeover.mark(wanted)).ok()?;
        Some(proof)
    }

    /// Gives the config's proof.
    async fn hand_to_proxy(
        &mut self,
        next: &Desired,
        mut config: Config,
    ) -> Result<String, LoadError> {
        let proof = config.proof.clone();
        let outline = config.outline.take();
        if !self.proxy.serves(&proof).await.unwrap_or(false) {
            tracing::info!(
                checksum = next.checksum,
                bytes = config.json.len(),
                "handed over"
            );
            let started = Instant::now();
            let result = self.proxy.load(config).await;
            if !matches!(result, Err(LoadError::Away(_))) {
                let outcome = if result.is_ok() { "loaded" } else { "rejected" };
                self.metrics
                    .loads
                    .get_or_create(&[("result", outcome)])
                    .inc();
            }
            result?;
            self.metrics
                .load_seconds
                .observe(started.elapsed().as_secs_f64());
        } else if self
            .proven
            .as_ref()
            .is_none_or(|(_, proven)| *proven != proof)
        {
            self.proxy.check_whole().await?;
        }
        if let Some(outline) = outline {
            block_in_place(|| {
                self.takeover.note_loaded(Loaded {
                    proof: proof.clone(),
                    outline,
                })
            });
        }
        Ok(proof)
    }
}

/// A panic counts as a refusal by the proxy, so that bisection finds the object that causes it and
/// the other objects are served.
fn refuse_on_panic<T>(work: impl FnOnce() -> T) -> Result<T, LoadError> {
    block_in_place(|| panics::catch(work))
        .map_err(|cause| LoadError::Refused(format!("Pointsman fails to render it ({cause})")))
}

/// A proxy refuses them itself, but sees none on the hosts that are relayed. There the requests of
/// a guarded route would go on to the next.
fn refuse_malformed_patterns(table: &Table) -> Result<(), LoadError> {
    let routes = table.routes_in_scope();
    let mut patterns = routes.flat_map(|(_, route)| route.matcher.patterns());
    match patterns.find(|pattern| pattern.is_malformed()) {
        Some(pattern) => Err(LoadError::Refused(format!(
            "{:?} is no pattern",
            pattern.source()
        ))),
        None => Ok(()),
    }
}
