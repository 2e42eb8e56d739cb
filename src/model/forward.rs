//! What happens to a request once its route is chosen.

use std::sync::Arc;

use serde::Serialize;

use super::sharing::Gathered;
use super::{Backend, BasePath, Binding, Destination, HeaderChanges, Inherited, Name, ObjectKey, PathPrefix};
use super::{Policy, RateLimit, Refusal, ResponsePolicy, Route, Sharing, Table};

/// A plugin to run. Its Secrets are those of `declared_by`'s namespace.
#[derive(Clone, Debug, PartialEq)]
pub struct Step {
    pub declared_by: ObjectKey,
    /// How far below the root of the tenant tree it was first bound.
    pub depth: usize,
    pub sharing: Sharing,
    pub binding: Binding,
}

/// A rate limit. All who inherit it count against `declared_by`'s buckets.
#[derive(Clone, Debug, PartialEq)]
pub struct Limit {
    pub declared_by: ObjectKey,
    pub limit: RateLimit,
}

/// The work that the agent does for a request.
#[derive(Clone, Debug, PartialEq)]
pub struct Check {
    pub route: ObjectKey,
    /// The caller's namespace for egress, else the route's.
    pub tenant: Name,
    pub query_allowlist: Option<Vec<String>>,
    pub limits: Vec<Limit>,
    /// In the order in which they run.
    pub steps: Vec<Step>,
}

/// Where a request is sent, and how it changes on the way.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize)]
pub struct Target {
    pub backend: Arc<Backend>,
    /// Taken off the path.
    pub strip: PathPrefix,
    /// Then put in front of it.
    pub add: BasePath,
    /// Plugins do not see these changes, and theirs win.
    pub request_headers: HeaderChanges,
    pub response: ResponsePolicy,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Forward {
    pub upstream: Option<ObjectKey>,
    pub target: Target,
    /// With one, the proxy hands the request to its agent, which relays it.
    pub check: Option<Arc<Check>>,
}

/// What a route does with a request. Lookup reports this, and each renderer translates it.
#[derive(Clone, Debug, PartialEq)]
pub enum Action {
    Forward(Arc<Forward>),
    /// A 308 to the same host, path and query, over HTTPS.
    RedirectToHttps,
    Refuse(Refusal),
}

impl Action {
    pub fn forward(&self) -> Option<&Arc<Forward>> {
        match self {
            Self::Forward(forward) => Some(forward),
            Self::RedirectToHttps | Self::Refuse(_) => None,
        }
    }
}

/// A route and all that bears on it.
pub(super) struct Use<'a> {
    pub key: &'a ObjectKey,
    pub route: &'a Route,
    pub tenant: &'a Name,
    /// The route's own limits and plugins, with those that other routes pass to it.
    pub gathered: Gathered,
    /// `/proxy/ALIAS`, for egress.
    pub mount: Option<&'a str>,
}

impl Table {
    pub(super) fn action(&self, used: Use<'_>) -> Action {
        let upstream = match &used.route.destination {
            Destination::Alias(alias) => self.resolve(used.tenant, alias),
            Destination::Backend(backend) => Inherited { backend: backend.clone(), ..Inherited::default() },
            Destination::Broken(refusal) => return Action::Refuse(*refusal),
        };
        if upstream.disabled {
            return Action::Refuse(Refusal::UpstreamDisabled);
        }
        let broken_step = || used.gathered.steps.iter().find_map(|step| step.binding.fault);
        match upstream.fault().or_else(broken_step) {
            Some(refusal) => Action::Refuse(refusal),
            None => Action::Forward(Arc::new(combine(used, upstream))),
        }
    }

    pub(super) fn response_policy(&self, tenant: &Name, route: &Route) -> ResponsePolicy {
        let upstream = match &route.destination {
            Destination::Alias(alias) => self.resolve(tenant, alias),
            Destination::Backend(_) | Destination::Broken(_) => Inherited::default(),
        };
        response_policy(&route.policy, &upstream)
    }

    /// Why a plugin that an ancestor's route passes to this one cannot run.
    pub fn passed_fault(&self, key: &ObjectKey, route: &Route) -> Option<Refusal> {
        if self.index().sharing.is_empty() {
            return None;
        }
        self.gather(key, route, |_| false).steps.iter().find_map(|step| step.binding.fault)
    }

