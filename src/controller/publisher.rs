//! Writes a table to the cluster: Secret copies, then shards, then the indexes, which make it live in one step.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
    time::Duration,
};

use k8s_openapi::api::core::v1::{ConfigMap, Secret};
use kube::{Api, Client};
use tokio::time::Instant;

use super::cache::Secrets;
use super::leader::Leadership;
use super::owned::{Content, Owned, WriteError, content};
use crate::bundle::{
    self, BUNDLE_LABEL, Bundle, EARLY_INDEX_NAME, GatewaySecret, INDEX_KEY, SHARD_KEY, Sharder, Source,
};
use crate::model::{Engine, SecretName, Table};
use crate::render::{self, Frontend};

/// A ConfigMap holds 1 MiB. The rest is for its keys and metadata.
const MAX_DATA_BYTES: usize = 1_000_000;
/// Agents need only the newest shards. The wait only keeps deletions out of the way of the change itself.
const SHARD_GRACE: Duration = Duration::from_secs(3);
/// Agents need a credential until their proxies have left the config that uses it.
const COPY_GRACE: Duration = Duration::from_secs(20);

/// Each write of a ConfigMap stores all of it again. Readable configs larger than this are written at this many bytes a
/// second at most, and meanwhile agents get the index by itself.
const WHOLE_BYTES_PER_SECOND: usize = 256 * 1024;

/// A table, ready to be written.
pub struct Prepared {
    pub table: Arc<Table>,
    pub bundle: Bundle,
    /// Each engine's ConfigMap, and its content.
    indexes: Vec<(ConfigMap, String)>,
    early_index: (ConfigMap, String),
}

pub struct Publisher {
    pub config_maps: Owned<ConfigMap>,
    pub copies: Owned<Secret>,
    engines: Vec<Engine>,
    frontend: Frontend,
    sharder: Sharder,
    /// The engines whose whole config did not fit when it was last rendered.
    oversized: BTreeSet<Engine>,
    /// When the engines' ConfigMaps may next be written.
    next_whole_write: Instant,
    /// The shards that they name. Agents of format 1 know no other index.
    named_by_whole: BTreeSet<String>,
    /// The shards that the other indexes name, or may name after a write that failed.
    named_since: BTreeSet<String>,
    /// The Secrets whose copies the API server refuses, with its words.
    pub uncopied: BTreeMap<SecretName, String>,
}

impl Publisher {
    pub fn new(client: &Client, namespace: &str, engines: Vec<Engine>, frontend: Frontend) -> Self {
        Self {
            config_maps: Owned::new(Api::namespaced(client.clone(), namespace)),
            copies: Owned::new(Api::namespaced(client.clone(), namespace)),
            engines,
            frontend,
            sharder: Sharder::default(),
            oversized: BTreeSet::new(),
            next_whole_write: Instant::now(),
            named_by_whole: BTreeSet::new(),
            named_since: BTreeSet::new(),
            uncopied: BTreeMap::new(),
        }
    }

    pub fn has_oversized(&self) -> bool {
        !self.oversized.is_empty()
    }

    pub fn forget_sizes(&mut self) {
        self.oversized.clear();
    }

    /// No change should wait for a render that is then left out, so a config that was too large is taken to be so still.
    pub fn prepare(&mut self, table: Arc<Table>) -> Prepared {
        let bundle = self.sharder.cut(&table);
        let index = bundle.index.text();
        let room = MAX_DATA_BYTES.saturating_sub(index.len());
        let indexes = self.engines.iter().map(|&engine| {
            let whole = (!self.oversized.contains(&engine)).then(|| fitting(engine, &table, &self.frontend, room));
            let mut files = whole.flatten().unwrap_or_else(|| {
                self.oversized.insert(engine);
                BTreeMap::new()
            });
            files.insert(INDEX_KEY, index.clone());
            index_map(bundle::index_name(engine), files)
        });
        let indexes = indexes.collect();
        Prepared {
            indexes,
            early_index: index_map(EARLY_INDEX_NAME.into(), [(INDEX_KEY, index)].into()),
            table,
            bundle,
        }
    }

