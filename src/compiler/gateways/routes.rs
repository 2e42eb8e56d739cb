//! Gateway API's routes. They claim nothing: where several match, the specification's precedence decides.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use super::attach::intersection;
use super::backends::Backends;
use super::{Gateways, listeners::CheckedListener, shadows};
use crate::compiler::claims::Version;
use crate::compiler::closures::GuardedRoute;
use crate::compiler::lookups::Lookup;
use crate::compiler::validate::gateway_api::{GatewayRoute, ParentRef, RouteRule};
use crate::compiler::{
    Grants, Input, Object, ParentReport, Problem, Reason, Report, Resolver, Serving, Verdict,
    bindings,
};
use crate::model::{
    BackendRef, Destination, Entry, Filter, Filters, Host, Matcher, MirrorRef, Name, ObjectKey,
    Placement, Precision, Refusal, Route, RouteSet, Upstream,
};

pub(super) struct CompiledRoute {
    pub verdict: Verdict,
    pub entry: Option<Entry>,
    pub guarded: Vec<GuardedRoute>,
}

/// The route as one that no parent accepts, at little cost. `None` if no parent is ours.
pub(super) fn refuse(
    input: &Input<'_>,
    object: &Object,
    spec: &GatewayRoute,
    gateways: &Gateways,
    problem: impl FnOnce() -> Problem,
) -> Option<CompiledRoute> {
    let ours: Vec<_> = spec
        .parents
        .iter()
        .filter_map(|it| find_parent(input, &object.key, it, gateways))
        .collect();
    ours.first()?;
    let problem = problem();
    let missed: BTreeSet<_> = ours.iter().map(|it| it.gateway).collect();
    let guarded = missed
        .into_iter()
        .flat_map(|gateway| unattached_guards(input, object, spec, gateway, gateways));
    let parents = ours
        .iter()
        .map(|it| it.report(Err(problem.clone())))
        .collect();
    let verdict = Verdict {
        refused: vec![problem],
        serving: Serving::Nothing,
        report: Some(Box::new(Report::Route {
            parents,
            policies: Vec::new(),
        })),
        ..Verdict::default()
    };
    Some(CompiledRoute {
        verdict,
        entry: None,
        guarded: guarded.collect(),
    })
}

/// A Gateway or ListenerSet of ours that a route names.
struct FoundParent<'a> {
    written: &'a ParentRef,
    key: &'a ObjectKey,
    gateway: &'a ObjectKey,
}

impl FoundParent<'_> {
    fn report(&self, attached: Result<Vec<Name>, Problem>) -> ParentReport {
        ParentReport {
            written: self.written.written.clone(),
            parent: self.key.clone(),
            gateway: self.gateway.clone(),
            attached,
        }
    }
}

fn find_parent<'a>(
    input: &Input<'_>,
    route: &ObjectKey,
    written: &'a ParentRef,
    gateways: &'a Gateways,
) -> Option<FoundParent<'a>> {
    let named = written.reference.parent(&route.namespace)?;
    input.lookups.record(Lookup::Gateway(named.clone()));
    let (key, parent) = gateways.parents.get_key_value(&named)?;
    input
        .lookups
        .record(Lookup::Gateway(parent.gateway.clone()));
    Some(FoundParent {
        written,
        key,
        gateway: &parent.gateway,
    })
}

/// Where the route failed to attach, another route could get the requests of its guarded matches.
fn unattached_guards(
    input: &Input<'_>,
    object: &Object,
    spec: &GatewayRoute,
    gateway: &ObjectKey,
    gateways: &Gateways,
) -> Vec<GuardedRoute> {
    let placement = Placement {
        gateway: gateway.clone(),
        listeners: gateways.open_to(input.snapshot, &object.key, gateway),
        created: object.created,
        certified: Vec::new(),
    };
    guarded_routes(
        input,
        &object.key,
        spec,
        &spec.hostnames,
        &Arc::new(placement),
    )
}

