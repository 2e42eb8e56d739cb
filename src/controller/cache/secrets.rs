//! Secrets are watched by metadata alone. Only those that an object names are read.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
};

use futures::{StreamExt, stream};
use k8s_openapi::api::core::v1::Secret;
use kube::{Api, Client};

use super::watches::Named;
use crate::bundle::GatewaySecret;
use crate::cluster::{Delta, bounded, status_of};
use crate::compile::{SecretFacts, Snapshot};
use crate::model::SecretName;

type Values = Arc<BTreeMap<String, Vec<u8>>>;

#[derive(Default)]
pub struct Secrets {
    /// The resource version of every Secret in the cluster.
    versions: HashMap<SecretName, Box<str>>,
    /// Each wanted Secret: the version that was known when it was read, and its values if it could be read.
    read: HashMap<SecretName, (Option<Box<str>>, Option<Values>)>,
}

impl Secrets {
    /// Says whether a wanted Secret changed.
    pub fn apply(&mut self, delta: Delta<Named<Box<str>>>) -> bool {
        let name = match delta {
            Delta::Put((name, version)) => {
                self.versions.insert(name.clone(), version);
                name
            }
            Delta::Gone((name, _)) => {
                self.versions.remove(&name);
                name
            }
            Delta::All(all) => {
                self.versions = HashMap::from_iter(all);
                return self.read.keys().any(|name| self.is_stale(name));
            }
            Delta::Interrupted => return false,
        };
        self.read.contains_key(&name) && self.is_stale(&name)
    }

    pub fn values(&self, name: &SecretName) -> Option<&Values> {
        self.read.get(name)?.1.as_ref()
    }

    /// Reads what is new or changed of `wanted`, and forgets the rest. Says whether the compiler's input changed.
    pub async fn refresh(
        &mut self,
        client: &Client,
        wanted: &BTreeSet<SecretName>,
        snapshot: &mut Arc<Snapshot>,
    ) -> kube::Result<bool> {
        self.read.retain(|name, _| wanted.contains(name));
        if snapshot.secrets.keys().any(|name| !wanted.contains(name)) {
            Arc::make_mut(snapshot).secrets.retain(|name, _| wanted.contains(name));
        }
        let stale: Vec<_> = wanted
            .iter()
            .filter(|name| self.is_stale(name))
            .map(|name| (name.clone(), self.versions.get(name).cloned()))
            .collect();
        let mut reads = stream::iter(stale)
            .map(|(name, version)| async move {
                let values = if version.is_some() { read(client, &name).await? } else { None };
                Ok::<_, kube::Error>((name, version, values))
            })
            .buffer_unordered(16);
        let mut changed = false;
        while let Some(result) = reads.next().await {
            let (name, version, values) = result?;
            let facts = values.as_deref().map(SecretFacts::of);
            if snapshot.secrets.get(&name) != facts.as_ref() {
                let known = &mut Arc::make_mut(snapshot).secrets;
                known.remove(&name);
                known.extend(facts.map(|facts| (name.clone(), facts)));
                changed = true;
            }
            self.read.insert(name, (version, values));
        }
        Ok(changed)
    }

    fn is_stale(&self, name: &SecretName) -> bool {
        self.read.get(name).is_none_or(|(version, _)| version.as_ref() != self.versions.get(name))
    }
}

async fn read(client: &Client, (namespace, name): &SecretName) -> kube::Result<Option<Values>> {
    match bounded(Api::<Secret>::namespaced(client.clone(), namespace).get_opt(name)).await {
        // One namespace that is closed to us must not stop the others' routes.
        Err(error) if status_of(&error) == Some(403) => {
            tracing::warn!(%namespace, %name, "the operator may not read a Secret, so it counts as missing");
            Ok(None)
        }
        result => Ok(result?.map(GatewaySecret::values)),
    }
}
