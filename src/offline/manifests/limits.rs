//! Limits on the input, which together keep a command within 1 GiB.

use std::collections::HashMap;

use serde_json::Value;

use super::Finding;
use crate::compiler::Object;
use crate::compiler::validate::Checked;
use crate::model::{Filters, Kind, Name};
use crate::plugin::{ConfigSchema, builtin_phase};

/// For all of the input together.
pub const MAX_INPUT_BYTES: usize = 64 << 20;
/// What aliases may add to all of the input together.
pub const MAX_ALIAS_BYTES: usize = 64 << 20;
pub const MAX_DEPTH: usize = 100;
/// In one document, with its aliases read out.
pub const MAX_VALUES: usize = 2_000_000;
/// In one document.
pub const MAX_ANCHORS: usize = 100_000;
/// Well over what Kubernetes stores.
pub const MAX_OBJECT_BYTES: usize = 8 << 20;
/// What a value counts for in the sizes of aliases and objects, besides its text.
pub const VALUE_BYTES: usize = 16;

/// What all objects and findings may take, by the measured costs below.
const MAX_MEMORY: usize = 640 << 20;
const OBJECT: usize = 3 << 10;
const HOST: usize = 1536;
const FINDING: usize = 2 << 10;
const LIST_ITEM: usize = 256;
const FIELD: usize = 96;
/// A plugin's config stays a tree, whose smallest map is large.
const FREE_FORM_MAP: usize = 2 << 10;
/// Text is kept as JSON, checked, compiled, and quoted in messages.
const COPIES: usize = 4;

/// An estimate of the memory that the input takes by the time it is compiled. The input's size says little of that: a
/// host is a few bytes in a file, and kilobytes in a table.
#[derive(Default)]
pub struct Budget {
    spent: usize,
    /// How many mappings and backends each namespace's environment has.
    environments: HashMap<(Name, Name), (usize, usize)>,
}

impl Budget {
    pub fn spend(&mut self, bytes: usize) -> Result<(), String> {
        self.spent = self.spent.saturating_add(bytes);
        if self.spent > MAX_MEMORY {
            let limit = MAX_MEMORY >> 20;
            return Err(format!(
                "takes the objects and findings past {limit} MiB of memory; read the input in parts"
            ));
        }
        Ok(())
    }

    pub fn finding(&mut self, finding: &Finding) -> Result<(), String> {
        let Finding {
            kind,
            namespace,
            name,
            field,
            message,
            file,
            ..
        } = finding;
        let text: usize = [kind, namespace, name, field, message, file]
            .map(String::len)
            .iter()
            .sum();
        self.spend(FINDING + COPIES * text)
    }

    /// An object that others only refer to.
    pub fn other(&mut self, object: &Value) -> Result<(), String> {
        self.spend(OBJECT + cost(object, false) / COPIES)
    }

    pub fn object(&mut self, object: &Object, spec: &Value) -> Result<(), String> {
        let rest = match &object.checked {
            Err(faults) => faults
                .iter()
                .map(|it| FINDING + COPIES * (it.field.len() + it.message.len()))
                .sum(),
            Ok(Checked::Route(checked)) => {
                let pairs = checked
                    .route
                    .environment
                    .as_ref()
                    .map_or(0, |name| self.pairs(object, name));
                checked.route.hosts.len() * HOST
                    + pairs * HOST / 2
                    + bindings(&checked.route.filters)
            }
            Ok(Checked::Upstream(checked)) => {
                checked.endpoints.len() * FINDING + bindings(&checked.upstream.filters)
            }
            Ok(Checked::Policy(checked)) => {
                checked.targets.len() * FINDING + bindings(&checked.policy.filters)
            }
            Ok(Checked::Plugin(checked)) => {
                checked.schema.as_ref().map_or(0, ConfigSchema::max_bytes)
            }
            Ok(Checked::Ingress(ingress)) => {
                ingress
                    .rules
                    .iter()
                    .map(|rule| rule.paths.len())
                    .sum::<usize>()
                    * 4
                    * OBJECT
            }
            Ok(_) if object.key.kind.is_gateway_api() => COPIES * cost(spec, false),
            Ok(_) => 0,
        };
        self.spend(OBJECT + cost(spec, false) + rest)
    }

    /// Each backend of an environment is served on each of its mappings' hosts. Gives the pairs that `object` adds.
    fn pairs(&mut self, object: &Object, environment: &Name) -> usize {
        let (mappings, backends) = self
            .environments
            .entry((object.key.namespace.clone(), environment.clone()))
            .or_default();
        let (own, others) = if object.key.kind == Kind::EnvironmentBackend {
            (backends, mappings)
        } else {
            (mappings, backends)
        };
        *own += 1;
        *others
    }
}

/// A custom plugin's schema can find many faults in a config that is empty.
fn bindings(filters: &Filters) -> usize {
    filters
        .plugins()
        .iter()
        .map(|it| {
            if builtin_phase(&it.reference).is_some() {
                FINDING
            } else {
                3 * FINDING
            }
        })
        .sum()
}

fn cost(value: &Value, is_free_form: bool) -> usize {
    match value {
        Value::String(text) => COPIES * text.len(),
        Value::Array(items) => items
            .iter()
            .map(|item| LIST_ITEM + cost(item, is_free_form))
            .sum(),
        Value::Object(map) => {
            let fields = map.iter().map(|(name, value)| {
                FIELD
                    + COPIES * name.len()
                    + cost(value, is_free_form || name.starts_with("config"))
            });
            fields.sum::<usize>() + if is_free_form { FREE_FORM_MAP } else { 0 }
        }
        _ => 0,
    }
}
