//! What wildcards cost. On a Gateway, a route with a wildcard or no hostname also gets the requests
//! that the hosts below it leave, so each of those hosts has a copy of its rules.
//!
//! The copies on a namespace's own hosts are part of its objects' cost. Those on other namespaces'
//! hosts grow with those, which must not get its routes refused. So if they do not fit, the
//! namespace is only confined: its wildcards stay off the hosts that others name.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};

use crate::compiler::budget::Usage;
use crate::compiler::{Problem, Reason};
use crate::model::{Cost, Entry, Host, Kind, Name, ObjectKey, Route};

/// A host or a wildcard on a Gateway.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Place {
    gateway: ObjectKey,
    name: String,
}

impl Place {
    fn wildcards_over(&self) -> impl Iterator<Item = Self> {
        let others = Host::wildcards_over(&self.name).filter(|name| *name != self.name);
        others.map(|name| Self {
            gateway: self.gateway.clone(),
            name,
        })
    }
}

/// The hosts and wildcards of some routes.
#[derive(Default)]
pub(in crate::compiler) struct Wildcards {
    places: HashSet<Place>,
    /// How many of `places` lie below each wildcard.
    below: HashMap<Place, usize>,
    /// What one copy of each wildcard's rules costs.
    copy_costs: HashMap<Place, Cost>,
}

/// The places of one object, each with the cost of a copy of its rules.
#[derive(Default)]
pub(in crate::compiler) struct Placed(HashMap<Place, Cost>);

impl Placed {
    pub fn of(key: &ObjectKey, entry: &Entry) -> Self {
        let mut places = HashMap::new();
        if key.kind.is_stream() {
            return Self(places);
        }
        let is_placed_alike =
            |a: &Route, b: &Route| a.placement == b.placement && a.hosts == b.hosts;
        let of_backends: HashMap<_, _> = entry
            .upstreams()
            .iter()
            .map(|it| (&it.alias, it.cost_per_rule()))
            .collect();
        let copy_cost = |route: &Route| {
            let backends = route
                .destination
                .aliases()
                .filter_map(|alias| of_backends.get(alias));
            route.cost_per_host() + backends.copied().sum()
        };
        for routes in entry.routes().chunk_by(|a, b| is_placed_alike(a, b)) {
            let Some(gateway) = routes[0].gateway() else {
                continue;
            };
            let mut cost = Cost::ZERO;
            // Only Gateway API's wildcards get the requests of the hosts below them.
            if key.kind.is_gateway_api() {
                cost = routes.iter().map(|route| copy_cost(route)).sum();
            }
            for host in routes[0].listened_hosts() {
                let place = Place {
                    gateway: gateway.clone(),
                    name: host.to_string(),
                };
                *places.entry(place).or_default() += cost;
            }
        }
        Self(places)
    }

    /// Of its rules on the hosts that it is served on, which listeners may make more than it names.
    pub fn cost(&self) -> Cost {
        self.0.values().copied().sum()
    }

    pub fn has_wildcard(&self) -> bool {
        self.0
            .iter()
            .any(|(place, cost)| place.name.starts_with('*') && *cost > Cost::ZERO)
    }
}

impl Wildcards {
    /// The cost of the copies that adding `placed` would make.
    pub fn cost_of_adding(&self, placed: &Placed) -> Cost {
        let mut cost = Cost::ZERO;
        for (place, copy_cost) in &placed.0 {
            cost += *copy_cost * self.count_below(place);
            if !self.places.contains(place) {
                for over in place.wildcards_over() {
                    cost += self.copy_costs.get(&over).copied().unwrap_or_default();
                    cost += placed.0.get(&over).copied().unwrap_or_default();
                }
            }
        }
        cost
    }

    pub fn add(&mut self, placed: &Placed) {
        for (place, copy_cost) in &placed.0 {
            if self.places.insert(place.clone()) {
                for over in place.wildcards_over() {
                    *self.below.entry(over).or_default() += 1;
                }
            }
            if place.name.starts_with('*') {
                *self.copy_costs.entry(place.clone()).or_default() += *copy_cost;
            }
        }
    }

    fn count_below(&self, wildcard: &Place) -> usize {
        self.below.get(wildcard).copied().unwrap_or_default()
    }
}

/// What each namespace's wildcards cost on the hosts that only others name.
pub(in crate::compiler) fn costs_on_others_hosts(
    entries: &BTreeMap<ObjectKey, Entry>,
) -> HashMap<Name, Cost> {
    let attached = entries.range(ObjectKey::new(Kind::HTTPRoute, "", "")..);
    let mut routes = attached.flat_map(|(_, entry)| entry.routes());
    if !routes.any(|route| route.hosts.iter().any(Host::is_wildcard)) {
        return HashMap::new();
    }
    let mut all = Wildcards::default();
    let mut by_namespace: HashMap<&Name, Wildcards> = HashMap::new();
    for (key, entry) in entries {
        if entry.routes().iter().any(|route| route.placement.is_some()) {
            let placed = Placed::of(key, entry);
            all.add(&placed);
            by_namespace.entry(&key.namespace).or_default().add(&placed);
        }
    }
    let costs = by_namespace.into_iter().map(|(namespace, own)| {
        let copies = own.copy_costs.iter().map(|(wildcard, cost)| {
            *cost * (all.count_below(wildcard) - own.count_below(wildcard))
        });
        (namespace.clone(), copies.sum())
    });
    costs.filter(|(_, cost)| *cost > Cost::ZERO).collect()
}

/// The namespaces whose `costs` on others' hosts do not fit.
pub(in crate::compiler) fn confined<'a>(
    costs: &HashMap<Name, Cost>,
    usage_of: impl Fn(&Name) -> Option<&'a Usage>,
) -> BTreeSet<Name> {
    let is_over = |namespace: &Name, cost: Cost| {
        usage_of(namespace).is_some_and(|usage| usage.cost + cost > usage.limit)
    };
    let over = costs
        .iter()
        .filter(|(namespace, cost)| is_over(namespace, **cost));
    over.map(|(namespace, _)| namespace.clone()).collect()
}

/// What the routes with a wildcard of a confined namespace are told.
pub(in crate::compiler) fn confinement() -> Problem {
    let message = "is not served on the hosts that other namespaces name on its Gateway, as a copy for each would cost too much; name its hosts, or raise the Tenant's limits.maxConfigCost";
    Problem::new(Reason::QuotaExceeded, "spec.hostnames", message)
}