    /// Where an egress route leads for `tenant`, even if a private plugin is broken: descendants do not run it.
    pub(super) fn egress_backend(&self, key: &ObjectKey, route: &Route, tenant: &Name) -> Option<Arc<Backend>> {
        let Destination::Alias(alias) = &route.destination else { return None };
        let upstream = self.resolve(tenant, alias);
        let reachable = !upstream.disabled && upstream.broken.is_none() && !upstream.backend.endpoints.is_empty();
        let used = Use { key, route, tenant, gathered: Gathered::default(), mount: None };
        reachable.then(|| combine(used, upstream).target.backend)
    }

    /// The route's own limit and plugins, after those that ancestors' routes pass to it: all that a route with the
    /// same match shares, and what a route that it `displaces` enforces.
    pub(super) fn gather(&self, key: &ObjectKey, route: &Route, displaces: impl Fn(&ObjectKey) -> bool) -> Gathered {
        let mut gathered = Gathered::default();
        let lineage = self.lineage(&key.namespace);
        if let Destination::Alias(alias) = &route.destination {
            for (depth, ancestor) in lineage[1..].iter().rev().enumerate() {
                let sharing = self.index().sharing.get(&((*ancestor).clone(), alias.clone()));
                for (their_key, theirs) in sharing.into_iter().flatten() {
                    if theirs.matcher.path == route.matcher.path && theirs.matcher.shares_a_method_with(&route.matcher)
                    {
                        gathered.add(their_key, depth, &theirs.policy, Sharing::Inherit);
                    } else if displaces(their_key) {
                        gathered.add(their_key, depth, &theirs.policy, Sharing::Enforce);
                    }
                }
            }
        }
        gathered.add(key, lineage.len() - 1, &route.policy, Sharing::Private);
        gathered
    }
}

fn response_policy(own: &Policy, upstream: &Inherited) -> ResponsePolicy {
    let mut headers = upstream.response_headers.clone();
    headers.extend(own.response_headers.clone());
    ResponsePolicy { headers, cors: own.cors.as_ref().or(upstream.cors.as_ref()).cloned().map(Box::new) }
}

fn combine(used: Use<'_>, upstream: Inherited) -> Forward {
    let Use { key, route, tenant, gathered, mount } = used;
    let mut response = response_policy(&route.policy, &upstream);
    response.cors.take_if(|_| mount.is_some());
    let Inherited { nearest, mut backend, auth, mut request_headers, .. } = upstream;
    // The limit and the plugins are in `gathered`.
    let Policy {
        request_headers: own_request_headers,
        response_headers: _,
        cors: _,
        connection,
        rate_limit: _,
        plugins: _,
        plugin_sharing: _,
    } = &*route.policy;
    if *connection != Default::default() || (route.grpc && !backend.grpc) {
        let backend = Arc::make_mut(&mut backend);
        backend.connection = connection.or(backend.connection);
        backend.grpc |= route.grpc;
    }
    request_headers.extend(own_request_headers.clone());

    let Gathered { mut limits, mut steps } = upstream.gathered;
    limits.extend(gathered.limits);
    steps.extend(gathered.steps.into_iter().chain(auth.filter(|auth| auth.binding.is_credential())));
    steps.sort_by_key(|step| (step.binding.phase, step.depth));

    let matched = if route.strip { route.matcher.path.prefix.clone() } else { PathPrefix::default() };
    let target = Target {
        strip: mount.map_or(matched.clone(), |mount| PathPrefix::from_checked(&[mount, matched.as_str()].concat())),
        add: backend.base.join(&route.add),
        backend,
        request_headers,
        response,
    };
    let needs_agent = mount.is_some() || route.query_allowlist.is_some() || !limits.is_empty() || !steps.is_empty();
    let check = needs_agent.then(|| {
        let query_allowlist = route.query_allowlist.clone();
        Arc::new(Check { route: key.clone(), tenant: tenant.clone(), query_allowlist, limits, steps })
    });
    Forward { upstream: nearest, target, check }
}
