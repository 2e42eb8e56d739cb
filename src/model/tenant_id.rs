//! Whom work is counted against.

use super::Name;

/// A budget holds for a namespace, and a larger one for its whole tenant tree. So a busy namespace
/// leaves its siblings room, and more namespaces buy a tenant no more.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct TenantId {
    pub namespace: Name,
    pub root: Name,
}
