//! What the compiler must still check in an object's plugin bindings and error pages.

use super::port::Port;
use crate::model::{Fault, Name};

#[derive(Clone, Debug, Default)]
pub struct PluginUse {
    /// Kept apart from other faults: a route with a bad guard must respond with 503, not vanish.
    pub faults: Vec<Fault>,
    /// Each URL's field and its host.
    pub hosts: Vec<(String, String)>,
    /// The field and name of each header without which no request passes.
    pub headers: Vec<(String, String)>,
    pub page_services: Vec<PageServiceUse>,
}

/// The Service that has one error page.
#[derive(Clone, Debug)]
pub struct PageServiceUse {
    /// The page's place in the list.
    pub page: usize,
    pub name: Name,
    pub port: Port,
}
