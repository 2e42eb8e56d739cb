//! The rules of each host of a Gateway.
//!
//! Gateway API lets a request fall from a host's routes to a wildcard's, but never to another listener's. That is all
//! worked out here, so that a virtual host's rules are again the only ones that its requests are tried against.

use std::{
    cell::RefCell,
    cmp::Reverse,
    collections::{BTreeMap, BTreeSet, HashMap, HashSet},
    hash::{BuildHasher, RandomState},
    sync::Arc,
};

use super::closed_rules::{ClosedRule, ClosedRules, close};
use super::precedence::HostRank;
use super::table_domains::TableDomains;
use super::{
    HeaderMatch, Host, ListenerId, Matcher, Name, ObjectKey, PORT_HEADER, Placement, PortUse,
    Route, Rule, Table, VirtualHost,
};
use super::{ValueMatch, across_kinds, route_rules, virtual_hosts};

struct Builder<'a> {
    table: &'a Table,
    listeners: HashMap<(u16, &'a str), &'a ListenerId>,
    ports: BTreeSet<u16>,
    /// The agent takes a port from its proxy, which must then not serve that port's routes on another.
    names_all_ports: bool,
    /// The rules of every kind, under each host that they name.
    named: HashMap<Host, Vec<Rule>>,
    closures: ClosedRules<'a>,
    domains: TableDomains<'a>,
    /// The hosts that have a virtual host to keep wildcards from a Domain.
    domain_hosts: HashSet<Host>,
    confined: &'a BTreeSet<Name>,
    /// The namespaces that name each host, in a route or through its listeners. Only filled in if
    /// some namespace is confined.
    namers: HashMap<&'a Host, HashSet<&'a Name>>,
    /// Routes that are held to some ports, by the route's address and those ports. A wildcard's
    /// rules are on many hosts, which then share these.
    narrowed: RefCell<HashMap<(*const Route, Vec<u16>), Rule>>,
}

/// One host of the Gateway.
struct Place<'a> {
    host: &'a Host,
    /// `host` and the wildcards over it, longest first.
    names: Vec<String>,
    /// The listener that takes its requests on each port.
    listeners: Vec<&'a ListenerId>,
}

pub(super) fn build(table: &Table, gateway: &ObjectKey) -> BTreeMap<Host, Arc<VirtualHost>> {
    let listeners: HashMap<_, _> = table
        .http_listeners(gateway)
        .map(|it| ((it.id.port, it.id.hostname.as_str()), &it.id))
        .collect();
    let mut named = route_rules::rules_by_host(table, |_| true);
    for listener in listeners.values() {
        named.entry(listener.hostname.clone()).or_default();
    }
    let domains = TableDomains::of(table);
    let builder = Builder {
        table,
        domain_hosts: domain_hosts(&domains, &named),
        ports: listeners.keys().map(|(port, _)| *port).collect(),
        names_all_ports: table
            .ports(gateway)
            .values()
            .any(|it| matches!(it, PortUse::MutualHttps | PortUse::Tls)),
        listeners,
        named,
        closures: ClosedRules::of(table),
        domains,
        confined: &table.gateway.confined_namespaces,
        namers: namers(table),
        narrowed: RefCell::default(),
    };
    let hosts: BTreeSet<_> = builder
        .named
        .keys()
        .chain(&builder.domain_hosts)
        .chain(builder.closures.hosts())
        .collect();
    let mut distinct = DistinctVirtualHosts::default();
    hosts
        .into_iter()
        .map(|host| (host.clone(), distinct.share(builder.virtual_host(host))))
        .collect()
}

/// The hosts of one route mostly have the same rules, which are then in memory once.
#[derive(Default)]
struct DistinctVirtualHosts {
    hasher: RandomState,
    by_routes: HashMap<u64, Arc<VirtualHost>>,
}

impl DistinctVirtualHosts {
    fn share(&mut self, virtual_host: VirtualHost) -> Arc<VirtualHost> {
        let rules = virtual_host.rules.iter();
        let routes: Vec<_> = rules.map(|rule| Arc::as_ptr(&rule.written)).collect();
        let hash = self.hasher.hash_one(routes);
        if let Some(known) = self.by_routes.get(&hash)
            && known.has_same_rules_and_settings(&virtual_host)
        {
            return known.clone();
        }
        let new = Arc::new(virtual_host.indexed());
        self.by_routes.insert(hash, new.clone());
        new
    }
}

impl Route {
    /// The hosts and wildcards that it is served on, of which a listener's hostname may be narrower
    /// than its own.
    pub fn listened_hosts(&self) -> BTreeSet<&Host> {
        let mut hosts = BTreeSet::new();
        for listener in self
            .placement
            .iter()
            .flat_map(|placement| &placement.listeners)
        {
            let own = self.hosts.iter();
            hosts.extend(own.filter_map(|host| listener.hostname.intersection(host)));
        }
        hosts
    }
}

