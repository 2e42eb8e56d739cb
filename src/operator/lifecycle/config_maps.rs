//! What the cluster shows of the lifecycle: the published bundle, and the leader's note of a hold.
//! Together they bring a hold back when the store is unavailable or has lost it.

use std::{collections::HashMap, sync::Arc};

use k8s_openapi::api::core::v1::ConfigMap;
use kube::api::{DeleteParams, Patch, PatchParams};

use super::Lifecycle;
use crate::cluster::bundle::{self, INDEX_KEY, Index, SHARD_KEY, Shard};
use crate::cluster::{bounded, status_of};
use crate::model::Engine;
use crate::model::Table;
use crate::operator::store::LifecycleState;

const NOTE_NAME: &str = "pointsman-hold";
const NOTE_LABEL: &str = "pointsman.dev/hold";
const NOTE_KEY: &str = "state.json";
/// A publish may replace shards while they are being read.
const ATTEMPTS: usize = 3;

/// `None` if the ConfigMap does not exist.
pub type Found<T> = Option<Result<T, bundle::Error>>;

impl Lifecycle {
    pub(super) async fn read_note(&self) -> kube::Result<Option<LifecycleState>> {
        Ok(self
            .read(NOTE_NAME, NOTE_KEY)
            .await?
            .map(|text| serde_json::from_str(&text).unwrap_or_default()))
    }

    pub(super) async fn write_note(&self, state: Option<&LifecycleState>) -> kube::Result<()> {
        let Some(state) = state else {
            return match bounded(self.config_maps.delete(NOTE_NAME, &DeleteParams::default())).await
            {
                Err(error) if status_of(&error) != Some(404) => Err(error),
                _ => Ok(()),
            };
        };
        let data = [(NOTE_KEY.to_owned(), serde_json::json!(state).to_string())].into();
        let metadata = bundle::labelled(NOTE_NAME.into(), NOTE_LABEL, "true");
        let note = Patch::Apply(ConfigMap {
            metadata,
            data: Some(data),
            ..ConfigMap::default()
        });
        bounded(
            self.config_maps
                .patch(NOTE_NAME, &PatchParams::apply("pointsman").force(), &note),
        )
        .await
        .map(drop)
    }

    pub(super) async fn adopt_note(&self) -> kube::Result<()> {
        match self
            .read_note()
            .await?
            .filter(|noted| noted.serial > self.state().serial)
        {
            Some(noted) => self.adopt_published(noted).await,
            None => Ok(()),
        }
    }

    /// Takes on `state`, with the table that the ConfigMaps hold as its live revision.
    pub(super) async fn adopt_published(&self, state: LifecycleState) -> kube::Result<()> {
        let mut table = None;
        for _ in 0..ATTEMPTS {
            if table.is_none() && !state.unpublished {
                table = self.read_published(state.live > 0).await?;
            }
        }
        if table.is_none() && !state.unpublished {
            tracing::warn!(
                "neither the store nor the ConfigMaps have the held table; holding the cluster's objects"
            );
        }
        self.adopt(state, table.map(Arc::new));
        Ok(())
    }

    /// `None` if it is damaged, or is `expected` and absent.
    async fn read_published(&self, expected: bool) -> kube::Result<Option<Table>> {
        let mut is_absent = true;
        for engine in Engine::ALL {
            let found = self.read_index(engine).await?;
            is_absent &= found.is_none();
            let Some(Ok(index)) = found else { continue };
            let mut shards = HashMap::new();
            for id in &index.shards {
                shards.extend(
                    self.read_shard(id)
                        .await?
                        .and_then(Result::ok)
                        .map(|shard| (id.as_str(), shard)),
                );
            }
            if let Some(table) = index.assemble(|id| shards.get(id)) {
                return Ok(Some(table));
            }
        }
        Ok((is_absent && !expected).then(Table::default))
    }

    pub(super) async fn read_index(&self, engine: Engine) -> kube::Result<Found<Index>> {
        let Some(own) = self.read(&bundle::index_name(engine), INDEX_KEY).await? else {
            return Ok(None);
        };
        Ok(Some(Index::parse(
            &self
                .read(bundle::EARLY_INDEX_NAME, INDEX_KEY)
                .await?
                .unwrap_or(own),
        )))
    }

    pub(super) async fn read_shard(&self, id: &str) -> kube::Result<Found<Shard>> {
        Ok(self
            .read(&bundle::shard_name(id), SHARD_KEY)
            .await?
            .map(|text| Shard::parse(id, &text)))
    }

    async fn read(&self, name: &str, key: &str) -> kube::Result<Option<String>> {
        let found = bounded(self.config_maps.get_opt(name)).await?;
        Ok(found.map(|map| {
            map.data
                .and_then(|mut data| data.remove(key))
                .unwrap_or_default()
        }))
    }
}
