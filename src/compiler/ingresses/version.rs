//! The routes, claims and problems that come of an Ingress's translation.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use super::translated::Translated;
use crate::api::POLICY_ANNOTATION;
use crate::compiler::claims::{Claim, PartialClaims, Version};
use crate::compiler::closures::GuardedRoute;
use crate::compiler::routes::{RouteCompiler, RouteState};
use crate::compiler::translate::{CheckedBackend, Draft, DraftRoute, Loss, Note};
use crate::compiler::validate::Checked;
use crate::compiler::{Object, Problem, Reason, Report, certificates, upstreams};
use crate::model::PolicyLinks;
use crate::model::{
    BackendRef, Destination, Filter, FilterKind, Filters, Host, Matcher, MirrorRef, Name,
    ObjectKey, PathMatch, PathPrefix, Precision, Protocols, Refusal, Route, RouteSet, to_json,
};

/// What follows these many, or this long a name, is no policy's name.
const MAX_NAMED_POLICIES: usize = 16;
const MAX_NAME_BYTES: usize = 254;

/// The routes and Upstreams of one Ingress so far.
#[derive(Default)]
struct Assembled {
    set: RouteSet,
    /// The alias of each Upstream, by its stored form.
    aliases: HashMap<Vec<u8>, Name>,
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
            closed,
            met_the_budget,
        } = translated;
        let mut version = Version::default();
        let mut assembled = Assembled::default();
        let mut guarded = Vec::new();
        let links = policy_links(object);
        let has_policy_guard =
            links.is_some() || self.resolver.input.policy_guards(&object.key, None);
        if has_policy_guard && drafts.is_empty() && *met_the_budget {
            guarded = crate::compiler::failures::guarded_hosts(
                self.resolver.input,
                object,
                self.gateways,
            );
        }
        for (prefix, hosts) in closed {
            guarded.extend(self.closed_prefix(object, prefix, hosts, gateway.as_ref()));
        }
        for draft in drafts {
            let mut own = Version::default();
            let mut route =
                self.route_of(object, draft, gateway.as_ref(), &mut assembled, &mut own);
            if links.is_some() {
                Arc::make_mut(&mut route).policy_links.clone_from(&links);
            }
            if draft.plan.is_guarded() || has_policy_guard {
                guarded.extend(guarded_matches(draft, &route));
            }
            if let Some(claim) = own.claims.pop()
                && !route.hosts.is_empty()
            {
                version.claims.push(Claim {
                    is_guarded: route.has_guard() || has_policy_guard,
                    ..claim
                });
                assembled.set.routes.push(route);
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
        for note in notes {
            add_problem(&mut version, note.clone());
        }
        // All drafts of a plan have its notes, and all paths of an Ingress have those of its annotations.
        let mut seen = HashSet::new();
        for note in drafts.iter().flat_map(Draft::notes) {
            if seen.insert((note.loss, cause(&note.field, &note.message))) {
                add_problem(&mut version, note);
            }
        }
        let mut set = assembled.set;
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
            problems.retain(|problem| {
                seen.insert((
                    problem.reason,
                    cause(&problem.fault.field, &problem.fault.message),
                ))
            });
        }
        let refused = std::mem::take(&mut version.refused);
        let report = Report::Ingress {
            is_own: *is_own,
            gateway: gateway.clone(),
        };
        let policy_costs = set
            .routes
            .iter()
            .map(|route| self.resolver.policy_cost(&object.key, route));
        let policy_cost = policy_costs.max().unwrap_or_default();
        Version {
            partial: Some(Box::new(PartialClaims {
                set,
                policy_cost,
                refused,
                report,
                results: Vec::new(),
            })),
            ..version
        }
    }

    /// On a Gateway, each host has listeners of its own.
    fn closed_prefix(
        &self,
        object: &Object,
        prefix: &PathPrefix,
        hosts: &BTreeSet<Host>,
        gateway: Option<&ObjectKey>,
    ) -> Vec<GuardedRoute> {
        let matcher = Matcher {
            path: PathMatch::below(prefix.clone()),
            ..Matcher::default()
        };
        let on = |hosts: Vec<Host>| {
            let refusal = Destination::Broken(Refusal::NotCarriedOver);
            let mut route = Arc::new(Route {
                hosts: hosts.clone(),
                protocols: Protocols::Both,
                ..Route::new(matcher.clone(), refusal, Filters::default())
            });
            if gateway.is_some() {
                self.claim_hosts(
                    &object.key,
                    RouteState::Disabled,
                    gateway,
                    &mut route,
                    &mut Version::default(),
                );
                Arc::make_mut(&mut route).hosts = hosts;
            }
            GuardedRoute {
                route,
                precision: Precision::Widened,
            }
        };
        match gateway {
            Some(_) => hosts.iter().map(|host| on(vec![host.clone()])).collect(),
            None => vec![on(hosts.iter().cloned().collect())],
        }
    }

    /// The route for `draft`. It has no hosts if the draft's host may not be served.
    fn route_of(
        &mut self,
        object: &Object,
        draft: &Draft,
        gateway: Option<&ObjectKey>,
        assembled: &mut Assembled,
        version: &mut Version,
    ) -> Arc<Route> {
        let key = &object.key;
        let whole = draft.route();
        if draft.is_served() && whole.is_none() {
            let why = "a Route cannot say all that it does; simplify it";
            version
                .refused
                .push(Problem::new(Reason::NotCarriedOver, "", why));
        }
        let DraftRoute {
            checked,
            backends,
            mirrors,
        } = whole.unwrap_or_else(|| draft.closed_route());
        let mut route = Route {
            hosts: vec![draft.plan.host.clone()],
            ..(*checked.route).clone()
        };
        route.orders_no_certificate = !draft.plan.wants_issuer;
        let mut split = Vec::new();
        for backend in backends {
            let alias = self.upstream_of(object, backend, assembled, version);
            split.push(BackendRef {
                alias,
                weight: backend.share,
            });
        }
        match split.as_slice() {
            [] => {}
            [only] => route.destination = Destination::Alias(only.alias.clone()),
            _ => route.destination = Destination::Split(split),
        }
        let mut copies = Vec::new();
        for mirror in mirrors.iter().filter(|mirror| mirror.share > 0) {
            let alias = self.upstream_of(object, mirror, assembled, version);
            copies.push(MirrorRef {
                alias,
                percent: mirror.share,
                per_million: None,
            });
        }
        route.filters = route.filters.with(Filter::Mirrors(copies));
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
        backend: &CheckedBackend,
        assembled: &mut Assembled,
        version: &mut Version,
    ) -> Name {
        let mut upstream = upstreams::resolve(object, &backend.upstream, self.resolver, version);
        if let Some(tls) = &mut Arc::make_mut(&mut upstream.backend).tls {
            Arc::make_mut(tls).declared_by = object.key.clone();
        }
        let alias = assembled.aliases.entry(to_json(&upstream));
        alias
            .or_insert_with(|| assembled.set.push_upstream(&object.key, upstream))
            .clone()
    }
}

