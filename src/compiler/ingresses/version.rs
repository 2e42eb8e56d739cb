//! The routes, claims and problems that come of an Ingress's translation.

use std::{collections::HashSet, sync::Arc};

use serde_json::Value;

use crate::compiler::claims::{Claim, PartialClaims, Version};
use crate::compiler::closures::GuardedRoute;
use crate::compiler::routes::{RouteCompiler, RouteState};
use crate::compiler::translate::{Draft, Loss, Note};
use crate::compiler::validate::{Checked, CheckedRoute, validate};
use crate::compiler::{Object, Problem, Reason, Report, certificates, upstreams};
use crate::model::{
    Destination, Kind, Matcher, Name, ObjectKey, PathMatch, Precision, Refusal, Route, RouteSet,
};

/// What the translation made of one Ingress.
#[derive(Default)]
pub(in crate::compiler) struct Translated {
    pub is_own: bool,
    pub gateway: Option<ObjectKey>,
    pub drafts: Vec<Draft>,
    pub notes: Vec<Note>,
}

impl RouteCompiler<'_, '_> {
    pub(in crate::compiler) fn ingress_version(
        &mut self,
        object: &Object,
        translated: &Translated,
    ) -> Version {
        let Translated {
            is_own,
            gateway,
            drafts,
            notes,
        } = translated;
        let mut version = Version::default();
        let mut set = RouteSet::default();
        let mut guarded = Vec::new();
        for draft in drafts {
            let mut own = Version::default();
            let route = self.route_of(object, draft, gateway.as_ref(), &mut set, &mut own);
            if draft.plan.is_guarded() {
                guarded.extend(guarded_matches(draft, &route));
            }
            if let Some(claim) = own.claims.pop()
                && !route.hosts.is_empty()
            {
                version.claims.push(Claim {
                    is_guarded: route.has_guard(),
                    ..claim
                });
                set.routes.push(route);
            }
            // These problems name fields of the generated Route, so they are moved to the Ingress's field.
            let in_place = |problem: Problem| {
                Problem::new(problem.reason, &draft.plan.field, problem.fault.message)
            };
            version
                .refused
                .extend(own.refused.into_iter().map(in_place));
            version
                .unresolved
                .extend(own.unresolved.into_iter().map(in_place));
            version
                .warnings
                .extend(own.warnings.into_iter().map(in_place));
        }
        for Note {
            loss,
            field,
            message,
        } in notes
            .iter()
            .cloned()
            .chain(drafts.iter().flat_map(Draft::notes))
        {
            match loss {
                Loss::Detail => {
                    version
                        .warnings
                        .push(Problem::new(Reason::Differs, field, message))
                }
                Loss::Rule => version
                    .refused
                    .push(Problem::new(Reason::LeftOut, field, message)),
                Loss::Conflict => {
                    version
                        .refused
                        .push(Problem::new(Reason::Conflict, field, message))
                }
                Loss::Behaviour | Loss::Guard => {
                    version
                        .refused
                        .push(Problem::new(Reason::NotCarriedOver, field, message))
                }
            }
        }
        if !guarded.is_empty() {
            self.guarded.insert(object.key.clone(), guarded);
        }
        if set.is_too_large() {
            close_routes(&mut set, &mut version);
        }
        for problems in [
            &mut version.refused,
            &mut version.unresolved,
            &mut version.warnings,
        ] {
            let mut seen = HashSet::new();
            problems.retain(|problem| seen.insert((problem.reason, problem.fault.message.clone())));
        }
        let refused = std::mem::take(&mut version.refused);
        let report = Report::Ingress {
            is_own: *is_own,
            gateway: gateway.clone(),
        };
        Version {
            partial: Some(Box::new(PartialClaims {
                set,
                refused,
                report,
                results: Vec::new(),
            })),
            ..version
        }
    }

