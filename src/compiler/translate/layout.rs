//! Keeps each request with the rule that had it. Here the longest prefix wins; nginx and Traefik choose otherwise.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
};

use super::budget::{self, Budget};
use super::note::{Loss, Note, Source};
use super::placement::{Placer, Tenancy};
use super::plan::Plan;
use super::{Context, Draft, check, traefik};
use crate::model::{Host, Name, Protocols};

/// What all copies of wildcards' rules on other hosts may take, in multiples of one Ingress's limit.
const OVERLAP_SHARE: usize = 8;

/// Of one namespace on one host, as each takes a bounded number of steps from a request.
const MAX_LOOK_AHEADS: usize = 8;

type Notes = Vec<(Arc<Source>, Note)>;

pub fn lay_out(
    mut plans: Vec<Plan>,
    context: &Context<'_>,
    budget: &Budget,
    notes: &mut Notes,
) -> Vec<Draft> {
    check::check_all(&mut plans);
    let overlapping_plans = overlapping_plans(&plans);
    let mut groups: BTreeMap<(Host, Name), Vec<Plan>> = BTreeMap::new();
    for plan in plans {
        groups
            .entry((plan.host.clone(), plan.source.namespace.clone()))
            .or_default()
            .push(plan);
    }
    let mut drafts = Vec::new();
    let mut copied = 0;
    let mut placer = Placer::new(budget);
    for ((host, namespace), mut group) in groups {
        // A host whose rules barely overlap is laid out whatever the others have spent.
        budget.raise_to(budget::LAYOUT * group.len());
        if host.is_any() {
            group.retain(|plan| {
                let is_served = plan.host_pattern.is_none() && context.catches_all(&namespace);
                let why = "it is for every host or a pattern of hosts, which only an Ingress in one of \
                           --catch-all-namespaces may be; name its hosts";
                if !is_served {
                    notes.push((plan.source.clone(), Note::new(Loss::Rule, &plan.field, why)));
                }
                is_served
            });
        } else {
            let patterned = overlapping_plans.get(&Host::any()).into_iter().flatten();
            let over = Host::wildcard_over(host.as_str()).filter(|over| over != host.as_str());
            let over = over
                .and_then(|over| overlapping_plans.get(over.as_str()))
                .into_iter()
                .flatten();
            let beside = overlapping_plans
                .get(&host)
                .into_iter()
                .flatten()
                .filter(|it| it.source.namespace != namespace);
            for overlapping_plan in patterned
                .chain(over)
                .filter(|it| it.is_traefiks)
                .chain(beside)
            {
                let is_own = overlapping_plan.source.namespace == namespace;
                let compared = if is_own { 1 } else { group.len() };
                let is_spent = budget.charge(budget::STEP * compared).is_err();
                if !is_spent
                    && overlapping_plan.host.is_any()
                    && !matches_host(overlapping_plan, &host)
                {
                    continue;
                }
                if is_spent || copied > OVERLAP_SHARE * context.max_bytes {
                    let loss = if is_spent { Loss::Budget } else { Loss::Guard };
                    let why = "too many rules for wildcards would have to be copied to their hosts; name the hosts";
                    group.iter_mut().for_each(|plan| plan.lose_here(loss, why));
                    break;
                }
                let before = group.len();
                admit(overlapping_plan, &mut group);
                for copy in &group[before..] {
                    copied += copy.bytes();
                    budget.record(copy.cost());
                }
            }
        }
        let mut group = traefik::join_protocols(group, notes);
        group.sort_by(|a, b| order(b).cmp(&order(a)));
        drop_duplicates(&mut group, notes);
        traefik::note_redirected(&mut group);
        for plan in group
            .iter_mut()
            .filter(|plan| plan.coverage.looks_ahead)
            .skip(MAX_LOOK_AHEADS)
        {
            plan.lose_here(Loss::Behaviour, format!("its host has over {MAX_LOOK_AHEADS} paths with a look-ahead; write some without"));
            plan.coverage = plan.coverage.without_look_ahead();
            plan.is_widened = true;
        }
        let tenancy = if context.lookups.is_shared(&namespace, &host) {
            Tenancy::Shared
        } else {
            Tenancy::Sole
        };
        drafts.extend(placer.place_all(group, tenancy, notes));
    }
    drafts
}

