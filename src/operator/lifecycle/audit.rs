//! Compares the cluster's objects with the store, the store with the ConfigMaps, and those with the agents.

use std::collections::{BTreeMap, BTreeSet};

use k8s_openapi::jiff::{SignedDuration, Timestamp};
use kube::ResourceExt;
use kube::api::{DeleteParams, ListParams, Preconditions};
use schemars::JsonSchema;
use serde::Serialize;
use uuid::Uuid;

use super::{Lifecycle, Refusal};
use crate::cluster::bundle::{self, BUNDLE_LABEL, Sharder};
use crate::cluster::{bounded, status_of};
use crate::model::{GlobalSettings, ObjectKey, Table, fingerprint};
use crate::operator::recorder::Linker;
use crate::operator::store::{self, Batch};
use crate::operator::view::View;

const MAX_FINDINGS: usize = 500;
/// A shard is written before the index that names it.
const NEW_SHARD: SignedDuration = SignedDuration::from_secs(30);

#[derive(Debug, Default, Serialize, JsonSchema)]
pub struct Audit {
    /// True if all three counts are 0.
    pub healthy: bool,
    pub live_revision: i64,
    /// What the live revision comes to under today's permissions. The ConfigMaps and the agents should show it.
    pub checksum: Option<String>,
    pub objects_count: usize,
    pub db_rows_count: usize,
    pub shards_count: usize,
    pub agents_count: usize,
    pub orphan_count: usize,
    pub missing_count: usize,
    pub checksum_mismatch_count: usize,
    /// The first 500.
    pub findings: Vec<Mismatch>,
    #[serde(skip)]
    orphans: Vec<(Mismatch, Orphan)>,
}

#[derive(Clone, Debug, Serialize, JsonSchema)]
pub struct Mismatch {
    pub place: Place,
    pub problem: Problem,
    /// An object, a revision, a ConfigMap, an agent, or the pods that should have one.
    pub name: String,
}

#[derive(Clone, Copy, Debug, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Place {
    Store,
    ConfigMaps,
    Agents,
}

#[derive(Clone, Copy, Debug, Serialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Problem {
    Orphan,
    Missing,
    Checksum,
}

#[derive(Debug, Serialize)]
enum Orphan {
    Row(ObjectKey, Uuid),
    Shard {
        name: String,
        resource_version: Option<String>,
    },
}

#[derive(Debug, Serialize, JsonSchema)]
pub struct Cleanup {
    /// Names this set of orphans. Give it to the clean-up.
    pub preview: String,
    /// The store's rows of objects that are gone, and shards that no index names.
    pub orphans: Vec<Mismatch>,
    pub deleted: bool,
}

impl Audit {
    fn add(&mut self, place: Place, problem: Problem, name: impl ToString) -> Mismatch {
        *match problem {
            Problem::Orphan => &mut self.orphan_count,
            Problem::Missing => &mut self.missing_count,
            Problem::Checksum => &mut self.checksum_mismatch_count,
        } += 1;
        let mismatch = Mismatch {
            place,
            problem,
            name: name.to_string(),
        };
        if self.findings.len() < MAX_FINDINGS {
            self.findings.push(mismatch.clone());
        }
        mismatch
    }

    fn add_orphan(&mut self, place: Place, name: impl ToString, orphan: Orphan) {
        let mismatch = self.add(place, Problem::Orphan, name);
        self.orphans.push((mismatch, orphan));
    }

    /// Whatever is published, nothing is served while no pod runs. A tenant's Gateway with none says so in its own
    /// status, and is not to fail the whole installation's audit.
    fn find_missing_pods(&mut self, view: &View) {
        let has_own_pods = view.agents.iter().any(|agent| agent.gateway.is_none());
        // An installation may have only Gateways.
        let needs_own_pods =
            view.agents.is_empty() || view.served().routes_in_scope().next().is_some();
        if needs_own_pods && !has_own_pods && !view.agentless {
            self.add(Place::Agents, Problem::Missing, "the gateway's pods");
        }
    }

    pub fn cleanup(&self) -> Cleanup {
        let orphans = self
            .orphans
            .iter()
            .map(|(mismatch, _)| mismatch.clone())
            .collect();
        Cleanup {
            preview: fingerprint(&self.orphans),
            orphans,
            deleted: false,
        }
    }
}

impl Lifecycle {
    pub async fn audit(&self, view: &View) -> Result<Audit, Refusal> {
        let mut audit = Audit {
            objects_count: view.observed.len(),
            agents_count: view.agents.len(),
            ..Audit::default()
        };
        self.audit_rows(view, &mut audit).await?;
        self.audit_revision(view, &mut audit).await?;
        self.audit_config_maps(view, &mut audit).await?;
        audit.find_missing_pods(view);
        audit.healthy = audit.findings.is_empty();
        Ok(audit)
    }

