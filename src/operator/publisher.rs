//! Writes a table to the cluster: Secret copies, then shards, then the indexes, which make it live in one step.

use std::{
    cell::LazyCell,
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use k8s_openapi::api::core::v1::ConfigMap;
use kube::{Api, Client};
use tokio::time::Instant;

use super::cache::Secrets;
use super::copies::Copies;
use super::leader::Leadership;
use super::owned::{Content, Owned, WriteError, content};
use crate::cluster::bundle::{
    self, BUNDLE_LABEL, Bundle, EARLY_INDEX_NAME, INDEX_KEY, SHARD_KEY, Sharder,
};
use crate::compiler::panics;
use crate::model::{Engine, Table};
use crate::render::{self, Frontend};

/// A ConfigMap holds 1 MiB. The rest is for its keys and metadata.
const MAX_DATA_BYTES: usize = 1_000_000;
/// Agents need only the newest shards. The wait only keeps deletions out of the way of the change itself.
const SHARD_GRACE: Duration = Duration::from_secs(3);

/// Each write of a ConfigMap stores all of it again. Readable configs larger than this are written at this many bytes a
/// second at most, and meanwhile agents get the index by itself.
const WHOLE_BYTES_PER_SECOND: usize = 256 * 1024;
/// Readable configs larger than this are rendered and written only once the agents have had a head start.
const EAGER_BYTES: usize = 64 * 1024;
const HEAD_START: Duration = Duration::from_millis(500);

/// A table, ready to be written.
pub struct Prepared {
    pub table: Arc<Table>,
    pub bundle: Bundle,
    /// Each engine's ConfigMap, and its content. `None` until they are rendered.
    indexes: Option<Vec<(ConfigMap, String)>>,
    early_index: (ConfigMap, String),
}

pub struct Publisher {
    pub config_maps: Owned<ConfigMap>,
    pub copies: Copies,
    engines: Vec<Engine>,
    frontend: Frontend,
    sharder: Sharder,
    /// The engines whose whole config did not fit when it was last rendered.
    oversized: BTreeSet<Engine>,
    /// The size of the other engines' configs when they were last rendered.
    whole_bytes: usize,
    /// The newest table is not rendered yet.
    is_deferring: bool,
    /// When the engines' ConfigMaps may next be written.
    next_whole_write: Instant,
    /// The shards that the engines' ConfigMaps name. Agents of format 1 know no other index.
    named_by_whole: BTreeSet<String>,
    /// The shards that the other indexes name, or may name after a write that failed.
    named_since: BTreeSet<String>,
}

impl Publisher {
    pub fn new(client: &Client, namespace: &str, engines: Vec<Engine>, frontend: Frontend) -> Self {
        Self {
            config_maps: Owned::new(Api::namespaced(client.clone(), namespace)),
            copies: Copies::new(client, namespace),
            engines,
            frontend,
            sharder: Sharder::default(),
            oversized: BTreeSet::new(),
            whole_bytes: 0,
            is_deferring: false,
            next_whole_write: Instant::now(),
            named_by_whole: BTreeSet::new(),
            named_since: BTreeSet::new(),
        }
    }

    pub fn has_oversized(&self) -> bool {
        !self.oversized.is_empty()
    }

    /// No change should wait for a large render. So that of a config that was large is left to [`Self::complete`], and
    /// a config that was too large is taken to be so still.
    pub fn prepare(&mut self, table: Arc<Table>) -> Prepared {
        let bundle = self.sharder.cut(&table);
        let early_index = index_map(
            EARLY_INDEX_NAME.into(),
            [(INDEX_KEY, bundle.index.text())].into(),
        );
        let mut prepared = Prepared {
            indexes: None,
            early_index,
            table,
            bundle,
        };
        if self.whole_bytes <= EAGER_BYTES {
            self.render(&mut prepared);
        } else if self.may_write_whole() && !self.is_deferring {
            self.next_whole_write = Instant::now() + HEAD_START;
        }
        self.is_deferring = prepared.indexes.is_none();
        prepared
    }

    /// Renders the engines' ConfigMaps, if that was put off and it is time to write them. A standby keeps no change
    /// waiting, and needs them to tell what is published.
    pub fn complete(&mut self, prepared: &mut Prepared, is_leading: bool) {
        if prepared.indexes.is_none() && (self.may_write_whole() || !is_leading) {
            self.render(prepared);
        }
    }

    /// Finds out whether the configs that were too large fit again.
    pub fn measure_again(&mut self, prepared: &mut Prepared) {
        self.oversized.clear();
        self.render(prepared);
    }

    fn render(&mut self, prepared: &mut Prepared) {
        let index = prepared.bundle.index.text();
        let room = MAX_DATA_BYTES.saturating_sub(index.len());
        // A copy, so that its virtual hosts are not kept.
        let table = LazyCell::new(|| prepared.table.in_scope(None));
        self.whole_bytes = 0;
        self.is_deferring = false;
        let indexes = self.engines.iter().map(|&engine| {
            let whole = (!self.oversized.contains(&engine))
                .then(|| fitting(engine, &table, &self.frontend, room));
            let mut files = whole.flatten().unwrap_or_else(|| {
                self.oversized.insert(engine);
                BTreeMap::new()
            });
            self.whole_bytes += files.values().map(String::len).sum::<usize>();
            files.insert(INDEX_KEY, index.clone());
            index_map(bundle::index_name(engine), files)
        });
        prepared.indexes = Some(indexes.collect());
    }

    /// Whether agents find all of `prepared` in the cluster.
    pub fn is_published(&self, prepared: &Prepared) -> bool {
        let has_early = self.config_maps.has(EARLY_INDEX_NAME);
        let has_index = if has_early {
            self.holds(&prepared.early_index)
        } else {
            !self.is_behind(prepared)
        };
        has_index && self.stale_shards(prepared).next().is_none()
    }

    /// Whether an engine's ConfigMap is not `prepared`'s.
    pub fn is_behind(&self, prepared: &Prepared) -> bool {
        prepared
            .indexes
            .as_ref()
            .is_none_or(|indexes| !indexes.iter().all(|index| self.holds(index)))
    }

    pub fn may_write_whole(&self) -> bool {
        self.next_whole_write <= Instant::now()
    }

    /// `started` is when the change that led to it was seen. Says whether anything was written.
    pub async fn write_bundle(
        &mut self,
        prepared: &Prepared,
        started: Instant,
        leadership: &Leadership,
    ) -> Result<bool, WriteError> {
        let shards: Vec<_> = self.stale_shards(prepared).collect();
        for (id, text) in &shards {
            let shard = config_map(
                bundle::shard_name(id),
                "shard",
                [(SHARD_KEY, text.to_string())].into(),
            );
            self.config_maps.write(shard, leadership).await?;
        }
        let is_deferred =
            prepared.indexes.is_none() || (self.is_behind(prepared) && !self.may_write_whole());
        let mut indexes = Vec::new();
        // Agents prefer the early index while it exists, so it must never be older than the others.
        if is_deferred || self.config_maps.has(EARLY_INDEX_NAME) {
            indexes.push(&prepared.early_index);
        }
        if !is_deferred {
            indexes.extend(prepared.indexes.iter().flatten());
        }
        indexes.retain(|index| !self.holds(index));
        if !indexes.is_empty() && !self.is_published(prepared) {
            let elapsed_ms = started.elapsed().as_secs_f64() * 1000.0;
            tracing::info!(
                checksum = prepared.bundle.index.checksum,
                elapsed_ms,
                objects = prepared.table.entries().len(),
                "published"
            );
        }
        // One engine's ConfigMap that cannot be written does not block the other's.
        let mut bytes = 0;
        let mut result = Ok(());
        for (index, _) in &indexes {
            let written = self.config_maps.write(index.clone(), leadership).await;
            if !written.as_ref().is_err_and(WriteError::is_refusal) {
                self.named_since
                    .extend(prepared.bundle.shards.keys().cloned());
            }
            result = result.and(written);
            bytes += index
                .data
                .iter()
                .flatten()
                .map(|(_, text)| text.len())
                .sum::<usize>();
        }
        result?;
        self.named_since = prepared.bundle.shards.keys().cloned().collect();
        if bytes > WHOLE_BYTES_PER_SECOND {
            self.next_whole_write = Instant::now()
                + Duration::from_secs_f64(bytes as f64 / WHOLE_BYTES_PER_SECOND as f64);
        }
        if !is_deferred {
            self.named_by_whole = prepared.bundle.shards.keys().cloned().collect();
        }
        Ok(!shards.is_empty() || !indexes.is_empty())
    }

    /// Deletes the shards of tables that never got published, which may be what fills a quota.
    pub async fn collect_unpublished(
        &mut self,
        wanted: &Prepared,
        leadership: &Leadership,
    ) -> Result<(), WriteError> {
        // Before its own first write, this replica does not know what the indexes name.
        if self.named_by_whole.is_empty() {
            return Ok(());
        }
        let named = [&self.named_by_whole, &self.named_since];
        let is_unused = |id: &str| {
            !wanted.bundle.shards.contains_key(id) && !named.iter().any(|ids| ids.contains(id))
        };
        let grace = |name: &str| {
            bundle::shard_id(name)
                .is_some_and(is_unused)
                .then_some(Duration::ZERO)
        };
        self.config_maps.collect(grace, leadership).await.map(drop)
    }

    /// Deletes what the published table does not need. Returns when to come back.
    pub async fn collect(
        &mut self,
        published: &Prepared,
        secrets: &Secrets,
        leadership: &Leadership,
    ) -> Result<Option<Instant>, WriteError> {
        let next_copy = self
            .copies
            .collect(&published.table, secrets, leadership)
            .await;
        // This also takes the index of an engine that is no longer chosen: its shards would be gone.
        let is_behind = self.is_behind(published);
        let is_index = |name: &str| {
            (is_behind && name == EARLY_INDEX_NAME)
                || self
                    .engines
                    .iter()
                    .any(|&it| bundle::index_name(it) == name)
        };
        let is_named =
            |id: &str| published.bundle.shards.contains_key(id) || self.named_by_whole.contains(id);
        let is_needed =
            |name: &str| bundle::shard_id(name).map_or_else(|| is_index(name), is_named);
        let next_shard = self
            .config_maps
            .collect(|name| (!is_needed(name)).then_some(SHARD_GRACE), leadership)
            .await?;
        Ok(next_copy?
            .into_iter()
            .chain(next_shard)
            .chain(is_behind.then_some(self.next_whole_write))
            .min())
    }

    fn stale_shards<'a>(
        &self,
        prepared: &'a Prepared,
    ) -> impl Iterator<Item = (&'a String, &'a Arc<str>)> {
        // A shard's id is the digest of its text.
        let is_held = |id: &String| {
            self.config_maps.holds(
                &bundle::shard_name(id),
                &content([(SHARD_KEY, id.clone())].into_iter()),
            )
        };
        prepared
            .bundle
            .shards
            .iter()
            .filter(move |(id, _)| !is_held(id))
    }

    fn holds(&self, (map, content): &(ConfigMap, String)) -> bool {
        self.config_maps
            .holds(map.metadata.name.as_deref().unwrap_or_default(), content)
    }
}

