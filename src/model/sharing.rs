//! How policy passes down the tenant tree.

use std::{collections::BTreeSet, sync::Arc};

use super::gathered::{Gathered, OF_EVERY_LEVEL};
use super::origins::Merged;
use super::{
    Backend, BoundPlugin, CredentialUse, Filter, FilterKind, HeaderChanges, Name, ObjectKey,
    Refusal, Sharing, Table, Upstream,
};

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
    pub disabled: bool,
    pub backend: Arc<Backend>,
    pub(super) broken: Option<Refusal>,
    pub(super) auth: Option<BoundPlugin>,
    /// The ancestors whose `auth` or client certificate is shared for egress only.
    pub(super) egress_only: Vec<ObjectKey>,
    /// The limits that each Upstream has put on its credential.
    pub(super) credential_uses: Vec<(ObjectKey, Arc<CredentialUse>)>,
    /// All filters but the limits and plugins, which are in `gathered`.
    pub(super) merged: Merged,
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
        self.credential_uses.extend(
            upstream
                .credential_use
                .clone()
                .map(|allowed| (key.clone(), allowed)),
        );
        if upstream.has_own_destination() {
            // A credential never follows its alias to other endpoints, and a fixed header may be one.
            self.auth = None;
            self.merged.filters = self.merged.filters.without(&[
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
            self.merged = Merged::default();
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
        self.merged
            .add(key, &upstream.filters.without(&OF_EVERY_LEVEL));
        // As filters, these take their place among those of policies.
        self.merged
            .add(key, &Filter::Connection(upstream.backend.connection).into());
        if let Some(check) = &upstream.backend.health_check {
            let check = Arc::new(check.declared_in(&key.namespace));
            self.merged.add(key, &Filter::HealthCheck(check).into());
        }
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
            let policies = self.policies(key, route);
            let of_policies = policies.iter().map(|applied| applied.key.clone());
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
                owners
                    .chain(of_policies)
                    .find(|owner| objects.contains(owner))?,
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
