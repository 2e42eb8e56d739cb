//! How policy passes down the tenant tree.

use std::{collections::BTreeSet, sync::Arc};

use super::{
    Backend, Binding, BoundLimit, BoundPlugin, FilterKind, Filters, HeaderChanges, Name, ObjectKey,
    Refusal, Sharing, Table, Upstream, find_filter,
};

/// The filters that every level keeps as its own, where the others are merged.
pub(super) const OF_EVERY_LEVEL: [FilterKind; 2] = [FilterKind::RateLimit, FilterKind::Plugins];

/// Rate limits and plugins, gathered from the root down.
#[derive(Clone, Debug, Default)]
pub(super) struct Gathered {
    pub limits: Vec<BoundLimit>,
    pub plugins: Vec<BoundPlugin>,
}

impl Gathered {
    /// Why one of the plugins cannot run.
    pub fn fault(&self) -> Option<Refusal> {
        self.plugins.iter().find_map(|plugin| plugin.binding.fault)
    }

    pub fn has_guard(&self) -> bool {
        self.plugins.iter().any(|plugin| plugin.binding.may_guard())
    }

    /// Adds those of `filters` that are shared at least as strongly as `at_least`. `depth` is their
    /// owner's distance from the root.
    pub fn add(&mut self, owner: &ObjectKey, depth: usize, filters: &Filters, at_least: Sharing) {
        if let Some(&limit) = find_filter!(filters, RateLimit)
            && limit.sharing >= at_least
        {
            self.limits
                .retain(|held| held.limit.sharing == Sharing::Enforce);
            self.limits.push(BoundLimit {
                declared_by: owner.clone(),
                limit,
            });
        }
        let sharing = filters.plugin_sharing();
        if sharing < at_least {
            return;
        }
        for binding in filters.plugins() {
            let plugin = BoundPlugin {
                declared_by: owner.clone(),
                depth,
                sharing,
                binding: binding.clone(),
            };
            let replaceable = |held: &&mut BoundPlugin| {
                held.sharing != Sharing::Enforce
                    && held.declared_by != *owner
                    && is_same_plugin(&held.binding, binding)
            };
            match self.plugins.iter_mut().find(replaceable) {
                Some(held) => {
                    *held = BoundPlugin {
                        depth: held.depth,
                        ..plugin
                    }
                }
                None => self.plugins.push(plugin),
            }
        }
    }
}

fn is_same_plugin(a: &Binding, b: &Binding) -> bool {
    a.reference == b.reference || (a.plugin().is_some() && a.plugin() == b.plugin())
}

/// Why an Upstream may not shadow its ancestors' as it stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Clash {
    /// It overrides an enforced credential.
    Enforced,
    /// It would send an inherited credential to its own endpoints.
    CredentialScope,
}

/// An alias as one namespace sees it: the nearest Upstream, with what its ancestors pass down.
#[derive(Clone, Debug, Default)]
pub struct Inherited {
    pub nearest: Option<ObjectKey>,
    pub(super) disabled: bool,
    pub backend: Arc<Backend>,
    pub(super) broken: Option<Refusal>,
    pub(super) auth: Option<BoundPlugin>,
    /// The ancestors whose `auth` or client certificate is shared for egress only.
    pub(super) egress_only: Vec<ObjectKey>,
    /// All but the limits and plugins, which are in `gathered`.
    pub(super) filters: Filters,
    /// The request headers that are set from below the owner of the credential.
    pub(super) shadows_headers: HeaderChanges,
    pub(super) gathered: Gathered,
}

