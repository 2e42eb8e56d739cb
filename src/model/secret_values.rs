use std::{collections::BTreeMap, sync::Arc};

use foldhash::HashMap;

use super::SecretName;

/// The values of the Secrets that a table refers to, by their keys.
pub type SecretValues = HashMap<SecretName, Arc<BTreeMap<String, Vec<u8>>>>;