    /// Deletes the orphans, if they are those of `preview`. `None` if they are not.
    pub async fn clean_up(
        &self,
        view: &View,
        expected: i64,
        preview: &str,
    ) -> Result<Option<Cleanup>, Refusal> {
        self.expect(expected).await?;
        let audit = self.audit(view).await?;
        let cleanup = audit.cleanup();
        if cleanup.preview != preview {
            return Ok(None);
        }
        for (_, orphan) in audit.orphans {
            match orphan {
                Orphan::Row(key, id) => {
                    self.store
                        .write(&Batch {
                            removed: vec![(key, id)],
                            written: Vec::new(),
                        })
                        .await?
                }
                Orphan::Shard {
                    name,
                    resource_version,
                } => {
                    let params = DeleteParams::default().preconditions(Preconditions {
                        resource_version,
                        uid: None,
                    });
                    match bounded(self.config_maps.delete(&name, &params)).await {
                        Err(error) if status_of(&error) != Some(404) => return Err(error.into()),
                        _ => {}
                    }
                }
            }
        }
        Ok(Some(Cleanup {
            deleted: true,
            ..cleanup
        }))
    }

    async fn audit_rows(&self, view: &View, audit: &mut Audit) -> Result<(), Refusal> {
        let mut rows: BTreeMap<_, _> = self.store.inventory().await?.objects.into_iter().collect();
        audit.db_rows_count = rows.len();
        let linker = Linker::new(view);
        for (key, observed) in &view.observed {
            match rows.remove(key) {
                Some(stored) if stored == linker.record(observed).summary() => {}
                Some(_) => drop(audit.add(Place::Store, Problem::Checksum, key)),
                None => drop(audit.add(Place::Store, Problem::Missing, key)),
            }
        }
        rows.into_iter().for_each(|(key, row)| {
            audit.add_orphan(Place::Store, &key, Orphan::Row(key.clone(), row.id))
        });
        Ok(())
    }

    async fn audit_revision(&self, view: &View, audit: &mut Audit) -> Result<(), Refusal> {
        let state = self
            .refresh()
            .await?
            .map_or_else(|| self.state(), |stored| stored.state);
        audit.live_revision = state.live;
        let problem = match self.load(state.live).await {
            Ok(Some(live)) => {
                let table = if state.unpublished {
                    Table::new(
                        GlobalSettings {
                            unpublished: true,
                            ..live.gateway.clone()
                        },
                        BTreeMap::new(),
                    )
                    .into()
                } else if self.keeps_back(&state) {
                    view.as_held(&live)
                } else {
                    view.compiled.with_retained(&live, &view.snapshot)
                };
                audit.checksum = Some(Sharder::default().cut(&table).index.checksum);
                return Ok(());
            }
            Ok(None) => Problem::Missing,
            Err(store::Error::Corrupt(_)) => Problem::Checksum,
            Err(error) => return Err(error.into()),
        };
        audit.add(Place::Store, problem, format!("revision {}", state.live));
        Ok(())
    }

    async fn audit_config_maps(&self, view: &View, audit: &mut Audit) -> Result<(), Refusal> {
        // With no label selector, to find the shards that the leader's watch cannot see.
        let listed = bounded(self.config_maps.list_metadata(&ListParams::default())).await?;
        let mut named = BTreeSet::new();
        let mut all_read = true;
        for &engine in &self.engines {
            let name = bundle::index_name(engine);
            let index = self.read_index(engine).await?;
            let Some(Ok(index)) = index else {
                audit.add(
                    Place::ConfigMaps,
                    if index.is_some() {
                        Problem::Checksum
                    } else {
                        Problem::Missing
                    },
                    name,
                );
                all_read = false;
                continue;
            };
            if audit
                .checksum
                .as_ref()
                .is_some_and(|wanted| *wanted != index.checksum)
            {
                audit.add(Place::ConfigMaps, Problem::Checksum, name);
            }
            for agent in view.agents.iter().filter(|agent| agent.engine == engine) {
                match &agent.serving {
                    Some(serving) if *serving == index.checksum && agent.rejected.is_empty() => {}
                    Some(_) => drop(audit.add(Place::Agents, Problem::Checksum, &agent.identity)),
                    None => drop(audit.add(Place::Agents, Problem::Missing, &agent.identity)),
                }
            }
            named.extend(index.shards);
        }
        audit.shards_count = named.len();
        for id in &named {
            match self.read_shard(id).await? {
                Some(Ok(_)) => {}
                Some(Err(_)) => {
                    drop(audit.add(Place::ConfigMaps, Problem::Checksum, bundle::shard_name(id)))
                }
                None => {
                    drop(audit.add(Place::ConfigMaps, Problem::Missing, bundle::shard_name(id)))
                }
            }
        }
        // Without every index, nothing shows which shards are needed.
        if all_read {
            for map in listed {
                let name = map.name_any();
                let resource_version = map.resource_version();
                let is_new = map
                    .creation_timestamp()
                    .is_some_and(|time| Timestamp::now().duration_since(time.0) < NEW_SHARD);
                let is_on_its_way = is_new && map.labels().contains_key(BUNDLE_LABEL);
                if bundle::shard_id(&name).is_some_and(|id| !named.contains(id)) && !is_on_its_way {
                    audit.add_orphan(
                        Place::ConfigMaps,
                        &name,
                        Orphan::Shard {
                            name: name.clone(),
                            resource_version,
                        },
                    );
                }
            }
        }
        Ok(())
    }
}
