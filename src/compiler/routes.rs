//! Routes, mappings, backends and Ingresses, which compete for the same hosts and paths.

use std::{
    cell::OnceCell,
    collections::{BTreeMap, BTreeSet, HashMap, HashSet},
    sync::Arc,
};

use super::claims::{self, Claim, Extent, Quota, Retention, Scope, Version};
use super::domains::Permit;
use super::ingresses::Translations;
use super::input::Released;
use super::lookups::{CertificateLookup, Lookup};
use super::output::Guarded;
use super::overlays::Displaceable;
use super::upstreams::Upstreams;
use super::{
    Gateways, Grants, Object, Output, Problem, Reason, Resolver, Serving, Verdict, certificates,
    failures,
};
use crate::compiler::validate::{CheckedRoute, Dial};
use crate::model::{
    Action, Backend, ClientCa, Cost, Destination, Entry, Host, Kind, Name, ObjectKey, Overreach,
};
use crate::model::{FilterKind, Refusal, Rewrite, Route, Table, find_filter};

/// The hosts that mappings serve, by namespace and environment. Only for environments that have backends.
type Environments = HashMap<(Name, Name), BTreeSet<Host>>;

/// The results of the earlier stages.
#[derive(Clone, Copy)]
pub(super) struct Context<'j, 'a> {
    pub resolver: &'j Resolver<'a>,
    pub grants: &'j Grants,
    pub gateways: &'j Gateways,
    pub upstreams: &'j Upstreams,
    pub translations: &'j Translations,
}

