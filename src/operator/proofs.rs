//! A deleted Domain's proof passes to the next one of its namespace. These rules keep a namespace that has lost a name,
//! or is about to, from holding on to it by making its Domain anew.

use std::{collections::HashSet, sync::Arc};

use crate::api::VerificationStatus;
use crate::compiler::validate::Checked;
use crate::compiler::{Retained, Snapshot};
use crate::model::Kind;

/// A Domain that went before it had a status only borrowed its proof, and passes none on. `before` still has it.
pub fn forget_borrowed(released: &mut [Retained], before: &Snapshot) {
    for Retained {
        last, is_awaited, ..
    } in released
    {
        let key = &last.object.key;
        if key.kind == Kind::Domain && !*is_awaited && !before.verifications.contains_key(key) {
            last.hosts.clear();
        }
    }
}

/// Once a namespace's Domain says that a name is not verified, no earlier Domain's proof of it counts.
pub fn forget_lost(snapshot: &mut Arc<Snapshot>) {
    let is_proof = |retained: &Retained| {
        retained.holder.kind == Kind::Domain && !retained.last.hosts.is_empty()
    };
    if !snapshot.retained.iter().any(is_proof) {
        return;
    }
    let mut unverified = HashSet::new();
    for object in snapshot.of_kind(Kind::Domain) {
        if let Ok(Checked::Domain(checked)) = &object.checked
            && snapshot
                .verifications
                .get(&object.key)
                .is_some_and(|status| *status != VerificationStatus::Verified)
        {
            unverified.insert((object.key.namespace.clone(), checked.domain.clone()));
        }
    }
    let is_lost = |retained: &Retained| {
        let mut names = retained.last.hosts.iter();
        is_proof(retained)
            && names
                .any(|name| unverified.contains(&(retained.holder.namespace.clone(), name.clone())))
    };
    if snapshot.retained.iter().any(is_lost) {
        for retained in Arc::make_mut(snapshot)
            .retained
            .iter_mut()
            .filter(|retained| is_lost(retained))
        {
            retained.last.hosts.clear();
        }
    }
}
