//! One validated object, and what is remembered of the spec that was last accepted.

use std::{collections::HashMap, sync::Arc};

use serde_json::Value;

use crate::compiler::validate::{Checked, CheckedRoute, MAX_SPEC_BYTES, Outline, validate};
use crate::model::{Fault, Host, Kind, Name, ObjectKey};

/// One generation of an object, validated once when it is read.
#[derive(Debug)]
pub struct Object {
    pub key: ObjectKey,
    pub uid: Name,
    pub generation: i64,
    /// Seconds since the epoch.
    pub created: i64,
    /// As JSON with sorted keys.
    pub spec: Box<str>,
    pub checked: Result<Checked, Vec<Fault>>,
    /// What can be read of it, if `checked` is an error.
    pub outline: Option<Box<Outline>>,
}

impl Object {
    pub fn new(key: ObjectKey, uid: &str, generation: i64, created: i64, spec: &Value) -> Self {
        let text = spec.to_string();
        // Refusing another project's object whole would leave its guarded paths to its neighbours.
        let checked = if text.len() > MAX_SPEC_BYTES && key.kind.is_own() {
            Err(vec![Fault::new(
                "spec",
                format!(
                    "has {} bytes; the limit is {MAX_SPEC_BYTES}, so split the object",
                    text.len()
                ),
            )])
        } else {
            validate(&key, spec)
        };
        let outline = if checked.is_err() {
            Outline::read(&key, spec).map(Box::new)
        } else {
            None
        };
        Self {
            key,
            uid: uid.into(),
            generation,
            created,
            spec: text.into(),
            checked,
            outline,
        }
    }

    /// The spec of a valid Route, mapping or EnvironmentBackend.
    pub(super) fn route(&self) -> Option<&CheckedRoute> {
        match &self.checked {
            Ok(Checked::Route(route)) => Some(route),
            _ => None,
        }
    }

    /// Among new claims, the lowest wins.
    pub(super) fn seniority(&self) -> (i64, &str, &str, Kind) {
        (
            self.created,
            &self.key.namespace,
            &self.key.name,
            self.key.kind,
        )
    }
}

/// An object's last accepted spec, and the hosts that it was served on. A Domain has its name there once it is verified.
#[derive(Clone, Debug)]
pub struct Accepted {
    pub object: Arc<Object>,
    pub hosts: Vec<Host>,
}

pub type Memory = HashMap<ObjectKey, Accepted>;
