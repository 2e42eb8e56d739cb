//! What the same requests lose when they pass from one route to another.

use std::sync::Arc;

use super::Loss;
use crate::model::{
    Action, BoundPlugin, ClientCa, Destination, Forward, Name, ObjectKey, PluginSource, Return,
    Route, Table, find_filter,
};
use crate::offline::report::plugins::{Fate, fates};

/// A route that takes some requests, and what it does with them.
#[derive(Clone, Copy)]
pub struct Taken<'a> {
    pub table: &'a Table,
    pub key: &'a ObjectKey,
    pub route: &'a Route,
    pub action: &'a Action,
    /// The caller's namespace for egress, else the route's.
    pub tenant: &'a Name,
}

impl Taken<'_> {
    /// Whether any of the requests get more than a refusal.
    pub fn is_served(&self) -> bool {
        self.action.legs().any(is_served)
    }

    /// Whether the requests have anything to lose.
    pub fn is_guarded(&self) -> bool {
        self.route.filters.query_allowlist().is_some()
            || refusals(self.route).next().is_some()
            || matches!(self.route.destination, Destination::Broken(_))
            || self.action.legs().any(|leg| !self.guards(leg).is_empty())
            || self.action.forwards().any(|forward| {
                !guards_of(forward).is_empty() || !forward.credential_uses.is_empty()
            })
            || self.stands_in()
    }

    /// It refuses in place of guards that the table does not hold.
    fn stands_in(&self) -> bool {
        self.route.stands_in_for_guard()
            || self.table.policies(self.key, self.route).missing.is_some()
    }

    fn guards(&self, leg: &Action) -> Vec<BoundPlugin> {
        if !is_served(leg) {
            return self.table.named_guards(self.key, self.route, self.tenant);
        }
        leg.chain()
            .into_iter()
            .flat_map(|chain| &chain.plugins)
            .filter(|step| step.binding.may_guard())
            .cloned()
            .collect()
    }
}

fn is_served(leg: &Action) -> bool {
    matches!(leg, Action::Forward(_) | Action::Reply(_))
}

fn guards_of(forward: &Forward) -> Vec<BoundPlugin> {
    forward
        .chain
        .plugins
        .iter()
        .filter(|step| step.binding.may_guard())
        .cloned()
        .collect()
}

pub fn between(before: Taken<'_>, after: Taken<'_>) -> Vec<Loss> {
    let mut all = Vec::new();
    for leg in after.action.legs().filter(|leg| is_served(leg)) {
        for loss in of_leg(before, after, leg)
            .into_iter()
            .chain(of_mirrors(before, after, leg))
        {
            if !all.contains(&loss) {
                all.push(loss);
            }
        }
    }
    all
}

fn of_leg(before: Taken<'_>, after: Taken<'_>, leg: &Action) -> Vec<Loss> {
    let steps = leg.chain().map_or(&[][..], |chain| &chain.plugins);
    let lost_from =
        |was: &Action| of_plugins(before, &guards_before(before, was, after), after, steps);
    // A share of a split is compared with the old share for the same Upstream, and a new share with all old ones.
    let upstream = |leg: &Action| leg.forward().map(|forward| forward.upstream.clone());
    let same_way = before
        .action
        .legs()
        .filter(|was| upstream(was) == upstream(leg))
        .map(lost_from);
    let mut losses = same_way
        .min_by_key(Vec::len)
        .unwrap_or_else(|| before.action.legs().flat_map(lost_from).collect());

    match (
        before.route.filters.query_allowlist(),
        after.route.filters.query_allowlist(),
    ) {
        (Some(_), None) => losses.push(Loss::QueryAllowlist),
        (Some(was), Some(is)) if was != is && before.key == after.key => {
            losses.push(Loss::QueryAllowlistChanged)
        }
        (Some(was), Some(is)) if is.iter().any(|name| !was.contains(name)) => {
            losses.push(Loss::QueryAllowlist)
        }
        _ => {}
    }
    if refusals(before.route)
        .any(|was| refusals(after.route).all(|is| is.when != was.when && !is.when.is_empty()))
    {
        losses.push(Loss::Refusals);
    }
    let loses_limits = |was: &Arc<Forward>| {
        leg.forward().is_some_and(|is| {
            is.upstream == was.upstream
                && was
                    .credential_uses
                    .iter()
                    .any(|it| !is.credential_uses.contains(it))
        })
    };
    if before.action.forwards().any(loses_limits) {
        losses.push(Loss::CredentialUse);
    }
    let has_guard =
        steps.iter().any(|step| step.binding.may_guard()) || has_other_guard(after.route);
    if before.stands_in()
        && losses.is_empty()
        && !(has_guard && is_same_object(before.key, after.key))
    {
        losses.push(Loss::Closure);
    }
    losses
}

