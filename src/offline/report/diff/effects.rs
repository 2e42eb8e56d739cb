//! What trying requests on two tables has shown.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::model::{Name, ObjectKey};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum AlertReason {
    GuardLost,
    HostOwnerChanged,
    GuardChanged,
}

impl AlertReason {
    pub fn headline(self) -> &'static str {
        match self {
            Self::GuardLost => "GUARD LOST",
            Self::HostOwnerChanged => "HOST CHANGES OWNER",
            Self::GuardChanged => "GUARD CHANGED",
        }
    }
}

#[derive(Default)]
pub(super) struct Effects {
    /// Each object's sentences, each with the egress callers that it holds for.
    pub details: BTreeMap<ObjectKey, BTreeMap<String, BTreeSet<Name>>>,
    /// Each with the places where it holds.
    pub alerts: BTreeMap<(AlertReason, Option<ObjectKey>, String), BTreeSet<String>>,
}
