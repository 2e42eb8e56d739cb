//! The rules of each host.

use std::{collections::BTreeMap, collections::HashMap, sync::Arc};

use super::closed_rules::{ClosedRule, ClosedRules, close};
use super::route_rules::rules_by_host;
use super::{
    ClientCa, Entry, Filters, Host, Layer, Protocols, Rule, Table, VirtualHost, across_kinds,
    displacement,
};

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

/// A host's served routes agree on its client CA, but the stand-in for a deleted route may have another.
pub(super) fn client_ca(rules: &[Rule]) -> Option<Arc<ClientCa>> {
    let authorities = rules.iter().filter_map(|rule| rule.route.client_ca.clone());
    authorities.min_by_key(|authority| (authority.fault.is_some(), authority.optional))
}

/// The error pages that policies give to all of a host. Where namespaces share it, none has its
/// pages shown on another's paths.
pub(super) fn unmatched(table: &Table, rules: &[Rule]) -> Filters {
    let Some(first) = rules.first().filter(|_| !table.index().policies.is_empty()) else {
        return Filters::default();
    };
    let namespaces: std::collections::HashSet<_> =
        rules.iter().map(|rule| &rule.owner.namespace).collect();
    let is_for_all = |owner: &super::Name| {
        let is_above = |namespace: &&super::Name| table.lineage(namespace).contains(&owner);
        !is_above(&&first.owner.namespace) || namespaces.iter().all(is_above)
    };
    table
        .policies(&first.owner, &first.route)
        .pages_for_host(is_for_all)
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
            unmatched: unmatched(table, &rules),
            rules,
            wants_certificate,
            client_ca,
            any_depth: host.is_any(),
            index: None,
            sign_in_paths: None,
        }
    }
}
