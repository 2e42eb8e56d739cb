//! Routes that no request can reach.

use std::collections::{BTreeMap, HashMap};

use super::describe;
use crate::model::{Destination, Fault, Kind, Name, ObjectKey, PathPrefix, Route, Table};

/// Each route whose every request, on some host or alias, is taken by routes with a higher priority.
pub fn shadowed(table: &Table) -> BTreeMap<&ObjectKey, Fault> {
    // A longer prefix leaves some paths to a shorter one, so only routes on one prefix can hide each other.
    type Place<'a> = (
        &'a str,
        Option<&'a Name>,
        &'a PathPrefix,
        bool,
        Option<&'a ObjectKey>,
    );
    let mut rivals: HashMap<Place<'_>, Vec<(&ObjectKey, &Route)>> = HashMap::new();
    for (key, route) in table.routes().filter(|(key, _)| key.kind.is_own()) {
        let path = &route.matcher.path;
        let egress = match &route.destination {
            Destination::Alias(alias) if route.hosts.is_empty() => {
                Some((&**alias, Some(&key.namespace)))
            }
            _ => None,
        };
        for (name, namespace) in route
            .hosts
            .iter()
            .map(|host| (host.as_str(), None))
            .chain(egress)
        {
            rivals
                .entry((
                    name,
                    namespace,
                    &path.prefix,
                    path.trailing_slash,
                    route.gateway(),
                ))
                .or_default()
                .push((key, route));
        }
    }
    let mut contested: Vec<_> = rivals
        .into_iter()
        .filter(|(_, routes)| routes.len() > 1)
        .collect();
    contested.sort_by_key(|(place, _)| *place);

    let mut found = BTreeMap::new();
    for ((place, ..), mut routes) in contested {
        routes.sort_by_key(|(_, route)| {
            std::cmp::Reverse(crate::model::Precedence::Pointsman.rank(&route.matcher))
        });
        // The routes that take each method (`None` is all), on the exact path alone or on all below it too.
        let mut taken: HashMap<(bool, Option<&str>), Vec<_>> = HashMap::new();
        for (key, route) in routes {
            let exact = route.matcher.path.exact;
            let named = &route.matcher.methods;
            let methods: Vec<_> = named
                .iter()
                .map(|method| Some(&**method))
                .chain(named.is_empty().then_some(None))
                .collect();
            let taker = |method| {
                [
                    (false, None),
                    (false, method),
                    (exact, None),
                    (exact, method),
                ]
                .into_iter()
                .filter_map(|slot| taken.get(&slot))
                .flatten()
                .find(|(_, taker): &&(&ObjectKey, &Route)| {
                    taker
                        .matcher
                        .conditions
                        .follow_from(&[&route.matcher.conditions])
                })
            };
            let takers: Option<Vec<_>> = methods.iter().map(|method| taker(*method)).collect();
            if let Some((winner_key, winner)) = takers.and_then(|takers| takers.first().copied()) {
                let winner_name =
                    describe::object(winner_key, &|namespace| namespace == &*key.namespace);
                let message = format!(
                    "no request reaches it on {place}, as {winner_name} takes {}; change the priorities, or remove one",
                    winner.matcher
                );
                let field = match key.kind {
                    Kind::ServiceDomainMapping => "spec.basePath",
                    Kind::EnvironmentBackend => "spec.pathPrefix",
                    _ => "spec.match",
                };
                found
                    .entry(key)
                    .or_insert_with(|| Fault::new(field, message));
            }
            for method in methods {
                taken.entry((exact, method)).or_default().push((key, route));
            }
        }
    }
    found
}
