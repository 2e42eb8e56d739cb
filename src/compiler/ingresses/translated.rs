//! What the translation made of one Ingress.

use std::collections::{BTreeMap, BTreeSet};

use crate::compiler::translate::{Draft, Note};
use crate::model::{Host, ObjectKey, PathPrefix};

#[derive(Default)]
pub(in crate::compiler) struct Translated {
    pub is_own: bool,
    pub gateway: Option<ObjectKey>,
    pub drafts: Vec<Draft>,
    pub notes: Vec<Note>,
    /// If the budget did not reach it, the hosts on which each of its prefixes may have had a guard.
    pub closed: BTreeMap<PathPrefix, BTreeSet<Host>>,
    /// A larger budget may give another translation.
    pub met_the_budget: bool,
}
