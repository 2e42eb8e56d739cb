//! Decides which spec of each object is served, when objects want the same thing.
//!
//! Whoever is served keeps what it has. Edits and new objects then claim the rest, oldest first, each all or nothing.
//! What a namespace has just released stays reserved for it, and its objects that claim it go first.
//! An edit gives up what it no longer wants before the others claim, so two objects can swap paths in one apply.

mod admission;
mod claimant;
mod guard_edits;
mod partial;
mod registry;
mod version;

pub use claimant::Quota;
pub use registry::{Claim, Scope, host_field};
pub use version::{Extent, PartialClaims, Version};

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use super::budget::Budgets;
use super::{Object, Outcome, Problem, Reason, Serving, Verdict};
use crate::model::{Entry, Name, ObjectKey};
use claimant::Claimant;
use registry::ClaimRegistry;

/// After this many rounds of taking back failed edits, no edit gives anything up early. That bounds the work.
const EARLY_RELEASE_ROUNDS: usize = 4;

/// The claims of a spec that is no longer served, which are kept for the namespace of `holder`.
pub struct Retention<'a> {
    pub holder: &'a ObjectKey,
    pub claims: Vec<Claim>,
    /// The quota in which its place is kept from other namespaces.
    pub pool: Option<Name>,
}

/// `version_of` is given each spec, valid or not.
pub(super) fn settle<'a>(
    budgets: &Budgets<'a>,
    objects: impl Iterator<Item = &'a Arc<Object>>,
    retentions: &[Retention<'a>],
    mut version_of: impl FnMut(&'a Object, Extent) -> Version,
    quota: impl Fn(&Object) -> Option<Quota>,
) -> Vec<Outcome<'a>> {
    let mut objects: Vec<_> = objects.collect();
    objects.sort_by(|a, b| a.seniority().cmp(&b.seniority()));
    let admit = |object: &'a Arc<Object>| Claimant {
        quota: quota(object),
        ..admission::admit(budgets, object, &mut version_of)
    };
    let mut claimants: Vec<_> = objects.into_iter().map(admit).collect();

    if !retentions.is_empty() {
        let kept = retentions.iter().flat_map(|kept| {
            kept.claims
                .iter()
                .map(|claim| (&kept.holder.namespace, claim.slot()))
        });
        let kept: HashSet<_> = kept.collect();
        claimants.sort_by_cached_key(
            |Claimant {
                 object, current, ..
             }| {
                !current
                    .claims
                    .iter()
                    .any(|claim| kept.contains(&(&object.key.namespace, claim.slot())))
            },
        );
    }

    let mut round = 0;
    let mut registry = loop {
        round += 1;
        if let Some(registry) = claim_all(&mut claimants, retentions, round <= EARLY_RELEASE_ROUNDS)
        {
            break registry;
        }
    };
    for claimant in claimants
        .iter_mut()
        .filter(|claimant| claimant.earlier.is_some())
    {
        let namespace = &claimant.object.key.namespace;
        if claimant.is_running() {
            // The edit was charged at least as much as the spec that it replaces.
            let saved = claimant
                .fallback()
                .cost
                .saturating_sub(claimant.current.cost);
            budgets.refund(namespace, saved);
        } else {
            let lookups = &budgets.input.lookups;
            lookups.read_for(namespace);
            claimant
                .earlier_secrets
                .drain(..)
                .for_each(|secret| lookups.record(secret));
        }
    }
    // Stand-ins go last, so that they take nothing from a spec that was once accepted.
    claimants.sort_by_key(|claimant| claimant.last.is_none());
    claimants
        .into_iter()
        .map(|claimant| conclude(claimant, &mut registry))
        .collect()
}

