//! Who last wrote an object, and what tells one of its edits from the next.

use std::collections::BTreeMap;

use chrono::{DateTime, Utc};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::compiler::Object;
use crate::model::{Kind, Name, digest, fingerprint};

/// An edit that also changes this annotation is never rolled back by itself.
pub const INTENDED_ANNOTATION: &str = "pointsman.dev/intended";

/// An Ingress's other annotations are other controllers' notes, which change with no edit.
const ROUTING_ANNOTATIONS: [&str; 5] = [
    "nginx",
    "traefik",
    "pointsman.dev/",
    "kubernetes.io/ingress",
    "ingress.kubernetes.io/ssl",
];

/// What an object's metadata says of its newest edit.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Edit {
    /// The field manager that last wrote to its spec, such as `kubectl-edit`.
    pub manager: Option<Name>,
    pub time: Option<DateTime<Utc>>,
    /// The value of [`INTENDED_ANNOTATION`].
    pub intended: Option<Name>,
}

/// This is a stored format.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct EditId {
    uid: Name,
    generation: i64,
    digest: String,
}

impl EditId {
    pub fn of(object: &Object, edit: &Edit) -> Self {
        Self {
            uid: object.uid.clone(),
            generation: object.generation,
            digest: fingerprint(&(spec_digest(object), &edit.intended)),
        }
    }

    /// An object that is restored from a backup has another UID and generation, and is not edited.
    pub fn is_same(&self, other: &Self) -> bool {
        self.digest == other.digest
            && (self.uid != other.uid || self.generation == other.generation)
    }

    pub fn is_before(&self, object: &Object) -> bool {
        self.uid == object.uid && self.generation < object.generation
    }
}

/// Of all in the object that its owner writes for routing.
pub fn spec_digest(object: &Object) -> String {
    if object.key.kind != Kind::Ingress {
        return digest(object.spec.as_bytes());
    }
    let mut spec: BTreeMap<String, Value> = serde_json::from_str(&object.spec).unwrap_or_default();
    let mut annotations = match spec.remove("annotations") {
        Some(Value::Object(annotations)) => annotations,
        _ => Default::default(),
    };
    annotations.retain(|name, _| ROUTING_ANNOTATIONS.iter().any(|part| name.contains(part)));
    fingerprint(&(spec, annotations))
}