/// `None` if no parent is ours.
pub(super) fn compile(
    resolver: &Resolver<'_>,
    object: &Object,
    spec: &GatewayRoute,
    grants: &Grants,
    gateways: &Gateways,
) -> Option<CompiledRoute> {
    let key = &object.key;
    let input = resolver.input;
    let mut parents = Vec::new();
    let mut attached = BTreeMap::<&ObjectKey, Vec<&CheckedListener>>::new();
    let mut missed = BTreeSet::new();
    let mut taken_hosts = Vec::new();
    let tenants = resolver.tenants;
    let is_kept_from = |host: &Host| {
        input.lookups.record_host(host);
        grants.keeps_from(&key.namespace, host, tenants)
    };
    for (at, parent_ref) in spec.parents.iter().enumerate() {
        let Some(found) = find_parent(input, key, parent_ref, gateways) else {
            continue;
        };
        let listeners = gateways.attach(
            input.snapshot,
            key,
            &spec.hostnames,
            found.key,
            &parent_ref.reference,
        );
        let listeners = listeners.and_then(|listeners| {
            without_others_domains(listeners, spec, is_kept_from, &mut taken_hosts)
        });
        let usable: Vec<_> = listeners
            .iter()
            .flatten()
            .copied()
            .filter(|listener| listener.report.is_usable)
            .collect();
        if usable.is_empty() {
            missed.insert(found.gateway);
        } else {
            attached.entry(found.gateway).or_default().extend(usable);
        }
        let names = listeners.map(|all| {
            all.iter()
                .map(|listener| listener.report.name.clone())
                .collect()
        });
        let attached = names
            .map_err(|(reason, why)| Problem::new(reason, format!("spec.parentRefs[{at}]"), why));
        parents.push(found.report(attached));
    }
    parents.first()?;

    let mut backends = Backends {
        input,
        gateways,
        route: key,
        unresolved: Vec::new(),
        policies: Vec::new(),
    };
    let filters: Vec<_> = spec
        .rules
        .iter()
        .enumerate()
        .map(|(at, rule)| bound_filters(resolver, object, at, rule, &mut backends))
        .collect();
    let mut set = RouteSet::default();
    let mut guarded = Vec::new();
    for (gateway, listeners) in &attached {
        let may_order = |host: &&Host| {
            !host.is_wildcard() && grants.allows(&key.namespace, host, resolver.tenants)
        };
        let issuing = listeners.iter().filter(|listener| listener.uses_issuer);
        let certified = issuing.flat_map(|listener| {
            spec.hostnames
                .iter()
                .filter_map(|host| intersection(listener, host))
        });
        let mut ids: Vec<_> = listeners.iter().map(|it| it.listener.id.clone()).collect();
        ids.sort();
        ids.dedup();
        let certified = certified.filter(may_order).cloned().collect();
        let placement = Arc::new(Placement {
            gateway: (*gateway).clone(),
            listeners: ids,
            created: object.created,
            certified,
        });
        let has_listener = |host: &&Host| {
            listeners.iter().any(|listener| {
                intersection(listener, host).is_some_and(|matched| !is_kept_from(matched))
            })
        };
        let hosts: Vec<_> = spec
            .hostnames
            .iter()
            .filter(has_listener)
            .cloned()
            .collect();
        guarded.extend(guarded_routes(input, key, spec, &hosts, &placement));
        for (at, (rule, filters)) in spec.rules.iter().zip(&filters).enumerate() {
            let routes = routes(
                Some(gateway),
                at,
                rule,
                filters.as_ref(),
                &mut backends,
                &mut set,
            );
            let placed = |route| {
                Arc::new(Route {
                    hosts: hosts.clone(),
                    placement: Some(placement.clone()),
                    ..route
                })
            };
            set.routes.extend(routes.into_iter().map(placed));
        }
    }
    for route in &set.routes {
        let rivals = shadows::rivals_of(key.kind).iter();
        for lookup in rivals.flat_map(|kind| shadows::lookups_for(*kind, route)) {
            input.lookups.record(lookup);
        }
    }
    for gateway in missed {
        guarded.extend(unattached_guards(input, object, spec, gateway, gateways));
    }
    if attached.is_empty() {
        // The backend references of an unattached route still need their status condition.
        for (at, rule) in spec.rules.iter().enumerate() {
            routes(
                None,
                at,
                rule,
                None,
                &mut backends,
                &mut RouteSet::default(),
            );
        }
    }

    let mut unsupported: Vec<_> = spec
        .faults
        .iter()
        .map(|it| Problem::new(Reason::UnsupportedValue, &it.field, &it.message))
        .collect();
    let is_too_large = set.is_too_large();
    if is_too_large {
        unsupported.insert(
            0,
            Problem::new(
                Reason::UnsupportedValue,
                "spec.rules",
                "are too large for one object; split the route",
            ),
        );
        set.routes
            .iter_mut()
            .for_each(|route| *route = Arc::new(route.closed(Refusal::InvalidRule)));
        set.upstreams.clear();
        while set.is_too_large() {
            set.routes.truncate(set.routes.len() / 2);
        }
    }
    let is_valid = |rule: &RouteRule| !rule.is_invalid && !rule.routes.is_empty();
    if let Some(first) = unsupported.first()
        && (is_too_large || !spec.rules.iter().any(is_valid))
    {
        parents
            .iter_mut()
            .filter(|parent| parent.attached.is_ok())
            .for_each(|parent| parent.attached = Err(first.clone()));
    }
    let Backends {
        mut unresolved,
        mut policies,
        ..
    } = backends;
    let mut refused: Vec<_> = parents
        .iter()
        .filter_map(|parent| parent.attached.clone().err())
        .chain(unsupported)
        .collect();
    refused.extend(
        taken_hosts
            .iter()
            .map(|host| Problem::new(Reason::HostOwned, "spec.hostnames", others_domain(host))),
    );
    for problems in [&mut refused, &mut unresolved] {
        let mut seen = std::collections::HashSet::new();
        problems.retain(|problem| seen.insert(problem.clone()));
    }
    policies.sort();
    policies.dedup();
    let serving = if set.routes.is_empty() {
        Serving::Nothing
    } else {
        Serving::Current
    };
    let report = Some(Box::new(Report::Route { parents, policies }));
    Some(CompiledRoute {
        verdict: Verdict {
            refused,
            unresolved,
            warnings: Vec::new(),
            serving,
            report,
        },
        entry: (!set.routes.is_empty()).then(|| Entry::RouteSet(Arc::new(set))),
        guarded,
    })
}

