//! What stands in for a guarded object that was just deleted, or that a proxy refuses, so that no open route takes its
//! requests.

use std::sync::Arc;

use super::{
    Binding, ClientCa, ClosedPlace, Closure, Conditions, Destination, Entry, Kind, Name, ObjectKey,
    Phase, PluginSource, Policy, Precision, Refusal, Route, RouteSet, Sharing, Table, Upstream,
};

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
                let policy = route.policy.closed();
                let client_ca = route.client_ca.as_deref().map(closed);
                Some(Entry::Route(Arc::new(Route {
                    destination,
                    policy,
                    client_ca,
                    ..(**route).clone()
                })))
            }
            Entry::RouteSet(set) if key.kind == Kind::Ingress => {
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
                    Upstream::closed(upstream.alias.clone(), upstream.policy.guard_sharing()?);
                Some(Entry::Upstream(Arc::new(closed)))
            }
            _ => None,
        }
    }

    /// What closes the object's guarded matches with nothing that a proxy could refuse. `None` if nothing guards it.
    pub fn closed_plainly(&self, key: &ObjectKey) -> Option<Entry> {
        let entry = self.entries().get(key)?;
        if let Entry::Upstream(_) = entry {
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
        let mut steps: Vec<_> = route
            .legs()
            .iter()
            .flat_map(|leg| self.gather(key, leg, |_| false).steps)
            .collect();
        steps.extend(
            route
                .destination
                .aliases()
                .flat_map(|alias| self.resolve(&key.namespace, alias).gathered.steps),
        );
        route.has_guard()
            || route.destination == Destination::Broken(Refusal::NotCarriedOver)
            || steps.iter().any(|step| step.binding.may_guard())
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
    if let Some(sharing @ (Sharing::Inherit | Sharing::Enforce)) = route.policy.guard_sharing() {
        closures.extend(aliases().map(|alias| at(ClosedPlace::Descendants { alias, sharing })));
    }
    closures
}

impl Route {
    /// The same match, which only refuses.
    pub fn closed(&self, refusal: Refusal) -> Self {
        let client_ca = self.client_ca.as_deref().map(|it| {
            Arc::new(ClientCa {
                fault: Some(refusal),
                ..it.clone()
            })
        });
        let policy = if self.policy.guard_sharing().is_some() {
            self.policy.closed()
        } else {
            Arc::default()
        };
        Self {
            destination: Destination::Broken(refusal),
            policy,
            mirrors: Vec::new(),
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
            policy: Policy::failing(sharing),
            ..Self::default()
        }
    }
}

impl Policy {
    /// Nothing but a guard that cannot run.
    pub fn failing(plugin_sharing: Sharing) -> Arc<Self> {
        let guard = Binding {
            reference: "(closed)".into(),
            source: PluginSource::Unknown,
            phase: Phase::Guard,
            config: serde_json::json!({}),
            secrets: Vec::new(),
            fault: Some(Refusal::Unavailable),
        };
        Arc::new(Self {
            plugins: vec![guard],
            plugin_sharing,
            ..Self::default()
        })
    }

    /// A failing one, which reaches as far down the tenant tree as its guards did.
    fn closed(&self) -> Arc<Self> {
        Self::failing(self.guard_sharing().unwrap_or_default())
    }
}
