//! Tries one request of each sort that either table tells apart, and hands on what each table does with it.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use super::compare::{Comparison, Place, Served};
use crate::model::{Action, Destination, EGRESS_ROOT, Entry, Host, Name, ObjectKey, Protocols, Refusal, Request};
use crate::model::{RequestTarget, Route, Rule, Site, Table};

/// Stands for every method that no route names.
const OTHER_METHOD: &str = "_";

/// Routes by their prefix, each list in the order given.
struct ByPrefix<'a, T>(HashMap<&'a str, Vec<(&'a Route, T)>>);

impl<'a, T> ByPrefix<'a, T> {
    fn new(routes: impl Iterator<Item = (&'a Route, T)>) -> Self {
        let mut lists: HashMap<_, Vec<_>> = HashMap::new();
        routes
            .for_each(|(route, item)| lists.entry(route.matcher.path.prefix.as_str()).or_default().push((route, item)));
        Self(lists)
    }

    /// Those on `prefix` and above it, longest first.
    fn above(&self, prefix: &str) -> impl Iterator<Item = &(&'a Route, T)> {
        let prefixes = std::iter::successors(Some(prefix), |prefix| Some(prefix.rsplit_once('/')?.0));
        prefixes.filter_map(|prefix| self.0.get(prefix)).flatten()
    }
}

/// Calls `each` with a prefix, a path at or under it, and a method.
fn each_request<T>(sides: [&ByPrefix<'_, T>; 2], mut each: impl FnMut(&str, &str, &str)) {
    let prefixes: BTreeSet<&str> = sides.iter().flat_map(|side| side.0.keys().copied()).collect();
    for prefix in prefixes {
        let named = sides.iter().flat_map(|side| side.above(prefix)).flat_map(|(route, _)| &route.matcher.methods);
        let methods: BTreeSet<&str> = named.map(String::as_str).chain([OTHER_METHOD]).collect();
        // No prefix can hold a space, so the last is under this prefix and under no longer one.
        for path in ["", "/", "/%20"].map(|rest| [prefix, rest].concat()).iter().filter(|path| !path.is_empty()) {
            methods.iter().for_each(|method| each(prefix, path, method));
        }
    }
}

fn site<'a>(table: &'a Table, host: &Host) -> Option<&'a std::sync::Arc<Site>> {
    table.sites().get(host).or_else(|| table.sites().get(Host::wildcard_over(host.as_str())?.as_str()))
}

pub fn ingress(comparison: &mut Comparison<'_>, edited: &[&ObjectKey]) {
    let tables = [comparison.old, comparison.new];
    let is_script = |key: &ObjectKey| tables.iter().all(|table| table.script(key).is_some());
    let scripts_changed = edited.iter().any(|key| is_script(key));
    let is_same = |(a, b): (&Rule, &Rule)| {
        (&a.owner, a.protocols, &a.route, &a.action) == (&b.owner, b.protocols, &b.route, &b.action)
    };
    for host in tables.iter().flat_map(|table| table.sites().keys()).collect::<BTreeSet<_>>() {
        let [before, after] = tables.map(|table| site(table, host).map_or(&[][..], |site| &site.rules));
        if !scripts_changed && before.len() == after.len() && before.iter().zip(after).all(is_same) {
            continue;
        }
        comparison.owners(host, before, after);
        let sides = [before, after].map(|rules| ByPrefix::new(rules.iter().map(|rule| (&*rule.route, rule))));
        let mut seen = HashSet::new();
        each_request(sides.each_ref(), |prefix, path, method| {
            let Ok(target) = RequestTarget::parse(path) else { return };
            let winners = sides.each_ref().map(|side| {
                let takes = |route: &Route| route.matcher.allows(method) && target.matches(&route.matcher.path);
                side.above(prefix).find(|(route, _)| takes(route)).map(|(_, rule)| *rule)
            });
            if seen.insert(winners.map(|rule| rule.map(|rule| &rule.owner))) {
                let [before, after] = winners.map(|rule| {
                    let Rule { owner, route, protocols, action } = rule?;
                    Some(Served { key: owner, route, protocols: *protocols, action: action.clone() })
                });
                comparison.requests(Place::Host(host), before, after);
            }
        });
    }
}

pub fn egress(comparison: &mut Comparison<'_>, edited: &[&ObjectKey]) {
    let tables = [comparison.old, comparison.new];
    // A namespace with the alias that an edit there bears on, or with none if it bears on all.
    let mut touched: HashSet<(&Name, Option<&Name>)> = HashSet::new();
    for (key, entry) in
        tables.iter().flat_map(|table| edited.iter().filter_map(|key| table.entries().get_key_value(*key)))
    {
        match entry {
            Entry::Route(route) => touched.extend(egress_alias(route).map(|alias| (&key.namespace, Some(alias)))),
            Entry::Upstream(upstream) => touched.extend([(&key.namespace, Some(&upstream.alias))]),
            Entry::Script(_) | Entry::Parent(_) => touched.extend([(&key.namespace, None)]),
            Entry::Reserved(_) => {}
        }
    }
    let mut routes: HashMap<&Name, Vec<(&Name, &Route)>> = HashMap::new();
    for (key, route) in tables.iter().flat_map(|table| table.routes()) {
        if let Some(alias) = egress_alias(route) {
            routes.entry(&key.namespace).or_default().push((alias, route));
        }
    }
    let callers: BTreeSet<&Name> =
        tables.iter().flat_map(|table| table.entries().keys()).map(|key| &key.namespace).collect();
    let visible = comparison.visible;
    for caller in callers.into_iter().filter(|caller| visible(caller)) {
        let lineage: BTreeSet<&Name> = tables.iter().flat_map(|table| table.lineage(caller)).collect();
        let is_touched =
            |alias| lineage.iter().any(|at| touched.contains(&(*at, None)) || touched.contains(&(*at, Some(alias))));
        let mut aliases: BTreeMap<&Name, Vec<&Route>> = BTreeMap::new();
        for (alias, route) in lineage.iter().filter_map(|namespace| routes.get(namespace)).flatten() {
            if is_touched(*alias) {
                aliases.entry(alias).or_default().push(route);
            }
        }
        for (alias, routes) in aliases {
            let routes = ByPrefix::new(routes.into_iter().map(|route| (route, ())));
            each_request([&routes; 2], |_, path, method| {
                let target = format!("{EGRESS_ROOT}/{alias}{path}");
                let [before, after] = tables.map(|table| called(table, caller, method, &target));
                comparison.requests(Place::Egress { caller, alias }, before, after);
            });
        }
    }
}

fn egress_alias(route: &Route) -> Option<&Name> {
    match &route.destination {
        Destination::Alias(alias) if route.hosts.is_empty() => Some(alias),
        _ => None,
    }
}

fn called<'a>(table: &'a Table, caller: &Name, method: &str, target: &str) -> Option<Served<'a>> {
    let (key, action) = match table.egress(caller, method, target) {
        Ok(forward) => (forward.check.as_ref()?.route.clone(), Action::Forward(forward)),
        Err(Refusal::RouteNotFound) => return None,
        Err(refusal) => {
            let request = Request {
                method: method.into(),
                target: target.into(),
                caller: Some(caller.clone()),
                ..Request::default()
            };
            (table.lookup(&request).object?, Action::Refuse(refusal))
        }
    };
    let (key, Entry::Route(route)) = table.entries().get_key_value(&key)? else { return None };
    Some(Served { key, route, protocols: Protocols::default(), action })
}
