//! Works out a route's action from the route, its Upstreams and its ancestors' routes.

use std::sync::Arc;

use super::sharing::{Gathered, OF_EVERY_LEVEL};
use super::{
    Action, Backend, BackendRef, BasePath, Destination, Filter, FilterChain, FilterKind, Filters,
    Forward, Inherited, Mirror, MirrorRef, Name, ObjectKey, PathPrefix, PathReplacement,
    PathRewrite, Refusal, Reply, ReplyKind, Rewrite, Route, Sharing, Table, TenantId, Weighted,
    find_filter,
};

/// A route, as one tenant's requests meet it.
pub(super) struct RouteUse<'a> {
    pub key: &'a ObjectKey,
    pub route: &'a Route,
    pub tenant: TenantId,
    /// The route's own limits and plugins, with those that other routes pass to it.
    pub gathered: Gathered,
    /// `/proxy/ALIAS`, for egress.
    pub mount: Option<&'a str>,
}

impl Table {
    pub(super) fn action(&self, used: RouteUse<'_>) -> Action {
        let upstream = match &used.route.destination {
            Destination::Alias(alias) => self.resolve(&used.tenant.namespace, alias),
            Destination::Backend(backend) => Inherited {
                backend: backend.declared_in(&used.key.namespace),
                ..Inherited::default()
            },
            Destination::Split(backends) => {
                let leg = |backend: &BackendRef| Weighted {
                    weight: backend.weight,
                    value: self.ingress_action(used.key, &used.route.via(&backend.alias)),
                };
                return Action::Split(backends.iter().map(leg).collect());
            }
            Destination::Redirect(redirect) => {
                return used.reply(ReplyKind::Redirect(redirect.clone()));
            }
            Destination::Respond(response) => {
                return used.reply(ReplyKind::Respond(response.clone()));
            }
            Destination::Broken(refusal @ Refusal::GuardNotInForce) => {
                let mut guards = used.route.filters.plugins().iter();
                return Action::Refuse(guards.find_map(|guard| guard.fault).unwrap_or(*refusal));
            }
            Destination::Broken(refusal) => return Action::Refuse(*refusal),
        };
        if upstream.disabled {
            return Action::Refuse(Refusal::UpstreamDisabled);
        }
        if let Some(overreach) = self.overreach(used.key, used.route, &upstream) {
            return Action::Refuse(overreach.refusal());
        }
        if let Some(refusal) = upstream.fault().or_else(|| used.gathered.fault()) {
            return Action::Refuse(refusal);
        }
        let mirrors = used.route.filters.mirrors().iter();
        let mirrors = mirrors.filter_map(|mirror| self.mirror(used.key, used.route, mirror));
        let mirrors = mirrors.collect();
        Action::Forward(Arc::new(used.forward(upstream, mirrors)))
    }

    pub(super) fn ingress_action(&self, key: &ObjectKey, route: &Route) -> Action {
        self.action(RouteUse {
            key,
            route,
            tenant: self.tenant_id(&key.namespace),
            gathered: self.gather(key, route, |_| false),
            mount: None,
        })
    }

    /// A mirrored request has passed the route's own limit and plugins, but not yet those of the
    /// mirror's alias.
    fn mirror(&self, key: &ObjectKey, route: &Route, mirror: &MirrorRef) -> Option<Mirror> {
        let copy = Route {
            filters: route.filters.only(&[
                FilterKind::QueryAllowlist,
                FilterKind::Rewrite,
                FilterKind::RequestHeaders,
            ]),
            ..route.via(&mirror.alias)
        };
        Some(Mirror {
            percent: mirror.percent,
            per_million: mirror
                .per_million
                .unwrap_or(mirror.percent.saturating_mul(10_000)),
            forward: self.ingress_action(key, &copy).forward()?.clone(),
        })
    }

    /// The filters for the responses that the gateway makes itself on this route. A split has those
    /// of its first backend with CORS, which then apply to preflights.
    pub(super) fn response_filters(&self, tenant: &Name, route: &Route) -> Filters {
        let aliases = route.destination.aliases();
        let upstream = aliases
            .map(|alias| self.resolve(tenant, alias))
            .min_by_key(|upstream| upstream.filters.cors().is_none())
            .unwrap_or_default();
        let filters = upstream.filters.under(&route.filters);
        filters.only(&[FilterKind::ResponseHeaders, FilterKind::Cors])
    }

    /// Why a plugin that an ancestor's route passes to this one cannot run.
    pub fn passed_fault(&self, key: &ObjectKey, route: &Route) -> Option<Refusal> {
        if self.index().sharing.is_empty() && self.index().closures.is_empty() {
            return None;
        }
        let legs = route.legs();
        legs.iter()
            .find_map(|leg| self.gather(key, leg, |_| false).fault())
    }

    /// Where an egress route leads for `tenant`, even if a private plugin is broken: descendants do
    /// not run it.
    pub(super) fn egress_backend(&self, route: &Route, tenant: &Name) -> Option<Arc<Backend>> {
        let Destination::Alias(alias) = &route.destination else {
            return None;
        };
        let upstream = self.resolve(tenant, alias);
        if upstream.disabled || upstream.broken.is_some() || upstream.backend.endpoints.is_empty() {
            return None;
        }
        Some(as_dialled_by(route, upstream.backend))
    }

