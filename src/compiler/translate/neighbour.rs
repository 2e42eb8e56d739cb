//! What one namespace may know of another's settings for a host.

use crate::model::Name;

/// Its object and its text are not kept, as no other namespace is to be told of them.
#[derive(Clone, Debug, PartialEq)]
pub struct Neighbour {
    pub(super) namespace: Name,
    pub(super) effect: Effect,
    /// Its namespace may share the host with others.
    pub(super) shares_host: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Effect {
    AsksForCertificates,
    KeepsCallersOut,
    Other,
}
