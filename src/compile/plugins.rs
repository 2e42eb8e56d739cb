//! Custom plugins.

use std::collections::{BTreeSet, HashMap};

use super::claims::{self, Version};
use super::{Input, Object, Output, Tenants};
use crate::model::{Entry, Kind, Name, ObjectKey, Table};
use crate::validate::{Checked, CheckedPlugin};

/// A Plugin, with its spec in force if it has one.
pub(super) type Found<'a> = (&'a ObjectKey, Option<&'a CheckedPlugin>);

/// Every Plugin by namespace and name, and by namespace and UID.
pub(super) struct Plugins<'a>(HashMap<(&'a str, &'a str), Found<'a>>);

impl<'a> Plugins<'a> {
    /// The nearest up the tree. A broken one hides an ancestor's of the same name: that is another guard.
    pub fn find(&self, namespace: &Name, reference: &str, tenants: &Tenants) -> Option<Found<'a>> {
        let reference = uuid::Uuid::try_parse(reference)
            .ok()
            .filter(|_| reference.len() == 36)
            .map_or(reference.into(), |uid| uid.to_string());
        tenants
            .lineage(namespace)
            .find_map(|tenant| self.0.get(&(&**tenant, &*reference)).map(|&(key, plugin)| (key, plugin)))
    }
}

fn checked(object: &Object) -> Option<&CheckedPlugin> {
    match &object.checked {
        Ok(Checked::Plugin(plugin)) => Some(plugin),
        _ => None,
    }
}

pub(super) fn pass<'a>(input: &Input<'a>, output: &mut Output) -> Plugins<'a> {
    let judge = |object: &Object| Version {
        entry: checked(object).map(|plugin| Entry::Script(plugin.script.clone())),
        ..Version::default()
    };
    let mut plugins = HashMap::new();
    for outcome in claims::settle(input, input.snapshot.of_kind(Kind::Plugin), judge, |_| None) {
        let (key, in_force) = (&outcome.object.key, outcome.in_force.and_then(|object| checked(object)));
        plugins.entry((&*key.namespace, &*key.name)).or_insert((key, in_force));
        plugins.insert((&*key.namespace, &*outcome.object.uid), (key, in_force));
        output.record(outcome);
    }
    Plugins(plugins)
}

pub(super) fn count_uses(table: &Table) -> HashMap<ObjectKey, usize> {
    let mut uses = HashMap::new();
    for entry in table.entries().values() {
        let bound: BTreeSet<_> = entry.bindings().filter_map(|binding| binding.plugin()).collect();
        bound.into_iter().for_each(|plugin| *uses.entry(plugin.clone()).or_default() += 1);
    }
    uses
}
