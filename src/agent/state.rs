//! What the agent's parts share.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use tokio::sync::watch;

use crate::model::{SecretName, Table};

/// The newest table, by which requests are relayed. While it is being loaded, the one that the proxy serves follows.
pub type Tables = watch::Receiver<Vec<Arc<Table>>>;

/// The values of the Secrets that the table refers to. It has no `Debug`, so that it cannot reach a log.
pub type SecretValues = HashMap<SecretName, Arc<BTreeMap<String, Vec<u8>>>>;

pub type Secrets = watch::Receiver<Arc<SecretValues>>;
