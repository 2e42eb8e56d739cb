use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use super::SecretName;

/// The values of the Secrets that a table refers to, by their keys.
pub type SecretValues = HashMap<SecretName, Arc<BTreeMap<String, Vec<u8>>>>;
