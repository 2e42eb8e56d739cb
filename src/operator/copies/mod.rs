//! Keeps a copy of each Secret that agents need, with only the keys that they need.

mod access;

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
    time::Duration,
};

use k8s_openapi::api::core::v1::Secret;
use kube::{Api, Client};
use tokio::time::Instant;

use super::cache::{SecretValues, Secrets};
use super::leader::Leadership;
use super::owned::{Content, Owned, WriteError};
use crate::cluster::bundle::{GatewaySecret, Source};
use crate::model::{EVERY_KEY, SecretName, Table};
use access::SecretAccess;

/// Agents need a credential until their proxies have left the config that uses it.
const GRACE: Duration = Duration::from_secs(20);
const NO_ROOM: &str =
    "they hold no more Secrets, and this namespace is among those that use the most; use fewer";

pub struct Copies {
    /// The copies, and the issued certificates, which it only lists for agents.
    pub owned: Owned<Secret>,
    access: SecretAccess,
    /// The Secrets whose copies do not reach agents, with the cause.
    pub refused: BTreeMap<SecretName, String>,
    /// The table that `needed` was computed from.
    table: Arc<Table>,
    needed: BTreeMap<SecretName, Needed>,
}

struct Needed {
    copy_name: String,
    keys: BTreeSet<String>,
    /// The content of the copy, and the values that it was worked out from.
    content: Option<(SecretValues, String)>,
}

impl Copies {
    pub fn new(client: &Client, namespace: &str) -> Self {
        let (refused, table, needed) = Default::default();
        Self {
            owned: Owned::new(Api::namespaced(client.clone(), namespace)),
            access: SecretAccess::new(client, namespace),
            refused,
            table,
            needed,
        }
    }

    fn follow(&mut self, table: &Arc<Table>) {
        let earlier = std::mem::replace(&mut self.table, table.clone());
        if Arc::ptr_eq(&earlier, table) || earlier.needs_same_secrets(table) {
            return;
        }
        let mut known = std::mem::take(&mut self.needed);
        for (name, keys) in table.secrets() {
            let needed = known
                .remove(&name)
                .filter(|known| known.keys.iter().eq(&keys))
                .unwrap_or_else(|| Needed {
                    copy_name: Source::Copy(name.clone()).secret_name(),
                    keys: keys.into_iter().map(Into::into).collect(),
                    content: None,
                });
            self.needed.insert(name, needed);
        }
    }

    /// One copy that cannot be written does not block the others.
    pub async fn write(
        &mut self,
        table: &Arc<Table>,
        secrets: &Secrets,
        leadership: &Leadership,
    ) -> Result<(), WriteError> {
        self.follow(table);
        let mut result = Ok(());
        let mut earlier = std::mem::take(&mut self.refused);
        for (
            name,
            Needed {
                copy_name,
                keys,
                content,
            },
        ) in &mut self.needed
        {
            content.take_if(|(from, _)| {
                secrets
                    .values(name)
                    .is_none_or(|values| !Arc::ptr_eq(from, values))
            });
            let Some(values) = secrets.values(name) else {
                continue;
            };
            let copy = || {
                let data = values
                    .iter()
                    .filter(|(key, _)| keys.contains(*key) || keys.contains(EVERY_KEY))
                    .map(|(key, value)| (key.clone(), value.clone()));
                GatewaySecret {
                    source: Source::Copy(name.clone()),
                    data: Arc::new(data.collect()),
                }
                .to_secret()
            };
            let (_, content) = content.get_or_insert_with(|| (values.clone(), copy().content()));
            if !self.owned.holds(copy_name, content) {
                let written = self.owned.write(copy(), leadership).await;
                if let Err(error) = &written {
                    let why = if error.is_refusal() {
                        Some(error.to_string())
                    } else {
                        earlier.remove(name)
                    };
                    self.refused.extend(why.map(|why| (name.clone(), why)));
                }
                result = result.and(written);
            }
        }
        result.and(self.announce(table, leadership).await)
    }

    async fn announce(&mut self, table: &Table, leadership: &Leadership) -> Result<(), WriteError> {
        let mut list = self.owned.list();
        for source in list.trim() {
            match source {
                Source::Copy(name) => drop(self.refused.insert(name, NO_ROOM.into())),
                Source::Issued(host) => {
                    tracing::warn!(%host, "the gateways have no room for this certificate")
                }
            }
        }
        let result = self.access.grant(table, list, leadership).await;
        if let Some(error) = result.as_ref().err().filter(|error| error.is_refusal()) {
            for name in self.needed.keys() {
                if !self.access.is_announced(&Source::Copy(name.clone())) {
                    self.refused
                        .entry(name.clone())
                        .or_insert_with(|| error.to_string());
                }
            }
        }
        result
    }

    /// Deletes those that `table` does not need. Returns when to come back.
    pub async fn collect(
        &mut self,
        table: &Arc<Table>,
        secrets: &Secrets,
        leadership: &Leadership,
    ) -> Result<Option<Instant>, WriteError> {
        self.follow(table);
        let sources: HashMap<_, _> = self
            .needed
            .iter()
            .map(|(name, needed)| (&*needed.copy_name, name))
            .collect();
        let grace = |copy_name: &str| match sources.get(copy_name) {
            Some(name) if secrets.values(name).is_some() => None,
            // Its source is gone, and a held table still names it.
            Some(_) => Some(Duration::ZERO),
            None if copy_name.starts_with("pointsman-issued-") => None,
            None => Some(GRACE),
        };
        let count = self.owned.count();
        let next_copy = self.owned.collect(grace, leadership).await;
        // The watch does not report this replica's own deletions.
        let announced = if self.owned.count() < count {
            self.announce(table, leadership).await
        } else {
            Ok(())
        };
        let next_access = self.access.collect(leadership).await?;
        announced?;
        Ok(next_copy?.into_iter().chain([next_access]).min())
    }
}
