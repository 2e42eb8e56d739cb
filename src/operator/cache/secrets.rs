//! Secrets are watched by metadata alone. Only those that an object names are read.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
    time::Duration,
};

use futures::{StreamExt, stream};
use k8s_openapi::api::core::v1::Secret;
use kube::{Api, Client, ResourceExt};
use tokio::time::Instant;

use super::versions::{Version, Versions};
use super::watches::Named;
use crate::cluster::bundle::{GatewaySecret, Source};
use crate::cluster::{Delta, bounded, message_of, status_of};
use crate::compiler::{SecretFacts, Snapshot};
use crate::model::{AllowFrom, SecretName};

const RETRY: Duration = Duration::from_secs(2);

pub type SecretValues = Arc<BTreeMap<String, Vec<u8>>>;

/// What the API server has given for one Secret.
#[derive(Default)]
struct Fetched {
    values: Option<SecretValues>,
    /// Its annotation that lists other namespaces.
    allow_from: Option<String>,
    /// The API server's message, if it will not give the newest values.
    refusal: Option<String>,
}

pub struct Secrets {
    client: Client,
    /// The operator's namespace, which holds the copies.
    namespace: String,
    versions: Versions,
    /// Secrets cannot be listed, so the wanted ones are read again and again.
    is_polling: bool,
    /// Each wanted Secret: the version that was known when it was read, and its values if it has any.
    read: HashMap<SecretName, (Option<Version>, Option<SecretValues>)>,
    pub retry_at: Option<Instant>,
}

impl Secrets {
    pub fn new(client: Client, namespace: &str) -> Self {
        let (versions, read) = Default::default();
        Self {
            client,
            namespace: namespace.into(),
            versions,
            is_polling: false,
            read,
            retry_at: None,
        }
    }

    /// Says whether a wanted Secret changed.
    pub fn apply(&mut self, delta: Delta<Named<Version>>) -> bool {
        match delta {
            Delta::Interrupted => return false,
            Delta::Refused => return !std::mem::replace(&mut self.is_polling, true),
            Delta::All(_) => self.is_polling = false,
            Delta::Put(_) | Delta::Gone(_) => {}
        }
        match self.versions.apply(delta) {
            Some(name) => self.read.contains_key(&name) && self.is_stale(&name),
            None => self.read.keys().any(|name| self.is_stale(name)),
        }
    }

    pub fn values(&self, name: &SecretName) -> Option<&SecretValues> {
        self.read.get(name)?.1.as_ref()
    }

    /// Reads what is new or changed of `wanted`, and forgets the rest. Says whether the compiler's input changed.
    pub async fn refresh(
        &mut self,
        wanted: &BTreeSet<SecretName>,
        snapshot: &mut Arc<Snapshot>,
    ) -> kube::Result<bool> {
        self.read.retain(|name, _| wanted.contains(name));
        if snapshot
            .secrets
            .keys()
            .chain(snapshot.unreadable_secrets.keys())
            .any(|name| !wanted.contains(name))
        {
            let Snapshot {
                secrets,
                unreadable_secrets,
                ..
            } = Arc::make_mut(snapshot);
            secrets.retain(|name, _| wanted.contains(name));
            unreadable_secrets.retain(|name, _| wanted.contains(name));
        }
        let is_retry = self.retry_at.take_if(|at| *at <= Instant::now()).is_some();
        let is_due = |name: &&SecretName| {
            self.is_stale(name)
                || (is_retry
                    && (self.is_polling || snapshot.unreadable_secrets.contains_key(*name)))
        };
        let due: Vec<_> = wanted.iter().filter(is_due).cloned().collect();
        let reads: Vec<_> = due.iter().map(|name| self.fetch(name)).collect();
        let reads: Vec<_> = stream::iter(reads).buffered(16).collect().await;
        let mut changed = false;
        let mut result = Ok(());
        for (name, read) in due.into_iter().zip(reads) {
            match read {
                Ok(Fetched {
                    values,
                    allow_from,
                    refusal,
                }) => {
                    let facts = values
                        .as_deref()
                        .map(|values| SecretFacts::of(values).allowing(allow_from.as_deref()));
                    changed |= note(snapshot, &name, facts, refusal);
                    self.read
                        .insert(name.clone(), (self.versions.of(&name).cloned(), values));
                }
                Err(error) => result = Err(error),
            }
        }
        if self.is_polling || !snapshot.unreadable_secrets.is_empty() {
            self.retry_at.get_or_insert_with(|| Instant::now() + RETRY);
        }
        result.map(|()| changed)
    }

    /// One namespace that is closed to us must not stop the others' routes, so it gives the values to go on with.
    async fn fetch(&self, name: &SecretName) -> kube::Result<Fetched> {
        if !self.is_polling && self.versions.of(name).is_none() {
            return Ok(Fetched::default());
        }
        match self.get(&name.0, &name.1).await {
            Err(error) if status_of(&error).is_some() => {
                let values = match self.read.get(name) {
                    Some((_, values)) => values.clone(),
                    None => self
                        .get(&self.namespace, &Source::Copy(name.clone()).secret_name())
                        .await
                        .ok()
                        .and_then(|copy| copy.values),
                };
                Ok(Fetched {
                    values,
                    allow_from: None,
                    refusal: Some(message_of(&error)),
                })
            }
            found => found,
        }
    }

    async fn get(&self, namespace: &str, name: &str) -> kube::Result<Fetched> {
        let found =
            bounded(Api::<Secret>::namespaced(self.client.clone(), namespace).get_opt(name))
                .await?;
        let allow_from = found
            .as_ref()
            .and_then(|secret| secret.annotations().get(AllowFrom::ANNOTATION).cloned());
        Ok(Fetched {
            values: found.map(GatewaySecret::values),
            allow_from,
            refusal: None,
        })
    }

    fn is_stale(&self, name: &SecretName) -> bool {
        self.read
            .get(name)
            .is_none_or(|(version, _)| version.as_ref() != self.versions.of(name))
    }
}

/// Says whether anything changed.
fn note(
    snapshot: &mut Arc<Snapshot>,
    name: &SecretName,
    facts: Option<SecretFacts>,
    refusal: Option<String>,
) -> bool {
    if (
        snapshot.secrets.get(name),
        snapshot.unreadable_secrets.get(name),
    ) == (facts.as_ref(), refusal.as_ref())
    {
        return false;
    }
    let Snapshot {
        secrets,
        unreadable_secrets,
        ..
    } = Arc::make_mut(snapshot);
    secrets.remove(name);
    secrets.extend(facts.map(|facts| (name.clone(), facts)));
    unreadable_secrets.remove(name);
    unreadable_secrets.extend(refusal.map(|why| (name.clone(), why)));
    true
}
