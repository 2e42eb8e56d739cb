//! One spec in; checked values, or all its faults, out.
//!
//! This is the compiler's only input. A source of routes is a module beside [`kinds`] that turns its objects into
//! [`Checked`] values, and an arm of [`validate`]. The compiler never reads a spec.

mod checked;
mod faults;
pub mod gateway_api;
mod ingress;
mod kinds;
mod limits;
mod plugin_use;
mod port;
mod schema;
mod spelling;

pub use checked::*;
pub use faults::label;
pub use ingress::{
    CLASS_ANNOTATION, Ingress, IngressClass, IngressPath, IngressRule, PathType, list, strings,
};
pub use kinds::Outline;
pub use kinds::specs::{check_route, check_upstream};
pub use limits::{MAX_REGEX_CHARACTERS, MAX_SPEC_BYTES};
pub use schema::{conform, describe};
pub use spelling::{curly_quotes, nearest};

use serde_json::{Map, Value};

use crate::model::{Fault, Kind, ObjectKey};

pub fn validate(key: &ObjectKey, spec: &Value) -> Result<Checked, Vec<Fault>> {
    match key.kind {
        Kind::Ingress => Ok(Checked::Ingress(Box::new(Ingress::read(spec)))),
        Kind::IngressClass => Ok(Checked::IngressClass(Box::new(IngressClass::read(spec)))),
        kind if kind.is_gateway_api() => gateway_api::check(key, spec),
        _ => kinds::check(key, spec),
    }
}

/// What [`validate`] takes of an object. For other projects' kinds, annotations can be part of what they mean.
pub fn spec_of(kind: Kind, mut spec: Value, annotations: Option<&Map<String, Value>>) -> Value {
    let is_kept = |name: &str| match kind {
        Kind::Ingress => name != "kubectl.kubernetes.io/last-applied-configuration",
        Kind::IngressClass => name == ingress::DEFAULT_CLASS_ANNOTATION,
        Kind::GatewayClass => name == gateway_api::ENGINE_ANNOTATION,
        _ => false,
    };
    let kept = annotations
        .into_iter()
        .flatten()
        .filter(|(name, _)| is_kept(name));
    let kept: Map<_, _> = kept
        .map(|(name, value)| (name.clone(), value.clone()))
        .collect();
    if !kept.is_empty() && (spec.is_object() || spec.is_null()) {
        spec["annotations"] = kept.into();
    }
    spec
}

#[cfg(test)]
mod tests;
