//! Bounds what a namespace's closures cost the others. There can be any number of refused objects.
//!
//! Past the bound they are replaced by a few wider ones, which close more of the namespace's own routes and never less.

use std::collections::{BTreeMap, BTreeSet};

use super::Neighbours;
use crate::compiler::{Object, Problem, Reason, Verdict};
use crate::model::{
    ClosedHosts, ClosedPlace, Closure, Conditions, Cost, Host, Matcher, Name, ObjectKey, PathMatch,
    PathPrefix,
};
use crate::model::{Precision, Route, Sharing, to_json};

/// Each match counts once for each of its hosts.
const MAX_MATCHES: usize = 256;
/// With the largest set of routes, an entry must still fit a ConfigMap.
const MAX_BYTES: usize = 64 * 1024;
/// On one host. Closures are outside their namespace's budget, which may be what refused them.
const MAX_COST: Cost = Cost::of_rules(8);
/// Past this many hosts, one summary stands for all hosts of a Gateway.
const MAX_SUMMARISED_HOSTS: usize = 64;

/// What one object would close, if its namespace had no bound.
pub(super) struct Wanted<'a> {
    pub object: &'a Object,
    pub closures: Vec<Closure>,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
enum Summarised {
    Host(Option<ObjectKey>, Host),
    EveryHost(Option<ObjectKey>),
    Egress(Name),
    Descendants(Name),
}

struct Summary {
    /// Covers all the closures that it stands for.
    prefix: PathPrefix,
    /// The place in `wanted` of the first object that it stands for.
    owner: usize,
}

#[derive(Default)]
struct Summaries(BTreeMap<Summarised, Summary>);

/// Leaves out conditions that would cost the proxies much, which closes more and never less.
pub(super) fn simplify_if_costly(closure: &mut Closure) {
    if closure.cost_per_host() > MAX_COST && !closure.matcher.conditions.is_empty() {
        closure.matcher.conditions = Conditions::default();
        if closure.precision == Precision::AsWritten {
            closure.precision = Precision::Widened;
        }
    }
}

/// `wanted` has the closures of one namespace's objects, oldest first.
pub(super) fn apply(
    wanted: &mut [Wanted<'_>],
    neighbours: &Neighbours<'_>,
    verdicts: &mut BTreeMap<ObjectKey, Verdict>,
) {
    let Some(namespace) = wanted
        .first()
        .map(|first| first.object.key.namespace.clone())
    else {
        return;
    };
    let mut matches = 0;
    let mut bytes = 0;
    let mut summaries = Summaries::default();
    for (owner, Wanted { closures, .. }) in wanted.iter_mut().enumerate() {
        closures.retain(|closure| {
            if matches <= MAX_MATCHES && bytes <= MAX_BYTES {
                matches += closure.hosts().map_or(1, |closed| closed.hosts.len());
                bytes += to_json(closure).len();
            }
            let fits = matches <= MAX_MATCHES && bytes <= MAX_BYTES;
            if !fits {
                for place in places(&namespace, closure, neighbours) {
                    summaries.add(
                        place,
                        Summary {
                            prefix: closure.matcher.path.prefix.clone(),
                            owner,
                        },
                    );
                }
            }
            fits
        });
    }
    let summaries = summaries.bounded();
    summaries.report(neighbours.own_routes(&namespace), verdicts);
    for (place, Summary { prefix, owner }) in summaries.0 {
        wanted[owner].closures.push(place.closure(prefix));
    }
}

/// Where the closure could take requests from a served route. Requests that match no route get 404 without it.
fn places(namespace: &Name, closure: &Closure, neighbours: &Neighbours<'_>) -> Vec<Summarised> {
    match &closure.place {
        ClosedPlace::Hosts(ClosedHosts { hosts, gateway, .. }) => {
            let mut places = Vec::new();
            for host in hosts {
                // On a Gateway, a wildcard's routes also get requests from the hosts below it.
                if host.is_wildcard() && gateway.is_some() {
                    places.push(Summarised::EveryHost(gateway.clone()));
                }
                let own = neighbours.own_hosts_over(namespace, gateway.as_ref(), host);
                places.extend(own.map(|own| Summarised::Host(gateway.clone(), own.clone())));
            }
            places
        }
        ClosedPlace::Egress(alias) | ClosedPlace::Descendants { alias, .. }
            if !neighbours.is_in_use(namespace, alias) =>
        {
            Vec::new()
        }
        ClosedPlace::Egress(alias) => vec![Summarised::Egress(alias.clone())],
        ClosedPlace::Descendants { alias, .. } => vec![Summarised::Descendants(alias.clone())],
    }
}

impl Summaries {
    fn add(&mut self, place: Summarised, summary: Summary) {
        match self.0.get_mut(&place) {
            Some(known) => known.prefix = known.prefix.common_with(&summary.prefix),
            None => drop(self.0.insert(place, summary)),
        }
    }

    fn bounded(self) -> Self {
        if self
            .0
            .keys()
            .filter(|place| matches!(place, Summarised::Host(..)))
            .count()
            <= MAX_SUMMARISED_HOSTS
        {
            return self;
        }
        let mut fewer = Self::default();
        for (place, summary) in self.0 {
            match place {
                Summarised::Host(gateway, _) => fewer.add(Summarised::EveryHost(gateway), summary),
                other => fewer.add(other, summary),
            }
        }
        fewer
    }

    /// The routes that a summary takes requests from are not served as written.
    fn report(&self, routes: &[(&ObjectKey, &Route)], verdicts: &mut BTreeMap<ObjectKey, Verdict>) {
        if self.0.is_empty() {
            return;
        }
        let mut reported = BTreeSet::new();
        for &(key, route) in routes {
            let gateway = route.gateway().cloned();
            let mut places: Vec<_> = route
                .hosts
                .iter()
                .map(|host| Summarised::Host(gateway.clone(), host.clone()))
                .collect();
            if route.hosts.is_empty() {
                places.extend(route.destination.aliases().cloned().map(Summarised::Egress));
            } else {
                places.push(Summarised::EveryHost(gateway));
            }
            let own = &route.matcher.path.prefix;
            let mut closed = places
                .iter()
                .filter_map(|place| self.0.get(place))
                .map(|summary| &summary.prefix);
            let Some(prefix) = closed.find(|prefix| prefix.overlaps(own)) else {
                continue;
            };
            if let Some(verdict) = verdicts.get_mut(key)
                && reported.insert(key)
            {
                let message = format!(
                    "has more refused guards than can be closed one by one, so all requests under {prefix} get 503; fix \
                     or delete the refused objects"
                );
                verdict.unresolved.push(Problem::new(
                    Reason::QuotaExceeded,
                    "metadata.namespace",
                    message,
                ));
            }
        }
    }
}

impl Summarised {
    fn closure(self, prefix: PathPrefix) -> Closure {
        let place = match self {
            Self::Host(gateway, host) => ClosedPlace::Hosts(ClosedHosts {
                hosts: vec![host],
                gateway,
                ..<_>::default()
            }),
            Self::EveryHost(gateway) => ClosedPlace::Hosts(ClosedHosts {
                gateway,
                ..<_>::default()
            }),
            Self::Egress(alias) => ClosedPlace::Egress(alias),
            Self::Descendants(alias) => ClosedPlace::Descendants {
                alias,
                sharing: Sharing::Enforce,
            },
        };
        let matcher = Matcher {
            path: PathMatch::below(prefix),
            ..Matcher::default()
        };
        Closure::new(place, matcher, Precision::Summary)
    }
}
