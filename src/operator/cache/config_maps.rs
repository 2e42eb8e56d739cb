//! Like Secrets, other namespaces' ConfigMaps are watched by metadata alone, and only the wanted ones are read.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
};

use k8s_openapi::api::core::v1::ConfigMap;
use kube::{Api, Client};

use super::versions::{Version, Versions};
use super::watches::Named;
use crate::cluster::{Delta, bounded, status_of};
use crate::compiler::Snapshot;
use crate::model::SecretName;

pub struct ConfigMaps {
    client: Client,
    versions: Versions,
    /// The version that was known when each wanted one was read.
    read: HashMap<SecretName, Option<Version>>,
}

impl ConfigMaps {
    pub fn new(client: Client) -> Self {
        Self {
            client,
            versions: Versions::default(),
            read: HashMap::new(),
        }
    }

    /// Says whether a wanted one changed.
    pub fn apply(&mut self, delta: Delta<Named<Version>>) -> bool {
        self.versions.apply(delta);
        self.read.keys().any(|name| self.is_stale(name))
    }

    /// Says whether the compiler's input changed. One that may not be read counts as missing, which closes what needs it.
    pub async fn refresh(
        &mut self,
        wanted: &BTreeSet<SecretName>,
        snapshot: &mut Arc<Snapshot>,
    ) -> kube::Result<bool> {
        self.read.retain(|name, _| wanted.contains(name));
        if snapshot
            .config_maps
            .keys()
            .any(|name| !wanted.contains(name))
        {
            Arc::make_mut(snapshot)
                .config_maps
                .retain(|name, _| wanted.contains(name));
        }
        let mut changed = false;
        for name in wanted {
            if !self.is_stale(name) {
                continue;
            }
            let api = Api::<ConfigMap>::namespaced(self.client.clone(), &name.0);
            let version = self.versions.of(name);
            let found = match version {
                Some(_) => bounded(api.get_opt(&name.1)).await,
                None => Ok(None),
            };
            let found = found.or_else(|error| {
                if status_of(&error) == Some(403) {
                    Ok(None)
                } else {
                    Err(error)
                }
            })?;
            let data = found.map(|map| map.data.unwrap_or_default());
            if snapshot.config_maps.get(name) != data.as_ref() {
                let known = &mut Arc::make_mut(snapshot).config_maps;
                known.remove(name);
                known.extend(data.map(|data| (name.clone(), data)));
                changed = true;
            }
            self.read.insert(name.clone(), version.cloned());
        }
        Ok(changed)
    }

    fn is_stale(&self, name: &SecretName) -> bool {
        self.read
            .get(name)
            .is_none_or(|version| version.as_ref() != self.versions.of(name))
    }
}