pub(super) struct RouteCompiler<'j, 'a> {
    pub resolver: &'j Resolver<'a>,
    pub grants: &'j Grants,
    pub gateways: &'j Gateways,
    upstreams: &'j Upstreams,
    environments: Environments,
    displaceable: Displaceable<'a>,
    /// Hosts that are known to be served, and so need no look at `certified`. That takes a pass over all objects.
    served: HashSet<&'a Host>,
    certified: OnceCell<certificates::CertifiedHosts<'a>>,
    /// By namespace and alias.
    aliases: HashMap<(Name, Name), AliasFacts>,
    pub guarded: Guarded,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum RouteState {
    Enabled,
    Disabled,
}

#[derive(Clone, Copy)]
struct AliasFacts {
    /// Some Upstream has this alias.
    exists: bool,
    /// Why it cannot be used.
    fault: Option<Refusal>,
    is_guarded: bool,
    cost_per_rule: Cost,
}

/// `objects` are all the routes of some namespaces.
pub(super) fn pass<'a>(
    context: Context<'_, 'a>,
    objects: &[&'a Arc<Object>],
    released: &[Released<'a>],
    output: &mut Output,
) {
    let Context {
        resolver,
        grants,
        gateways,
        upstreams,
        translations,
    } = context;
    let input = resolver.input;
    let tenants = resolver.tenants;
    let quota = |object: &Object| {
        let namespace = &object.key.namespace;
        let (max, limit) = match object.key.kind {
            Kind::ServiceDomainMapping => (
                tenants.limits(namespace).max_mappings,
                "maxDomainMappingsPerProject",
            ),
            Kind::Route | Kind::Ingress => (tenants.max_routes(namespace)?, "maxRoutesPerProject"),
            _ => return None,
        };
        // Each limit is counted apart.
        Some(Quota {
            pool: format!("{namespace}/{limit}").into(),
            max,
            limit,
        })
    };
    // Each object's current and last accepted routes.
    let specs = |kind: Kind| {
        let both = (objects.iter().copied())
            .filter(move |object| object.key.kind == kind)
            .flat_map(|object| {
                [
                    Some(object),
                    input.last_accepted(object).map(|last| &last.object),
                ]
            });
        let here = both
            .flatten()
            .filter_map(|object| Some((&object.key, object.route()?)));
        here.filter(|(_, checked)| checked.gateway.is_none())
            .map(|(key, checked)| (key, &*checked.route))
    };
    let with_backends: Environments = specs(Kind::EnvironmentBackend)
        .filter_map(|(key, route)| Some((environment(key, route)?, BTreeSet::new())))
        .collect();

    // A backend's hosts are those that mappings win, and it competes with them. So guess that they all win, and
    // settle again with what they did win if that differs.
    let environments = hosts_of(&with_backends, specs(Kind::ServiceDomainMapping));
    let accepted = objects
        .iter()
        .filter_map(|object| input.last_accepted(object));
    let served = accepted.flat_map(|last| &last.hosts).collect();
    let retentions = released.iter().filter_map(|&(holder, last)| {
        let checked = last.object.route();
        if checked.is_none() && holder.kind != Kind::Ingress {
            return None;
        }
        let claims = last.hosts.iter().filter_map(|host| {
            let shared_under = grants
                .permit_to_keep(&holder.namespace, host, tenants)?
                .shared_under;
            let scope = Scope::Host(
                checked.and_then(|it| it.gateway.as_deref().cloned()),
                host.clone(),
            );
            match checked {
                Some(checked) => Some(claim(scope, &checked.route, shared_under)),
                // An Ingress's paths are not remembered, so it keeps only a host that was all its namespace's.
                None => shared_under.is_none().then(|| Claim::whole(scope)),
            }
        });
        Some(Retention {
            holder,
            claims: claims.collect(),
            pool: None,
        })
    });
    let retentions: Vec<_> = retentions.collect();
    let displaceable = if with_backends.is_empty() {
        Displaceable::default()
    } else {
        let routes = objects
            .iter()
            .copied()
            .filter(|object| object.key.kind == Kind::Route);
        Displaceable::of(routes.filter_map(|object| Some((&object.key, &*object.route()?.route))))
    };
    let mut compiler = RouteCompiler {
        resolver,
        grants,
        gateways,
        upstreams,
        environments,
        displaceable,
        served,
        certified: OnceCell::new(),
        aliases: HashMap::new(),
        guarded: Guarded::new(),
    };
    let accounts = resolver.budgets.accounts();
    let ours = || {
        objects
            .iter()
            .copied()
            .filter(|object| object.key.kind.is_own() || translations.of(&object.key).is_some())
    };
    for attempts_left in (0..3).rev() {
        let version = |object: &Object, extent| {
            let failure = translations.failure(&object.key);
            match (translations.of(&object.key), extent) {
                (Some(translated), Extent::Whole) if failure.is_none() => {
                    compiler.ingress_version(object, translated)
                }
                (Some(translated), _) => {
                    let guarded = failures::guarded_hosts(input, object, gateways);
                    compiler.guarded.insert(object.key.clone(), guarded);
                    Version {
                        refused: failure.map(Problem::internal).into_iter().collect(),
                        ..Version::without_paths(translated.report())
                    }
                }
                (None, Extent::Whole) => compiler.version(object),
                (None, Extent::GuardsOnly) => Version::default(),
            }
        };
        let outcomes = claims::settle(resolver.budgets, ours(), &retentions, version, quota);
        let mappings = outcomes.iter().filter_map(|outcome| match &outcome.entry {
            Some(Entry::Route(route))
                if outcome.object.key.kind == Kind::ServiceDomainMapping
                    && route.placement.is_none() =>
            {
                Some((&outcome.object.key, &**route))
            }
            _ => None,
        });
        let won = hosts_of(&with_backends, mappings);
        if won == compiler.environments || attempts_left == 0 {
            output.guarded.append(&mut compiler.guarded);
            return outcomes
                .into_iter()
                .for_each(|outcome| output.record(outcome));
        }
        compiler.environments = won;
        resolver.budgets.restore(accounts.clone());
    }
}

fn environment(key: &ObjectKey, route: &Route) -> Option<(Name, Name)> {
    Some((key.namespace.clone(), route.environment.clone()?))
}

fn hosts_of<'m>(
    wanted: &Environments,
    mappings: impl Iterator<Item = (&'m ObjectKey, &'m Route)>,
) -> Environments {
    let mut found = wanted.clone();
    if wanted.is_empty() {
        return found;
    }
    for (key, route) in mappings {
        if let Some(hosts) =
            environment(key, route).and_then(|environment| found.get_mut(&environment))
        {
            hosts.extend(
                route
                    .hosts
                    .iter()
                    .filter(|host| route.is_at_home_on(host))
                    .cloned(),
            );
        }
    }
    found
}

impl<'a> RouteCompiler<'_, 'a> {
    fn certificate_objection(
        &self,
        key: &ObjectKey,
        route: &Arc<Route>,
        host: &Host,
    ) -> Option<Problem> {
        let Resolver { input, tenants, .. } = *self.resolver;
        let certified = self
            .certified
            .get_or_init(|| certificates::CertifiedHosts::new(input, self.grants, tenants));
        let objection = certified.objection(key, route, host);
        input.lookups.record_certificate(CertificateLookup {
            key: key.clone(),
            route: route.clone(),
            host: host.clone(),
            objection: objection.clone(),
        });
        objection
    }