fn index_map(name: String, files: BTreeMap<&str, String>) -> (ConfigMap, String) {
    let map = config_map(name, "index", files);
    let content = map.content();
    (map, content)
}

/// The files of a proxy with no agent, if they take at most `room` bytes.
fn fitting(
    engine: Engine,
    table: &Table,
    frontend: &Frontend,
    room: usize,
) -> Option<BTreeMap<&'static str, String>> {
    let Some(proxy) = engine.proxy() else {
        return Some(BTreeMap::new());
    };
    let render = || {
        (render::least_agentless_bytes(table) <= room)
            .then(|| render::agentless(proxy, table, frontend))
    };
    // Agents need only the index, and each leaves out the object that causes a panic.
    let files = panics::catch(render)
        .inspect_err(|cause| {
            tracing::error!(cause, "cannot render the config for a proxy with no agent")
        })
        .ok()??;
    let bytes: usize = files.values().map(String::len).sum();
    (bytes <= room).then_some(files)
}

fn config_map(name: String, role: &str, files: BTreeMap<&str, String>) -> ConfigMap {
    let data = files
        .into_iter()
        .map(|(key, text)| (key.to_owned(), text))
        .collect();
    ConfigMap {
        metadata: bundle::labelled(name, BUNDLE_LABEL, role),
        data: Some(data),
        ..ConfigMap::default()
    }
}
