//! Gateway API's kinds, at v1.6 in either channel. The API server has checked their shape, so these
//! read what we serve.

mod class;
mod external_auth;
mod filters;
mod listeners;
mod matches;
mod policies;
mod route;
mod rule;

pub(super) use class::ENGINE_ANNOTATION;
pub use class::{CONTROLLER, GatewayClass};
pub use listeners::{FrontendValidation, Gateway, Listener, ListenerSet, Namespaces, Protocol};
pub use policies::{BackendTlsPolicy, ReferenceGrant};
pub use route::{GatewayRoute, ParentRef};
pub use rule::RouteRule;

pub use crate::api::foreign::gateway::Reference;

use serde_json::Value;

use super::Checked;
use super::kinds::typed;
use crate::model::{Fault, Kind, ObjectKey};

pub fn check(key: &ObjectKey, spec: &Value) -> Result<Checked, Vec<Fault>> {
    Ok(match key.kind {
        Kind::GatewayClass => Checked::GatewayClass(GatewayClass::read(&key.name, spec)),
        Kind::Gateway => Checked::Gateway(typed(spec.clone())?),
        Kind::ListenerSet => Checked::ListenerSet(typed(spec.clone())?),
        Kind::ReferenceGrant => Checked::ReferenceGrant(typed(spec.clone())?),
        Kind::BackendTLSPolicy => Checked::BackendTlsPolicy(typed(spec.clone())?),
        _ => Checked::GatewayRoute(Box::new(route::read(key, spec)?)),
    })
}