/// A Route with an unusable certificate no longer says which Upstream it has, so it is taken to be the one afterwards.
fn guards_before(before: Taken<'_>, leg: &Action, after: Taken<'_>) -> Vec<BoundPlugin> {
    if matches!(before.route.destination, Destination::Broken(_))
        && before.key == after.key
        && before.key.kind.is_own()
    {
        let route = Route {
            destination: after.route.destination.clone(),
            ..before.route.clone()
        };
        return before.table.named_guards(before.key, &route, before.tenant);
    }
    before.guards(leg)
}

/// A mirrored request has to pass the guards of the Upstream that gets it.
fn of_mirrors(before: Taken<'_>, after: Taken<'_>, leg: &Action) -> Vec<Loss> {
    let mut losses = Vec::new();
    for mirror in leg
        .forward()
        .into_iter()
        .flat_map(|forward| &forward.mirrors)
    {
        let earlier = before
            .action
            .legs()
            .filter_map(Action::forward)
            .flat_map(|forward| &forward.mirrors);
        let lost = earlier
            .filter(|was| was.forward.upstream == mirror.forward.upstream)
            .map(|was| {
                of_plugins(
                    before,
                    &guards_of(&was.forward),
                    after,
                    &guards_of(&mirror.forward),
                )
            });
        losses.extend(lost.min_by_key(Vec::len).unwrap_or_default());
    }
    losses
}

fn of_plugins(
    before: Taken<'_>,
    guards: &[BoundPlugin],
    after: Taken<'_>,
    steps: &[BoundPlugin],
) -> Vec<Loss> {
    let (unknown, known): (Vec<_>, Vec<_>) = guards
        .iter()
        .cloned()
        .partition(|guard| guard.binding.source == PluginSource::Unknown);
    let mut losses = Vec::new();
    let mut gained = Vec::new();
    for fate in fates(before.table, &known, after.table, steps) {
        match fate {
            Fate::Changed { was, is, how } if is_edit(before, was, after, is) => {
                losses.push(Loss::PluginChanged {
                    step: is.clone(),
                    how,
                });
            }
            Fate::Lost(was) | Fate::Changed { was, .. } => losses.push(Loss::Plugin(was.clone())),
            Fate::Gained(is) => gained.push(is),
        }
    }
    // A plugin that was not found is made up for by the one of that name, or by another guard of the same object.
    for was in unknown {
        let replaces = |is: &&BoundPlugin| {
            is.binding.reference == was.binding.reference
                || (is.binding.may_guard() && is_same_object(&was.declared_by, &is.declared_by))
        };
        match gained.iter().position(replaces) {
            Some(place) => drop(gained.remove(place)),
            None if before.stands_in()
                && is_same_object(before.key, after.key)
                && has_other_guard(after.route) => {}
            None => losses.push(Loss::Closure),
        }
    }
    losses
}

/// Another route's guard of the same name is no edit of this one. An Ingress or HTTPRoute has guards for each path.
fn is_edit(before: Taken<'_>, was: &BoundPlugin, after: Taken<'_>, is: &BoundPlugin) -> bool {
    was.declared_by == is.declared_by
        && (was.declared_by.kind.is_own() || before.route.matcher.path == after.route.matcher.path)
}

fn refusals(route: &Route) -> impl Iterator<Item = &Return> {
    let returns = find_filter!(route.filters, Emulation)
        .into_iter()
        .flat_map(|it| &it.returns);
    returns.filter(|it| it.is_guard)
}

fn has_other_guard(route: &Route) -> bool {
    refusals(route).next().is_some()
        || route.filters.query_allowlist().is_some()
        || route.client_ca.is_some()
}

fn is_same_object(a: &ObjectKey, b: &ObjectKey) -> bool {
    a.stood_for() == b.stood_for()
}

pub fn of_client_ca(before: &ClientCa, after: Option<&ClientCa>) -> Option<Loss> {
    match after {
        None => Some(Loss::ClientCa),
        Some(after) if after.optional && !before.optional => Some(Loss::ClientCaOptional),
        Some(after) if after.namespace != before.namespace || after.secret != before.secret => {
            Some(Loss::ClientCaChanged)
        }
        Some(_) => None,
    }
}