/// One round. `None` if an edit failed after giving something up, which it must then have back.
fn claim_all<'a>(
    claimants: &mut [Claimant<'a>],
    retentions: &[Retention<'a>],
    releases_early: bool,
) -> Option<ClaimRegistry<'a>> {
    let mut registry = ClaimRegistry::with_capacity(claimants.len());
    let mut used: HashMap<Name, usize> = HashMap::new();
    let mut settled = vec![false; claimants.len()];
    for (claimant, settled) in claimants.iter_mut().zip(&mut settled) {
        let key = &claimant.object.key;
        claimant.lost = None;
        claimant.releases_early &= releases_early;
        if let Some(quota) = &claimant.quota
            && claimant.last.is_some()
        {
            *used.entry(quota.pool.clone()).or_default() += 1;
        }
        if claimant.current.partial.is_some() {
            continue;
        } else if claimant.releases_early && claimant.is_running() {
            let wanted: HashMap<_, _> = claimant
                .current
                .claims
                .iter()
                .map(|claim| (&claim.scope, claim))
                .collect();
            for (held, wanted) in claimant
                .held_claims()
                .filter_map(|held| Some((held, wanted.get(&held.scope)?)))
            {
                registry.own_host(key, wanted);
                held.shared_with(wanted)
                    .map(|kept| registry.try_take(key, &kept));
            }
        } else {
            let kept = claimant
                .held_claims()
                .filter(|held| registry.try_take(key, held))
                .count();
            *settled = claimant.last.is_some()
                && claimant.earlier.is_none()
                && kept == claimant.current.claims.len();
        }
    }

    partial::take_held(claimants, &mut registry);
    for Retention { holder, claims, .. } in retentions {
        for claim in claims {
            registry.try_take(
                holder,
                &Claim {
                    yields_at_home: true,
                    ..claim.clone()
                },
            );
        }
    }

    let mut must_repeat = false;
    for (claimant, _) in claimants
        .iter_mut()
        .zip(settled)
        .filter(|(claimant, settled)| !settled && claimant.is_running())
    {
        let key = &claimant.object.key;
        let quota = if claimant.last.is_none() {
            claimant.quota.as_ref()
        } else {
            None
        };
        let is_full = |Quota { pool, max, .. }: &&Quota| {
            let is_others = |kept: &&Retention<'_>| {
                kept.pool.as_ref() == Some(pool) && kept.holder.namespace != key.namespace
            };
            used.get(pool).unwrap_or(&0) + retentions.iter().filter(is_others).count() >= *max
        };
        let full = quota.filter(is_full).map(|quota| {
            let Quota { max, limit, .. } = quota;
            let message = format!(
                "the quota of {max} is used up; delete a {}, or raise the Tenant's limits.{limit}",
                key.kind
            );
            Problem::new(Reason::QuotaExceeded, "metadata.namespace", message)
        });
        let is_partial = claimant.current.partial.is_some();
        let conflict = if is_partial {
            None
        } else {
            claimant
                .current
                .claims
                .iter()
                .find_map(|claim| registry.objection(key, claim))
        };
        claimant.lost = conflict.or(full);
        if claimant.lost.is_some() {
            must_repeat |= std::mem::take(&mut claimant.releases_early);
            continue;
        }
        if is_partial {
            partial::take(key, &mut claimant.current, |_| true, &mut registry);
        } else {
            claimant
                .current
                .claims
                .iter()
                .for_each(|claim| registry.take(key, claim));
        }
        if let Some(quota) = quota {
            *used.entry(quota.pool.clone()).or_default() += 1;
        }
    }
    (!must_repeat).then_some(registry)
}

fn conclude<'a>(claimant: Claimant<'a>, registry: &mut ClaimRegistry<'a>) -> Outcome<'a> {
    if claimant.current.partial.is_some() {
        return partial::conclude(claimant);
    }
    let accepted = claimant.is_running();
    let Claimant {
        object,
        mut current,
        last,
        earlier,
        lost,
        ..
    } = claimant;
    let mut verdict = Verdict {
        refused: current.refused.iter().cloned().chain(lost).collect(),
        unresolved: std::mem::take(&mut current.unresolved),
        warnings: std::mem::take(&mut current.warnings),
        serving: Serving::Nothing,
        report: None,
    };
    let in_force = if accepted { Some(object) } else { last };
    let version = match earlier {
        Some(earlier) if !accepted => *earlier,
        _ => current,
    };
    let cost = version.cost;
    let closed = !version.refused.is_empty();
    let lacking = !verdict.unresolved.is_empty() || !version.unresolved.is_empty();
    let served = if accepted {
        Some(version.entry)
    } else if in_force.is_some() {
        what_is_free(object, version, registry)
    } else if let Some(stand_in) = version.stand_in.clone() {
        what_is_free(
            object,
            Version {
                entry: Some(stand_in),
                ..version
            },
            registry,
        )
    } else {
        None
    };
    let in_force = if served.is_some() { in_force } else { None };
    verdict.serving = match &served {
        Some(Some(_)) if closed => Serving::Closed,
        Some(None) if lacking || closed => Serving::Nothing,
        _ => Serving::of(accepted, in_force),
    };
    if matches!(verdict.serving, Serving::Previous(_))
        && let Some(first) = verdict.refused.first_mut()
        && in_force.is_some_and(|last| guard_edits::has_new_guard(object, last))
    {
        first
            .fault
            .message
            .push_str(". Until then, the guard that this edit adds or changes is not in force");
    }
    Outcome {
        object,
        verdict,
        in_force,
        cost,
        entry: served.flatten(),
        contested: Vec::new(),
    }
}

/// A fallback is served on each host where its path is free. `None` if it has lost all that it claims.
fn what_is_free<'a>(
    object: &'a Object,
    version: Version,
    registry: &mut ClaimRegistry<'a>,
) -> Option<Option<Entry>> {
    let mut hosts = HashSet::new();
    let mut on_hosts = 0;
    for claim in &version.claims {
        let taken = registry.try_take(&object.key, claim);
        match claim.host() {
            Some(host) => {
                on_hosts += 1;
                if taken {
                    hosts.insert(host);
                }
            }
            None if taken => {}
            None => return None,
        }
    }
    match version.entry {
        Some(Entry::Route(mut route)) if hosts.len() < on_hosts => {
            Arc::make_mut(&mut route)
                .hosts
                .retain(|host| hosts.contains(host));
            (!hosts.is_empty()).then_some(Some(Entry::Route(route)))
        }
        entry => Some(entry),
    }
}
