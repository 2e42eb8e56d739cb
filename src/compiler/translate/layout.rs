//! Keeps each request with the rule that had it. Here the longest prefix wins; nginx and Traefik choose otherwise.
//!
//! A plan has a route at its core, which needs no pattern, and one at its anchor for the paths outside that. It gets one
//! more under each longer prefix whose route it outranked. On one prefix, priorities keep the source's order.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
};

use super::note::{Loss, Note, Source};
use super::plan::Plan;
use super::{Context, Draft, check, traefik};
use crate::model::{Host, Name, PathMatch, PathPrefix, Protocols};

/// Of one namespace on one host. A few rules that all overlap must not make a vast config.
const MAX_COPIES: usize = 4096;

/// What all copies of wildcards' rules on other hosts may take, in multiples of one Ingress's limit.
const OVERLAP_SHARE: usize = 8;

type Notes = Vec<(Arc<Source>, Note)>;

pub fn lay_out(mut plans: Vec<Plan>, context: &Context<'_>, notes: &mut Notes) -> Vec<Draft> {
    plans.iter_mut().for_each(check::check);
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
    for ((host, namespace), mut group) in groups {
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
            let patterned = overlapping_plans
                .get(&Host::any())
                .into_iter()
                .flatten()
                .filter(|it| matches_host(it, &host));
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
                if copied > OVERLAP_SHARE * context.max_bytes {
                    let why = "too many rules for wildcards would have to be copied to their hosts; name the hosts";
                    group
                        .iter_mut()
                        .for_each(|plan| plan.lose_here(Loss::Guard, why));
                    break;
                }
                let before = group.len();
                admit(overlapping_plan, &mut group);
                copied += group[before..].iter().map(Plan::bytes).sum::<usize>();
            }
        }
        let mut group = traefik::join_protocols(group, notes);
        group.sort_by(|a, b| order(b).cmp(&order(a)));
        drop_duplicates(&mut group, notes);
        traefik::note_redirected(&mut group);
        drafts.extend(place_all(
            group,
            context.lookups.is_shared(&namespace, &host),
        ));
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
        if winner != plan.subject() && plan.closed_for.is_none() {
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

/// Where a plan has routes whatever its neighbours are. On a shared host it keeps to its own prefix.
fn own_places(plan: &Plan, is_shared: bool) -> Vec<PathMatch> {
    let coverage = &plan.coverage;
    let is_native = plan.rewrite.is_native(coverage);
    let core = if is_native || is_shared || !coverage.is_wider {
        coverage.core.clone()
    } else {
        None
    };
    let rest = match &core {
        _ if !coverage.is_wider => None,
        Some(_) if is_shared => None,
        _ => Some(if is_shared {
            coverage.nearest_prefix()
        } else {
            coverage.anchor.clone()
        }),
    };
    core.into_iter().chain(rest.map(PathMatch::below)).collect()
}

/// `group` is highest first.
fn place_all(mut group: Vec<Plan>, is_shared: bool) -> Vec<Draft> {
    // The plans at each place, by their positions in the group.
    let mut places: HashMap<PathMatch, BTreeSet<usize>> = HashMap::new();
    for (at, plan) in group.iter_mut().enumerate() {
        let own = own_places(plan, is_shared);
        if is_shared
            && plan.coverage.is_wider
            && own.iter().all(|place| place.prefix != plan.coverage.anchor)
        {
            let why = format!(
                "the host is shared, so it takes only paths under {}",
                plan.coverage.nearest_prefix()
            );
            plan.lose_here(Loss::Detail, why);
        }
        for place in own {
            places.entry(place).or_default().insert(at);
        }
    }
    let mut by_anchor: HashMap<&str, Vec<usize>> = HashMap::new();
    group.iter().enumerate().for_each(|(at, plan)| {
        by_anchor
            .entry(plan.coverage.anchor.as_str())
            .or_default()
            .push(at)
    });
    let mut copies = 0;
    for (place, plans) in &mut places {
        let lowest = plans.last().copied().unwrap_or_default();
        let above = std::iter::successors(Some(place.prefix.as_str()), |prefix| {
            Some(prefix.rsplit_once('/')?.0)
        });
        let outranking = above
            .filter_map(|anchor| by_anchor.get(anchor))
            .flatten()
            .filter(|&&at| at < lowest);
        for &at in outranking.filter(|&&at| loses_requests_to(&group[at], place, is_shared)) {
            copies += usize::from(copies <= MAX_COPIES && plans.insert(at));
        }
    }
    // On a shared host a plan has no route at its anchor, so a shorter prefix of its namespace would get the rest.
    for (at, plan) in group
        .iter()
        .enumerate()
        .filter(|(_, it)| is_shared && it.coverage.is_wider && it.is_guarded())
    {
        let shorter = std::iter::successors(Some(plan.coverage.anchor.as_str()), |it| {
            Some(it.rsplit_once('/')?.0)
        });
        for prefix in shorter.skip(1) {
            let place = PathMatch::below(PathPrefix::parse(prefix).unwrap_or_default());
            if let Some(plans) = places.get_mut(&place) {
                copies += usize::from(copies <= MAX_COPIES && plans.insert(at));
            }
        }
    }
    if copies > MAX_COPIES {
        let why =
            "too many of this host's rules overlap; give their expressions longer plain beginnings";
        group
            .iter_mut()
            .for_each(|plan| plan.lose_here(Loss::Guard, why));
    }

    let group: Vec<_> = group.into_iter().map(Arc::new).collect();
    let mut placed: Vec<_> = places
        .iter()
        .flat_map(|(place, plans)| plans.iter().map(move |at| (*at, place)))
        .collect();
    placed.sort_by_key(|(at, place)| {
        (
            Reverse(*at),
            place.length(),
            place.prefix.clone(),
            place.exact,
        )
    });
    let mut priorities = HashMap::new();
    let drafts = placed.into_iter().map(|(at, place)| {
        let priority = priorities
            .entry((&place.prefix, place.trailing_slash))
            .and_modify(|it| *it += 1)
            .or_insert(0);
        Draft::new(group[at].clone(), place.clone(), *priority)
    });
    let mut drafts: Vec<_> = drafts.collect();
    drafts.reverse();
    drafts
}

/// Whether a route at `place` would get requests of `plan`, whose anchor covers it, by its length alone.
fn loses_requests_to(plan: &Plan, place: &PathMatch, is_shared: bool) -> bool {
    let coverage = &plan.coverage;
    let has_a_route_there = own_places(plan, is_shared).iter().any(|own| {
        (&own.prefix, own.trailing_slash) == (&place.prefix, place.trailing_slash)
            && (own.prefix == coverage.anchor || !own.exact)
    });
    let is_one_path = !coverage.is_wider && coverage.core.as_ref().is_some_and(|core| core.exact);
    !has_a_route_there && !is_one_path && coverage.overlaps(place)
}
