//! Gets the Secrets that an agent needs, each by its name, whenever the list shows a new version.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    time::Duration,
};

use futures::{FutureExt, StreamExt, future::BoxFuture, stream};
use k8s_openapi::api::core::v1::Secret;
use kube::Api;
use tokio::time::Instant;

use super::{GatewaySecret, SecretList, Source};
use crate::cluster::{bounded, sleep_until, status_of};

const AT_ONCE: usize = 16;
const MIN_BACKOFF: Duration = Duration::from_millis(100);
const MAX_BACKOFF: Duration = Duration::from_secs(2);
/// A new right takes a moment to reach every API server.
const PATIENCE: Duration = Duration::from_secs(2);

struct Fetched {
    source: Source,
    /// The listed version that it was asked for.
    version: String,
    result: kube::Result<Option<Secret>>,
}

pub struct SecretFetcher {
    api: Api<Secret>,
    list: Option<SecretList>,
    needed: BTreeSet<Source>,
    /// One that is no longer needed is kept while it is listed, as the proxy may still serve an earlier table.
    held: BTreeMap<Source, GatewaySecret>,
    versions: HashMap<Source, String>,
    /// Those whose last try failed. Each has the time since which the API server has refused it, if it has.
    failed: HashMap<Source, Option<Instant>>,
    backoff: Duration,
    retry_at: Option<Instant>,
    batch: Option<BoxFuture<'static, Vec<Fetched>>>,
}

impl SecretFetcher {
    pub fn new(api: Api<Secret>) -> Self {
        Self {
            api,
            list: None,
            needed: BTreeSet::new(),
            held: BTreeMap::new(),
            versions: HashMap::new(),
            failed: HashMap::new(),
            backoff: Duration::ZERO,
            retry_at: None,
            batch: None,
        }
    }

    pub fn list(&self) -> Option<&SecretList> {
        self.list.as_ref()
    }

    pub fn held(&self) -> &BTreeMap<Source, GatewaySecret> {
        &self.held
    }

    pub fn needs(&self, source: &Source) -> bool {
        self.needed.contains(source)
    }

    /// Says whether a Secret that was held is gone.
    pub fn set_list(&mut self, list: SecretList) -> bool {
        let count = self.held.len();
        self.held.retain(|source, _| list.0.contains_key(source));
        self.versions
            .retain(|source, _| list.0.contains_key(source));
        self.list = Some(list);
        self.held.len() < count
    }

    pub fn set_needed(&mut self, needed: BTreeSet<Source>) {
        self.failed.retain(|source, _| needed.contains(source));
        self.needed = needed;
    }

    /// Whether all that is needed and listed is here, but for what the API server keeps refusing.
    pub fn is_settled(&self) -> bool {
        let is_refused = |source| {
            self.failed
                .get(source)
                .copied()
                .flatten()
                .is_some_and(|at| at.elapsed() >= PATIENCE)
        };
        self.list.is_some() && self.stale().all(|(source, _)| is_refused(source))
    }

    /// Waits until some have been asked for, and says whether what is held has changed. It may be cancelled.
    pub async fn fetch(&mut self) -> bool {
        loop {
            if let Some(batch) = &mut self.batch {
                let fetched = batch.await;
                self.batch = None;
                return self.take_in(fetched);
            }
            let is_retry = self.retry_at.is_none_or(|at| at <= Instant::now());
            let due = self
                .stale()
                .filter(|(source, _)| is_retry || !self.failed.contains_key(source));
            let gets: Vec<_> = due
                .map(|(source, version)| get(self.api.clone(), source.clone(), version.clone()))
                .collect();
            if is_retry {
                self.retry_at = None;
            }
            if gets.is_empty() {
                sleep_until(self.retry_at).await;
            } else {
                self.batch = Some(
                    stream::iter(gets)
                        .buffer_unordered(AT_ONCE)
                        .collect()
                        .boxed(),
                );
            }
        }
    }

    fn stale(&self) -> impl Iterator<Item = (&Source, &String)> {
        let listed = self
            .needed
            .iter()
            .filter_map(|source| self.list.as_ref()?.0.get_key_value(source));
        listed.filter(|(source, version)| self.versions.get(source) != Some(version))
    }

    fn take_in(&mut self, fetched: Vec<Fetched>) -> bool {
        let mut has_changed = false;
        let mut last_error = None;
        for Fetched {
            source,
            version,
            result,
        } in fetched
        {
            if !self
                .list
                .as_ref()
                .is_some_and(|list| list.0.contains_key(&source))
            {
                continue;
            }
            match result {
                Ok(found) => {
                    let secret = found.and_then(GatewaySecret::of);
                    has_changed |= self.held.get(&source) != secret.as_ref();
                    self.held.remove(&source);
                    self.held
                        .extend(secret.map(|secret| (source.clone(), secret)));
                    self.failed.remove(&source);
                    self.versions.insert(source, version);
                }
                Err(error) => {
                    let refused_since = self.failed.entry(source).or_default();
                    *refused_since =
                        status_of(&error).map(|_| refused_since.unwrap_or_else(Instant::now));
                    last_error = Some(error);
                }
            }
        }
        if let Some(error) = last_error {
            tracing::warn!(%error, count = self.failed.len(), "cannot get Secrets, and will try again");
            self.backoff = (self.backoff * 2).clamp(MIN_BACKOFF, MAX_BACKOFF);
            self.retry_at.get_or_insert(Instant::now() + self.backoff);
        } else if self.failed.is_empty() {
            self.backoff = Duration::ZERO;
        }
        has_changed
    }
}

async fn get(api: Api<Secret>, source: Source, version: String) -> Fetched {
    let result = bounded(api.get_opt(&source.secret_name())).await;
    Fetched {
        source,
        version,
        result,
    }
}