    /// The route's own limit and plugins, after those that ancestors' routes pass to it: all that a
    /// route with the same match shares, and what a route that it `displaces` enforces.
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
                        let failing = Filters::failing(Sharing::Enforce);
                        gathered.add(&closed.key, depth, &failing, Sharing::Enforce);
                    }
                }
                let sharing = self.index().sharing.get(&alias_key);
                for (their_key, theirs) in sharing.into_iter().flatten() {
                    if theirs.matcher.path == route.matcher.path
                        && theirs.matcher.shares_a_method_with(&route.matcher)
                    {
                        gathered.add(their_key, depth, &theirs.filters, Sharing::Inherit);
                    } else if displaces(their_key) {
                        gathered.add(their_key, depth, &theirs.filters, Sharing::Enforce);
                    }
                }
            }
        }
        gathered.add(key, lineage.len() - 1, &route.filters, Sharing::Private);
        gathered
    }
}

/// The backend, with the route's own settings for its connections.
fn as_dialled_by(route: &Route, mut backend: Arc<Backend>) -> Arc<Backend> {
    if let Some(connection) = find_filter!(route.filters, Connection) {
        Arc::make_mut(&mut backend).connection = connection.or(backend.connection);
    }
    if route.grpc && !backend.grpc {
        Arc::make_mut(&mut backend).grpc = true;
    }
    backend
}

impl RouteUse<'_> {
    fn reply(self, kind: ReplyKind) -> Action {
        if let Some(refusal) = self.gathered.fault() {
            return Action::Refuse(refusal);
        }
        let filters = self.route.filters.only(&[FilterKind::QueryAllowlist]);
        let chain = Arc::new(self.into_chain(filters));
        Action::Reply(Arc::new(Reply { kind, chain }))
    }

    fn forward(mut self, upstream: Inherited, mirrors: Vec<Mirror>) -> Forward {
        let route = self.route;
        let is_borrowed = upstream
            .credential_owners()
            .any(|owner| owner.namespace != self.tenant.namespace);
        let mut borrowers_headers = upstream.shadows_headers;
        if self.key.namespace == self.tenant.namespace {
            borrowers_headers.extend(route.filters.request_headers().clone());
        }

        let is_in_effect = |filter: &Filter| match filter {
            // It is part of the backend.
            Filter::Connection(_) => false,
            Filter::Cors(_) => self.mount.is_none(),
            Filter::Mirrors(_) => !mirrors.is_empty(),
            _ => !filter.is_off() && !OF_EVERY_LEVEL.contains(&filter.kind()),
        };
        let filters = upstream.filters.under(&route.filters);
        let filters = filters.retained(is_in_effect);

        let backend = as_dialled_by(route, upstream.backend);
        let path = self.path_rewrite(&backend.base);
        let own = std::mem::replace(&mut self.gathered, upstream.gathered);
        let credential = upstream.auth.filter(|auth| auth.binding.is_credential());
        self.gathered.limits.extend(own.limits);
        self.gathered.plugins.extend(own.plugins);
        self.gathered.plugins.extend(credential);
        let chain = FilterChain {
            borrowers_headers: is_borrowed.then(|| Box::new(borrowers_headers)),
            ..self.into_chain(filters)
        };
        Forward {
            upstream: upstream.nearest,
            backend,
            chain: Arc::new(chain),
            path,
            mirrors,
        }
    }

    fn into_chain(self, filters: Filters) -> FilterChain {
        let prefix = self.mounted(&self.route.matcher.path.prefix);
        let Gathered {
            limits,
            mut plugins,
        } = self.gathered;
        plugins.sort_by_key(|plugin| (plugin.binding.phase, plugin.depth));
        FilterChain {
            route: self.key.clone(),
            tenant: self.tenant,
            prefix,
            limits,
            plugins,
            borrowers_headers: None,
            filters,
        }
    }

    fn path_rewrite(&self, base: &BasePath) -> PathRewrite {
        let matcher = &self.route.matcher;
        let mut rewrite = PathRewrite {
            strip: self.mounted(&PathPrefix::default()),
            replacement: None,
            add: base.clone(),
        };
        match find_filter!(self.route.filters, Rewrite) {
            Some(Rewrite::ReplacePrefix(prefix)) => {
                rewrite.strip = self.mounted(&matcher.path.prefix);
                rewrite.add = base.join(prefix);
            }
            Some(Rewrite::AddPrefix(prefix)) => rewrite.add = base.join(prefix),
            Some(Rewrite::ReplacePath(template)) => {
                rewrite.replacement = Some(Box::new(PathReplacement {
                    template: template.clone(),
                    pattern: matcher.conditions.path_regex.clone(),
                }));
            }
            None => {}
        }
        rewrite
    }

    fn mounted(&self, prefix: &PathPrefix) -> PathPrefix {
        match self.mount {
            Some(mount) => PathPrefix::from_checked(&[mount, prefix.as_str()].concat()),
            None => prefix.clone(),
        }
    }
}