/// The listeners on which the route has a host that no other namespace's Domain keeps. If some are left, the hosts
/// that are kept from it are added to `taken`.
fn without_others_domains<'a>(
    mut listeners: Vec<&'a CheckedListener>,
    spec: &GatewayRoute,
    is_kept_from: impl Fn(&Host) -> bool,
    taken: &mut Vec<Host>,
) -> Result<Vec<&'a CheckedListener>, (Reason, String)> {
    let mut kept_from: Vec<Host> = Vec::new();
    listeners.retain(|listener| {
        let matched = spec
            .hostnames
            .iter()
            .filter_map(|host| intersection(listener, host));
        let (lost, own): (Vec<_>, Vec<_>) = matched.partition(|host| is_kept_from(host));
        kept_from.extend(lost.into_iter().cloned());
        !own.is_empty()
    });
    if listeners.is_empty()
        && let Some(host) = kept_from.first()
    {
        return Err((Reason::HostOwned, others_domain(host)));
    }
    // A route with no hostnames has not asked for the hosts of every listener.
    taken.extend(
        kept_from
            .into_iter()
            .filter(|host| spec.hostnames.contains(host)),
    );
    Ok(listeners)
}

fn others_domain(host: &Host) -> String {
    format!(
        "{host} is under another namespace's verified Domain; ask its owner to list this namespace in spec.projects"
    )
}

/// The matches of the rules that may have a guard, whether or not they can be served.
fn guarded_routes(
    input: &Input<'_>,
    key: &ObjectKey,
    spec: &GatewayRoute,
    hosts: &[Host],
    placement: &Arc<Placement>,
) -> Vec<GuardedRoute> {
    let placed = |matcher: &Matcher, precision| {
        let route = Route::new(
            matcher.clone(),
            Destination::Broken(Refusal::GuardNotInForce),
            Filters::default(),
        );
        let route = Route {
            hosts: hosts.to_vec(),
            placement: Some(placement.clone()),
            ..route
        };
        GuardedRoute {
            route: Arc::new(route),
            precision,
        }
    };
    let mut guarded = Vec::new();
    // No other route gets a connection that was meant for this one's port or name.
    if key.kind.is_stream() {
        return guarded;
    }
    for rule in spec
        .rules
        .iter()
        .filter(|rule| rule.may_guard || input.policy_guards(key, rule.name.as_ref()))
    {
        guarded.extend(
            rule.routes
                .iter()
                .map(|route| placed(&route.matcher, Precision::AsWritten)),
        );
        guarded.extend(
            rule.widened
                .iter()
                .map(|matcher| placed(matcher, Precision::Widened)),
        );
    }
    guarded
}

