//! One spec in; checked values, or all its faults, out. This refuses at least what the CRDs refuse.

mod faults;
mod ownership;
mod plugin;
mod policy;
mod route;
mod schema;
mod spelling;
mod upstream;

pub use faults::label;
pub use ownership::{CheckedDomain, CheckedTenant};
pub use plugin::CheckedPlugin;
pub use policy::PluginUse;
pub use route::CheckedRoute;
pub use schema::{conform, describe};
pub use spelling::nearest;
pub use upstream::{CheckedEndpoint, CheckedUpstream, Dial, Port};

use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::model::{Fault, Kind, ObjectKey};
use faults::Faults;

/// Keeps each object's entry well inside one ConfigMap.
pub const MAX_SPEC_BYTES: usize = 256 * 1024;

#[derive(Debug)]
pub enum Checked {
    Tenant(CheckedTenant),
    Domain(CheckedDomain),
    Plugin(CheckedPlugin),
    Upstream(CheckedUpstream),
    /// A Route, ServiceDomainMapping or EnvironmentBackend.
    Route(CheckedRoute),
}

pub fn validate(key: &ObjectKey, spec: &Value) -> Result<Checked, Vec<Fault>> {
    if spec.is_null() {
        return Err(vec![Fault::new("spec", "is missing; add the object's fields under it, or write spec: {}")]);
    }
    let mut spec = spec.clone();
    let misfits = conform(key.kind, &mut spec);
    let checked = judge(key, spec);
    if misfits.faults.is_empty() {
        return checked;
    }
    let others: Vec<_> = checked.err().into_iter().flatten().filter(|fault| !misfits.explains(fault)).collect();
    Err([misfits.faults, others].concat())
}

/// `spec` has the shape of its CRD.
fn judge(key: &ObjectKey, spec: Value) -> Result<Checked, Vec<Fault>> {
    let mut faults = Faults::default();
    let checked = match key.kind {
        Kind::Tenant => Some(Checked::Tenant(ownership::tenant(&key.name, &typed(spec)?, &mut faults))),
        Kind::Domain => ownership::domain(&typed(spec)?, &mut faults).map(Checked::Domain),
        Kind::Plugin => Some(Checked::Plugin(plugin::plugin(&key.name, typed(spec)?, &mut faults))),
        Kind::Upstream => Some(Checked::Upstream(upstream::upstream(&key.name, &typed(spec)?, &mut faults))),
        Kind::Route => Some(Checked::Route(route::route(&typed(spec)?, &mut faults))),
        Kind::ServiceDomainMapping => Some(Checked::Route(route::mapping(&typed(spec)?, &mut faults))),
        Kind::EnvironmentBackend => Some(Checked::Route(route::backend(&typed(spec)?, &mut faults))),
    };
    faults.finish(checked)
}

fn typed<T: DeserializeOwned>(spec: Value) -> Result<T, Vec<Fault>> {
    serde_path_to_error::deserialize(spec).map_err(|error| {
        let path = error.path().to_string();
        vec![Fault::new(path.trim_matches('.'), error.into_inner().to_string()).under("spec")]
    })
}

#[cfg(test)]
mod tests;
