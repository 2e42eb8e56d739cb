//! Checks specs that were not read from an object, and so have the right shape already.

use super::{route, upstream};
use crate::api::{RouteSpec, UpstreamSpec};
use crate::compiler::validate::checked::{CheckedRoute, CheckedUpstream};
use crate::compiler::validate::faults::Faults;
use crate::model::{Fault, Name, ObjectKey};

pub fn check_route(namespace: &Name, spec: &RouteSpec) -> Result<CheckedRoute, Vec<Fault>> {
    let mut faults = Faults::default();
    let checked = route::route(namespace, spec, &mut faults);
    faults.finish(Some(checked))
}

pub fn check_upstream(key: &ObjectKey, spec: &UpstreamSpec) -> Result<CheckedUpstream, Vec<Fault>> {
    let mut faults = Faults::default();
    let checked = upstream::upstream(key, spec, &mut faults);
    faults.finish(Some(checked))
}
