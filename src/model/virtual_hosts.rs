//! The rules of each host.

use std::{collections::BTreeMap, collections::HashMap, sync::Arc};

use super::closed_rules::{ClosedRule, ClosedRules, close};
use super::precedence::HostRank;
use super::prefix_index::PrefixIndex;
use super::{
    ClientCa, Destination, Entry, FilterKind, Filters, Host, Layer, ObjectKey, Protocols, Redirect,
    RedirectPath, Route, Rule, Table, across_kinds, displacement,
};

pub const ACME_CHALLENGE_PATH: &str = "/.well-known/acme-challenge/";

#[derive(Clone, Debug, Default, PartialEq)]
pub struct VirtualHost {
    /// The first that matches wins.
    pub rules: Vec<Rule>,
    /// The gateway's issuer is to provide the certificate: an HTTPS route names none, and no other brings a usable one.
    pub wants_certificate: bool,
    /// If there is a client CA, the proxy hands all of the host's requests to its agent.
    pub client_ca: Option<Arc<ClientCa>>,
    /// Its wildcard stands for any number of labels.
    pub any_depth: bool,
    pub(super) index: Option<Box<PrefixIndex>>,
}

pub(super) fn build(
    table: &Table,
    is_wanted: impl Fn(&Host) -> bool,
) -> BTreeMap<Host, Arc<VirtualHost>> {
    let closures = ClosedRules::of(table);
    let has_closures = closures.hosts().next().is_some();
    let mut named = rules_by_host(table, |host| {
        is_wanted(host) || (has_closures && host.is_wildcard())
    });
    for host in table
        .entries()
        .values()
        .filter_map(Entry::reserved_host)
        .filter(|host| is_wanted(host))
    {
        named.entry(host.clone()).or_default();
    }
    let only_closed = closures
        .hosts()
        .filter(|host| is_wanted(host) && !named.contains_key(*host));
    let only_closed = only_closed.filter_map(|host| {
        Some((
            host.clone(),
            closed_virtual_host(table, host, &named, &closures)?,
        ))
    });
    let mut virtual_hosts: BTreeMap<_, _> = only_closed
        .map(|(host, virtual_host)| (host, Arc::new(virtual_host.indexed())))
        .collect();
    for (host, rules) in named.into_iter().filter(|(host, _)| is_wanted(host)) {
        let closed = closures.for_virtual_host(&host, [].into_iter(), &rules);
        let virtual_host = VirtualHost::of(table, &host, rules, closed);
        virtual_hosts.insert(host, Arc::new(virtual_host.indexed()));
    }
    virtual_hosts
}

/// The virtual host of a host that has nothing but closures. It hides the wildcard over it, so it has that one's rules too.
fn closed_virtual_host(
    table: &Table,
    host: &Host,
    named: &HashMap<Host, Vec<Rule>>,
    closures: &ClosedRules<'_>,
) -> Option<VirtualHost> {
    let over =
        Host::wildcard_over(host.as_str()).and_then(|over| named.get_key_value(over.as_str()));
    let virtual_host = match over.or_else(|| named.get_key_value("*")) {
        Some((wildcard, rules)) if closures.bear_on(host, rules) => {
            let closed = closures.for_virtual_host(host, [wildcard.as_str()].into_iter(), rules);
            VirtualHost::of(table, wildcard, rules.clone(), closed)
        }
        None if closures.take_unserved(host) => VirtualHost::of(
            table,
            host,
            Vec::new(),
            closures.for_virtual_host(host, [].into_iter(), &[]),
        ),
        _ => return None,
    };
    Some(VirtualHost {
        any_depth: host.is_any(),
        ..virtual_host
    })
}

pub(super) fn rules_by_host(
    table: &Table,
    is_wanted: impl Fn(&Host) -> bool,
) -> HashMap<Host, Vec<Rule>> {
    let mut named: HashMap<Host, Vec<Rule>> = HashMap::new();
    for (key, route) in table
        .routes_in_scope()
        .filter(|(_, route)| route.hosts.iter().any(&is_wanted))
    {
        let redirect = to_canonical_host(route).map(|route| rule(table, key, &route));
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
    named
}

/// A host's served routes agree on its client CA, but the stand-in for a deleted route may have another.
pub(super) fn client_ca(rules: &[Rule]) -> Option<Arc<ClientCa>> {
    let authorities = rules.iter().filter_map(|rule| rule.route.client_ca.clone());
    authorities.min_by_key(|authority| (authority.fault.is_some(), authority.optional))
}

pub(super) fn wants_certificate(host: &Host, rules: &[Rule]) -> bool {
    let orders = |Rule {
                      protocols, route, ..
                  }: &Rule| {
        *protocols != Protocols::HttpOnly
            && route.certificate.is_none()
            && !route.orders_no_certificate
    };
    !host.is_wildcard()
        && rules.iter().any(orders)
        && rules
            .iter()
            .all(|rule| rule.route.fit_certificate().is_none())
}

impl VirtualHost {
    fn of(table: &Table, host: &Host, rules: Vec<Rule>, closures: Vec<ClosedRule<'_>>) -> Self {
        let client_ca = client_ca(&rules);
        let mut rules = close(across_kinds::sort(rules), closures);
        if rules.iter().any(|rule| rule.layer() == Layer::Overlay) {
            rules = displacement::settle(table, &rules);
        }
        let wants_certificate = wants_certificate(host, &rules);
        Self {
            rules,
            wants_certificate,
            client_ca,
            any_depth: host.is_any(),
            index: None,
        }
    }

    pub(super) fn indexed(mut self) -> Self {
        self.rules.shrink_to_fit();
        Self {
            index: PrefixIndex::of(&self.rules).map(Box::new),
            ..self
        }
    }

    /// On a Gateway, a host's own rules come before a wildcard's longer ones.
    pub fn is_longest_first(&self) -> bool {
        self.rules
            .is_sorted_by_key(|rule| std::cmp::Reverse(rule.route.matcher.path.length()))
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
    let action = table.ingress_action(key, route);
    let response_filters = match action.forward() {
        Some(_) => Filters::default(),
        None => table.response_filters(&key.namespace, route),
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
