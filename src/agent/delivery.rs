//! Keeps the proxy on the wanted config, and reports what it has proven.

use std::{collections::HashSet, io, sync::Arc, time::Duration};

use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::metrics::{counter::Counter, family::Family, gauge::Gauge};
use prometheus_client::registry::Registry;
use tokio::{sync::watch, task::block_in_place, time::Instant, time::MissedTickBehavior};

use super::bisect::Refused;
use super::certificates::Certificates;
use super::desired::Desired;
use super::endpoints::{Endpoints, ResolvedEndpointFiles};
use super::proxy::{LoadError, Proxy};
use crate::cluster::bundle::Ack;
use crate::model::Engine;
use crate::model::{Assignments, Table};
use crate::render::{self, Frontend, Live, Sidecar};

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

pub struct Delivery {
    pub proxy: Proxy,
    pub certificates: Certificates,
    pub frontend: Frontend,
    pub pod: Sidecar,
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
    pub async fn run(mut self, mut wanted: watch::Receiver<Option<Arc<Desired>>>) {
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
                    if self.certificates.is_choice_outdated() {
                        due = Some(Instant::now());
                    }
                }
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
                && render::dials_any(&proven.table, &self.pod, &changed))
        {
            return self.load(proven).await;
        }
        self.write_resolved_endpoints(|files, pod| files.write(pod, &changed))?;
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
            self.write_resolved_endpoints(|files, pod| files.write_all(pod, &assignments))
                .map(|()| self.assignments = assignments)
        } else {
            self.load(proven).await
        }
    }

    fn write_resolved_endpoints(
        &mut self,
        write: impl FnOnce(&mut ResolvedEndpointFiles, &Sidecar) -> io::Result<()>,
    ) -> Result<(), LoadError> {
        if self.ack.engine != Engine::Caddy {
            return Ok(());
        }
        block_in_place(|| write(&mut self.resolved_endpoint_files, &self.pod)).map_err(|error| {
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
                self.ack.report(
                    &wanted.checksum,
                    self.refused
                        .by_object(&wanted.table)
                        .into_iter()
                        .chain(lacking),
                );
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
            self.load(proven).await?;
        }
        bisected
    }

    pub(super) async fn load(&mut self, next: Arc<Desired>) -> Result<(), LoadError> {
        let next = block_in_place(|| self.certificates.choose(next));
        let serving = self.proven.as_ref().map(|(proven, _)| proven.table.clone());

        let tables = Vec::from_iter(
            [&*next.table]
                .into_iter()
                .chain(serving.as_deref().filter(|it| **it != *next.table)),
        );
        let mut assignments = block_in_place(|| self.endpoints.assign(&tables));
        // Before the load, so that the relay knows every route that the proxy hands it.
        self.tables.send_replace(
            [next.table.clone()]
                .into_iter()
                .chain(serving.clone())
                .collect(),
        );
        self.write_resolved_endpoints(|files, pod| files.write_all(pod, &assignments))?;
        let default_certificate = next.default_certificate();
        let live = Live {
            default_certificate: default_certificate
                .as_ref()
                .map(|(pair, name)| (*pair, name.as_str())),
            assignments: &assignments,
            table: &next.table,
            frontend: &self.frontend,
            pod: &self.pod,
            certificates: next.certificates.values().collect(),
            authorities: &next.authorities,
        };
        let config = block_in_place(|| render::live(self.ack.engine, &live));
        let proof = config.proof.clone();
        let known_whole = self
            .proven
            .as_ref()
            .is_some_and(|(_, proven)| *proven == proof);
        if !self.proxy.serves(&proof).await.unwrap_or(false) {
            tracing::info!(
                checksum = next.checksum,
                bytes = config.json.len(),
                "handed over"
            );
            let started = Instant::now();
            let result = self.proxy.load(config).await;
            if !matches!(result, Err(LoadError::Away(_))) {
                self.metrics
                    .loads
                    .get_or_create(&[(
                        "result",
                        if result.is_ok() { "loaded" } else { "rejected" },
                    )])
                    .inc();
            }
            result?;
            self.metrics
                .load_seconds
                .observe(started.elapsed().as_secs_f64());
        } else if !known_whole {
            self.proxy.check_whole().await?;
        }
        if let Err(error) = self.certificates.prove().await {
            // A proxy that has just restarted serves no certificate, which is no certificate's fault.
            let has_config = self.proxy.serves(&proof).await?;
            return Err(if has_config {
                error
            } else {
                LoadError::Away("it has lost its config".into())
            });
        }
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
}