/// An annotation that names no policy closes the Ingress, as does one that names a missing one.
fn policy_links(object: &Object) -> Option<Arc<PolicyLinks>> {
    let Ok(Checked::Ingress(ingress)) = &object.checked else {
        return None;
    };
    let names = ingress
        .annotations
        .get(POLICY_ANNOTATION)?
        .splitn(MAX_NAMED_POLICIES, ',');
    let shortened = |name: &str| Name::from(&name[..name.floor_char_boundary(MAX_NAME_BYTES)]);
    Some(Arc::new(PolicyLinks {
        section: None,
        named: names.map(str::trim).map(shortened).collect(),
    }))
}

/// Tells causes apart. One is told for each annotation that has it, but only for the first path.
fn cause(field: &str, message: &str) -> String {
    let annotation = field.strip_prefix("metadata.annotations.");
    format!("{} {message}", annotation.unwrap_or_default())
}

fn add_problem(version: &mut Version, note: Note) {
    let Note {
        loss,
        field,
        message,
    } = note;
    let (problems, reason) = match loss {
        Loss::Ignored => (&mut version.warnings, Reason::Ignored),
        Loss::Detail => (&mut version.warnings, Reason::Differs),
        Loss::Rule => (&mut version.refused, Reason::LeftOut),
        Loss::Conflict => (&mut version.refused, Reason::Conflict),
        Loss::Behaviour | Loss::Guard => (&mut version.refused, Reason::NotCarriedOver),
        Loss::Budget => (&mut version.refused, Reason::QuotaExceeded),
    };
    problems.push(Problem::new(reason, field, message));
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
            filters: route.filters.without(&[FilterKind::Rewrite]),
            ..Arc::unwrap_or_clone(route)
        }));
        version.claims.push(claim);
    }
}