fn namers(table: &Table) -> HashMap<&Host, HashSet<&Name>> {
    let mut namers: HashMap<_, HashSet<_>> = HashMap::new();
    if !table.gateway.confined_namespaces.is_empty() {
        for (key, route) in table.routes_in_scope() {
            for host in route.listened_hosts() {
                namers.entry(host).or_default().insert(&key.namespace);
            }
        }
    }
    namers
}

/// A Domain's name and all below it need virtual hosts of their own, if some wildcard over them is not granted them.
fn domain_hosts(domains: &TableDomains<'_>, named: &HashMap<Host, Vec<Rule>>) -> HashSet<Host> {
    let wildcards = named.iter().filter(|(host, _)| host.is_wildcard());
    let namespaces: HashMap<&str, HashSet<&Name>> = wildcards
        .map(|(host, rules)| {
            (
                host.as_str(),
                rules.iter().map(|rule| &rule.owner.namespace).collect(),
            )
        })
        .collect();
    let is_under_ungranted_wildcard = |name: &&Host| {
        let mut over =
            Host::wildcards_over(name.as_str()).filter_map(|over| namespaces.get(over.as_str()));
        over.any(|namespaces| {
            namespaces
                .iter()
                .any(|namespace| domains.withhold_any_part(namespace, name))
        })
    };
    domains
        .names()
        .filter(is_under_ungranted_wildcard)
        .flat_map(|name| [name.clone(), name.wildcard_below()])
        .collect()
}