    fn version(&mut self, object: &Object) -> Version {
        let mut version = Version::default();
        let Some(checked) = object.route() else {
            return version;
        };
        let key = &object.key;
        let namespace = &object.key.namespace;
        // Shared with the checked spec unless something below changes it.
        let mut route = checked.route.clone();

        if let Destination::Alias(alias) = &route.destination
            && route.hosts.is_empty()
        {
            version.claims.push(claim(
                Scope::Egress(namespace.clone(), alias.clone()),
                &route,
                None,
            ));
        } else {
            let state = if checked.enabled {
                RouteState::Enabled
            } else {
                RouteState::Disabled
            };
            self.claim_hosts(
                key,
                state,
                checked.gateway.as_deref(),
                &mut route,
                &mut version,
            );
        }
        let reachable =
            !route.hosts.is_empty() || (key.kind == Kind::Route && checked.route.hosts.is_empty());

        if let Some(endpoint) = &checked.endpoint {
            let base = if let Dial::Url(url) = &endpoint.dial {
                url.base.clone()
            } else {
                Default::default()
            };
            let endpoints = self.resolver.input.endpoints(
                namespace,
                std::slice::from_ref(endpoint),
                &mut version,
            );
            let backend = |endpoints| {
                Destination::Backend(Arc::new(Backend {
                    endpoints,
                    base,
                    ..Backend::default()
                }))
            };
            Arc::make_mut(&mut route).destination =
                endpoints.map_or_else(Destination::Broken, backend);
        }
        let field = if matches!(route.destination, Destination::Split(_)) {
            "spec.split"
        } else {
            "spec.upstream"
        };
        let mirrors = route
            .filters
            .mirrors()
            .iter()
            .map(|mirror| ("spec.mirror", &mirror.alias));
        for (field, alias) in route
            .destination
            .aliases()
            .map(|alias| (field, alias))
            .chain(mirrors)
        {
            version
                .unresolved
                .extend(self.alias_problem(namespace, field, alias));
            if self.resolver.tenants.parent(namespace).is_some() {
                let upstream = self
                    .upstreams
                    .resolve(namespace, alias, self.resolver.tenants);
                let overreach = upstream.overreach(&checked.route, |owner| owner != namespace);
                version.refused.extend(
                    overreach.map(|overreach| explain(overreach, &checked.route, field, alias)),
                );
            }
        }
        self.bind(object, checked, &mut route, &mut version);
        if let Some(name) = &checked.route.certificate {
            let facts = self.resolver.secret(namespace, name);
            let unreadable = self
                .resolver
                .unreadable(namespace, name, "spec.tls.secretName");
            version.unresolved.extend(unreadable.clone());
            if let Some((refusal, problem)) = certificates::unfit(
                name,
                facts,
                &checked.route.hosts,
                self.resolver.input.snapshot.offline,
            ) {
                Arc::make_mut(&mut route).destination = Destination::Broken(refusal);
                if unreadable.is_none() {
                    version.unresolved.push(problem);
                }
            }
        }

        let is_guarded = route.has_guard()
            || self.resolver.input.policy_guards(key, None)
            || route
                .destination
                .aliases()
                .any(|alias| self.alias_facts(namespace, alias).is_guarded);
        version
            .claims
            .iter_mut()
            .for_each(|claim| claim.is_guarded = is_guarded);
        version.cost = self.cost(key, &route, &checked.route);
        if !checked.enabled {
            version.claims.clear();
        } else if reachable {
            version.entry = Some(Entry::Route(route));
        }
        version
    }