/// By host, the plans that took requests which a route of another host or namespace would now get.
fn overlapping_plans(plans: &[Plan]) -> HashMap<Host, Vec<Plan>> {
    let namespaces: BTreeSet<_> = plans.iter().map(|plan| &plan.source.namespace).collect();
    let mut overlapping_plans: HashMap<_, Vec<_>> = HashMap::new();
    for plan in plans
        .iter()
        .filter(|plan| namespaces.len() > 1 || (plan.is_traefiks && plan.host.is_wildcard()))
    {
        overlapping_plans
            .entry(plan.host.clone())
            .or_default()
            .push(plan.clone());
    }
    overlapping_plans
}

fn matches_host(plan: &Plan, host: &Host) -> bool {
    // Some name under a wildcard may match.
    let matches = |pattern: &crate::model::Pattern| {
        pattern.matches(host.as_str().replace('*', "a").as_bytes())
    };
    plan.host_pattern.as_ref().is_none_or(matches) || (host.is_wildcard() && plan.is_guarded())
}

fn admit(overlapping_plan: &Plan, group: &mut Vec<Plan>) {
    let Some(first) = group.first() else { return };
    let takes_from_it = |plan: &Plan| {
        let [theirs, ours] = [overlapping_plan, plan].map(|it| it.coverage.start().to_lowercase());
        (theirs.starts_with(&ours) || ours.starts_with(&theirs))
            && order(overlapping_plan) > order(plan)
    };
    if overlapping_plan.source.namespace == first.source.namespace {
        let host = first.host.clone();
        let certificate = if overlapping_plan.protocols == Protocols::HttpOnly {
            None
        } else {
            first.certificate.clone()
        };
        let client_ca = first.client_ca.clone();
        let client_ca = overlapping_plan.client_ca.clone().or(client_ca);
        group.push(Plan {
            host,
            host_pattern: None,
            certificate,
            client_ca,
            ..overlapping_plan.clone()
        });
    } else if overlapping_plan.is_guarded() && group.iter().any(takes_from_it) {
        group.push(overlapping_plan.closed_beside(first));
    } else {
        for plan in group
            .iter_mut()
            .filter(|plan| plan.closed_for.is_none() && takes_from_it(plan))
        {
            let why = "a rule of another namespace came first for some of its requests; set shareHosts on the Domain";
            plan.lose_here(Loss::Detail, why);
        }
    }
}

/// The highest plan gets a request. Traefik's choice between rules of one priority is not defined, so a guard wins there.
fn order(plan: &Plan) -> impl Ord {
    let rank = &plan.rank;
    let is_first = plan.is_traefiks && plan.is_guarded();
    (
        rank.priority,
        &rank.text,
        is_first,
        Reverse(plan.subject().seniority),
        rank.part,
    )
}

/// `group` is highest first.
fn drop_duplicates(group: &mut Vec<Plan>, notes: &mut Notes) {
    let mut positions = HashMap::new();
    for plan in std::mem::take(group) {
        let conditions = plan.conditions.clone();
        let matched = (
            plan.coverage.regex.clone(),
            conditions,
            plan.protocols == Protocols::HttpOnly,
        );
        let position = *positions.entry(matched).or_insert(group.len());
        let Some(winner) = group.get_mut(position) else {
            group.push(plan);
            continue;
        };
        winner.displaces_a_guard |= plan.is_guarded();
        let winner = winner.subject();
        if winner != plan.subject() && plan.closed_for.is_none() && !plan.is_implied {
            let why = format!(
                "its path on {} is taken by {} {:?}; change one",
                plan.host, winner.kind, winner.name
            );
            notes.push((
                plan.source.clone(),
                Note::new(Loss::Conflict, &plan.field, why),
            ));
        }
    }
}