    /// The route for `draft`. It has no hosts if the draft's host may not be served.
    fn route_of(
        &mut self,
        object: &Object,
        draft: &Draft,
        gateway: Option<&ObjectKey>,
        set: &mut RouteSet,
        version: &mut Version,
    ) -> Arc<Route> {
        let key = &object.key;
        let as_kind = |kind| ObjectKey {
            kind,
            ..key.clone()
        };
        let check = |spec: &Value| match validate(&as_kind(Kind::Route), spec) {
            Ok(Checked::Route(checked)) => Some(checked),
            _ => None,
        };
        let mut specs: Vec<Value> = Vec::new();
        let mut number_of = |_: &str, spec: &Value| {
            if !specs.contains(spec) {
                specs.push(spec.clone());
            }
            specs
                .iter()
                .position(|known| known == spec)
                .unwrap_or_default()
                .to_string()
        };
        let whole = draft
            .is_served()
            .then(|| check(&draft.spec(&mut number_of)))
            .flatten();
        if draft.is_served() && whole.is_none() {
            version.refused.push(Problem::new(
                Reason::NotCarriedOver,
                "",
                "a Route cannot say all that it does; simplify it",
            ));
        }
        let checked = whole.unwrap_or_else(|| {
            specs.clear();
            let by_prefix = || {
                Route::new(
                    Matcher {
                        path: draft.place.clone(),
                        ..<_>::default()
                    },
                    Destination::Broken(Refusal::NotCarriedOver),
                    <_>::default(),
                )
            };
            let route = check(&draft.bare_spec("closed"))
                .map_or_else(by_prefix, |bare| Arc::unwrap_or_clone(bare.route));
            let route = Arc::new(Route {
                destination: Destination::Broken(Refusal::NotCarriedOver),
                ..route
            });
            CheckedRoute {
                route,
                enabled: true,
                gateway: None,
                endpoint: None,
                plugins: Default::default(),
            }
        });
        let mut route = Route {
            hosts: vec![draft.plan.host.clone()],
            ..(*checked.route).clone()
        };
        route.orders_no_certificate = !draft.plan.wants_issuer;
        let aliases: Vec<Name> = specs
            .iter()
            .filter_map(|spec| self.upstream_of(object, spec, set, version))
            .collect();
        let rename = |alias: &mut Name| {
            *alias = alias
                .parse()
                .ok()
                .and_then(|at: usize| aliases.get(at))
                .unwrap_or(alias)
                .clone()
        };
        match &mut route.destination {
            Destination::Alias(alias) => rename(alias),
            Destination::Split(shares) => {
                shares.iter_mut().for_each(|share| rename(&mut share.alias))
            }
            _ => {}
        }
        if let Some(name) = route.certificate.clone() {
            let facts = self.resolver.secret(&key.namespace, &name);
            let offline = self.resolver.input.snapshot.offline;
            let hosts = if draft.plan.host.is_any() {
                &[]
            } else {
                &route.hosts[..]
            };
            if let Some((_, Problem { reason, fault, .. })) =
                certificates::unfit(&name, facts, hosts, offline)
            {
                route.certificate = None;
                version.warnings.push(Problem::new(
                    reason,
                    "",
                    format!(
                        "{}. Until then it has the default certificate",
                        fault.message
                    ),
                ));
            }
        }
        let mut route = Arc::new(route);
        self.claim_hosts(key, RouteState::Enabled, gateway, &mut route, version);
        self.bind(object, &checked, &mut route, version);
        route
    }

    fn upstream_of(
        &mut self,
        object: &Object,
        spec: &Value,
        set: &mut RouteSet,
        version: &mut Version,
    ) -> Option<Name> {
        let stand_in = ObjectKey::new(Kind::Upstream, &object.key.namespace, "any");
        let Ok(Checked::Upstream(checked)) = validate(&stand_in, spec) else {
            return None;
        };
        let mut upstream = upstreams::resolve(object, &checked, self.resolver, version);
        if let Some(tls) = &mut Arc::make_mut(&mut upstream.backend).tls {
            Arc::make_mut(tls).declared_by = object.key.clone();
        }
        Some(set.add_upstream(&object.key, upstream))
    }
}

/// The match of `route`, which is that of `draft`, whether or not its host may be served.
fn guarded_matches(draft: &Draft, route: &Route) -> Vec<GuardedRoute> {
    let written = Route {
        hosts: vec![draft.plan.host.clone()],
        ..route.clone()
    };
    let mut matches = vec![GuardedRoute {
        route: Arc::new(written.clone()),
        precision: Precision::AsWritten,
    }];
    // A pattern stands at a short prefix, where a route of another kind can lie between it and its requests.
    let nearest = PathMatch::below(draft.plan.coverage.nearest_prefix());
    if !draft.is_served()
        && draft.plan.coverage.core.is_none()
        && nearest.length() > draft.place.length()
    {
        let matcher = Matcher {
            path: nearest,
            ..written.matcher.clone()
        };
        matches.push(GuardedRoute {
            route: Arc::new(Route { matcher, ..written }),
            precision: Precision::Widened,
        });
    }
    matches
}

/// Each route stays in its place, so that no open neighbour gets what it guarded. If even that is too large, one is
/// left on each host, which refuses all of its requests that no longer prefix takes.
fn close_routes(set: &mut RouteSet, version: &mut Version) {
    let why = "makes more routes than one object may have; split the Ingress";
    version
        .refused
        .push(Problem::new(Reason::NotCarriedOver, "spec.rules", why));
    set.upstreams.clear();
    set.routes
        .iter_mut()
        .for_each(|route| *route = Arc::new(route.closed(Refusal::NotCarriedOver)));
    if !set.is_too_large() {
        return;
    }
    let mut seen = HashSet::new();
    let all = std::mem::take(&mut set.routes)
        .into_iter()
        .zip(std::mem::take(&mut version.claims));
    for (route, mut claim) in all
        .filter(|(route, _)| seen.insert(route.hosts.clone()))
        .take(1024)
    {
        claim.matcher = Matcher {
            priority: i32::MAX,
            ..Matcher::default()
        };
        set.routes.push(Arc::new(Route {
            matcher: claim.matcher.clone(),
            filters: route.filters.without(&[crate::model::FilterKind::Rewrite]),
            ..Arc::unwrap_or_clone(route)
        }));
        version.claims.push(claim);
    }
}
