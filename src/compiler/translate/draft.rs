//! A plan at one place: the spec that `import` writes, and the route that the operator serves.

use std::sync::Arc;

use super::backend::Backend;
use super::note::{Loss, Note};
use super::plan::{CheckedBackend, Plan};
use super::rewrite::Replacement;
use super::route_spec::{Part, SpecWriter, replacement, write_backends};
use crate::api::RouteSpec;
use crate::compiler::validate::{CheckedRoute, PluginUse, check_route};
use crate::model::{
    Destination, Emulation, Filter, Filters, Matcher, PathMatch, Pattern, Protocols, Refusal,
    Return, Route,
};

pub struct Draft {
    pub plan: Arc<Plan>,
    pub place: PathMatch,
    priority: i32,
    /// `None` if the plan's rewrite cannot be expressed at this prefix.
    replacement: Option<Replacement>,
}

/// A draft as checked values. The compiler gives it its destination, if it has backends.
pub struct DraftRoute<'a> {
    pub checked: CheckedRoute,
    pub backends: &'a [CheckedBackend],
    pub mirrors: &'a [CheckedBackend],
}

impl Draft {
    pub(super) fn new(plan: Arc<Plan>, place: PathMatch, priority: i32) -> Self {
        let replacement = replacement(&plan, &place);
        Self {
            plan,
            place,
            priority,
            replacement,
        }
    }

    pub fn is_served(&self) -> bool {
        self.plan.is_served() && self.replacement.is_some()
    }

    /// Whether it is for the paths that its plan has outside its usual prefix.
    pub fn is_supplement(&self) -> bool {
        self.plan
            .coverage
            .core
            .as_ref()
            .is_some_and(|core| *core != self.place)
    }

    pub fn notes(&self) -> impl Iterator<Item = Note> {
        let mut notes = self.plan.notes.clone();
        if self.replacement.is_none() {
            let why =
                "its path cannot be rewritten so under this rule's match; match on a plain prefix";
            notes.push(Note::new(Loss::Behaviour, &self.plan.field, why));
        }
        notes.into_iter()
    }

    fn spec_with(&self, parts: impl IntoIterator<Item = Part>) -> RouteSpec {
        let writer = SpecWriter {
            plan: &self.plan,
            place: &self.place,
            replacement: self.replacement.as_ref(),
        };
        RouteSpec {
            priority: self.priority.into(),
            ..writer.with(parts)
        }
    }

    /// Only the match, with `upstream` as its destination.
    pub fn closed_spec(&self, upstream: String) -> RouteSpec {
        RouteSpec {
            upstream: Some(upstream),
            ..self.spec_with(Part::MATCH)
        }
    }

    /// `alias_of` names the Upstream of each backend.
    pub fn spec(&self, alias_of: impl FnMut(&Backend) -> String) -> RouteSpec {
        let mut spec = self.spec_with(Part::FILTERS.into_iter().chain(Part::PLACED));
        write_backends(&self.plan, &mut spec, alias_of);
        spec
    }

    /// `None` if it is not served, or a Route cannot do at this place what it does.
    pub fn route(&self) -> Option<DraftRoute<'_>> {
        if !self.is_served() {
            return None;
        }
        let plan = self.plan.checked.as_deref()?;
        let mut checked =
            check_route(&self.plan.source.namespace, &self.spec_with(Part::PLACED)).ok()?;
        checked.plugins = plan.plugins.clone();
        self.complete(Arc::make_mut(&mut checked.route));
        let route = Arc::make_mut(&mut checked.route);
        route.filters = plan.filters.under(&route.filters);
        let emulation = &self.plan.emulation;
        // A proxy cannot match a look-ahead, so such a route needs the agent whatever it does.
        if *emulation != Emulation::default() || self.plan.coverage.looks_ahead {
            route.filters = route
                .filters
                .with(Filter::Emulation(Arc::new(emulation.clone())));
        }
        if route.protocols == Protocols::Redirect
            && emulation.returns.iter().any(Return::leads_to_https)
        {
            route.protocols = Protocols::Both;
        }
        if self.plan.responds_itself() {
            return Some(DraftRoute {
                checked,
                backends: &[],
                mirrors: &[],
            });
        }
        if plan.backends.is_empty() {
            return None;
        }
        route.filters = plan.backend_filters.under(&route.filters);
        Some(DraftRoute {
            checked,
            backends: &plan.backends,
            mirrors: &plan.mirrors,
        })
    }

    /// Gives a route that was checked as a spec what no spec can say of its requests.
    fn complete(&self, route: &mut Route) {
        let plan = &self.plan;
        if plan.coverage.looks_ahead && route.matcher.conditions.path_regex.is_some() {
            let whole = Pattern::with_look_ahead(&plan.coverage.regex);
            route.matcher.conditions.path_regex =
                whole.or(route.matcher.conditions.path_regex.take());
        }
        if let Some(authority) = &mut route.client_ca
            && let Some(namespace) = plan.client_ca.as_ref().and_then(|it| it.namespace.clone())
        {
            Arc::make_mut(authority).namespace = namespace;
        }
    }

    /// The same match, or at least its prefix, as a route that refuses all requests.
    pub fn closed_route(&self) -> DraftRoute<'_> {
        let refusal = Destination::Broken(Refusal::NotCarriedOver);
        let mut route = match check_route(&self.plan.source.namespace, &self.spec_with(Part::MATCH))
        {
            Ok(checked) => Route {
                destination: refusal,
                ..Arc::unwrap_or_clone(checked.route)
            },
            Err(_) => {
                let matcher = Matcher {
                    path: self.place.clone(),
                    ..Matcher::default()
                };
                Route::new(matcher, refusal, Filters::default())
            }
        };
        self.complete(&mut route);
        let checked = CheckedRoute {
            route: Arc::new(route),
            enabled: true,
            gateway: None,
            endpoint: None,
            plugins: PluginUse::default(),
        };
        DraftRoute {
            checked,
            backends: &[],
            mirrors: &[],
        }
    }
}
