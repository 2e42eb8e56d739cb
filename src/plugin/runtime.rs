//! Runs plugins on requests.

use std::{collections::BTreeMap, collections::HashMap, sync::Arc};

use super::{Call, Denial};
use crate::model::{Check, Refusal, SecretName, Table};

#[derive(Default)]
pub struct Runtime {}

impl Runtime {
    pub async fn run(
        &self,
        check: &Check,
        _table: &Table,
        _secrets: &HashMap<SecretName, Arc<BTreeMap<String, Vec<u8>>>>,
        _call: &mut Call,
    ) -> Result<(), Denial> {
        if check.steps.is_empty() { Ok(()) } else { Err(Refusal::PluginNotFound.into()) }
    }

    pub fn tidy(&self, _tables: &[Arc<Table>]) {}
}
