//! What a replica that is not leading knows of the last accepted specs.

use std::{collections::BTreeMap, sync::Arc};

use crate::api::ConditionType;
use crate::compile::{Accepted, Memory, Reason};
use crate::model::{Kind, ObjectKey};
use crate::validate::Checked;
use crate::view::Observed;

/// Follows the leader's decisions through the statuses that it wrote. This also keeps each host with its owner when
/// the store has been wiped or is behind.
pub fn adopt_statuses(memory: &mut Memory, observed: &BTreeMap<ObjectKey, Arc<Observed>>) {
    memory.retain(|key, last| observed.get(key).is_some_and(|now| now.object.uid == last.object.uid));
    for (key, now) in observed {
        let Observed { object, status, .. } = &**now;
        if status.observed_generation != object.generation || !status.is_true(ConditionType::Accepted) {
            continue;
        }
        // An accepted route holds all its hosts but the unverified ones, which are the first thing that it reports.
        let unverified = Reason::DomainNotVerified.to_string();
        let all_verified =
            status.condition(ConditionType::ResolvedRefs).is_some_and(|refs| *refs.reason != *unverified);
        let hosts = match &object.checked {
            Ok(Checked::Route(checked)) if key.kind != Kind::EnvironmentBackend && checked.enabled && all_verified => {
                checked.route.hosts.clone()
            }
            Ok(_) => memory.remove(key).map(|last| last.hosts).unwrap_or_default(),
            Err(_) => continue,
        };
        memory.insert(key.clone(), Accepted { object: object.clone(), hosts });
    }
}

/// Takes from the store what is at least as new as what is known.
pub fn adopt_stored(memory: &mut Memory, stored: Memory) {
    for (key, stored) in stored {
        let is_newer = |known: &Accepted| {
            known.object.uid != stored.object.uid || known.object.generation > stored.object.generation
        };
        if !memory.get(&key).is_some_and(is_newer) {
            memory.insert(key, stored);
        }
    }
}
