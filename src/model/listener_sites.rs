//! The rules of each host of a Gateway.
//!
//! Gateway API lets a request fall from a host's routes to a wildcard's, but never to another listener's. That is all
//! worked out here, so that a site's rules are again the only ones that its requests are tried against.

use std::{
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet, HashMap, HashSet},
    sync::Arc,
};

use super::{HeaderMatch, Host, ListenerId, ObjectKey, PORT_HEADER, Placement, Rule, Site, Table, ValueMatch, sites};

pub(super) fn build(table: &Table, gateway: &ObjectKey) -> BTreeMap<Host, Arc<Site>> {
    let listeners: HashMap<_, _> =
        table.listeners(gateway).map(|it| ((it.id.port, it.id.hostname.as_str()), &it.id)).collect();
    let ports: BTreeSet<u16> = listeners.keys().map(|(port, _)| *port).collect();
    let mut named = sites::rules_by_host(table, |_| true);
    for listener in listeners.values() {
        named.entry(listener.hostname.clone()).or_default();
    }
    let built = named.keys().map(|host| {
        let names = Vec::from_iter([host.to_string()].into_iter().chain(Host::wildcards_over(host.as_str())));
        let listener_on = |port: &u16| names.iter().find_map(|name| listeners.get(&(*port, name.as_str())).copied());
        let chosen: Vec<_> = ports.iter().filter_map(listener_on).collect();
        let own = own_rules(host, &named);
        let mut site =
            if own.is_empty() { attached(host, &names, &named, &chosen) } else { Site::of(table, host, own) };
        site.rules = site.rules.iter().filter_map(|rule| on_its_ports(rule, &chosen, ports.len())).collect();
        (host.clone(), Arc::new(site.indexed()))
    });
    built.collect()
}

/// A host belongs to our own kinds or to Gateway API's, and ours come first.
fn own_rules(host: &Host, named: &HashMap<Host, Vec<Rule>>) -> Vec<Rule> {
    let over = || named.get(Host::wildcard_over(host.as_str())?.as_str());
    let rules = named.get(host).filter(|rules| !rules.is_empty()).or_else(over);
    rules.into_iter().flatten().filter(|rule| !rule.owner.kind.is_gateway_api()).cloned().collect()
}

/// `names` are `host` and the wildcards over it.
fn attached(host: &Host, names: &[String], named: &HashMap<Host, Vec<Rule>>, chosen: &[&ListenerId]) -> Site {
    let mut seen = HashSet::new();
    let mut ranked = Vec::new();
    for (name, rules) in names.iter().filter_map(|name| named.get_key_value(name.as_str())) {
        for rule in
            rules.iter().filter(|rule| rule.owner.kind.is_gateway_api() && seen.insert(Arc::as_ptr(&rule.route)))
        {
            let hostnames = listeners_of(rule, chosen).map(|listener| specificity(&listener.hostname));
            ranked.extend(hostnames.max().map(|listened| (listened.max(specificity(name)), rule)));
        }
    }
    // The sort is stable, so a route's own rules stay in their order.
    ranked.sort_by_key(|&(hostname, Rule { owner, route, .. })| {
        let (matcher, created) = (&route.matcher, route.placement.as_ref().map(|placement| placement.created));
        let path = (matcher.priority, matcher.path.length(), !matcher.methods.is_empty());
        (Reverse((hostname, path, matcher.conditions.specificity())), created, &owner.namespace, &owner.name)
    });
    let rules: Vec<_> = ranked.into_iter().map(|(_, rule)| rule.clone()).collect();
    let certifies = |placement: &Placement| placement.certified.contains(host);
    Site {
        wants_certificate: rules.iter().filter_map(|rule| rule.route.placement.as_deref()).any(certifies),
        any_depth: host.is_wildcard(),
        rules,
        ..Site::default()
    }
}

fn specificity(host: &Host) -> (bool, usize) {
    (!host.is_wildcard(), host.as_str().len())
}

fn listeners_of<'a>(rule: &'a Rule, chosen: &'a [&ListenerId]) -> impl Iterator<Item = &'a ListenerId> {
    let own = rule.route.placement.iter().flat_map(|placement| &placement.listeners);
    own.filter(|listener| chosen.contains(listener))
}

/// `None` if it is attached to none of the listeners that take the host's requests.
fn on_its_ports(rule: &Rule, chosen: &[&ListenerId], all_ports: usize) -> Option<Rule> {
    let ports: Vec<_> = listeners_of(rule, chosen).map(|listener| listener.port.to_string()).collect();
    let mut rule = Some(rule).filter(|_| !ports.is_empty())?.clone();
    if ports.len() < all_ports {
        let on_ports = HeaderMatch { name: PORT_HEADER.into(), value: ValueMatch::OneOf(ports) };
        Arc::make_mut(&mut rule.route).matcher.conditions.headers.push(on_ports);
    }
    Some(rule)
}
