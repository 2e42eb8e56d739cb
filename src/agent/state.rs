//! What the agent's parts share.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use tokio::sync::watch;

use crate::model::{SecretName, Table};

/// The tables that the proxy's config may come from, newest first. There are two while a load is under way.
pub type Tables = watch::Receiver<Vec<Arc<Table>>>;

/// The values of the Secrets that the table refers to. It has no `Debug`, so that it cannot reach a log.
pub type SecretValues = HashMap<SecretName, Arc<BTreeMap<String, Vec<u8>>>>;

pub type Secrets = watch::Receiver<Arc<SecretValues>>;
