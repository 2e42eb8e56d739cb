//! An Ingress is served on each path that it can have, as its charts expect, and has no earlier spec to fall back on.

use std::sync::Arc;

use super::registry::ClaimRegistry;
use super::{Claim, Claimant, PartialClaims, Version};
use crate::compiler::{Outcome, Serving, Verdict};
use crate::model::{Destination, Entry, ObjectKey, Refusal};

/// Takes each Ingress's claims on the hosts that it had. Memory has no paths, so other kinds go first and edits last.
pub(super) fn take_held<'a>(claimants: &mut [Claimant<'a>], registry: &mut ClaimRegistry<'a>) {
    let mut own: Vec<_> = claimants
        .iter_mut()
        .filter(|claimant| claimant.current.partial.is_some())
        .collect();
    own.sort_by_key(|claimant| {
        claimant
            .last
            .is_some_and(|last| last.spec != claimant.object.spec)
    });
    for Claimant {
        object,
        current,
        held_hosts,
        ..
    } in own
    {
        current
            .partial
            .iter_mut()
            .for_each(|partial| partial.results = vec![None; current.claims.len()]);
        take(
            &object.key,
            current,
            |claim| {
                claim
                    .host()
                    .is_some_and(|host| held_hosts.binary_search(host).is_ok())
            },
            registry,
        );
    }
}

pub(super) fn take<'a>(
    key: &'a ObjectKey,
    version: &mut Version,
    is_due: impl Fn(&Claim) -> bool,
    registry: &mut ClaimRegistry<'a>,
) {
    let results = version
        .partial
        .iter_mut()
        .flat_map(|partial| &mut partial.results);
    for (claim, result) in version
        .claims
        .iter()
        .zip(results)
        .filter(|(claim, result)| result.is_none() && is_due(claim))
    {
        let objection = registry.objection(key, claim);
        if objection.is_none() {
            registry.take(key, claim);
        }
        *result = Some(objection.map_or(Ok(()), Err));
    }
}

pub(super) fn conclude<'a>(claimant: Claimant<'a>) -> Outcome<'a> {
    let Claimant {
        object,
        current:
            Version {
                cost,
                claims,
                refused,
                unresolved,
                warnings,
                partial,
                ..
            },
        lost,
        ..
    } = claimant;
    let mut verdict = Verdict {
        refused,
        unresolved,
        warnings,
        serving: Serving::Nothing,
        ..Verdict::default()
    };
    verdict.refused.extend(lost);
    let in_force = verdict.refused.is_empty().then_some(object);
    let Some(PartialClaims {
        mut set,
        policy_cost: _,
        refused,
        report,
        results,
    }) = partial.map(|boxed| *boxed)
    else {
        return Outcome {
            object,
            verdict,
            in_force,
            cost,
            entry: None,
            contested: Vec::new(),
        };
    };
    verdict.refused.extend(refused);
    verdict.report = Some(report.into());
    let mut contested = Vec::new();
    let routes = std::mem::take(&mut set.routes).into_iter();
    for (route, (claim, result)) in routes.zip(claims.iter().zip(results)) {
        match result {
            Some(Ok(())) => set.routes.push(route),
            Some(Err(problem)) => {
                contested.extend(claim.host().cloned());
                if !verdict.refused.contains(&problem) {
                    verdict.refused.push(problem);
                }
            }
            None => {}
        }
    }
    let is_closed = |refusal| {
        set.routes
            .iter()
            .all(|route| route.destination == Destination::Broken(refusal))
    };
    verdict.serving = match &*set.routes {
        // A canary has no routes of its own.
        [] if verdict.refused.is_empty() && verdict.unresolved.is_empty() => Serving::Current,
        [] => Serving::Nothing,
        _ if is_closed(Refusal::NotCarriedOver) => Serving::Closed,
        _ => Serving::Current,
    };
    if verdict.serving != Serving::Current {
        set.upstreams.clear();
    }
    let entry = (!set.routes.is_empty()).then(|| Entry::RouteSet(Arc::new(set)));
    Outcome {
        object,
        verdict,
        in_force,
        cost,
        entry,
        contested,
    }
}
