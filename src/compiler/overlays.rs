//! What an EnvironmentBackend costs beyond its own rule: one more for each Route that it displaces.

use std::collections::HashMap;

use crate::model::{Cost, Host, Name, ObjectKey, Route};

#[derive(PartialEq, Eq, Hash)]
struct Place<'a> {
    namespace: &'a Name,
    host: &'a Host,
    prefix: &'a str,
}

/// The Routes that take only some of the requests under their prefixes.
#[derive(Default)]
pub(super) struct Displaceable<'a>(HashMap<Place<'a>, Cost>);

impl<'a> Displaceable<'a> {
    pub fn of(routes: impl Iterator<Item = (&'a ObjectKey, &'a Route)>) -> Self {
        let mut costs = HashMap::new();
        for (key, route) in routes {
            let matcher = &route.matcher;
            if !matcher.path.exact && matcher.methods.is_empty() && matcher.conditions.is_empty() {
                continue;
            }
            let cost = route.cost_per_host();
            for host in &route.hosts {
                let prefix = matcher.path.prefix.as_str().trim_end_matches('/');
                *costs
                    .entry(Place {
                        namespace: &key.namespace,
                        host,
                        prefix,
                    })
                    .or_default() += cost;
            }
        }
        Self(costs)
    }

    pub fn cost_for(&self, namespace: &Name, backend: &Route) -> Cost {
        let own = backend.matcher.path.prefix.as_str();
        let above = own.match_indices('/').map(|(at, _)| &own[..at]);
        let mut cost = Cost::ZERO;
        for prefix in above.chain([own]) {
            for host in &backend.hosts {
                cost += self
                    .0
                    .get(&Place {
                        namespace,
                        host,
                        prefix,
                    })
                    .copied()
                    .unwrap_or_default();
            }
        }
        cost
    }
}
