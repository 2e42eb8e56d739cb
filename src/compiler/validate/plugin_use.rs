//! What the compiler must still check in an object's plugin bindings.

use crate::model::Fault;

#[derive(Clone, Debug, Default)]
pub struct PluginUse {
    /// Kept apart from other faults: a route with a bad guard must respond with 503, not vanish.
    pub faults: Vec<Fault>,
    /// Each URL's field and its host.
    pub hosts: Vec<(String, String)>,
    /// The field and name of each header without which no request passes.
    pub headers: Vec<(String, String)>,
}
