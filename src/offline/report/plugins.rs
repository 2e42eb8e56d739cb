//! Pairs the plugins that the same requests pass in two tables.

use super::values::{changed_fields, changed_values};
use super::{Visible, describe};
use crate::model::{BoundPlugin, Name, Phase, Table};

/// What became of a plugin.
pub enum Fate<'a> {
    Lost(&'a BoundPlugin),
    Gained(&'a BoundPlugin),
    Changed {
        was: &'a BoundPlugin,
        is: &'a BoundPlugin,
        how: PluginChange,
    },
}

#[derive(Clone, Debug, PartialEq)]
pub enum PluginChange {
    Script,
    Config {
        changes: Vec<String>,
        /// Whose the two configs are.
        namespaces: [Name; 2],
    },
    SecretsNamespace,
}

impl PluginChange {
    /// Completes "the guard NAME ...".
    pub fn describe(&self, visible: Visible<'_>) -> String {
        match self {
            Self::Script => "runs a changed script".into(),
            Self::Config {
                changes,
                namespaces,
            } if namespaces.iter().all(|it| visible(it)) => {
                format!("has a changed config ({})", changes.join("; "))
            }
            Self::Config { .. } => "has a changed config".into(),
            Self::SecretsNamespace => "reads another namespace's Secrets".into(),
        }
    }
}

/// The plugins that are not the same. Equal ones are paired first.
pub fn fates<'a>(
    old: &Table,
    before: &'a [BoundPlugin],
    new: &Table,
    after: &'a [BoundPlugin],
) -> Vec<Fate<'a>> {
    let mut unpaired: Vec<&BoundPlugin> = after.iter().collect();
    let mut differing = Vec::new();
    for was in before {
        match unpaired
            .iter()
            .position(|is| is_same_plugin(was, is) && change(old, was, new, is).is_none())
        {
            Some(place) => drop(unpaired.remove(place)),
            None => differing.push(was),
        }
    }
    let mut fates = Vec::new();
    for was in differing {
        let successor = unpaired
            .iter()
            .position(|is| is_same_plugin(was, is))
            .map(|place| unpaired.remove(place));
        let changed = successor.and_then(|is| {
            Some(Fate::Changed {
                was,
                is,
                how: change(old, was, new, is)?,
            })
        });
        fates.push(changed.unwrap_or(Fate::Lost(was)));
    }
    fates.extend(unpaired.into_iter().map(Fate::Gained));
    fates
}

/// Such as "the guard jwt of Route shop/admin".
pub fn name(step: &BoundPlugin, visible: Visible<'_>) -> String {
    let phase = describe::phase(step.binding.phase);
    format!(
        "the {phase} {} of {}",
        step.binding.reference,
        describe::object(&step.declared_by, visible)
    )
}

fn is_same_plugin(a: &BoundPlugin, b: &BoundPlugin) -> bool {
    let is_same_script = a.binding.plugin().is_some() && a.binding.plugin() == b.binding.plugin();
    a.binding.phase == b.binding.phase
        && (a.binding.reference == b.binding.reference || is_same_script)
}

fn change(old: &Table, was: &BoundPlugin, new: &Table, is: &BoundPlugin) -> Option<PluginChange> {
    let old_script = was.binding.plugin().and_then(|key| old.script(key));
    let new_script = is.binding.plugin().and_then(|key| new.script(key));
    if old_script != new_script {
        Some(PluginChange::Script)
    } else if was.binding.config != is.binding.config {
        // Only a built-in guard is known to keep its secrets in Secrets.
        let is_builtin_guard = is.binding.phase == Phase::Guard
            && is.binding.plugin().is_none()
            && was.binding.plugin().is_none();
        let compare = if is_builtin_guard {
            changed_values
        } else {
            changed_fields
        };
        Some(PluginChange::Config {
            changes: compare(&was.binding.config, &is.binding.config),
            namespaces: [was, is].map(|step| step.declared_by.namespace.clone()),
        })
    } else if !was.binding.secrets.is_empty()
        && was.declared_by.namespace != is.declared_by.namespace
    {
        Some(PluginChange::SecretsNamespace)
    } else {
        None
    }
}
