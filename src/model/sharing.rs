//! How policy passes down the tenant tree.

use std::{collections::BTreeSet, sync::Arc};

use super::{
    Backend, Binding, Cors, HeaderChanges, Limit, Name, ObjectKey, Policy, Refusal, Sharing,
};
use super::{Handling, Step, Table, Upstream};

/// Rate limits and plugins, gathered from the root down.
#[derive(Clone, Debug, Default)]
pub(super) struct Gathered {
    pub limits: Vec<Limit>,
    pub steps: Vec<Step>,
}

impl Gathered {
    /// Adds what of `policy` is shared at least as strongly as `at_least`. `depth` is its owner's distance from the root.
    pub fn add(&mut self, owner: &ObjectKey, depth: usize, policy: &Policy, at_least: Sharing) {
        if let Some(limit) = policy.rate_limit.filter(|limit| limit.sharing >= at_least) {
            self.limits
                .retain(|held| held.limit.sharing == Sharing::Enforce);
            self.limits.push(Limit {
                declared_by: owner.clone(),
                limit,
            });
        }
        if policy.plugin_sharing < at_least {
            return;
        }
        for binding in &policy.plugins {
            let step = Step {
                declared_by: owner.clone(),
                depth,
                sharing: policy.plugin_sharing,
                binding: binding.clone(),
            };
            let replaceable = |held: &&mut Step| {
                held.sharing != Sharing::Enforce
                    && held.declared_by != *owner
                    && is_same_plugin(&held.binding, binding)
            };
            match self.steps.iter_mut().find(replaceable) {
                Some(held) => {
                    *held = Step {
                        depth: held.depth,
                        ..step
                    }
                }
                None => self.steps.push(step),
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
    pub(super) auth: Option<Step>,
    /// The ancestors whose `auth` or client certificate is shared for egress only.
    pub(super) egress_only: Vec<ObjectKey>,
    pub(super) request_headers: HeaderChanges,
    /// Those of `request_headers` that come from below the owner of the credential.
    pub(super) shadows_headers: HeaderChanges,
    pub(super) response_headers: HeaderChanges,
    pub(super) cors: Option<Cors>,
    pub(super) handling: Handling,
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
        self.gathered
            .steps
            .iter()
            .any(|step| step.binding.may_guard())
    }

    /// Why nothing can be sent to it, unless it is only disabled.
    pub fn fault(&self) -> Option<Refusal> {
        let mut steps = self.gathered.steps.iter().chain(&self.auth);
        (self.broken)
            .or(self
                .backend
                .endpoints
                .is_empty()
                .then_some(Refusal::UpstreamNotFound))
            .or_else(|| steps.find_map(|step| step.binding.fault))
    }

    fn shadow(&mut self, key: &ObjectKey, depth: usize, upstream: &Upstream, at_least: Sharing) {
        let clash = self.clash_with(upstream);
        self.nearest = Some(key.clone());
        self.disabled |= upstream.disabled;
        self.gathered.add(key, depth, &upstream.policy, at_least);
        if upstream.shares_for_egress_only && at_least != Sharing::Private {
            self.egress_only.push(key.clone());
        }
        if upstream.has_own_destination() {
            // A credential never follows its alias to other endpoints, and a fixed header may be one.
            self.auth = None;
            self.cors = None;
            self.request_headers.clear();
            self.response_headers.clear();
        }
        if self.would_misuse_certificate(upstream) {
            Arc::make_mut(&mut self.backend).forget_client_secret();
        }
        if upstream.has_own_endpoints() {
            self.backend = upstream.backend.declared_in(&key.namespace);
            self.broken = upstream.broken;
            self.handling = Handling::default();
        } else if *upstream.backend != Backend::default() {
            let kept = Arc::make_mut(&mut self.backend);
            let own = &upstream.backend;
            kept.grpc |= own.grpc;
            kept.health_check = own.health_check.clone().or(kept.health_check.take());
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
        self.handling = upstream
            .policy
            .handling
            .or(std::mem::take(&mut self.handling));
        self.request_headers
            .extend(upstream.policy.request_headers.clone());
        if upstream.has_own_destination() || upstream.auth.is_some() {
            self.shadows_headers.clear();
        } else {
            self.shadows_headers
                .extend(upstream.policy.request_headers.clone());
        }
        self.response_headers
            .extend(upstream.policy.response_headers.clone());
        self.cors = upstream.policy.cors.clone().or(self.cors.take());
        if clash.is_some() {
            // The compiler refuses such an Upstream, but a table put together from two revisions can hold one.
            self.broken = Some(Refusal::CredentialUnavailable);
        } else if let Some(binding) = upstream.auth.clone()
            && upstream.auth_sharing >= at_least
        {
            self.auth = Some(Step {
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
                let passed = self.gather(key, &route.via(alias), |_| false).steps;
                let steps = gathered.steps.into_iter().chain(auth).chain(passed);
                steps
                    .map(|step| step.declared_by)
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
