//! Compiles an object's specs within its namespace's budget. A panic costs only that object.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use super::claimant::Claimant;
use super::version::{Extent, Version};
use crate::compiler::budget::Budgets;
use crate::compiler::{Object, Problem, Reason, panics};
use crate::model::{Cost, Kind, RouteSet};

pub(super) fn admit<'a>(
    budgets: &Budgets<'a>,
    object: &'a Arc<Object>,
    version_of: &mut impl FnMut(&'a Object, Extent) -> Version,
) -> Claimant<'a> {
    let input = budgets.input;
    input.lookups.read_for(&object.key.namespace);
    let last = input
        .last_accepted(object)
        .filter(|last| last.object.checked.is_ok());
    let mut claimant = Claimant {
        object,
        current: Version::default(),
        last: last.map(|last| &last.object),
        earlier: None,
        earlier_secrets: Vec::new(),
        held_hosts: last.map_or(&[], |last| &last.hosts),
        quota: None,
        releases_early: false,
        lost: None,
    };
    if object.key.kind == Kind::Ingress {
        claimant.current = compile(budgets, object, version_of);
        admit_paths(budgets, object, &mut claimant.current);
        return claimant;
    }
    let mut kept = Cost::ZERO;
    if let Some(last) = claimant.last
        && !input.is_unchanged(object)
    {
        let mut earlier = Version::default();
        let secrets = input
            .lookups
            .with_secrets_apart(|| earlier = compile(budgets, last, version_of));
        if budgets.can_keep(object, earlier.cost) {
            kept = earlier.cost;
            claimant.earlier_secrets = secrets;
            claimant.earlier = Some(Box::new(earlier));
            claimant.releases_early = true;
        }
    }
    let current = budgets
        .may_compile(object)
        .then(|| compile(budgets, object, version_of));
    let fits = |current: &Version| {
        if input.is_unchanged(object) {
            budgets.can_keep(object, current.cost)
        } else {
            current.cost <= kept || current.cost <= budgets.allowance(object, kept)
        }
    };
    let is_admitted = current.as_ref().is_some_and(fits);
    match current {
        Some(current) if is_admitted => {
            budgets.charge(object, current.cost.max(kept));
            claimant.current = current;
        }
        _ => {
            budgets.charge(object, kept);
            claimant.current = version_of(object, Extent::GuardsOnly);
            claimant.current.refused = Problem::all_of(object);
            claimant.current.refused.push(budgets.refuse(object));
        }
    }
    if claimant.earlier.is_none() && !(is_admitted && input.is_unchanged(object)) {
        // The last accepted spec has outgrown the budget.
        claimant.last = None;
    }
    claimant
}

fn compile<'a>(
    budgets: &Budgets<'a>,
    object: &'a Object,
    version_of: &mut impl FnMut(&'a Object, Extent) -> Version,
) -> Version {
    let compiled = panics::catch(|| {
        #[cfg(test)]
        panics::in_tests("resolution", &object.key);
        version_of(object, Extent::Whole)
    });
    let mut version = compiled.unwrap_or_else(|cause| Version {
        refused: vec![Problem::internal(&cause)],
        ..version_of(object, Extent::GuardsOnly)
    });
    version.refused.extend(Problem::all_of(object));
    version.cost = version.cost.max(object.least_cost());
    if !version.unresolved.is_empty() {
        version.cost = version.cost.max(budgets.input.credit_for_same_spec(object));
    }
    version
}

/// An Ingress has no earlier spec to fall back on, so it keeps as many of its paths as fit.
fn admit_paths(budgets: &Budgets<'_>, object: &Object, version: &mut Version) {
    let Some(partial) = &mut version.partial else {
        return budgets.charge(object, Cost::ZERO);
    };
    let totals = running_totals(&partial.set, partial.policy_cost);
    let whole = version.cost.max(totals.last().copied().unwrap_or_default());
    let allowance = budgets.allowance(object, whole);
    let is_untranslated = partial.set.routes.is_empty()
        && partial
            .refused
            .iter()
            .any(|problem| problem.reason == Reason::QuotaExceeded);
    if whole <= allowance && !is_untranslated {
        version.cost = whole;
        return budgets.charge(object, whole);
    }
    let fitting = totals.partition_point(|total| *total <= allowance);
    version.claims.truncate(fitting);
    partial.set.routes.truncate(fitting);
    let destinations = partial.set.routes.iter().map(|route| &route.destination);
    let used: HashSet<_> = destinations.flat_map(|it| it.aliases()).cloned().collect();
    partial
        .set
        .upstreams
        .retain(|upstream| used.contains(&upstream.alias));
    version.cost = totals[..fitting].last().copied().unwrap_or_default();
    budgets.charge(object, version.cost);
    let problem = budgets.refuse(object);
    if fitting == 0 {
        version.refused.push(problem);
    } else {
        partial.refused.insert(0, problem);
    }
}

/// What the first route costs with its Upstreams, then the first two, and so on.
fn running_totals(set: &RouteSet, policy_cost: Cost) -> Vec<Cost> {
    let upstreams: HashMap<_, _> = set.upstreams.iter().map(|it| (&it.alias, it)).collect();
    let mut charged = HashSet::new();
    let mut total = Cost::ZERO;
    let mut totals = Vec::with_capacity(set.routes.len());
    for route in &set.routes {
        total += route.cost() + policy_cost;
        for upstream in route
            .destination
            .aliases()
            .filter_map(|alias| upstreams.get(alias))
        {
            total += upstream.cost_per_rule();
            if charged.insert(&upstream.alias) {
                total += upstream.cost();
            }
        }
        totals.push(total);
    }
    totals
}
