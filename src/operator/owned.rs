//! Keeps a set of objects of one kind in the operator's namespace as they should be.

use std::{collections::HashMap, fmt::Debug, time::Duration};

use k8s_openapi::api::core::v1::{ConfigMap, Secret};
use k8s_openapi::api::rbac::v1::{Role, RoleBinding};
use kube::api::{DeleteParams, ListParams, PostParams, Preconditions};
use kube::{Api, Resource, ResourceExt};
use serde::{Serialize, de::DeserializeOwned};
use tokio::time::Instant;

use super::leader::Leadership;
use crate::cluster::bundle::{SecretList, Source};
use crate::cluster::{Delta, bounded, message_of, status_of};
use crate::model::{digest, fingerprint};

pub trait Content:
    Resource<DynamicType = ()> + Clone + Debug + Serialize + DeserializeOwned
{
    /// A fingerprint, which is equal for objects with equal data.
    fn content(&self) -> String;
}

/// The content of an object with these keys, each given with the digest of its value.
pub fn content<'a>(values: impl Iterator<Item = (&'a str, String)>) -> String {
    fingerprint(&values.collect::<Vec<_>>())
}

impl Content for ConfigMap {
    fn content(&self) -> String {
        let text = self
            .data
            .iter()
            .flatten()
            .map(|(key, value)| (key, value.as_bytes()));
        let binary = self
            .binary_data
            .iter()
            .flatten()
            .map(|(key, value)| (key, value.0.as_slice()));
        content(
            text.chain(binary)
                .map(|(key, value)| (key.as_str(), digest(value))),
        )
    }
}

impl Content for Secret {
    fn content(&self) -> String {
        let values = self
            .data
            .iter()
            .flatten()
            .map(|(key, value)| (key.as_str(), digest(&value.0)));
        let origin = self.annotations().get(crate::cluster::bundle::SECRET_LABEL);
        content(values.chain([("", origin.cloned().unwrap_or_default())]))
    }
}

impl Content for Role {
    fn content(&self) -> String {
        fingerprint(&self.rules)
    }
}

impl Content for RoleBinding {
    fn content(&self) -> String {
        fingerprint(&(&self.role_ref.kind, &self.role_ref.name, &self.subjects))
    }
}

/// What is kept of an object in the cluster.
pub struct Stored {
    name: String,
    version: u128,
    content: String,
    /// The source, if the object is a Secret for agents.
    source: Option<Source>,
    unwanted_since: Option<Instant>,
}

impl Stored {
    pub fn of(object: &impl Content) -> Option<Self> {
        let version = object.resource_version()?.parse().ok()?;
        let source = Source::of(object.meta());
        Some(Self {
            name: object.name_any(),
            version,
            content: object.content(),
            source,
            unwanted_since: None,
        })
    }
}

#[derive(Debug, thiserror::Error)]
pub enum WriteError {
    #[error("this replica no longer leads")]
    Deposed,
    #[error("cannot write {}: {}", .0, message_of(.1))]
    Refused(String, Box<kube::Error>),
}

impl WriteError {
    /// Whether the API server refused the write, as opposed to a conflict with another writer.
    pub fn is_refusal(&self) -> bool {
        matches!(self, Self::Refused(_, error) if status_of(error).is_some_and(|status| ![404, 409].contains(&status)))
    }
}

pub struct Owned<K> {
    api: Api<K>,
    known: HashMap<String, Stored>,
}

impl Owned<Secret> {
    pub fn list(&self) -> SecretList {
        let entries = self
            .known
            .values()
            .filter_map(|it| Some((it.source.clone()?, it.version.to_string())));
        SecretList(entries.collect())
    }
}

impl<K: Content> Owned<K> {
    pub fn new(api: Api<K>) -> Self {
        Self {
            api,
            known: HashMap::new(),
        }
    }

    /// Says whether this is a real change, and not the echo of our own write.
    pub fn apply(&mut self, delta: Delta<Stored>) -> bool {
        let is_old = |stored: &Stored| {
            self.known
                .get(&stored.name)
                .is_some_and(|known| known.version > stored.version)
        };
        match delta {
            Delta::Put(stored) | Delta::Gone(stored) if is_old(&stored) => false,
            Delta::Put(stored)
                if self
                    .known
                    .get(&stored.name)
                    .is_some_and(|known| known.version == stored.version) =>
            {
                false
            }
            Delta::Put(stored) => {
                self.learn(Some(stored));
                true
            }
            Delta::Gone(stored) => self.known.remove(&stored.name).is_some(),
            Delta::All(all) => {
                self.known = all
                    .into_iter()
                    .map(|stored| (stored.name.clone(), stored))
                    .collect();
                true
            }
            Delta::Interrupted | Delta::Refused => false,
        }
    }

