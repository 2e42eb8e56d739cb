//! What an overlay, which is an EnvironmentBackend's route, does on a host. That depends on where
//! each request would go without it.

use super::gathered::Gathered;
use super::resolve::RouteUse;
use super::{
    Action, BoundPlugin, Destination, FilterKind, Layer, Matcher, ObjectKey, Phase, Refusal, Route,
    Rule, Table,
};

impl Rule {
    pub(super) fn layer(&self) -> Layer {
        self.owner.route_traits().layer
    }
}

/// Each displaced rule costs one more. A backend that would displace more yields, so that configs stay small.
const MOST_DISPLACED: usize = 16;

/// `rules`, in their order, with each backend's replaced by one for each rule that it displaces.
pub(super) fn settle(table: &Table, rules: &[Rule]) -> Vec<Rule> {
    let mut settled = Vec::with_capacity(rules.len());
    for (place, rule) in rules.iter().enumerate() {
        match rule.layer() {
            Layer::Overlay => settled.extend(backend_rules(table, rule, rules, place)),
            _ => settled.push(rule.clone()),
        }
    }
    settled
}

fn backend_rules(table: &Table, backend: &Rule, rules: &[Rule], place: usize) -> Vec<Rule> {
    let prefix = &backend.route.matcher.path.prefix;
    let overlaps = |rule: &&Rule| {
        let path = &rule.route.matcher.path;
        let covers = if path.exact {
            path.prefix == *prefix
        } else {
            path.prefix.covers(prefix)
        };
        covers && rule.layer() != Layer::Overlay
    };
    let yields_to = |rule: &Rule| {
        let is_canonical_redirect =
            rule.route.canonical_host.is_some() && matches!(rule.action, Action::Reply(_));
        is_canonical_redirect
            || rule.owner.namespace != backend.owner.namespace
            || (rule.layer() == Layer::Base && rule.route.environment != backend.route.environment)
    };

    let mut parts = Vec::new();
    let mut is_covered = false;
    for displaced in rules[place..].iter().filter(overlaps) {
        if parts.len() == MOST_DISPLACED {
            return Vec::new();
        }
        let Matcher {
            path,
            methods,
            priority: _,
            conditions,
        } = displaced.route.matcher.clone();
        is_covered = !path.exact && methods.is_empty() && conditions.is_empty();
        let path = if path.exact {
            path
        } else {
            backend.route.matcher.path.clone()
        };
        let part = if yields_to(displaced) {
            displaced.clone()
        } else {
            inheriting(table, backend, displaced)
        };
        parts.push(part.matching(Matcher {
            path,
            methods,
            priority: 0,
            conditions,
        }));
        if is_covered {
            break;
        }
    }
    if !is_covered {
        let mappings = rules
            .iter()
            .filter(|rule| rule.layer() == Layer::Base && !yields_to(rule));
        let shortest = mappings.min_by_key(|rule| (rule.route.matcher.path.length(), &rule.owner));
        parts.extend(shortest.map(|mapping| inheriting(table, backend, mapping)));
    }
    // A rule that is yielded to stands here only to keep its requests from a later part.
    parts.truncate(
        parts
            .iter()
            .rposition(|part| part.owner == backend.owner)
            .map_or(0, |last| last + 1),
    );
    parts
}

fn inheriting(table: &Table, backend: &Rule, from: &Rule) -> Rule {
    let key = &backend.owner;
    let route = &Route {
        filters: backend
            .route
            .filters
            .under(&from.route.filters.only(&[FilterKind::QueryAllowlist])),
        ..(*backend.route).clone()
    };
    let action = inherited_plugins(table, from).map_or_else(Action::Refuse, |gathered| {
        table.action(RouteUse {
            gathered,
            ..table.on_hosts(key, route)
        })
    });
    Rule {
        protocols: from.protocols,
        action,
        is_guarded: from.is_guarded || backend.is_guarded,
        ..backend.clone()
    }
}

/// A mapping's plugins, or the guards of a Route and its Upstream. An error if those cannot be known.
fn inherited_plugins(table: &Table, from: &Rule) -> Result<Gathered, Refusal> {
    let mut plugins: Vec<BoundPlugin> = Vec::new();
    for leg in from.route.legs() {
        let mut more = plugins_of(table, &from.owner, &leg)?;
        more.retain(|plugin| !plugins.contains(plugin));
        plugins.extend(more);
    }
    Ok(Gathered {
        limits: Vec::new(),
        plugins,
    })
}

fn plugins_of(table: &Table, key: &ObjectKey, route: &Route) -> Result<Vec<BoundPlugin>, Refusal> {
    // The policies of the namespace apply to the overlay by themselves.
    let policies = table.policies(key, route).direct();
    if let Some(refusal) = policies.fault() {
        return Err(refusal);
    }
    let mut plugins = policies.gathered().plugins;
    plugins.extend(table.gather(key, route, |_| false).plugins);
    if let Destination::Broken(refusal @ (Refusal::GuardNotInForce | Refusal::NotCarriedOver)) =
        route.destination
    {
        return Err(refusal);
    }
    let traits = key.route_traits();
    if traits.has_public_aliases && traits.layer == Layer::Apart {
        match &route.destination {
            Destination::Alias(alias) => {
                let upstream = table.resolve(&key.namespace, alias);
                upstream.nearest.ok_or(Refusal::UpstreamNotFound)?;
                plugins.splice(..0, upstream.gathered.plugins);
            }
            Destination::Broken(refusal) => return Err(*refusal),
            Destination::Backend(_)
            | Destination::Split(_)
            | Destination::Redirect(_)
            | Destination::Respond(_) => {}
        }
        // A plugin that cannot be found may be a guard.
        plugins.retain(|plugin| {
            plugin.binding.phase == Phase::Guard || plugin.binding.fault.is_some()
        });
    }
    Ok(plugins)
}
