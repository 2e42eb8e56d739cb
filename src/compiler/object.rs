//! One validated object, and what is remembered of the spec that was last accepted.

use std::sync::Arc;

use serde_json::Value;

use super::panics;
use crate::compiler::validate::{Checked, CheckedRoute, MAX_SPEC_BYTES, Outline, validate};
use crate::model::{Cost, Fault, Host, Kind, Name, ObjectKey, Precision};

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
    /// The error in `checked` is the compiler's own failure, and no fault of the spec.
    pub has_failed: bool,
}

impl Object {
    pub fn new(key: ObjectKey, uid: &str, generation: i64, created: i64, spec: &Value) -> Self {
        let mut object = Self {
            key,
            uid: uid.into(),
            generation,
            created,
            spec: spec.to_string().into(),
            checked: Err(Vec::new()),
            outline: None,
            has_failed: false,
        };
        match panics::catch(|| object.validate(spec)) {
            Ok(checked) => object.checked = checked,
            Err(cause) => return object.failed(&cause),
        }
        if object.checked.is_err() {
            object.outline = read_outline(&object.key, spec);
        }
        object
    }

    fn validate(&self, spec: &Value) -> Result<Checked, Vec<Fault>> {
        #[cfg(test)]
        panics::in_tests("validation", &self.key);
        let bytes = self.spec.len();
        // Refusing another project's object whole would leave its guarded paths to its neighbours.
        if bytes > MAX_SPEC_BYTES && self.key.kind.is_own() {
            let message =
                format!("has {bytes} bytes; the limit is {MAX_SPEC_BYTES}, so split the object");
            return Err(vec![Fault::new("spec", message)]);
        }
        validate(&self.key, spec)
    }

    /// The same generation, as one on which the compiler has failed.
    pub(super) fn failed(&self, cause: &str) -> Self {
        let spec = serde_json::from_str(&self.spec).unwrap_or_default();
        Self {
            key: self.key.clone(),
            uid: self.uid.clone(),
            generation: self.generation,
            created: self.created,
            spec: self.spec.clone(),
            checked: Err(vec![Fault::new("spec", panics::message(cause))]),
            outline: read_outline(&self.key, &spec),
            has_failed: true,
        }
    }

    /// What it costs to read and keep, even if nothing of it is served.
    pub(super) fn least_cost(&self) -> Cost {
        Cost::of_bytes(self.spec.len()).max(Cost::RULE)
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

/// Reading a match takes the validation that may have panicked. Without it, all paths are closed.
fn read_outline(key: &ObjectKey, spec: &Value) -> Option<Box<Outline>> {
    let outline = panics::catch(|| Outline::read(key, spec)).or_else(|_| {
        let mut without_match = spec.clone();
        if let Some(fields) = without_match.as_object_mut() {
            fields.retain(|name, _| name != "match" && name != "basePath");
        }
        let outline = panics::catch(|| Outline::read(key, &without_match))?;
        Ok::<_, String>(outline.map(|outline| Outline {
            precision: Precision::Summary,
            ..outline
        }))
    });
    outline.ok().flatten().map(Box::new)
}

/// An object's last accepted spec, and the hosts that it was served on. A Domain has its name there once it is verified.
#[derive(Clone, Debug)]
pub struct Accepted {
    pub object: Arc<Object>,
    pub hosts: Vec<Host>,
    /// What it cost its namespace. If that is not known, it stays served whatever it costs.
    pub cost: Option<Cost>,
}

impl Accepted {
    /// For an object that is only known to be served.
    pub fn of(object: Arc<Object>) -> Self {
        Self {
            object,
            hosts: Vec::new(),
            cost: None,
        }
    }

    pub(super) fn is_same(&self, other: &Self) -> bool {
        let is_same_spec = Arc::ptr_eq(&self.object, &other.object)
            || (self.object.uid == other.object.uid && self.object.spec == other.object.spec);
        is_same_spec && self.hosts == other.hosts && self.cost == other.cost
    }
}

pub type Memory = foldhash::HashMap<ObjectKey, Accepted>;
