//! Keeps a request with the rule that had it. Here the longest prefix wins; nginx and Traefik choose otherwise.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::plan::{Loss, Plan};
use crate::model::{Host, Protocols};

/// The requests that the plan at `winner` had, and that the plan at `taker` would get on `host`.
struct Overlap {
    winner: usize,
    taker: usize,
    host: Host,
}

/// Adds a route for what a guarded rule or an expression matched, under each prefix that would now take it.
pub fn keep_matches(plans: &mut Vec<Plan<'_>>) {
    leave_bare_prefixes_to_guards(plans);
    let mut needed: BTreeMap<_, (usize, BTreeSet<Host>)> = BTreeMap::new();
    for Overlap { winner, taker, host } in overlaps(plans) {
        let (first, second) = (&plans[winner], &plans[taker]);
        let is_on_host = second.hosts.contains(&host);
        let is_below = is_on_host && second.path.as_str().len() > first.path.as_str().len();
        if first.is_guarded() || (is_below && first.pattern.is_some() && first.is_enabled() && !second.is_guarded()) {
            // A wildcard's prefixes do not count while a route of the host itself matches.
            let (place, taker) = if is_on_host {
                ((second.path.clone(), second.exact.clone()), taker)
            } else {
                (Default::default(), winner)
            };
            let key = (winner, place, plans[taker].original.namespace.clone());
            needed.entry(key).or_insert((taker, BTreeSet::new())).1.insert(host);
        } else if is_below {
            let why =
                format!("{:?} came first and had some of its requests; the longest prefix wins", first.original.name);
            plans[taker].lose_here(Loss::Detail, why);
        }
    }
    for ((winner, (path, exact), _), (taker, hosts)) in needed {
        let (first, second) = (&plans[winner], &plans[taker]);
        let can_move = first.is_enabled()
            && !first.blocks.contains_key("replacePrefix")
            && first.original.namespace == second.original.namespace
            && hosts.iter().all(|host| first.hosts.contains(host));
        let base = if can_move {
            Plan { losses: Vec::new(), ..first.clone() }
        } else {
            Plan { methods: first.methods.clone(), rank: first.rank, ..second.closed_for(first) }
        };
        let pattern = Some(first.coverage.regex.clone());
        plans.push(Plan { hosts: hosts.into_iter().collect(), path, exact, pattern, ..base });
    }
}

/// A rule for `/api/` left `/api` to the others, and one of them may guard it.
fn leave_bare_prefixes_to_guards(plans: &mut [Plan<'_>]) {
    let mut guarded: HashMap<Host, Vec<_>> = HashMap::new();
    for plan in plans.iter().filter(|plan| plan.is_guarded()) {
        plan.hosts.iter().for_each(|host| guarded.entry(host.clone()).or_default().push(plan.coverage.clone()));
    }
    for plan in plans.iter_mut().filter(|plan| plan.pattern.is_none() && plan.exact.is_none()) {
        let mut others = plan.hosts.iter().filter_map(|host| guarded.get(host)).flatten();
        if plan.coverage.is_only_below(&plan.path)
            && others.any(|other| other.overlaps(&plan.path) && !other.is_only_below(&plan.path))
        {
            plan.pattern = Some(plan.coverage.regex.clone());
        }
    }
}

fn overlaps(plans: &[Plan<'_>]) -> Vec<Overlap> {
    let mut by_host: HashMap<&str, Vec<usize>> = HashMap::new();
    for (at, plan) in plans.iter().enumerate().filter(|(_, plan)| plan.is_enabled()) {
        plan.hosts.iter().for_each(|host| by_host.entry(host.as_str()).or_default().push(at));
    }
    let all: BTreeSet<&Host> = plans.iter().flat_map(|plan| &plan.hosts).collect();
    let mut found = Vec::new();
    for (winner, first) in plans.iter().enumerate() {
        let mut hosts: Vec<_> = first.hosts.iter().collect();
        if first.is_guarded() && first.may_match_other_hosts() {
            hosts.extend(all.iter().filter(|host| !first.hosts.contains(host) && first.matches_other_host(host)));
        }
        for host in hosts {
            let wildcard = Host::wildcard_over(host.as_str()).filter(|wildcard| wildcard != host.as_str());
            let names = [Some(host.as_str()), wildcard.as_deref()].into_iter().flatten();
            let takers = names.filter_map(|name| by_host.get(name)).flatten().copied();
            let takers = takers.filter(|taker| *taker != winner && takes_from(&plans[*taker], first, host));
            found.extend(takers.map(|taker| Overlap { winner, taker, host: host.clone() }));
        }
    }
    found
}

/// Whether the Route of `second` may get a request on `host` that `first` had.
fn takes_from(second: &Plan<'_>, first: &Plan<'_>, host: &Host) -> bool {
    let is_wider = first.coverage.is_wider;
    if !second.hosts.contains(host) {
        return is_wider && first.hosts.contains(host) && (!first.path.is_root() || first.exact.is_some());
    }
    let (own, other) = (first.path.as_str(), second.path.as_str());
    let escapes_its_route = match other.strip_prefix(own) {
        _ if !first.hosts.contains(host) => true,
        // With its last slash, an exact path is longer than its prefix.
        Some("") if !other.is_empty() && second.exact.as_ref().is_some_and(|path| path.ends_with('/')) => {
            first.exact != second.exact
        }
        Some("") => first.exact.is_some() && is_wider && first.exact != second.exact,
        Some(rest) if rest.starts_with('/') => first.exact.is_none() || is_wider,
        _ => is_wider,
    };
    escapes_its_route
        && order(first) > order(second)
        && shares_a_protocol(first.protocols, second.protocols)
        && first.coverage.overlaps(&second.path)
        && second.exact.as_ref().is_none_or(|path| first.coverage.matches(path))
}

fn shares_a_protocol(one: Protocols, other: Protocols) -> bool {
    one == Protocols::Both || other == Protocols::Both || (one == Protocols::HttpOnly) == (other == Protocols::HttpOnly)
}

/// The highest takes a request. Between rules of one rank the original's choice is not defined, so a guard wins.
fn order(plan: &Plan<'_>) -> (i64, bool, bool, bool) {
    (plan.rank, plan.is_guarded() || plan.closed_for.is_some(), plan.exact.is_some(), !plan.methods.is_empty())
}

/// For each plan, the lowest priority that keeps the original order among routes on one host and prefix.
pub fn priorities(plans: &[Plan<'_>]) -> Vec<i32> {
    let mut ascending: Vec<_> = plans.iter().enumerate().collect();
    ascending.sort_by_key(|(_, plan)| order(plan));
    let mut highest: HashMap<_, (_, i32)> = HashMap::new();
    let mut priorities = vec![0; plans.len()];
    for (at, plan) in ascending {
        let places = plan.hosts.iter().map(|host| (host, &plan.path));
        let below = places.clone().filter_map(|place| highest.get(&place));
        let priority = below.map(|(other, priority)| priority + i32::from(*other < order(plan))).max().unwrap_or(0);
        highest.extend(places.map(|place| (place, (order(plan), priority))));
        priorities[at] = priority;
    }
    priorities
}