    /// Whether agents find all of `prepared` in the cluster.
    pub fn is_published(&self, prepared: &Prepared) -> bool {
        let has_early = self.config_maps.has(EARLY_INDEX_NAME);
        let has_index = if has_early { self.holds(&prepared.early_index) } else { !self.is_behind(prepared) };
        has_index && self.stale_shards(prepared).next().is_none()
    }

    /// Whether an engine's ConfigMap is not `prepared`'s.
    pub fn is_behind(&self, prepared: &Prepared) -> bool {
        !prepared.indexes.iter().all(|index| self.holds(index))
    }

    pub fn may_write_whole(&self) -> bool {
        self.next_whole_write <= Instant::now()
    }

    /// One copy that cannot be written does not keep the others back.
    pub async fn write_copies(
        &mut self,
        table: &Table,
        secrets: &Secrets,
        leadership: &Leadership,
    ) -> Result<(), WriteError> {
        let mut result = Ok(());
        let mut earlier = std::mem::take(&mut self.uncopied);
        for (name, keys) in table.secrets() {
            let Some(values) = secrets.values(&name) else { continue };
            let data = values
                .iter()
                .filter(|(key, _)| keys.contains(key.as_str()))
                .map(|(key, value)| (key.clone(), value.clone()));
            let source = Source::Copy(name.clone());
            let copy_name = source.secret_name();
            let copy = GatewaySecret { source, data: Arc::new(data.collect()) }.to_secret();
            if !self.copies.holds(&copy_name, &copy.content()) {
                let written = self.copies.write(copy, leadership).await;
                if let Err(error) = &written {
                    let why = if error.is_refusal() { Some(error.to_string()) } else { earlier.remove(&name) };
                    self.uncopied.extend(why.map(|why| (name, why)));
                }
                result = result.and(written);
            }
        }
        result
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
            let shard = config_map(bundle::shard_name(id), "shard", [(SHARD_KEY, text.to_string())].into());
            self.config_maps.write(shard, leadership).await?;
        }
        let is_deferred = self.is_behind(prepared) && !self.may_write_whole();
        // While it exists it wins, so it must never be the older.
        let early = (is_deferred || self.config_maps.has(EARLY_INDEX_NAME)).then_some(&prepared.early_index);
        let whole = prepared.indexes.iter().filter(|_| !is_deferred);
        let indexes: Vec<_> = early.into_iter().chain(whole).filter(|index| !self.holds(index)).collect();
        if !indexes.is_empty() && !self.is_published(prepared) {
            let elapsed_ms = started.elapsed().as_secs_f64() * 1000.0;
            tracing::info!(
                checksum = prepared.bundle.index.checksum,
                elapsed_ms,
                objects = prepared.table.entries().len(),
                "published"
            );
        }
        // One engine's ConfigMap that cannot be written does not keep the other's back.
        let (mut bytes, mut result) = (0, Ok(()));
        for (index, _) in &indexes {
            let written = self.config_maps.write(index.clone(), leadership).await;
            if !written.as_ref().is_err_and(WriteError::is_refusal) {
                self.named_since.extend(prepared.bundle.shards.keys().cloned());
            }
            result = result.and(written);
            bytes += index.data.iter().flatten().map(|(_, text)| text.len()).sum::<usize>();
        }
        result?;
        self.named_since = prepared.bundle.shards.keys().cloned().collect();
        if bytes > WHOLE_BYTES_PER_SECOND {
            self.next_whole_write =
                Instant::now() + Duration::from_secs_f64(bytes as f64 / WHOLE_BYTES_PER_SECOND as f64);
        }
        if !is_deferred {
            self.named_by_whole = prepared.bundle.shards.keys().cloned().collect();
        }
        Ok(!shards.is_empty() || !indexes.is_empty())
    }

    /// Deletes the shards of tables that never got published, which may be what fills a quota.
    pub async fn collect_unpublished(&mut self, wanted: &Prepared, leadership: &Leadership) -> Result<(), WriteError> {
        // Before its own first write, this replica does not know what the indexes name.
        if self.named_by_whole.is_empty() {
            return Ok(());
        }
        let named = [&self.named_by_whole, &self.named_since];
        let is_unused = |id: &str| !wanted.bundle.shards.contains_key(id) && !named.iter().any(|ids| ids.contains(id));
        let grace = |name: &str| bundle::shard_id(name).is_some_and(is_unused).then_some(Duration::ZERO);
        self.config_maps.collect(grace, leadership).await.map(drop)
    }

    /// Deletes what the published table does not need. Returns when to come back.
    pub async fn collect(
        &mut self,
        published: &Prepared,
        secrets: &Secrets,
        leadership: &Leadership,
    ) -> Result<Option<Instant>, WriteError> {
        let is_copied = |name| secrets.values(name).is_some();
        let needed = published.table.secrets();
        let copied: HashMap<_, _> =
            needed.keys().map(|name| (Source::Copy(name.clone()).secret_name(), is_copied(name))).collect();
        let copy_grace = |name: &str| match copied.get(name) {
            Some(true) => None,
            // Its source is gone, and a held table still names it.
            Some(false) => Some(Duration::ZERO),
            None => Some(COPY_GRACE),
        };
        let next_copy = self.copies.collect(copy_grace, leadership).await;
        // This also takes the index of an engine that is no longer chosen: its shards would be gone.
        let is_behind = self.is_behind(published);
        let is_index = |name: &str| {
            (is_behind && name == EARLY_INDEX_NAME) || self.engines.iter().any(|&it| bundle::index_name(it) == name)
        };
        let is_named = |id: &str| published.bundle.shards.contains_key(id) || self.named_by_whole.contains(id);
        let is_needed = |name: &str| bundle::shard_id(name).map_or_else(|| is_index(name), is_named);
        let next_shard = self.config_maps.collect(|name| (!is_needed(name)).then_some(SHARD_GRACE), leadership).await?;
        Ok(next_copy?.into_iter().chain(next_shard).chain(is_behind.then_some(self.next_whole_write)).min())
    }

    fn stale_shards<'a>(&self, prepared: &'a Prepared) -> impl Iterator<Item = (&'a String, &'a Arc<str>)> {
        // A shard's id is the digest of its text.
        let is_held = |id: &String| {
            self.config_maps.holds(&bundle::shard_name(id), &content([(SHARD_KEY, id.clone())].into_iter()))
        };
        prepared.bundle.shards.iter().filter(move |(id, _)| !is_held(id))
    }

    fn holds(&self, (map, content): &(ConfigMap, String)) -> bool {
        self.config_maps.holds(map.metadata.name.as_deref().unwrap_or_default(), content)
    }
}

fn index_map(name: String, files: BTreeMap<&str, String>) -> (ConfigMap, String) {
    let map = config_map(name, "index", files);
    let content = map.content();
    (map, content)
}

/// The files of a proxy with no agent, if they take at most `room` bytes.
fn fitting(engine: Engine, table: &Table, frontend: &Frontend, room: usize) -> Option<BTreeMap<&'static str, String>> {
    // No route renders smaller.
    let least_bytes = match engine {
        Engine::Caddy => 110,
        Engine::Traefik => 12,
    };
    let may_fit = table.routes().flat_map(|(_, route)| &route.hosts).nth(room / least_bytes).is_none();
    may_fit
        .then(|| render::stock(engine, table, frontend))
        .filter(|files| files.values().map(String::len).sum::<usize>() <= room)
}

fn config_map(name: String, role: &str, files: BTreeMap<&str, String>) -> ConfigMap {
    let data = files.into_iter().map(|(key, text)| (key.to_owned(), text)).collect();
    ConfigMap { metadata: bundle::labelled(name, BUNDLE_LABEL, role), data: Some(data), ..ConfigMap::default() }
}
