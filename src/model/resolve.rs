//! Works out a route's action from the route, its Upstreams and its ancestors' routes.

use std::sync::Arc;

use super::gathered::Gathered;
use super::origins::Merged;
use super::{
    Action, AppliedPolicies, Backend, BackendRef, BasePath, Destination, Filter, FilterChain,
    FilterKind, Filters, Forward, Inherited, Mirror, MirrorRef, Name, ObjectKey, PathPrefix,
    PathReplacement, PathRewrite, Refusal, Reply, ReplyKind, Rewrite, Route, Sharing, Table,
    TenantId, Weighted, find_filter,
};

/// The filters that apply to the gateway's own responses too.
const ON_OWN_RESPONSES: [FilterKind; 4] = [
    FilterKind::Emulation,
    FilterKind::ErrorPages,
    FilterKind::ResponseHeaders,
    FilterKind::Cors,
];

/// A route, as one tenant's requests meet it.
pub(super) struct RouteUse<'a> {
    pub key: &'a ObjectKey,
    pub route: &'a Route,
    pub tenant: TenantId,
    /// The route's own limits and plugins, with those that other routes pass to it.
    pub gathered: Gathered,
    pub policies: AppliedPolicies,
    /// `/proxy/ALIAS`, for egress.
    pub mount: Option<&'a str>,
}

impl Table {
    pub(super) fn action(&self, used: RouteUse<'_>) -> Action {
        if let Some(refusal) = used.policies.fault()
            && !used.route.stands_in_for_guard()
        {
            return Action::Refuse(refusal);
        }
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
            Destination::Broken(refusal) => return used.without_backend(*refusal),
        };
        if used.policies.response().is_some() {
            let mut used = used;
            let own = std::mem::replace(&mut used.gathered, upstream.gathered);
            used.gathered.extend(own);
            return used.without_backend(Refusal::Unavailable);
        }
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

    pub fn ingress_action(&self, key: &ObjectKey, route: &Route) -> Action {
        self.action(self.on_hosts(key, route))
    }

    pub(super) fn on_hosts<'a>(&self, key: &'a ObjectKey, route: &'a Route) -> RouteUse<'a> {
        RouteUse {
            key,
            route,
            tenant: self.tenant_id(&key.namespace),
            gathered: self.gather(key, route, |_| false),
            policies: self.policies(key, route),
            mount: None,
        }
    }

    /// A mirrored request has passed the limits and plugins of the route and its policies, but not
    /// yet those of the mirror's alias.
    fn mirror(&self, key: &ObjectKey, route: &Route, mirror: &MirrorRef) -> Option<Mirror> {
        let copy = Route {
            filters: route.filters.only(&[
                FilterKind::QueryAllowlist,
                FilterKind::Rewrite,
                FilterKind::RequestHeaders,
            ]),
            ..route.via(&mirror.alias)
        };
        let used = RouteUse {
            policies: AppliedPolicies::default(),
            ..self.on_hosts(key, &copy)
        };
        Some(Mirror {
            percent: mirror.percent,
            per_million: mirror
                .per_million
                .unwrap_or(mirror.percent.saturating_mul(10_000)),
            forward: self.action(used).forward()?.clone(),
        })
    }

