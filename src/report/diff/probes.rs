//! Tries one request of each sort that either table tells apart, and hands on what each table does with it.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use super::compare::{Comparison, Place, Served};
use crate::model::{Conditions, Destination, Details, EGRESS_ROOT, Entry, Name, ObjectKey, Protocols};
use crate::model::{RequestHead, RequestTarget, Route, Rule, Table};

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

/// Calls `each` with a prefix, and a request at or under it. `mount` goes in front of each path.
fn each_request<T>(sides: [&ByPrefix<'_, T>; 2], mount: &str, mut each: impl FnMut(&str, RequestHead<'_>)) {
    let prefixes: BTreeSet<&str> = sides.iter().flat_map(|side| side.0.keys().copied()).collect();
    let no_conditions = Conditions::default();
    for prefix in prefixes {
        let matchers = || sides.iter().flat_map(|side| side.above(prefix)).map(|(route, _)| &route.matcher);
        let named = matchers().flat_map(|matcher| &matcher.methods);
        let methods: BTreeSet<&str> = named.map(String::as_str).chain([OTHER_METHOD]).collect();
        let mut conditions = vec![&no_conditions];
        conditions.extend(matchers().map(|matcher| &matcher.conditions));
        #[expect(clippy::mutable_key_type, reason = "a pattern is hashed by its text, not by its cached program")]
        let mut seen = HashSet::new();
        conditions.retain(|met| seen.insert(*met));
        // No prefix can hold a space, so the last is under this prefix and under no longer one.
        let paths = ["", "/", "/%20"].map(|rest| [prefix, rest].concat()).into_iter().filter(|path| !path.is_empty());
        for target in paths.filter_map(|path| RequestTarget::parse(&[mount, &path].concat()).ok()) {
            for (method, met) in methods.iter().flat_map(|method| conditions.iter().map(move |met| (method, met))) {
                each(prefix, RequestHead { method, target: &target, details: Details::Meeting(met) });
            }
        }
    }
}

/// Gateway API's rules are not in the order of their prefixes, so those are all tried.
fn winner<'a>(
    rules: &'a [Rule],
    by_prefix: &ByPrefix<'a, &'a Rule>,
    prefix: &str,
    head: RequestHead<'_>,
) -> Option<&'a Rule> {
    match rules.first() {
        Some(first) if first.owner.kind.is_gateway_api() => rules.iter().find(|rule| rule.route.matcher.matches(head)),
        _ => by_prefix.above(prefix).find(|(route, _)| route.matcher.matches(head)).map(|(_, rule)| *rule),
    }
}

pub fn ingress(comparison: &mut Comparison<'_>, edited: &[&ObjectKey]) {
    let tables = [comparison.old, comparison.new];
    let is_script = |key: &ObjectKey| tables.iter().all(|table| table.script(key).is_some());
    let scripts_changed = edited.iter().any(|key| is_script(key));
    let is_same = |(a, b): (&Rule, &Rule)| {
        (&a.owner, a.protocols, &a.route, &a.action) == (&b.owner, b.protocols, &b.route, &b.action)
    };
    for host in tables.iter().flat_map(|table| table.sites().keys()).collect::<BTreeSet<_>>() {
        let [before, after] = tables.map(|table| table.site_for(host.as_str()).map_or(&[][..], |site| &site.rules));
        if !scripts_changed && before.len() == after.len() && before.iter().zip(after).all(is_same) {
            continue;
        }
        comparison.owners(host, before, after);
        let [was, is] = tables.map(|table| table.client_ca(host.as_str()));
        if let Some((was, rule)) = was.zip(after.first()) {
            comparison.client_ca(host, &rule.owner, was, is);
        }
        let sides = [before, after].map(|rules| ByPrefix::new(rules.iter().map(|rule| (&*rule.route, rule))));
        let mut seen = HashSet::new();
        each_request(sides.each_ref(), "", |prefix, head| {
            let winners = [winner(before, &sides[0], prefix, head), winner(after, &sides[1], prefix, head)];
            if seen.insert(winners.map(|rule| {
                rule.map(|rule| (&rule.owner, (!rule.owner.kind.is_own()).then(|| std::ptr::from_ref(rule))))
            })) {
                let [before, after] = winners.map(|rule| {
                    let Rule { owner, route, protocols, action, .. } = rule?;
                    let response = rule.map(Rule::response);
                    Some(Served { key: owner, route, protocols: *protocols, action: action.clone(), response })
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
            Entry::Reserved(_) | Entry::RouteSet(_) | Entry::Listeners(_) => {}
        }
    }
    let mut routes: HashMap<&Name, Vec<(&Name, &Route)>> = HashMap::new();
    for (key, route) in tables.iter().flat_map(|table| table.routes()).filter(|(key, _)| key.kind.is_own()) {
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
            each_request([&routes; 2], &format!("{EGRESS_ROOT}/{alias}"), |_, head| {
                let [before, after] = tables.map(|table| called(table, caller, head));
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

fn called<'a>(table: &'a Table, caller: &Name, head: RequestHead<'_>) -> Option<Served<'a>> {
    let (key, action) = table.egress(caller, head)?;
    let (key, Entry::Route(route)) = table.entries().get_key_value(key)? else { return None };
    Some(Served { key, route, protocols: Protocols::default(), action, response: None })
}
