//! What requests are served by. Each part is replaced whole, so a request takes no lock to read it.

use std::sync::Arc;

use arc_swap::{ArcSwap, ArcSwapOption};

use crate::model::{Assignments, Backend, ResolvedEndpoint, SecretValues, Table};

#[derive(Default)]
pub struct State {
    /// Until there is one, every request is refused.
    pub table: ArcSwapOption<Table>,
    pub assignments: ArcSwap<Assignments>,
    pub secrets: ArcSwap<SecretValues>,
}

impl State {
    pub fn endpoints(&self, backend: &Backend) -> Arc<[ResolvedEndpoint]> {
        match self.assignments.load().get(backend) {
            Some(assigned) => assigned.clone(),
            None => backend.static_resolved_endpoints(),
        }
    }
}
