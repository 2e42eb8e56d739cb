//! Pointsman's own kinds, each from its spec to checked values. This refuses at least what the CRDs refuse.

mod balancing;
mod destination;
mod error_pages;
mod exposure;
mod filters;
mod matching;
mod outline;
mod ownership;
mod plugin;
pub(super) mod policy;
mod port;
mod route;
pub(super) mod specs;
mod traffic_policy;
mod upstream;

pub use outline::Outline;

use serde::de::DeserializeOwned;
use serde_json::Value;

use super::{checked::Checked, faults::Faults, schema::conform};
use crate::model::{Fault, Kind, ObjectKey};

pub fn check(key: &ObjectKey, spec: &Value) -> Result<Checked, Vec<Fault>> {
    if spec.is_null() {
        return Err(vec![Fault::new(
            "spec",
            "is missing; add the object's fields under it, or write spec: {}",
        )]);
    }
    let mut spec = spec.clone();
    let shape_errors = conform(key.kind, &mut spec);
    let checked = check_spec(key, spec);
    if shape_errors.faults.is_empty() {
        return checked;
    }
    let others: Vec<_> = checked
        .err()
        .into_iter()
        .flatten()
        .filter(|fault| !shape_errors.explains(fault))
        .collect();
    Err([shape_errors.faults, others].concat())
}

/// `spec` has the shape of its CRD.
fn check_spec(key: &ObjectKey, spec: Value) -> Result<Checked, Vec<Fault>> {
    let mut faults = Faults::default();
    let checked = match key.kind {
        Kind::Tenant => Some(Checked::Tenant(ownership::tenant(
            &key.name,
            &typed(spec)?,
            &mut faults,
        ))),
        Kind::Domain => ownership::domain(&typed(spec)?, &mut faults).map(Checked::Domain),
        Kind::Plugin => Some(Checked::Plugin(plugin::plugin(
            &key.name,
            typed(spec)?,
            &mut faults,
        ))),
        Kind::Upstream => Some(Checked::Upstream(upstream::upstream(
            key,
            &typed(spec)?,
            &mut faults,
        ))),
        Kind::TrafficPolicy => Some(Checked::Policy(Box::new(traffic_policy::policy(
            &key.namespace,
            &typed(spec)?,
            &mut faults,
        )))),
        Kind::Route => Some(Checked::Route(route::route(
            &key.namespace,
            &typed(spec)?,
            &mut faults,
        ))),
        Kind::ServiceDomainMapping => Some(Checked::Route(route::mapping(
            &key.namespace,
            &typed(spec)?,
            &mut faults,
        ))),
        Kind::EnvironmentBackend => {
            Some(Checked::Route(route::backend(&typed(spec)?, &mut faults)))
        }
        _ => None,
    };
    faults.finish(checked)
}

pub(super) fn typed<T: DeserializeOwned>(spec: Value) -> Result<T, Vec<Fault>> {
    serde_path_to_error::deserialize(spec).map_err(|error| {
        let path = error.path().to_string();
        vec![Fault::new(path.trim_matches('.'), error.into_inner().to_string()).under("spec")]
    })
}