    /// The hosts that it may not serve yet count too, so that it has room when it may.
    fn cost(&mut self, key: &ObjectKey, served: &Route, written: &Route) -> Cost {
        let route = if served.hosts.len() < written.hosts.len() {
            written
        } else {
            served
        };
        let mut cost = route.cost() + self.resolver.policy_cost(key, route);
        for alias in route.destination.aliases() {
            cost +=
                self.alias_facts(&key.namespace, alias).cost_per_rule * route.hosts.len().max(1);
        }
        if key.kind == Kind::EnvironmentBackend {
            cost += self.displaceable.cost_for(&key.namespace, route);
        }
        cost
    }

    /// Looks up its client CA and its plugins.
    pub fn bind(
        &mut self,
        object: &Object,
        checked: &CheckedRoute,
        route: &mut Arc<Route>,
        version: &mut Version,
    ) {
        let namespace = &object.key.namespace;
        if route.filters.has(FilterKind::Affinity) {
            super::bindings::salt_affinity(&mut Arc::make_mut(route).filters, &object.uid);
        }
        if let Some(authority) = route.client_ca.clone() {
            let field = "spec.tls.clientCA.secretName";
            let fault = self.resolver.unfit_secret(
                &authority.namespace,
                &authority.secret,
                field,
                |facts| &facts.authorities,
                version,
            );
            Arc::make_mut(route).client_ca = Some(Arc::new(ClientCa {
                fault,
                ..(*authority).clone()
            }));
        }
        if !route.filters.plugins().is_empty() || !route.filters.error_pages().is_empty() {
            self.resolver.bind_all(
                namespace,
                &checked.plugins,
                &mut Arc::make_mut(route).filters,
                None,
                version,
            );
        }
    }

    /// Leaves in `route` the hosts that its namespace may serve, and claims its path on each.
    pub fn claim_hosts(
        &self,
        key: &ObjectKey,
        state: RouteState,
        gateway: Option<&ObjectKey>,
        route: &mut Arc<Route>,
        version: &mut Version,
    ) {
        let is_backend = key.kind == Kind::EnvironmentBackend;
        if is_backend && let Some(environment) = environment(key, route) {
            Arc::make_mut(route).hosts = self
                .environments
                .get(&environment)
                .into_iter()
                .flatten()
                .cloned()
                .collect();
            if route.hosts.is_empty() {
                let message = format!(
                    "no ServiceDomainMapping of this namespace is served in {:?}; create one, or correct the environment",
                    environment.1
                );
                version
                    .unresolved
                    .push(Problem::new(Reason::NoHosts, "spec.environment", message));
            }
            version.claims.push(claim(
                Scope::Environment(environment.0, environment.1),
                route,
                None,
            ));
        }
        if let Some(gateway) = gateway {
            self.resolver
                .input
                .lookups
                .record(Lookup::Gateway(gateway.clone()));
            self.gateways.place(
                self.resolver.input.snapshot,
                key,
                gateway,
                Arc::make_mut(route),
                version,
            );
        }
        let mut all_permitted = true;
        for host in &route.hosts {
            // Only the translation gives a route every host, and only in a namespace that may have them.
            let permit = if host.is_any() {
                Ok(Permit::default())
            } else {
                self.grants
                    .permit(key.kind, &key.namespace, host, self.resolver.tenants)
            };
            match permit {
                Ok(_)
                    if state == RouteState::Enabled
                        && !is_backend
                        && !self.served.contains(host)
                        && let Some(problem) = self.certificate_objection(key, route, host) =>
                {
                    all_permitted = false;
                    version.refused.push(problem);
                }
                Ok(permit)
                    if route.client_ca.is_some()
                        && route.is_at_home_on(host)
                        && permit
                            .shared_under
                            .as_ref()
                            .is_some_and(|domain| domain.namespace != key.namespace) =>
                {
                    let message = format!(
                        "would hold for all who share {host}; only its Domain's namespace may set it"
                    );
                    all_permitted = false;
                    version.refused.push(Problem::new(
                        Reason::Conflict,
                        "spec.tls.clientCA",
                        message,
                    ));
                }
                Ok(permit) => {
                    version.claims.push(claim(
                        Scope::Host(gateway.cloned(), host.clone()),
                        route,
                        permit.shared_under,
                    ));
                    if !is_backend {
                        version.warnings.extend(permit.warning);
                    }
                }
                Err(problem) => {
                    all_permitted = false;
                    version.unresolved.push(problem);
                }
            }
        }
        if !all_permitted {
            Arc::make_mut(route).hosts = version
                .claims
                .iter()
                .filter_map(Claim::host)
                .cloned()
                .collect();
        }
    }

