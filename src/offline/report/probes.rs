//! The sorts of request that routes tell apart.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use crate::model::{
    ClosedPlace, Destination, Entry, Name, ObjectKey, RequestTarget, Route, StreamDecision,
    StreamPlace, StreamRule, Streams, Table,
};

/// Stands for every method that no route names.
const OTHER_METHOD: &str = "_";

/// Routes by their prefix. Each is identified by its index in the input.
pub struct ByPrefix<'a>(HashMap<&'a str, Vec<usize>>);

impl<'a> ByPrefix<'a> {
    pub fn new(routes: impl Iterator<Item = &'a Route>) -> Self {
        let mut places: HashMap<_, Vec<_>> = HashMap::new();
        for (place, route) in routes.enumerate() {
            places
                .entry(route.matcher.path.prefix.as_str())
                .or_default()
                .push(place);
        }
        Self(places)
    }

    pub fn prefixes(&self) -> impl Iterator<Item = &'a str> {
        self.0.keys().copied()
    }

    /// The indexes of the routes on `prefix` and above it, in order.
    pub fn above(&self, prefix: &str) -> Vec<usize> {
        let prefixes =
            std::iter::successors(Some(prefix), |prefix| Some(prefix.rsplit_once('/')?.0));
        let mut places: Vec<_> = prefixes
            .filter_map(|prefix| self.0.get(prefix))
            .flatten()
            .copied()
            .collect();
        places.sort_unstable();
        places
    }
}

/// The prefix itself, with a slash, and with more. `mount` goes in front of each.
pub fn targets(mount: &str, prefix: &str) -> Vec<RequestTarget> {
    // No prefix can hold a space, so the last is under this prefix and under no longer one.
    let paths = ["", "/", "/%20"].map(|rest| [prefix, rest].concat());
    let paths = paths.iter().filter(|path| !path.is_empty());
    paths
        .filter_map(|path| RequestTarget::parse(&[mount, path].concat()).ok())
        .collect()
}

/// The methods that the routes name, and one that stands for all others.
pub fn methods<'a>(routes: impl Iterator<Item = &'a Route>) -> BTreeSet<&'a str> {
    routes
        .flat_map(|route| &route.matcher.methods)
        .map(String::as_str)
        .chain([OTHER_METHOD])
        .collect()
}

/// The egress calls of one namespace to one alias.
pub struct Calls<'a> {
    pub caller: &'a Name,
    pub alias: &'a Name,
    /// The routes and closures that may take them, from both tables.
    pub routes: Vec<(&'a ObjectKey, &'a Route)>,
}

/// Calls `each` for the egress calls that one of the `edited` objects affects.
pub fn each_affected_egress<'a>(
    tables: [&'a Table; 2],
    edited: &[&ObjectKey],
    mut each: impl FnMut(Calls<'a>),
) {
    // Each namespace with the alias that an edit there affects, or with none if it affects all aliases.
    let mut touched: HashSet<(&Name, Option<&Name>)> = HashSet::new();
    let entries = tables.iter().flat_map(|table| {
        edited
            .iter()
            .filter_map(|key| table.entries().get_key_value(*key))
    });
    for (key, entry) in entries {
        match entry {
            Entry::Upstream(upstream) => touched.extend([(&key.namespace, Some(&upstream.alias))]),
            Entry::Script(_) | Entry::Parent(_) | Entry::Policy(_) => {
                touched.extend([(&key.namespace, None)])
            }
            Entry::Route(_)
            | Entry::RouteSet(_)
            | Entry::Reserved(_)
            | Entry::Domain(_)
            | Entry::Listeners(_) => {}
        }
        // A route with hosts can also pass guards down to a descendant's egress route.
        for route in entry
            .routes()
            .iter()
            .filter(|route| route.hosts.is_empty() || route.filters.is_shared())
        {
            touched.extend(
                route
                    .destination
                    .aliases()
                    .map(|alias| (&key.namespace, Some(alias))),
            );
        }
        for closure in entry.closures() {
            if let ClosedPlace::Egress(alias) | ClosedPlace::Descendants { alias, .. } =
                &closure.place
            {
                touched.insert((&key.namespace, Some(alias)));
            }
        }
    }
    let mut by_namespace: HashMap<&Name, Vec<(&Name, &ObjectKey, &Route)>> = HashMap::new();
    for (key, route) in tables
        .iter()
        .flat_map(|table| table.routes())
        .filter(|(key, _)| key.kind.is_own())
    {
        if let Destination::Alias(alias) = &route.destination
            && route.hosts.is_empty()
        {
            by_namespace
                .entry(&key.namespace)
                .or_default()
                .push((alias, key, route));
        }
    }
    for (alias, key, route) in tables.iter().flat_map(|table| table.alias_closures()) {
        by_namespace
            .entry(&key.namespace)
            .or_default()
            .push((alias, key, route));
    }
    let callers: BTreeSet<&Name> = tables
        .iter()
        .flat_map(|table| table.entries().keys())
        .map(|key| &key.namespace)
        .collect();
    for caller in callers {
        let lineage: BTreeSet<&Name> = tables
            .iter()
            .flat_map(|table| table.lineage(caller))
            .collect();
        let is_touched = |alias| {
            lineage
                .iter()
                .any(|at| touched.contains(&(*at, None)) || touched.contains(&(*at, Some(alias))))
        };
        let mut aliases: BTreeMap<&Name, Vec<_>> = BTreeMap::new();
        for &(alias, key, route) in lineage
            .iter()
            .filter_map(|namespace| by_namespace.get(namespace))
            .flatten()
        {
            if is_touched(alias) {
                aliases.entry(alias).or_default().push((key, route));
            }
        }
        for (alias, routes) in aliases {
            each(Calls {
                caller,
                alias,
                routes,
            });
        }
    }
}

/// Calls `each` for every port and name whose route for TCP, TLS or UDP differs between the tables.
pub fn each_changed_stream(
    tables: [&Table; 2],
    mut each: impl FnMut(&StreamPlace, [Option<&StreamRule>; 2]),
) {
    for gateway in tables[0].gateways().union(&tables[1].gateways()) {
        let sides = tables.map(|table| (table, Streams::of(table, gateway)));
        let [before, after] = sides.each_ref().map(|(_, streams)| streams.places());
        for place in before.union(&after) {
            let rules = sides.each_ref().map(|(table, streams)| {
                match streams.decide(*table, place.port, place.name.as_str()) {
                    StreamDecision::Route(rule) => Some(rule),
                    _ => None,
                }
            });
            if rules[0] != rules[1] {
                each(place, rules);
            }
        }
    }
}