impl Builder<'_> {
    fn virtual_host(&self, host: &Host) -> VirtualHost {
        let names = Vec::from_iter(
            [host.to_string()]
                .into_iter()
                .chain(Host::wildcards_over(host.as_str())),
        );
        let listener_on = |port: &u16| {
            names
                .iter()
                .find_map(|name| self.listeners.get(&(*port, name.as_str())))
        };
        let listeners = self.ports.iter().filter_map(listener_on).copied().collect();
        let place = Place {
            host,
            names,
            listeners,
        };

        let others = across_kinds::sort(self.other_kinds(host));
        let mut attached = self.attached(&place);
        if !others.is_empty() {
            // A host of our own kinds belongs to their namespaces.
            let owners: HashSet<_> = others.iter().map(|rule| &rule.owner.namespace).collect();
            attached.retain(|rule| owners.contains(&rule.owner.namespace));
        }
        let mut virtual_host = self.unfilled(host, &attached, &others);
        let [attached, others] = [attached, others].map(|rules| {
            Vec::from_iter(
                rules
                    .iter()
                    .filter_map(|rule| self.on_its_ports(rule, &place)),
            )
        });
        let rules = across_kinds::with_attached(attached, others);
        let closures =
            self.closures
                .for_virtual_host(host, place.names.iter().map(String::as_str), &rules);
        let closures = closures
            .into_iter()
            .filter_map(|closed| self.placed(closed, &place))
            .collect();
        virtual_host.rules = close(rules, closures);
        virtual_host.unmatched = virtual_hosts::unmatched(self.table, &virtual_host.rules);
        // Their order is settled, and the length of the host's name must not keep hosts apart.
        for rule in &mut virtual_host.rules {
            rule.host_rank = HostRank::default();
        }
        virtual_host
    }

    /// The virtual host without its rules.
    fn unfilled(&self, host: &Host, attached: &[Rule], others: &[Rule]) -> VirtualHost {
        let certifies = |placement: &Placement| placement.certified.contains(host);
        let is_certified = attached
            .iter()
            .filter_map(|rule| rule.route.placement.as_deref())
            .any(certifies);
        let brings_certificate = others
            .iter()
            .any(|rule| rule.route.fit_certificate().is_some());
        let is_ordered =
            self.named.contains_key(host) && virtual_hosts::wants_certificate(host, others);
        // The wildcard of our own kinds stands for one label, unless deeper names need this virtual host too.
        let stands_for_one_label = others.iter().any(|rule| rule.route.hosts.contains(host))
            && !attached.iter().any(|rule| rule.route.hosts.contains(host))
            && !self.domain_hosts.contains(host);
        VirtualHost {
            wants_certificate: is_ordered || (is_certified && !brings_certificate),
            client_ca: virtual_hosts::client_ca(others),
            any_depth: host.is_any() || (host.is_wildcard() && !stands_for_one_label),
            ..VirtualHost::default()
        }
    }

    /// The rules of our own kinds and of Ingresses, which an exact host does not share with a wildcard.
    fn other_kinds(&self, host: &Host) -> Vec<Rule> {
        let of = |name: &str| self.named.get(name).filter(|rules| !rules.is_empty());
        let over = || of(&Host::wildcard_over(host.as_str())?);
        let catch_all = || {
            if self.named.contains_key(host) {
                None
            } else {
                of("*")
            }
        };
        let rules = of(host.as_str())
            .or_else(over)
            .or_else(catch_all)
            .into_iter()
            .flatten();
        let is_allowed = |rule: &Rule| {
            let names_it = rule
                .route
                .hosts
                .iter()
                .any(|named| named == host || named.is_any());
            names_it || self.domains.allow(&rule.owner.namespace, host)
        };
        rules
            .filter(|rule| !rule.owner.route_traits().shares_hosts && is_allowed(rule))
            .cloned()
            .collect()
    }

    /// The rules of Gateway API's routes, by its precedence.
    fn attached(&self, place: &Place<'_>) -> Vec<Rule> {
        let mut seen = HashSet::new();
        let mut ranked = Vec::new();
        let named = place
            .names
            .iter()
            .filter_map(|name| self.named.get(name.as_str()));
        let by_namespace =
            named.flat_map(|rules| rules.chunk_by(|a, b| a.owner.namespace == b.owner.namespace));
        let admitted =
            by_namespace.filter(|rules| self.admits(&rules[0].owner.namespace, place.host));
        for rule in admitted.flatten() {
            if rule.owner.route_traits().shares_hosts && seen.insert(Arc::as_ptr(&rule.route)) {
                ranked.extend(with_listeners_rank(rule, place));
            }
        }
        // The sort is stable, so a route's own rules stay in their order.
        ranked.sort_by(|a, b| attached_order(a).cmp(&attached_order(b)));
        ranked
    }

    /// Whether the namespace's routes of Gateway API get requests for `host`. All of them do or
    /// none does, so that no open route is left without the guarded one before it.
    fn admits(&self, namespace: &Name, host: &Host) -> bool {
        let is_others = self
            .namers
            .get(host)
            .is_some_and(|namers| !namers.contains(namespace));
        !(is_others && self.confined.contains(namespace)) && self.domains.allow(namespace, host)
    }

    fn placed<'c>(&self, closed: ClosedRule<'c>, place: &Place<'_>) -> Option<ClosedRule<'c>> {
        let owner = &closed.rule.owner;
        let takes_unserved =
            closed.takes_unserved && self.domains.allow(&owner.namespace, place.host);
        let rule = if owner.route_traits().shares_hosts {
            with_listeners_rank(&closed.rule, place)?
        } else {
            closed.rule
        };
        Some(ClosedRule {
            rule: self.on_its_ports(&rule, place)?,
            takes_unserved,
            ..closed
        })
    }

    /// `None` if it is attached to none of the listeners that take the host's requests.
    fn on_its_ports(&self, rule: &Rule, place: &Place<'_>) -> Option<Rule> {
        let ports: Vec<_> = listeners_of(rule, place)
            .map(|listener| listener.port)
            .collect();
        if ports.is_empty() {
            return None;
        }
        if ports.len() == self.ports.len() && !self.names_all_ports {
            return Some(rule.clone());
        }
        let narrow = |ports: &[u16]| {
            let mut matcher: Matcher = rule.route.matcher.clone();
            matcher.conditions.headers.push(HeaderMatch {
                name: PORT_HEADER.into(),
                value: ValueMatch::OneOf(ports.iter().map(ToString::to_string).collect()),
            });
            rule.matching(matcher)
        };
        // Only a route as written is sure to keep its address until all hosts are built.
        if !Arc::ptr_eq(&rule.route, &rule.written) {
            return Some(narrow(&ports));
        }
        let mut narrowed = self.narrowed.borrow_mut();
        let shared = narrowed
            .entry((Arc::as_ptr(&rule.route), ports))
            .or_insert_with_key(|(_, ports)| narrow(ports));
        Some(Rule {
            route: shared.route.clone(),
            ..rule.clone()
        })
    }
}

/// The rule with the lowest key takes a request.
fn attached_order(rule: &Rule) -> impl Ord {
    (
        Reverse(rule.host_rank),
        Reverse(rule.ranked().rank()),
        rule.created(),
        &rule.owner.namespace,
        &rule.owner.name,
    )
}

/// A listener's hostname makes a route's more specific. `None` if none of its listeners takes the host's requests.
fn with_listeners_rank(rule: &Rule, place: &Place<'_>) -> Option<Rule> {
    let listened = listeners_of(rule, place)
        .map(|listener| HostRank::of(&listener.hostname))
        .max()?;
    Some(Rule {
        host_rank: listened.max(rule.host_rank),
        ..rule.clone()
    })
}

/// A closure that names no listener is for all of them.
fn listeners_of<'a>(rule: &'a Rule, place: &'a Place<'_>) -> impl Iterator<Item = &'a ListenerId> {
    let own = rule
        .route
        .placement
        .as_ref()
        .map_or(&[][..], |placement| &placement.listeners);
    let is_for_all = own.is_empty() && rule.stands_in();
    place
        .listeners
        .iter()
        .copied()
        .filter(move |listener| is_for_all || own.contains(listener))
}
