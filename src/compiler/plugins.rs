//! Custom plugins.

use std::collections::HashMap;

use super::budget::Budgets;
use super::claims::{self, Extent, Version};
use super::{Object, Output, Snapshot, Tenants};
use crate::compiler::validate::{Checked, CheckedPlugin};
use crate::model::{Entry, Kind, Name, ObjectKey, PluginSource, Table};

/// A Plugin, with its spec in force if it has one.
pub(super) type Found<'a> = (&'a ObjectKey, Option<&'a CheckedPlugin>);

/// Every Plugin by namespace and name, and by namespace and UID.
pub(super) struct Plugins<'a>(HashMap<(&'a str, &'a str), Found<'a>>);

impl<'a> Plugins<'a> {
    /// The nearest Plugin up the tenant tree. A broken one still hides an ancestor's, which is a different guard.
    pub fn find(&self, namespace: &Name, reference: &str, tenants: &Tenants) -> Option<Found<'a>> {
        let reference = match uuid::Uuid::try_parse(reference) {
            Ok(uid) if reference.len() == 36 => uid.to_string(),
            _ => reference.to_owned(),
        };
        tenants.lineage(namespace).find_map(|tenant| {
            self.0
                .get(&(&**tenant, &*reference))
                .map(|&(key, plugin)| (key, plugin))
        })
    }
}

fn checked(object: &Object) -> Option<&CheckedPlugin> {
    match &object.checked {
        Ok(Checked::Plugin(plugin)) => Some(plugin),
        _ => None,
    }
}

pub(super) fn pass<'a>(budgets: &Budgets<'a>, output: &mut Output) -> Plugins<'a> {
    let input = budgets.input;
    let version = |object: &Object, _: Extent| {
        let Some(plugin) = checked(object) else {
            return Version::default();
        };
        let schema = plugin.schema.as_ref().map(|schema| schema.cost());
        Version {
            entry: Some(Entry::Script(plugin.script.clone())),
            cost: plugin.script.cost() + schema.unwrap_or_default(),
            ..Version::default()
        }
    };
    let mut plugins = HashMap::new();
    for outcome in claims::settle(
        budgets,
        input.snapshot.of_kind(Kind::Plugin),
        &[],
        version,
        |_| None,
    ) {
        let key = &outcome.object.key;
        let in_force = outcome.in_force.and_then(|object| checked(object));
        plugins
            .entry((&*key.namespace, &*key.name))
            .or_insert((key, in_force));
        plugins.insert((&*key.namespace, &*outcome.object.uid), (key, in_force));
        output.record(outcome);
    }
    Plugins(plugins)
}

/// Objects that are not served count too: a Route that is disabled for a month must not lose its guard.
pub(super) fn count_uses(
    table: &Table,
    snapshot: &Snapshot,
    plugins: &Plugins<'_>,
    tenants: &Tenants,
) -> HashMap<ObjectKey, usize> {
    let mut uses = HashMap::new();
    if plugins.0.is_empty() {
        return uses;
    }
    for (key, object) in &snapshot.objects {
        let (filters, auth) = match &object.checked {
            Ok(Checked::Route(checked)) => (Some(&checked.route.filters), None),
            Ok(Checked::Upstream(checked)) => (
                Some(&checked.upstream.filters),
                checked.upstream.auth.as_ref(),
            ),
            Ok(Checked::Policy(checked)) => (Some(&checked.policy.filters), None),
            _ => (None, None),
        };
        let written = filters
            .into_iter()
            .flat_map(|filters| filters.plugins())
            .chain(auth);
        let custom = written.filter(|binding| binding.source != PluginSource::Builtin);
        let mut bound = table
            .entries()
            .get(key)
            .map(Entry::plugins)
            .unwrap_or_default();
        bound.extend(custom.filter_map(|binding| {
            Some(plugins.find(&key.namespace, &binding.reference, tenants)?.0)
        }));
        bound
            .into_iter()
            .for_each(|plugin| *uses.entry(plugin.clone()).or_default() += 1);
    }
    uses
}