/// The rule's filters with its plugins found. `None` if one of them does not resolve.
fn bound_filters(
    resolver: &Resolver<'_>,
    object: &Object,
    at: usize,
    rule: &RouteRule,
    backends: &mut Backends<'_>,
) -> Option<Filters> {
    let mut filters = rule.routes.first()?.filters.clone();
    let mut version = Version::default();
    let field = format!("spec.rules[{at}].filters");
    if let Some(kind) = &rule.foreign_filter {
        let why = format!(
            "{kind:?} is no kind of filter; name a TrafficPolicy or a Plugin of the group pointsman.dev"
        );
        backends
            .unresolved
            .push(Problem::new(Reason::InvalidKind, field, why));
        return None;
    }
    if !rule
        .auth_services
        .iter()
        .all(|service| backends.can_ask(service, &field))
    {
        return None;
    }
    bindings::salt_affinity(&mut filters, &object.uid);
    resolver.bind_all(
        &object.key.namespace,
        &rule.plugins,
        &mut filters,
        None,
        &mut version,
    );
    let problems = version.unresolved.into_iter().chain(version.refused);
    backends.unresolved.extend(
        problems
            .map(|problem| Problem::new(Reason::BackendNotFound, &field, problem.fault.message)),
    );
    if filters
        .plugins()
        .iter()
        .any(|binding| binding.fault.is_some())
    {
        return None;
    }
    Some(filters)
}

fn routes(
    gateway: Option<&ObjectKey>,
    at: usize,
    rule: &RouteRule,
    filters: Option<&Filters>,
    backends: &mut Backends<'_>,
    set: &mut RouteSet,
) -> Vec<Route> {
    let key = backends.route;
    let mut shares = Vec::new();
    for (number, backend) in rule.backends.iter().enumerate() {
        let mut upstream = backends.upstream(
            gateway,
            &backend.reference,
            &format!("spec.rules[{at}].backendRefs[{number}]"),
        );
        Arc::make_mut(&mut upstream.backend).host = backend.host.clone();
        if backend.weight > 0 {
            let upstream = Upstream {
                filters: backend.filters.clone(),
                ..upstream
            };
            shares.push(BackendRef {
                alias: set.add_upstream(key, upstream),
                weight: backend.weight,
            });
        }
    }
    let mirrors = rule.mirrors.iter().filter_map(|(reference, per_million)| {
        let upstream = backends.upstream(gateway, reference, &format!("spec.rules[{at}].filters"));
        if upstream.broken.is_some() || *per_million == 0 {
            return None;
        }
        let alias = set.add_upstream(key, upstream);
        Some(MirrorRef {
            alias,
            percent: per_million.div_ceil(10_000),
            per_million: Some(*per_million),
        })
    });
    let mirrors: Vec<_> = mirrors.collect();
    let destination = match shares.as_slice() {
        [] => Destination::Broken(backends.refusal()),
        [only] => Destination::Alias(only.alias.clone()),
        _ => Destination::Split(shares),
    };
    let mirrored = filters.map(|filters| filters.with(Filter::Mirrors(mirrors)));
    let complete = |route: &Route| match (&route.destination, filters.zip(mirrored.as_ref())) {
        (_, None) => route.closed(backends.refusal()),
        (Destination::Redirect(_), Some((filters, _))) => Route {
            filters: filters.clone(),
            ..route.clone()
        },
        (_, Some((_, mirrored))) => Route {
            filters: mirrored.clone(),
            destination: destination.clone(),
            ..route.clone()
        },
    };
    rule.routes.iter().map(complete).collect()
}