    fn alias_facts(&mut self, namespace: &Name, alias: &Name) -> AliasFacts {
        *self
            .aliases
            .entry((namespace.clone(), alias.clone()))
            .or_insert_with(|| {
                self.resolver.record_alias(namespace, alias);
                let upstream = self
                    .upstreams
                    .resolve(namespace, alias, self.resolver.tenants);
                AliasFacts {
                    exists: upstream.nearest.is_some(),
                    fault: upstream.fault(),
                    is_guarded: upstream.has_guard(),
                    cost_per_rule: self.upstreams.cost_per_rule(
                        namespace,
                        alias,
                        self.resolver.tenants,
                    ),
                }
            })
    }

    fn alias_problem(&mut self, namespace: &Name, field: &str, alias: &Name) -> Option<Problem> {
        let AliasFacts { exists, fault, .. } = self.alias_facts(namespace, alias);
        let reason = Reason::behind(fault?);
        let why = if exists {
            "is an Upstream that cannot be used; see its status"
        } else {
            "is the alias of no accepted Upstream of this namespace or its ancestors; create one or correct the name"
        };
        Some(Problem::new(reason, field, format!("{alias:?} {why}")))
    }
}

fn claim(scope: Scope, route: &Route, shared_under: Option<ObjectKey>) -> Claim {
    let client_ca = match &scope {
        Scope::Host(_, host) if route.is_at_home_on(host) => route.client_ca.clone(),
        _ => None,
    };
    Claim {
        scope,
        matcher: route.matcher.clone(),
        shared_under,
        yields_at_home: false,
        client_ca,
        is_guarded: false,
    }
}

/// `field` is the one that names `alias`.
fn explain(overreach: Overreach, route: &Route, field: &str, alias: &Name) -> Problem {
    match overreach {
        Overreach::CredentialOnHosts => {
            let message = format!(
                "the credential that the alias {alias:?} inherits is for egress only; remove hosts, or ask its owner \
                 to set auth.use.hosts"
            );
            Problem::new(Reason::CredentialScope, field, message)
        }
        Overreach::ProbeWithCertificate => {
            let message = format!(
                "would show the client certificate that the alias {alias:?} inherits; remove it, or ask its owner to set one"
            );
            Problem::new(Reason::CredentialScope, "spec.healthCheck", message)
        }
        Overreach::RewritePastGuard => {
            let field = if matches!(
                find_filter!(route.filters, Rewrite),
                Some(Rewrite::ReplacePath(_))
            ) {
                "spec.replacePath"
            } else {
                "spec.replacePrefix"
            };
            let message = format!(
                "would send another path than an ancestor's enforced guard on the alias {alias:?} has judged; remove \
                 it, and have callers use the backend's own paths"
            );
            Problem::new(Reason::Enforced, field, message)
        }
    }
}

