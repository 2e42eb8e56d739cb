//! The compiler's result.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
};

use super::{Gateways, Grants, Memory, Tenants, Verdict};
use crate::model::{ObjectKey, SecretName, Table};

#[derive(Debug, Default)]
pub struct Compiled {
    pub table: Arc<Table>,
    pub verdicts: BTreeMap<ObjectKey, Verdict>,
    /// The last accepted specs, for the next pass.
    pub memory: Memory,
    pub tenants: Tenants,
    pub grants: Grants,
    /// Every Secret that was looked for, found or not.
    pub wanted_secrets: BTreeSet<SecretName>,
    pub wanted_config_maps: BTreeSet<SecretName>,
    pub gateways: Gateways,
    /// How many objects bind each Plugin that is in use.
    pub plugin_uses: HashMap<ObjectKey, usize>,
    /// Some certificate names another namespace's host.
    pub(super) withholds: bool,
}
