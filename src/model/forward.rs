//! Works out a route's action from the route, its Upstreams and its ancestors' routes.

use std::sync::Arc;

use super::sharing::Gathered;
use super::{
    Action, Backend, Check, Destination, Extras, Forward, Inherited, Mirror, Name, ObjectKey,
    PathPrefix,
};
use super::{
    Policy, Refusal, Reply, ReplyKind, ResponsePolicy, Route, Share, Sharing, Table, Target,
};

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
            Destination::Backend(backend) => Inherited {
                backend: backend.declared_in(&used.key.namespace),
                ..Inherited::default()
            },
            Destination::Split(shares) => {
                let leg = |share: &Share| {
                    (
                        share.weight,
                        self.ingress_action(used.key, &used.route.via(&share.alias)),
                    )
                };
                return Action::Split(shares.iter().map(leg).collect());
            }
            Destination::Redirect(redirect) => {
                return reply(used, ReplyKind::Redirect(redirect.clone()));
            }
            Destination::Respond(response) => {
                return reply(used, ReplyKind::Respond(response.clone()));
            }
            Destination::Broken(refusal @ Refusal::GuardNotInForce) => {
                let fault = used
                    .route
                    .policy
                    .plugins
                    .iter()
                    .find_map(|guard| guard.fault);
                return Action::Refuse(fault.unwrap_or(*refusal));
            }
            Destination::Broken(refusal) => return Action::Refuse(*refusal),
        };
        if upstream.disabled {
            return Action::Refuse(Refusal::UpstreamDisabled);
        }
        if let Some(overreach) = self.overreach(used.key, used.route, &upstream) {
            return Action::Refuse(overreach.refusal());
        }
        let broken_step = || {
            used.gathered
                .steps
                .iter()
                .find_map(|step| step.binding.fault)
        };
        match upstream.fault().or_else(broken_step) {
            Some(refusal) => Action::Refuse(refusal),
            None => {
                let mirrors = used
                    .route
                    .mirrors
                    .iter()
                    .filter_map(|share| self.mirror(used.key, used.route, share));
                let mirrors = mirrors.collect();
                Action::Forward(Arc::new(combine(used, upstream, mirrors)))
            }
        }
    }

    pub(super) fn ingress_action(&self, key: &ObjectKey, route: &Route) -> Action {
        let gathered = self.gather(key, route, |_| false);
        self.action(Use {
            key,
            route,
            tenant: &key.namespace,
            gathered,
            mount: None,
        })
    }

    /// A mirrored request has passed the route's own limit and plugins, but not yet those of the mirror's alias.
    fn mirror(&self, key: &ObjectKey, route: &Route, share: &Share) -> Option<Mirror> {
        let policy = Arc::new(Policy {
            request_headers: route.policy.request_headers.clone(),
            ..Policy::default()
        });
        let action = self.ingress_action(
            key,
            &Route {
                mirrors: Vec::new(),
                policy,
                ..route.via(&share.alias)
            },
        );
        let per_million = share
            .per_million
            .unwrap_or(share.weight.saturating_mul(10_000));
        Some(Mirror {
            percent: share.weight,
            per_million,
            forward: action.forward()?.clone(),
        })
    }

    /// A split has the response policy of its first share with CORS, which then applies to preflights.
    pub(super) fn response_policy(&self, tenant: &Name, route: &Route) -> ResponsePolicy {
        let upstreams = route
            .destination
            .aliases()
            .map(|alias| self.resolve(tenant, alias));
        response_policy(
            &route.policy,
            &upstreams
                .min_by_key(|upstream| upstream.cors.is_none())
                .unwrap_or_default(),
        )
    }

    /// Why a plugin that an ancestor's route passes to this one cannot run.
    pub fn passed_fault(&self, key: &ObjectKey, route: &Route) -> Option<Refusal> {
        if self.index().sharing.is_empty() && self.index().closures.is_empty() {
            return None;
        }
        route
            .legs()
            .iter()
            .flat_map(|leg| self.gather(key, leg, |_| false).steps)
            .find_map(|step| step.binding.fault)
    }

    /// Where an egress route leads for `tenant`, even if a private plugin is broken: descendants do not run it.
    pub(super) fn egress_backend(
        &self,
        key: &ObjectKey,
        route: &Route,
        tenant: &Name,
    ) -> Option<Arc<Backend>> {
        let Destination::Alias(alias) = &route.destination else {
            return None;
        };
        let upstream = self.resolve(tenant, alias);
        let reachable = !upstream.disabled
            && upstream.broken.is_none()
            && !upstream.backend.endpoints.is_empty();
        let used = Use {
            key,
            route,
            tenant,
            gathered: Gathered::default(),
            mount: None,
        };
        reachable.then(|| combine(used, upstream, Vec::new()).target.backend)
    }

    /// The route's own limit and plugins, after those that ancestors' routes pass to it: all that a route with the
    /// same match shares, and what a route that it `displaces` enforces.
    pub(super) fn gather(
        &self,
        key: &ObjectKey,
        route: &Route,
        displaces: impl Fn(&ObjectKey) -> bool,
    ) -> Gathered {
        let mut gathered = Gathered::default();
        let lineage = self.lineage(&key.namespace);
        if let Destination::Alias(alias) = &route.destination {
            for (depth, ancestor) in lineage[1..].iter().rev().enumerate() {
                let alias_key = ((*ancestor).clone(), alias.clone());
                for closed in self.index().closures.get(&alias_key).into_iter().flatten() {
                    if closed.closure.reaches(route) {
                        gathered.add(
                            &closed.key,
                            depth,
                            &Policy::failing(Sharing::Enforce),
                            Sharing::Enforce,
                        );
                    }
                }
                for (their_key, theirs) in
                    self.index().sharing.get(&alias_key).into_iter().flatten()
                {
                    if theirs.matcher.path == route.matcher.path
                        && theirs.matcher.shares_a_method_with(&route.matcher)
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
    ResponsePolicy {
        headers,
        cors: own
            .cors
            .as_ref()
            .or(upstream.cors.as_ref())
            .cloned()
            .map(Box::new),
    }
}

fn reply(
    Use {
        key,
        route,
        tenant,
        gathered: Gathered { limits, mut steps },
        ..
    }: Use<'_>,
    kind: ReplyKind,
) -> Action {
    if let Some(refusal) = steps.iter().find_map(|step| step.binding.fault) {
        return Action::Refuse(refusal);
    }
    steps.sort_by_key(|step| (step.binding.phase, step.depth));
    let query_allowlist = route.query_allowlist.clone();
    let check = Check {
        route: key.clone(),
        tenant: tenant.clone(),
        query_allowlist,
        limits,
        steps,
        borrowers_headers: None,
        extras: None,
    };
    Action::Reply(Arc::new(Reply {
        kind,
        check: Arc::new(check),
    }))
}

fn combine(used: Use<'_>, upstream: Inherited, mirrors: Vec<Mirror>) -> Forward {
    let Use {
        key,
        route,
        tenant,
        gathered,
        mount,
    } = used;
    let mut response = response_policy(&route.policy, &upstream);
    if mount.is_some() {
        response.cors = None;
    }
    let is_borrowed = upstream
        .credential_owners()
        .any(|owner| owner.namespace != *tenant);
    let mut borrowers_headers = upstream.shadows_headers.clone();
    let Inherited {
        nearest,
        mut backend,
        auth,
        mut request_headers,
        handling,
        ..
    } = upstream;
    // The limit and the plugins are in `gathered`.
    let Policy {
        request_headers: own_request_headers,
        response_headers: _,
        cors: _,
        connection,
        handling: own_handling,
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
    if key.namespace == *tenant {
        borrowers_headers.extend(own_request_headers.clone());
    }
    let borrowers_headers = is_borrowed.then(|| Box::new(borrowers_headers));

    let Gathered {
        mut limits,
        mut steps,
    } = upstream.gathered;
    limits.extend(gathered.limits);
    steps.extend(
        gathered
            .steps
            .into_iter()
            .chain(auth.filter(|auth| auth.binding.is_credential())),
    );
    steps.sort_by_key(|step| (step.binding.phase, step.depth));

    let mounted = |prefix: &PathPrefix| match mount {
        Some(mount) => PathPrefix::from_checked(&[mount, prefix.as_str()].concat()),
        None => prefix.clone(),
    };
    let matcher = &route.matcher;
    let handling = own_handling.or(handling);
    let extras = (!handling.does_nothing() || route.replace_path.is_some() || !mirrors.is_empty())
        .then(|| {
            let replace_path = route
                .replace_path
                .clone()
                .map(|template| (template, matcher.conditions.path_regex.clone()));
            Box::new(Extras {
                handling,
                prefix: mounted(&matcher.path.prefix),
                replace_path,
                mirrors,
            })
        });
    let target = Target {
        strip: if route.strip {
            mounted(&matcher.path.prefix)
        } else {
            mounted(&PathPrefix::default())
        },
        add: backend.base.join(&route.add),
        backend,
        request_headers,
        response,
    };
    let is_checked = mount.is_some()
        || route.query_allowlist.is_some()
        || !limits.is_empty()
        || !steps.is_empty();
    let reflects = target
        .response
        .cors
        .as_ref()
        .is_some_and(|cors| cors.reflects);
    let check =
        (is_checked || reflects || extras.is_some() || target.backend.needs_agent()).then(|| {
            let query_allowlist = route.query_allowlist.clone();
            Arc::new(Check {
                route: key.clone(),
                tenant: tenant.clone(),
                query_allowlist,
                limits,
                steps,
                borrowers_headers,
                extras,
            })
        });
    Forward {
        upstream: nearest,
        target,
        check,
    }
}