/// What an ancestor's Route enforces is known only once all routes are settled.
pub(super) fn report_rewrites(table: &Table, verdicts: &mut BTreeMap<ObjectKey, Verdict>) {
    for (key, route) in table.routes().filter(|(key, _)| key.kind == Kind::Route) {
        if !verdicts.contains_key(key) {
            continue;
        }
        let Some(alias) = route
            .destination
            .aliases()
            .find(|alias| table.rewrites_past_route(key, route, alias))
        else {
            continue;
        };
        if let Some(verdict) = verdicts
            .get_mut(key)
            .filter(|verdict| verdict.refused.is_empty())
        {
            verdict.refused.push(explain(
                Overreach::RewritePastGuard,
                route,
                "spec.upstream",
                alias,
            ));
            verdict.serving = Serving::Closed;
        }
    }
}

/// A route also fails closed when a plugin that comes to it from another route cannot run. Its status must say so.
pub(super) fn report_passed_faults(table: &Table, verdicts: &mut BTreeMap<ObjectKey, Verdict>) {
    let is_broken = |route: &Route| {
        route
            .filters
            .plugins()
            .iter()
            .any(|binding| binding.fault.is_some())
    };
    if !table.routes().any(|(_, route)| is_broken(route)) && table.closures().next().is_none() {
        return;
    }
    for (key, route) in table
        .routes()
        .filter(|(key, _)| key.kind.is_own() && key.kind != Kind::EnvironmentBackend)
    {
        let Some(verdict) = verdicts
            .get_mut(key)
            .filter(|verdict| has_no_problem(verdict))
        else {
            continue;
        };
        let message = "a plugin of an ancestor's Route with the same match cannot run; see that object's status";
        let problem = |fault| Problem::new(Reason::behind(fault), "spec.match", message);
        verdict
            .unresolved
            .extend(table.passed_fault(key, route).map(problem));
    }
}

/// An EnvironmentBackend's status says where it yields, and where what it inherits cannot run.
pub(super) fn report_backends(table: &Table, verdicts: &mut BTreeMap<ObjectKey, Verdict>) {
    let backends: Vec<_> = table
        .routes()
        .filter(|(key, _)| key.kind == Kind::EnvironmentBackend && verdicts.contains_key(key))
        .collect();
    if backends.is_empty() {
        return;
    }
    let virtual_hosts = table.virtual_hosts_of(
        &backends
            .iter()
            .flat_map(|(_, route)| &route.hosts)
            .collect(),
    );
    for (key, route) in backends {
        let Some(verdict) = verdicts
            .get_mut(key)
            .filter(|verdict| has_no_problem(verdict))
        else {
            continue;
        };
        let own_rules = |host| {
            virtual_hosts
                .get(host)
                .into_iter()
                .flat_map(|virtual_host| &virtual_host.rules)
                .filter(|rule| rule.owner == *key)
        };
        let fault = route
            .hosts
            .iter()
            .flat_map(own_rules)
            .find_map(|rule| match rule.action {
                Action::Refuse(refusal) => Some(refusal),
                _ => None,
            });
        let message = "the plugins of the mapping or Route that it displaces cannot run; see that object's status";
        verdict.unresolved.extend(
            fault.map(|fault| Problem::new(Reason::behind(fault), "spec.environment", message)),
        );
        if let Some(host) = route
            .hosts
            .iter()
            .find(|host| own_rules(host).next().is_none())
        {
            let message = format!(
                "on {host} it yields {} to another environment or namespace, or to over 16 Routes; use a path below \
                 a mapping of this environment, or give the environment a host of its own",
                route.matcher.path
            );
            verdict
                .unresolved
                .push(Problem::new(Reason::NoHosts, "spec.pathPrefix", message));
        }
    }
}

fn has_no_problem(verdict: &Verdict) -> bool {
    verdict.unresolved.is_empty() && verdict.refused.is_empty()
}
