//! What the operator and the agents exchange through the cluster: the index and shards of the table (ConfigMaps),
//! copies of secret values (Secrets), and acknowledgements (Leases). All of it is a stored format.

mod ack;
mod fetcher;
mod secret_list;
mod secret_needs;
mod secrets;
mod shards;

pub use ack::{ACK_LABEL, Ack, Token};
pub use fetcher::SecretFetcher;
pub use secret_list::{ACCESS_LABEL, SECRET_LIST_NAME, SecretList};
pub use secret_needs::{SecretNeeds, secret_needs};
pub use secrets::{GatewaySecret, SECRET_LABEL, Source};
pub use shards::{Bundle, Error, FORMAT, INDEX_KEY, Index, SHARD_KEY, Shard, Sharder};

use std::collections::BTreeMap;

use kube::api::ObjectMeta;

use crate::model::Engine;

/// On every ConfigMap of the bundle, with the value `index` or `shard`.
pub const BUNDLE_LABEL: &str = "pointsman.dev/bundle";

/// The index alone. It exists only while the engines' ConfigMaps, being large, may be behind, and wins over them.
pub const EARLY_INDEX_NAME: &str = "pointsman-index";

pub fn index_name(engine: Engine) -> String {
    format!("pointsman-{engine}")
}

pub fn shard_name(id: &str) -> String {
    format!("pointsman-shard-{id}")
}

/// The id of the shard that the ConfigMap `name` holds.
pub fn shard_id(name: &str) -> Option<&str> {
    name.strip_prefix("pointsman-shard-")
}

pub fn labelled(name: String, label: &str, value: &str) -> ObjectMeta {
    let labels = [
        ("app.kubernetes.io/managed-by", "pointsman"),
        (label, value),
    ];
    let labels = BTreeMap::from(labels.map(|(key, value)| (key.to_owned(), value.to_owned())));
    ObjectMeta {
        name: Some(name),
        labels: Some(labels),
        ..ObjectMeta::default()
    }
}

#[cfg(test)]
mod tests;