impl Inherited {
    /// Folds the Upstreams of one alias, given from the root down with their depths, as `viewer` sees them.
    pub fn fold<'a>(
        viewer: &Name,
        line: impl Iterator<Item = (usize, &'a ObjectKey, &'a Upstream)>,
    ) -> Self {
        let mut seen = Self::default();
        for (depth, key, upstream) in line {
            let at_least = if key.namespace == *viewer {
                Sharing::Private
            } else {
                Sharing::Inherit
            };
            seen.shadow(key, depth, upstream, at_least);
        }
        seen
    }

    pub fn clash_with(&self, upstream: &Upstream) -> Option<Clash> {
        let held = self.auth.as_ref()?;
        if upstream.auth.is_some() {
            return (held.sharing == Sharing::Enforce).then_some(Clash::Enforced);
        }
        let takes_a_credential = upstream.has_own_destination() && held.binding.is_credential();
        (takes_a_credential || self.would_misuse_certificate(upstream))
            .then_some(Clash::CredentialScope)
    }

    /// A health check counts too, as it could send the client certificate to any path.
    fn would_misuse_certificate(&self, upstream: &Upstream) -> bool {
        self.backend.client_secret().is_some()
            && (upstream.has_own_destination() || upstream.backend.health_check.is_some())
    }

    pub fn has_guard(&self) -> bool {
        self.gathered.has_guard()
    }

    /// Why nothing can be sent to it, unless it is only disabled.
    pub fn fault(&self) -> Option<Refusal> {
        if self.broken.is_some() {
            return self.broken;
        }
        if self.backend.endpoints.is_empty() {
            return Some(Refusal::UpstreamNotFound);
        }
        self.gathered
            .fault()
            .or_else(|| self.auth.as_ref()?.binding.fault)
    }

    fn shadow(&mut self, key: &ObjectKey, depth: usize, upstream: &Upstream, at_least: Sharing) {
        let clash = self.clash_with(upstream);
        self.nearest = Some(key.clone());
        self.disabled |= upstream.disabled;
        self.gathered.add(key, depth, &upstream.filters, at_least);
        if upstream.shares_for_egress_only && at_least != Sharing::Private {
            self.egress_only.push(key.clone());
        }
        if upstream.has_own_destination() {
            // A credential never follows its alias to other endpoints, and a fixed header may be one.
            self.auth = None;
            self.filters = self.filters.without(&[
                FilterKind::RequestHeaders,
                FilterKind::ResponseHeaders,
                FilterKind::Cors,
            ]);
        }
        if self.would_misuse_certificate(upstream) {
            Arc::make_mut(&mut self.backend).forget_client_secret();
        }
        if upstream.has_own_endpoints() {
            self.backend = upstream.backend.declared_in(&key.namespace);
            self.broken = upstream.broken;
            self.filters = Filters::default();
        } else if *upstream.backend != Backend::default() {
            let kept = Arc::make_mut(&mut self.backend);
            let own = &upstream.backend;
            kept.grpc |= own.grpc;
            if let Some(check) = &own.health_check {
                kept.health_check = Some(check.declared_in(&key.namespace));
            }
            kept.connection = own.connection.or(kept.connection);
            kept.host = own.host.clone().or(kept.host.take());
            kept.tls = own.tls.clone().or(kept.tls.take());
            kept.endpoints
                .iter_mut()
                .for_each(|endpoint| endpoint.tls |= own.tls.is_some());
        }
        if upstream.backend.client_secret().is_some() && upstream.auth_sharing < at_least {
            Arc::make_mut(&mut self.backend).forget_client_secret();
        }
        self.filters = self
            .filters
            .under(&upstream.filters.without(&OF_EVERY_LEVEL));
        if upstream.has_own_destination() || upstream.auth.is_some() {
            self.shadows_headers.clear();
        } else {
            self.shadows_headers
                .extend(upstream.filters.request_headers().clone());
        }
        if clash.is_some() {
            // The compiler refuses such an Upstream, but a table put together from two revisions can hold one.
            self.broken = Some(Refusal::CredentialUnavailable);
        } else if let Some(binding) = upstream.auth.clone()
            && upstream.auth_sharing >= at_least
        {
            self.auth = Some(BoundPlugin {
                declared_by: key.clone(),
                depth,
                sharing: upstream.auth_sharing,
                binding,
            });
        }
    }
}

impl Table {
    /// The routes that run a plugin or a credential of one of `objects`, each with such an object.
    pub fn dependents(&self, objects: &BTreeSet<&ObjectKey>) -> Vec<(&ObjectKey, ObjectKey)> {
        if objects.is_empty() {
            return Vec::new();
        }
        let routes = self.routes().filter(|(key, _)| !objects.contains(key));
        let dependents = routes.filter_map(|(key, route)| {
            let owners = route.destination.aliases().flat_map(|alias| {
                let Inherited {
                    gathered,
                    auth,
                    backend,
                    ..
                } = self.resolve(&key.namespace, alias);
                let passed = self.gather(key, &route.via(alias), |_| false).plugins;
                let plugins = gathered.plugins.into_iter().chain(auth).chain(passed);
                plugins
                    .map(|plugin| plugin.declared_by)
                    .chain(backend.tls.as_ref().map(|tls| tls.declared_by.clone()))
            });
            Some((
                key,
                owners.into_iter().find(|owner| objects.contains(owner))?,
            ))
        });
        dependents.collect()
    }

    /// Resolves an alias up the tenant tree.
    pub fn resolve(&self, viewer: &Name, alias: &Name) -> Inherited {
        let upstreams = &self.index().upstreams;
        let line = self
            .lineage(viewer)
            .into_iter()
            .rev()
            .enumerate()
            .filter_map(|(depth, namespace)| {
                let (key, upstream) = upstreams.get(&(namespace.clone(), alias.clone()))?;
                Some((depth, key, &**upstream))
            });
        Inherited::fold(viewer, line)
    }
}