    pub fn count(&self) -> usize {
        self.known.len()
    }

    pub fn has(&self, name: &str) -> bool {
        self.known.contains_key(name)
    }

    pub fn holds(&self, name: &str, content: &str) -> bool {
        self.known
            .get(name)
            .is_some_and(|known| known.content == content)
    }

    /// Lists the objects, in place of a watch. If that fails, what is known stays.
    pub async fn read_again(&mut self, selector: &str) {
        match bounded(self.api.list(&ListParams::default().labels(selector))).await {
            Ok(all) => drop(self.apply(Delta::All(all.iter().filter_map(Stored::of).collect()))),
            Err(error) => {
                tracing::warn!(%error, "cannot list the operator's own {}", K::plural(&()))
            }
        }
    }

    /// Writes it unless the cluster has it.
    pub async fn ensure(&mut self, object: K, leadership: &Leadership) -> Result<(), WriteError> {
        if self.holds(&object.name_any(), &object.content()) {
            return Ok(());
        }
        self.write(object, leadership).await
    }

    /// Writes over the version that is known and no other. That version was read before leadership is checked here,
    /// so a leader that is deposed in between cannot overwrite its successor's work.
    pub async fn write(
        &mut self,
        mut object: K,
        leadership: &Leadership,
    ) -> Result<(), WriteError> {
        let name = object.name_any();
        let version = self.known.get(&name).map(|known| known.version.to_string());
        if !leadership.is_leading() {
            return Err(WriteError::Deposed);
        }
        object.meta_mut().resource_version = version.clone();
        let params = PostParams {
            field_manager: Some("pointsman".into()),
            ..PostParams::default()
        };
        let written = match &version {
            Some(_) => bounded(self.api.replace(&name, &params, &object)).await,
            None => bounded(self.api.create(&params, &object)).await,
        };
        let error = match written {
            Ok(written) => {
                self.learn(Stored::of(&written));
                return Ok(());
            }
            Err(error) => error,
        };
        // The watch is behind, or misses an object that has lost its label. The next try starts from the live object.
        if matches!(status_of(&error), Some(404 | 409))
            && let Ok(found) = bounded(self.api.get_opt(&name)).await
        {
            self.known.remove(&name);
            self.learn(found.as_ref().and_then(Stored::of).map(|stored| Stored {
                content: String::new(),
                ..stored
            }));
        }
        // Someone has made it immutable, or has put a binding to another role in its place.
        if status_of(&error) == Some(422)
            && version.is_some()
            && ["immutable", "cannot change roleRef"]
                .iter()
                .any(|it| error.to_string().contains(it))
        {
            self.delete(&name, leadership).await?;
        }
        Err(WriteError::Refused(name, Box::new(error)))
    }

    /// Deletes each object that has been unwanted for as long as `grace` gives it; `None` means wanted.
    /// Returns when the next one is due.
    pub async fn collect(
        &mut self,
        grace: impl Fn(&str) -> Option<Duration>,
        leadership: &Leadership,
    ) -> Result<Option<Instant>, WriteError> {
        let now = Instant::now();
        let mut unwanted = Vec::new();
        for stored in self.known.values_mut() {
            match grace(&stored.name) {
                Some(grace) => unwanted.push((
                    *stored.unwanted_since.get_or_insert(now) + grace,
                    stored.name.clone(),
                )),
                None => stored.unwanted_since = None,
            }
        }
        unwanted.sort();
        // A few at a time, so that a change that comes meanwhile does not wait behind them.
        let due = unwanted
            .iter()
            .take(4)
            .take_while(|(due, _)| *due <= now)
            .count();
        for (_, name) in &unwanted[..due] {
            // One that cannot be deleted goes to the back of the line.
            self.known
                .entry(name.clone())
                .and_modify(|stored| stored.unwanted_since = Some(now));
            self.delete(name, leadership).await?;
        }
        Ok(unwanted.get(due).map(|(due, _)| *due))
    }

    async fn delete(&mut self, name: &str, leadership: &Leadership) -> Result<(), WriteError> {
        let resource_version = self.known.get(name).map(|known| known.version.to_string());
        if !leadership.is_leading() {
            return Err(WriteError::Deposed);
        }
        let params = DeleteParams::default().preconditions(Preconditions {
            resource_version,
            uid: None,
        });
        match bounded(self.api.delete(name, &params)).await {
            Err(error) if !matches!(status_of(&error), Some(404 | 409)) => {
                Err(WriteError::Refused(name.into(), Box::new(error)))
            }
            _ => {
                self.known.remove(name);
                Ok(())
            }
        }
    }

    fn learn(&mut self, stored: Option<Stored>) {
        self.known
            .extend(stored.map(|stored| (stored.name.clone(), stored)));
    }
}
