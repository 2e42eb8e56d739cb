//! What each namespace costs, as `check` prints it.

use std::io::{self, Write};

use serde::Serialize;

use super::output::{DIM, printable};
use crate::compiler::Compiled;
use crate::model::Name;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub struct NamespaceCost {
    namespace: Name,
    config_cost: u64,
    max_config_cost: u64,
}

/// Of the wanted namespaces, those that cost anything.
pub fn of(compiled: &Compiled, is_wanted: impl Fn(&Name) -> bool) -> Vec<NamespaceCost> {
    let all = compiled.usages().filter(|(namespace, usage)| {
        is_wanted(namespace) && (usage.cost.rules() > 0 || !usage.over_limit.is_empty())
    });
    let each = all.map(|(namespace, usage)| NamespaceCost {
        namespace: namespace.clone(),
        config_cost: usage.cost.rules(),
        max_config_cost: usage.limit.rules(),
    });
    each.collect()
}

impl NamespaceCost {
    pub fn write_text(&self, out: &mut dyn Write) -> io::Result<()> {
        let Self {
            namespace,
            config_cost,
            max_config_cost,
        } = self;
        let namespace = printable(namespace);
        writeln!(
            out,
            "{DIM}namespace {namespace}: config cost {config_cost} of {max_config_cost}{DIM:#}"
        )
    }
}
