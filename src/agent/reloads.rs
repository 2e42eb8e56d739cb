//! Has Caddy or Traefik serve a config.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Context;
use prometheus_client::registry::Registry;
use tokio::task::block_in_place;

use super::control::Control;
use super::desired::Desired;
use super::endpoints::ResolvedEndpointFiles;
use super::load::{Applied, LoadMetrics, Reload, refuse_on_panic};
use super::options::Options;
use super::proof::{LoadError, Prover};
use super::refused::uses_certificate;
use super::takeover::{Loaded, Takeover};
use super::traffic::Traffic;
use crate::cluster::bundle::Source;
use crate::model::{Assignments, Host, ObjectKey, ProxyKind, Table};
use crate::render::{self, Config, Frontend, KeyPair, Live, Sidecar};

pub struct Reloads {
    kind: ProxyKind,
    pub control: Control,
    prover: Prover,
    takeover: Takeover,
    traffic: Arc<Traffic>,
    frontend: Frontend,
    sidecar: Sidecar,
    reload_when_quiet: Duration,
    /// Those that the proxy was last loaded with.
    loaded_certificates: BTreeMap<Source, KeyPair>,
    /// A reload for certificates or client CAs is waiting for its turn.
    pub is_tls_outdated: bool,
    /// The assignments that the proven config was rendered with.
    assignments: Assignments,
    endpoint_files: ResolvedEndpointFiles,
}

impl Reloads {
    pub fn new(
        kind: ProxyKind,
        options: &Options,
        sidecar: Sidecar,
        traffic: Arc<Traffic>,
        registry: &mut Registry,
    ) -> anyhow::Result<Self> {
        let prover = Prover::new(options.frontend.http)?;
        let takeover = Takeover::open(&sidecar, registry)
            .with_context(|| format!("cannot read the run folder {}", sidecar.run_dir.display()))?;
        Ok(Self {
            kind,
            control: Control::new(kind, prover.clone(), &sidecar)?,
            prover,
            takeover,
            traffic,
            frontend: options.frontend.clone(),
            sidecar,
            reload_when_quiet: options.reload_when_quiet,
            loaded_certificates: BTreeMap::new(),
            is_tls_outdated: false,
            assignments: Assignments::default(),
            endpoint_files: ResolvedEndpointFiles::default(),
        })
    }

    pub fn is_tls_due(&self) -> bool {
        self.is_tls_outdated && self.takeover.may_reload()
    }

    /// Whether Caddy can now have back the hosts that the agent has taken over.
    pub fn may_hand_back(&self) -> bool {
        self.takeover.settled_for() >= Some(self.reload_when_quiet) && self.is_quiet()
    }

    fn is_quiet(&self) -> bool {
        block_in_place(|| self.traffic.idle_for()) >= self.reload_when_quiet
    }

    /// The objects whose certificate the proxy does not have yet.
    pub fn waiting_for_reload(&self, proven: &Desired) -> Vec<ObjectKey> {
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

    /// Takes in the assignments that have changed, unless the proxy needs a reload for them.
    pub fn follow_pods(
        &mut self,
        table: &Table,
        changed: Assignments,
    ) -> Result<Followed, LoadError> {
        if render::changes_hands(&self.assignments, &changed)
            || (self.kind == ProxyKind::Traefik
                && render::dials_any(table, &self.sidecar, &changed))
        {
            return Ok(Followed::NeedsReload);
        }
        self.write_endpoints(|files, sidecar| files.write(sidecar, &changed))?;
        self.assignments.extend(changed);
        Ok(Followed::Done)
    }

    /// The same, for all assignments.
    pub fn follow_all(&mut self, assignments: &Assignments) -> Result<Followed, LoadError> {
        if *assignments == self.assignments {
            return Ok(Followed::Done);
        }
        if self.kind == ProxyKind::Traefik
            || assignments.len() != self.assignments.len()
            || render::changes_hands(&self.assignments, assignments)
        {
            return Ok(Followed::NeedsReload);
        }
        self.write_endpoints(|files, sidecar| files.write_all(sidecar, assignments))?;
        self.assignments.clone_from(assignments);
        Ok(Followed::Done)
    }

    /// Once the proxy has shown that it serves a config with these assignments.
    pub fn settle(&mut self, assignments: Assignments) {
        self.assignments = assignments;
        self.endpoint_files.collect();
    }

    fn write_endpoints(
        &mut self,
        write: impl FnOnce(&mut ResolvedEndpointFiles, &Sidecar) -> io::Result<()>,
    ) -> Result<(), LoadError> {
        if self.kind != ProxyKind::Caddy {
            return Ok(());
        }
        block_in_place(|| write(&mut self.endpoint_files, &self.sidecar)).map_err(|error| {
            LoadError::Refused(format!(
                "its backends cannot be written to the run folder ({error}); give that more room"
            ))
        })
    }

    pub async fn apply(
        &mut self,
        next: &Desired,
        assignments: &Assignments,
        reload: Reload,
        handover: Handover<'_>,
    ) -> Result<Applied, LoadError> {
        self.write_endpoints(|files, sidecar| files.write_all(sidecar, assignments))?;
        let config = self.render(next, assignments, &BTreeSet::new())?;
        let wanted = config.outline.clone();
        let proof = match self.take_over(&config, reload).await {
            Some(proof) if self.is_tls_outdated => {
                return Ok(Applied {
                    proof,
                    has_certificates: false,
                });
            }
            Some(proof) => proof,
            None => {
                let changed = wanted
                    .as_ref()
                    .map(|wanted| self.takeover.changed_hosts(wanted));
                let mut result = self.hand_to_proxy(next, config, handover).await;
                // The agent serves the routes that Caddy refuses, so they need not hold up the rest.
                if let Some(changed) = changed
                    && !changed.is_empty()
                    && let Err(error @ LoadError::Refused(_)) = &result
                {
                    tracing::warn!("{error}; trying with the changed hosts relayed");
                    let config = self.render(next, assignments, &changed)?;
                    result = self.hand_to_proxy(next, config, handover).await;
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
        Ok(Applied {
            proof,
            has_certificates: true,
        })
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
        refuse_on_panic(|| render::live(self.kind, &live))
    }

    /// Takes the changed hosts over, and gives the proof of the config that Caddy keeps. `None` if
    /// the proxy must be reloaded.
    async fn take_over(&mut self, config: &Config, reload: Reload) -> Option<String> {
        let wanted = config.outline.as_ref()?;
        let Loaded { proof, outline } = self.takeover.loaded()?;
        if reload == Reload::Now
            || outline.frame != wanted.frame
            || !self.prover.serves(proof).await.ok()?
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
        handover: Handover<'_>,
    ) -> Result<String, LoadError> {
        let proof = config.proof.clone();
        let outline = config.outline.take();
        if !self.prover.serves(&proof).await.unwrap_or(false) {
            tracing::info!(
                checksum = next.checksum,
                bytes = config.json.len(),
                "handed over"
            );
            let started = Instant::now();
            let result = self.control.load(config).await;
            handover.metrics.note(&result, started.elapsed());
            result?;
        } else if handover.last_proof != Some(&proof) {
            self.control.check_whole().await?;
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

#[derive(Clone, Copy)]
pub struct Handover<'a> {
    pub metrics: &'a LoadMetrics,
    /// Of what the proxy last showed that it serves.
    pub last_proof: Option<&'a String>,
}

#[derive(PartialEq)]
pub enum Followed {
    Done,
    NeedsReload,
}
