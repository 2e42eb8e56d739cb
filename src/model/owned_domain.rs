//! A verified Domain of a table, with the namespace that has proven it.

use std::sync::Arc;

use super::{Domain, Name, VerifiedDomain};

#[derive(Debug)]
pub(super) struct OwnedDomain {
    pub owner: Name,
    pub domain: Arc<VerifiedDomain>,
}

impl Domain for OwnedDomain {
    fn owner(&self) -> &Name {
        &self.owner
    }

    fn projects(&self) -> &[Name] {
        &self.domain.projects
    }
}
