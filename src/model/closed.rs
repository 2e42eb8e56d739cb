//! What stands in for a guarded object that was just deleted, or that a proxy refuses, so that no open route takes its
//! requests.

use std::{borrow::Cow, sync::Arc};

use super::{
    ClientCa, ClosedPlace, Closure, Conditions, Destination, Entry, Filter, FilterKind, Filters,
    Name, ObjectKey, Plugins, Precision, Refusal, Route, RouteSet, Sharing, Table, Upstream,
};

/// Reports compare these also for a route that only refuses.
const KEPT_WHEN_CLOSED: [FilterKind; 2] = [FilterKind::QueryAllowlist, FilterKind::Rewrite];

/// No object's name has a space.
const DELETED: &str = " (deleted)";

impl ObjectKey {
    /// The key of an entry that stands in for this object. `detail` tells several apart.
    pub fn as_deleted(&self, detail: &str) -> Self {
        Self::new(
            self.kind,
            &self.namespace,
            format!("{}{DELETED} {detail}", self.name).trim_end(),
        )
    }

    pub fn is_deleted(&self) -> bool {
        self.name.contains(DELETED)
    }
}

impl Table {
    /// The object's entry, made to answer 503. `None` if nothing guards it.
    pub fn closed(&self, key: &ObjectKey) -> Option<Entry> {
        let traits = key.route_traits();
        match self.entries().get(key)? {
            Entry::Route(route) if self.is_guarded(key, route) => {
                // Egress routes and shared policy are found by their alias.
                let destination = match &route.destination {
                    alias @ Destination::Alias(_)
                        if route.fit_certificate() == route.certificate.as_ref() =>
                    {
                        alias.clone()
                    }
                    Destination::Broken(refusal) => Destination::Broken(*refusal),
                    _ => Destination::Broken(Refusal::Unavailable),
                };
                let closed = |ca: &ClientCa| {
                    Arc::new(ClientCa {
                        fault: Some(Refusal::Unavailable),
                        ..ca.clone()
                    })
                };
                let failing = Filters::failing(route.filters.guard_sharing().unwrap_or_default());
                let filters = route.filters.only(&KEPT_WHEN_CLOSED).under(&failing);
                let client_ca = route.client_ca.as_deref().map(closed);
                Some(Entry::Route(Arc::new(Route {
                    destination,
                    filters,
                    client_ca,
                    ..(**route).clone()
                })))
            }
            // The routes of such an object own their hosts, and reach no Upstream but its own.
            Entry::RouteSet(set) if !traits.shares_hosts && !traits.has_public_aliases => {
                let guarded = set
                    .routes
                    .iter()
                    .filter(|route| self.is_guarded(key, route));
                let routes: Vec<_> = guarded
                    .map(|route| Arc::new(route.closed(Refusal::Unavailable)))
                    .collect();
                (!routes.is_empty()).then(|| {
                    Entry::RouteSet(Arc::new(RouteSet {
                        routes,
                        ..RouteSet::default()
                    }))
                })
            }
            Entry::Upstream(upstream) => {
                let closed =
                    Upstream::closed(upstream.alias.clone(), upstream.filters.guard_sharing()?);
                Some(Entry::Upstream(Arc::new(closed)))
            }
            Entry::Policy(policy) if policy.filters.has_guard() => {
                Some(Entry::Policy(Arc::new(policy.closed())))
            }
            _ => None,
        }
    }

    /// What closes the object's guarded matches with nothing that a proxy could refuse. `None` if nothing guards it.
    pub fn closed_plainly(&self, key: &ObjectKey) -> Option<Entry> {
        let entry = self.entries().get(key)?;
        if let Entry::Upstream(_) | Entry::Policy(_) = entry {
            return self.closed(key);
        }
        let mut closures = entry.closures().to_vec();
        for route in entry
            .routes()
            .iter()
            .filter(|route| self.is_guarded(key, route))
        {
            closures.extend(closures_of(route));
        }
        for closure in &mut closures {
            if !closure.matcher.conditions.is_empty() {
                closure.matcher.conditions = Conditions::default();
                closure.precision = Precision::Widened;
            }
        }
        if closures.is_empty() {
            return None;
        }
        Some(Entry::RouteSet(Arc::new(RouteSet {
            closures,
            ..RouteSet::default()
        })))
    }

    /// Whether a guard, its own or an inherited one, would judge the requests of `route`, or it is closed in place of one.
    pub fn is_guarded(&self, key: &ObjectKey, route: &Route) -> bool {
        let is_passed_a_guard = |leg: &Cow<'_, Route>| self.gather(key, leg, |_| false).has_guard();
        let has_guarded_upstream = |alias| self.resolve(&key.namespace, alias).has_guard();
        route.has_guard()
            || route.destination == Destination::Broken(Refusal::NotCarriedOver)
            || route.legs().iter().any(is_passed_a_guard)
            || route.destination.aliases().any(has_guarded_upstream)
            || self.policies(key, route).has_guard()
    }
}

/// For the route's own requests, and for those of the descendants that inherit its guards.
fn closures_of(route: &Route) -> Vec<Closure> {
    let at = |place| Closure::new(place, route.matcher.clone(), Precision::AsWritten);
    let aliases = || route.destination.aliases().cloned();
    let mut closures: Vec<_> = if route.hosts.is_empty() {
        aliases().map(ClosedPlace::Egress).map(at).collect()
    } else {
        vec![Closure::on_hosts(route, route.hosts.clone())]
    };
    if let Some(sharing @ (Sharing::Inherit | Sharing::Enforce)) = route.filters.guard_sharing() {
        closures.extend(aliases().map(|alias| at(ClosedPlace::Descendants { alias, sharing })));
    }
    closures
}

impl Route {
    /// Whether it refuses in place of guards that the table does not hold.
    pub fn stands_in_for_guard(&self) -> bool {
        matches!(
            self.destination,
            Destination::Broken(
                Refusal::GuardNotInForce | Refusal::NotCarriedOver | Refusal::Unavailable
            )
        )
    }

    /// The same match, which only refuses.
    pub fn closed(&self, refusal: Refusal) -> Self {
        let client_ca = self.client_ca.as_deref().map(|it| {
            Arc::new(ClientCa {
                fault: Some(refusal),
                ..it.clone()
            })
        });
        let failing = self.filters.guard_sharing().map(Filters::failing);
        Self {
            destination: Destination::Broken(refusal),
            filters: self
                .filters
                .only(&KEPT_WHEN_CLOSED)
                .under(&failing.unwrap_or_default()),
            client_ca,
            ..self.clone()
        }
    }
}

impl Upstream {
    /// One that only refuses, as far down the tenant tree as `sharing` says.
    pub fn closed(alias: Name, sharing: Sharing) -> Self {
        Self {
            alias,
            filters: Filters::failing(sharing),
            ..Self::default()
        }
    }
}

impl Filters {
    /// Nothing but a guard that is not in force.
    pub fn not_in_force(sharing: Sharing) -> Self {
        Filter::Plugins(Plugins::failing(sharing, Refusal::GuardNotInForce)).into()
    }

    /// Nothing but a guard that cannot run.
    pub fn failing(sharing: Sharing) -> Self {
        Filter::Plugins(Plugins::failing(sharing, Refusal::Unavailable)).into()
    }
}
