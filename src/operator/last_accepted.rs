//! What a replica knows of the last accepted specs when it starts, and while it does not lead.

use std::{
    collections::{BTreeMap, HashSet},
    sync::Arc,
};

use crate::api::{ConditionType, LastAccepted};
use crate::compiler::validate::Checked;
use crate::compiler::{Accepted, Memory, Object, Reason, status_says_accepted};
use crate::model::{Host, Kind, ObjectKey};
use crate::operator::view::{Observed, Rollback};

/// An object that got a new UID while no operator ran was restored, if it has its last accepted spec or is one of
/// `edited`, whose newest spec was not accepted. It keeps all that it had.
pub fn adopt_restored(
    memory: &mut Memory,
    edited: &HashSet<ObjectKey>,
    observed: &BTreeMap<ObjectKey, Arc<Observed>>,
) {
    for (key, last) in memory {
        let Some(now) = observed
            .get(key)
            .map(|now| &now.object)
            .filter(|now| now.uid != last.object.uid)
        else {
            continue;
        };
        if now.spec == last.object.spec {
            last.object = now.clone();
        } else if let (true, Ok(spec)) = (
            edited.contains(key),
            serde_json::from_str(&last.object.spec),
        ) {
            last.object = Arc::new(Object::new(
                key.clone(),
                &now.uid,
                last.object.generation,
                now.created,
                &spec,
            ));
        }
    }
}

/// Follows the leader's decisions through the statuses that it wrote. This also keeps each host with its owner when
/// the store has been wiped or is behind.
pub fn adopt_statuses(memory: &mut Memory, observed: &BTreeMap<ObjectKey, Arc<Observed>>) {
    memory.retain(|key, last| {
        observed
            .get(key)
            .is_some_and(|now| now.object.uid == last.object.uid)
    });
    adopt_gateway_api_statuses(memory, observed);
    for (key, now) in observed.iter().filter(|(key, _)| key.kind.is_own()) {
        let Observed { object, status, .. } = &**now;
        let programmed = status.condition(ConditionType::Programmed);
        let is_rolled_back = programmed.is_some_and(|it| it.reason == Rollback::REASON);
        let is_news = |known: &Accepted, noted: &LastAccepted| {
            known.object.generation < noted.generation
                || (is_rolled_back && *known.object.spec != *noted.spec)
        };
        if let Some(noted) = &status.last_accepted
            && memory.get(key).is_none_or(|known| is_news(known, noted))
        {
            memory.extend(from_status(object, noted).map(|last| (key.clone(), last)));
        }
        if status.observed_generation != object.generation || is_rolled_back {
            continue;
        }
        if !status.is_true(ConditionType::Accepted) {
            // The leader has dropped it, as it outgrew its namespace's limit.
            let reason = status
                .condition(ConditionType::Accepted)
                .map(|accepted| &accepted.reason);
            let is_over_limit =
                reason.is_some_and(|reason| *reason == Reason::QuotaExceeded.to_string());
            let lacks_cost = memory.get(key).is_some_and(|known| known.cost.is_none());
            if is_over_limit && lacks_cost && status.last_accepted.is_none() {
                memory.remove(key);
            }
            continue;
        }
        let cost = memory
            .get(key)
            .filter(|known| known.object.spec == object.spec)
            .and_then(|known| known.cost);
        // An accepted route holds all its hosts but the unverified ones, which are the first thing that it reports.
        let unverified = Reason::DomainNotVerified.to_string();
        let all_verified = status
            .condition(ConditionType::ResolvedRefs)
            .is_some_and(|refs| *refs.reason != *unverified);
        let hosts = match &object.checked {
            Ok(Checked::Route(checked))
                if key.kind != Kind::EnvironmentBackend && checked.enabled && all_verified =>
            {
                checked.route.hosts.clone()
            }
            Ok(_) => memory
                .remove(key)
                .map(|last| last.hosts)
                .unwrap_or_default(),
            Err(_) => continue,
        };
        memory.insert(
            key.clone(),
            Accepted {
                object: object.clone(),
                hosts,
                cost,
            },
        );
    }
}

/// An older operator stored none of Gateway API's routes, and they must stay served past the limit
/// on cost.
fn adopt_gateway_api_statuses(memory: &mut Memory, observed: &BTreeMap<ObjectKey, Arc<Observed>>) {
    for (key, now) in observed
        .iter()
        .filter(|(key, _)| key.kind.is_gateway_api() && key.kind != Kind::Gateway)
    {
        if memory.get(key).is_some_and(|known| known.cost.is_some()) {
            continue;
        }
        let status = serde_json::from_str(now.foreign_status.as_deref().unwrap_or_default())
            .unwrap_or_default();
        if status_says_accepted(key.kind, &status, now.object.generation) {
            memory.insert(key.clone(), Accepted::of(now.object.clone()));
        } else {
            memory.remove(key);
        }
    }
}

/// What the status of `object` must hold, so that [`adopt_statuses`] can do without the store.
pub fn for_status(object: &Object, memory: &Memory) -> Option<Box<LastAccepted>> {
    let last = memory
        .get(&object.key)
        .filter(|last| object.key.kind.is_own() && last.object.spec != object.spec)?;
    let hosts = last.hosts.iter().map(ToString::to_string).collect();
    Some(Box::new(LastAccepted {
        generation: last.object.generation,
        spec: last.object.spec.to_string(),
        hosts,
    }))
}

fn from_status(now: &Object, noted: &LastAccepted) -> Option<Accepted> {
    let spec = serde_json::from_str(&noted.spec).ok()?;
    let object = Arc::new(Object::new(
        now.key.clone(),
        &now.uid,
        noted.generation,
        now.created,
        &spec,
    ));
    let mut hosts: Vec<_> = noted
        .hosts
        .iter()
        .filter_map(|host| Host::parse(host).ok())
        .collect();
    hosts.sort();
    Some(Accepted {
        object,
        hosts,
        cost: None,
    })
}

/// Takes from the store what is at least as new as what is known.
pub fn adopt_stored(memory: &mut Memory, stored: Memory) {
    for (key, stored) in stored {
        let is_newer = |known: &Accepted| {
            known.object.uid != stored.object.uid
                || known.object.generation > stored.object.generation
        };
        if !memory.get(&key).is_some_and(is_newer) {
            memory.insert(key, stored);
        }
    }
}