    /// The filters for the responses that the gateway makes itself on this route. A split has those
    /// of its first backend with CORS, which then apply to preflights.
    pub(super) fn response_filters(&self, key: &ObjectKey, route: &Route) -> Filters {
        let aliases = route.destination.aliases();
        let upstream = aliases
            .map(|alias| self.resolve(&key.namespace, alias).merged)
            .min_by_key(|upstream| upstream.filters.cors().is_none())
            .unwrap_or_default();
        let merged = self
            .policies(key, route)
            .merged(upstream, key, &route.filters);
        merged.filters.only(&ON_OWN_RESPONSES)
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
        if upstream.disabled || upstream.broken.is_some() || upstream.backend.endpoints.is_empty() {
            return None;
        }
        let merged = self
            .policies(key, route)
            .merged(upstream.merged.clone(), key, &route.filters);
        Some(as_dialled(key, route, &upstream, &merged))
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

/// The backend, with the settings that the route and its policies have for it.
fn as_dialled(
    key: &ObjectKey,
    route: &Route,
    upstream: &Inherited,
    merged: &Merged,
) -> Arc<Backend> {
    let mut backend = upstream.backend.clone();
    if let Some(connection) = find_filter!(merged.filters, Connection)
        && *connection != backend.connection
    {
        Arc::make_mut(&mut backend).connection = *connection;
    }
    if route.grpc && !backend.grpc {
        Arc::make_mut(&mut backend).grpc = true;
    }
    // A probe shows the client certificate, so only its owner says where probes go.
    let borrows_certificate = backend.tls.as_ref().is_some_and(|tls| {
        tls.client_secret.is_some() && tls.declared_by.namespace != key.namespace
    });
    // Only an Upstream's check has a namespace, and that is in the backend already.
    if let Some(check) = find_filter!(merged.filters, HealthCheck)
        && check.namespace.is_none()
        && !borrows_certificate
    {
        Arc::make_mut(&mut backend).health_check = Some(check.declared_in(&key.namespace));
    }
    backend
}

impl RouteUse<'_> {
    /// A policy's response takes the place of `kind`.
    fn reply(self, kind: ReplyKind) -> Action {
        if let Some(refusal) = self.gathered.fault() {
            return Action::Refuse(refusal);
        }
        let (responder, kind) = match self.policies.response() {
            Some((policy, response)) => (
                Some(Box::new(policy.clone())),
                ReplyKind::Respond(response.clone()),
            ),
            None => (None, kind),
        };
        let filters = self.route.filters.only(&[FilterKind::QueryAllowlist]);
        let chain = Arc::new(FilterChain {
            responder,
            ..self.into_chain(Merged {
                filters,
                ..Merged::default()
            })
        });
        Action::Reply(Arc::new(Reply { kind, chain }))
    }

    /// The response of a policy, as a maintenance page must not need the backend. Otherwise `refusal`.
    fn without_backend(self, refusal: Refusal) -> Action {
        match self.policies.response() {
            Some((_, response)) if !self.route.stands_in_for_guard() => {
                let kind = ReplyKind::Respond(response.clone());
                self.reply(kind)
            }
            _ => Action::Refuse(refusal),
        }
    }

    fn forward(mut self, mut upstream: Inherited, mirrors: Vec<Mirror>) -> Forward {
        let route = self.route;
        let is_others = |owner: &ObjectKey| owner.namespace != self.tenant.namespace;
        let lender = upstream
            .credential_owners()
            .find(|owner| is_others(owner))
            .cloned();
        let borrowers_headers = lender.map(|lender| {
            let mut headers = std::mem::take(&mut upstream.shadows_headers);
            headers.extend(self.policies.request_headers_besides(&lender.namespace));
            if !is_others(self.key) {
                headers.extend(route.filters.request_headers().clone());
            }
            Box::new(headers)
        });
        // No policy undoes what an ancestor's Upstream or Route has a plugin do.
        let mut plugins = upstream
            .gathered
            .plugins
            .iter()
            .chain(&upstream.auth)
            .chain(&self.gathered.plugins);
        let enforced_headers = if plugins.any(|plugin| is_others(&plugin.declared_by)) {
            None
        } else {
            Some(Box::new(self.policies.enforced_request_headers()))
                .filter(|headers| !headers.is_empty())
        };
        let uses = upstream
            .credential_uses
            .iter()
            .filter(|(owner, _)| upstream.credential_owners().any(|it| it == owner));
        let credential_uses = uses.map(|(_, allowed)| allowed.clone()).collect();

        let mut merged = self.policies.merged(
            std::mem::take(&mut upstream.merged),
            self.key,
            &route.filters,
        );
        let backend = as_dialled(self.key, route, &upstream, &merged);
        merged.filters = merged.filters.retained(|filter| match filter {
            // They are part of the backend.
            Filter::Connection(_) | Filter::HealthCheck(_) => false,
            Filter::Cors(_) => self.mount.is_none(),
            Filter::Mirrors(_) => !mirrors.is_empty(),
            _ => !filter.is_off(),
        });
        let path = self.path_rewrite(&backend.base);

        let own = std::mem::replace(&mut self.gathered, upstream.gathered);
        let credential = upstream.auth.filter(|auth| auth.binding.is_credential());
        self.gathered.extend(own);
        self.gathered.plugins.extend(credential);
        let chain = FilterChain {
            borrowers_headers,
            ..self.into_chain(merged)
        };
        Forward {
            upstream: upstream.nearest,
            backend,
            chain: Arc::new(chain),
            path,
            mirrors,
            credential_uses,
            enforced_headers,
        }
    }

    fn into_chain(self, merged: Merged) -> FilterChain {
        let prefix = self.mounted(&self.route.matcher.path.prefix);
        let mut gathered = self.policies.gathered();
        gathered.extend(self.gathered);
        let Gathered {
            limits,
            mut plugins,
        } = gathered;
        plugins.sort_by_key(|plugin| (plugin.binding.phase, plugin.depth));
        FilterChain {
            route: self.key.clone(),
            tenant: self.tenant,
            prefix,
            limits,
            plugins,
            borrowers_headers: None,
            filters: merged.filters,
            origins: merged.origins.besides(self.key),
            responder: None,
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
