//! Passes on to the agents which namespace has each pod address. That is state: it is in no table or revision.

use std::{collections::HashMap, time::Duration};

use futures::StreamExt;
use k8s_openapi::api::core::v1::ConfigMap;
use kube::{Api, Client, runtime::watcher::Config};
use tokio::time::Instant;

use crate::cluster::bundle::labelled;
use crate::cluster::discovery::{self, OwnerShard, POD_ADDRESSES_LABEL, PodOwners};
use crate::cluster::{self, Delta, sleep_until};
use crate::operator::leader::Leadership;
use crate::operator::owned::{Content, Owned, Stored, WriteError};

/// Limits the write load that pod churn puts on etcd and on every agent.
const BYTES_PER_SECOND: f64 = 256.0 * 1024.0;
const MIN_PAUSE: Duration = Duration::from_millis(100);
const RETRY: Duration = Duration::from_secs(1);

struct Publisher {
    config_maps: Owned<ConfigMap>,
    /// By their names, the shards that the cluster is known to hold, so that they are not rendered again.
    published: HashMap<String, OwnerShard>,
    leadership: Leadership,
}

pub async fn publish_pod_addresses(
    client: Client,
    namespace: String,
    directory: discovery::Shared,
    leadership: Leadership,
) {
    let api = Api::<ConfigMap>::namespaced(client, &namespace);
    let config = Config::default().labels(POD_ADDRESSES_LABEL).page_size(20);
    let mut stored = cluster::watch(api.clone(), config, |map| Stored::of(&map)).boxed();
    let mut publisher = Publisher {
        config_maps: Owned::new(api),
        published: HashMap::new(),
        leadership,
    };
    let mut pod_changes = directory.read().pod_changes();
    let mut has_listed = false;
    let mut due = None;
    let mut rested = Instant::now();
    loop {
        tokio::select! {
            Some(delta) = stored.next() => {
                has_listed |= matches!(delta, Delta::All(_));
                if !publisher.config_maps.apply(delta) {
                    continue;
                }
                publisher.published.clear();
            }
            Ok(()) = pod_changes.changed() => {}
            () = publisher.leadership.changed() => {}
            () = sleep_until(due) => {
                due = None;
                let owners = directory.read().listed_pod_owners().cloned();
                let Some(owners) = owners else { continue };
                if !has_listed || !publisher.leadership.is_leading() {
                    continue;
                }
                match publisher.publish(&owners).await {
                    Ok(bytes) => {
                        rested = Instant::now() + Duration::from_secs_f64(bytes as f64 / BYTES_PER_SECOND).max(MIN_PAUSE);
                        continue;
                    }
                    Err(error) => {
                        tracing::warn!(%error, "cannot publish the pods' addresses, and will try again");
                        rested = Instant::now() + RETRY;
                    }
                }
            }
        }
        due = Some(rested);
    }
}

impl Publisher {
    /// Returns how many bytes it wrote. A ConfigMap whose pods are all gone is emptied and not deleted, so that agents
    /// can tell that from an accident.
    async fn publish(&mut self, owners: &PodOwners) -> Result<usize, WriteError> {
        let mut bytes = 0;
        for shard in owners.shards() {
            let name = shard.name();
            let is_needed = !shard.is_empty() || self.config_maps.has(&name);
            if !is_needed || self.published.get(&name) == Some(shard) {
                continue;
            }
            let data = shard.data();
            let size: usize = data.values().map(String::len).sum();
            let metadata = labelled(name.clone(), POD_ADDRESSES_LABEL, "shard");
            let map = ConfigMap {
                metadata,
                data: Some(data),
                ..ConfigMap::default()
            };
            if !self.config_maps.holds(&name, &map.content()) {
                self.config_maps.write(map, &self.leadership).await?;
                bytes += size;
            }
            self.published.insert(name, shard.clone());
        }
        Ok(bytes)
    }
}
