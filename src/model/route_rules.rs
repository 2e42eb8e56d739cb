//! Turns routes into the rules of their hosts.

use std::{collections::HashMap, sync::Arc};

use super::precedence::HostRank;
use super::resolve::RouteUse;
use super::{
    Action, AppliedPolicies, Destination, FilterKind, Filters, Host, ObjectKey, Protocols,
    Redirect, RedirectPath, Route, Rule, Table,
};

pub(super) fn rules_by_host(
    table: &Table,
    is_wanted: impl Fn(&Host) -> bool,
) -> HashMap<Host, Vec<Rule>> {
    let mut named: HashMap<Host, Vec<Rule>> = HashMap::new();
    for (key, route) in table
        .routes_in_scope()
        .filter(|(_, route)| route.hosts.iter().any(&is_wanted))
    {
        for route in &table.index().policies.by_listeners(route) {
            let redirect = to_canonical_host(route).map(|route| redirect_rule(table, key, &route));
            let rule = rule(table, key, route);
            for host in route.hosts.iter().filter(|host| is_wanted(host)) {
                let rule = match &redirect {
                    Some(redirect) if !route.is_at_home_on(host) => redirect,
                    _ => &rule,
                };
                named.entry(host.clone()).or_default().push(Rule {
                    host_rank: HostRank::of(host),
                    ..rule.clone()
                });
            }
        }
    }
    named
}

/// The guards and limits of policies are met on the host that it leads to.
fn redirect_rule(table: &Table, key: &ObjectKey, route: &Arc<Route>) -> Rule {
    let used = RouteUse {
        policies: AppliedPolicies::default(),
        ..table.on_hosts(key, route)
    };
    Rule {
        is_guarded: false,
        ..rule_for(table, key, route, table.action(used))
    }
}

/// What the route does on its other hosts. It goes straight to HTTPS, to spare the client a second redirect.
fn to_canonical_host(route: &Route) -> Option<Arc<Route>> {
    let host = Some(route.canonical_host.clone()?);
    let is_upgraded = route.protocols == Protocols::Redirect;
    let secure = is_upgraded.then_some(true);
    let redirect = Redirect {
        status: 308,
        secure,
        host,
        is_local: true,
        port: None,
        path: RedirectPath::Kept,
    };
    let has_unfit_certificate = route.fit_certificate() != route.certificate.as_ref();
    Some(Arc::new(Route {
        protocols: if is_upgraded {
            Protocols::Both
        } else {
            route.protocols
        },
        destination: if has_unfit_certificate {
            route.destination.clone()
        } else {
            Destination::Redirect(redirect.into())
        },
        client_ca: None,
        filters: route.filters.only(&[FilterKind::Rewrite]),
        ..route.clone()
    }))
}

pub(super) fn rule(table: &Table, key: &ObjectKey, route: &Arc<Route>) -> Rule {
    rule_for(table, key, route, table.ingress_action(key, route))
}

fn rule_for(table: &Table, key: &ObjectKey, route: &Arc<Route>, action: Action) -> Rule {
    let response_filters = match action.forward() {
        Some(_) => Filters::default(),
        None => table.response_filters(key, route),
    };
    let is_guarded = match action.forward() {
        Some(forward) => route.has_guard() || forward.chain.has_guard(),
        None => table.is_guarded(key, route),
    };
    let written = route.clone();
    let host_rank = HostRank::default();
    Rule {
        owner: key.clone(),
        route: route.clone(),
        protocols: route.protocols,
        action,
        response_filters,
        is_guarded,
        written,
        host_rank,
    }
}
