//! What the policies of one route add up to.

use std::sync::Arc;

use super::gathered::{Gathered, OF_EVERY_LEVEL};
use super::origins::Merged;
use super::{
    AutoRollback, BoundLimit, BoundPlugin, Filters, FixedResponse, HeaderChanges, Name, ObjectKey,
    Policy, Refusal, Sharing, find_filter,
};

#[derive(Clone, Debug, Default)]
pub struct AppliedPolicies {
    /// Outermost first, and among equals oldest first.
    pub(super) all: Vec<AppliedPolicy>,
    /// One that the route names, and that the table lacks.
    pub missing: Option<Name>,
}

#[derive(Clone, Debug)]
pub struct AppliedPolicy {
    pub key: ObjectKey,
    pub policy: Arc<Policy>,
    pub(super) reach: Reach,
    /// The same for equals.
    pub(super) level: usize,
    /// How far below the root of the route's tenant tree its namespace is. 0 outside that tree.
    pub(super) depth: usize,
    /// It is of the route's own namespace.
    pub is_own: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Reach {
    /// By a namespace or a Gateway. An Upstream's settings are nearer.
    Wide,
    /// By the route's own name. It is nearer than an Upstream.
    Direct,
}

impl AppliedPolicy {
    /// Why one of its plugins cannot run.
    pub fn fault(&self) -> Option<Refusal> {
        self.policy
            .filters
            .plugins()
            .iter()
            .find_map(|binding| binding.fault)
    }

    fn settings(&self) -> Filters {
        self.policy.filters.without(&OF_EVERY_LEVEL)
    }

    /// No nearer level can replace a policy's plugins or limit.
    fn sharing(&self) -> Sharing {
        if self.is_own && !self.policy.is_enforced {
            Sharing::Private
        } else {
            Sharing::Enforce
        }
    }
}

impl AppliedPolicies {
    pub fn iter(&self) -> std::slice::Iter<'_, AppliedPolicy> {
        self.all.iter()
    }

    /// Why the route must refuse its requests.
    pub fn fault(&self) -> Option<Refusal> {
        if self.missing.is_some() {
            return Some(Refusal::GuardNotInForce);
        }
        self.iter().find_map(AppliedPolicy::fault)
    }

    pub fn has_guard(&self) -> bool {
        self.missing.is_some() || self.iter().any(|it| it.policy.filters.has_guard())
    }

    /// Only those that name the route, or that it names.
    pub(super) fn direct(mut self) -> Self {
        self.all.retain(|applied| applied.reach == Reach::Direct);
        self
    }

    /// Their limits and plugins, outermost first.
    pub(super) fn gathered(&self) -> Gathered {
        let mut gathered = Gathered::default();
        for applied in self.iter() {
            let filters = &applied.policy.filters;
            gathered
                .limits
                .extend(find_filter!(filters, RateLimit).map(|limit| BoundLimit {
                    declared_by: applied.key.clone(),
                    limit: super::RateLimit {
                        sharing: applied.sharing(),
                        ..limit.clone()
                    },
                }));
            gathered
                .plugins
                .extend(filters.plugins().iter().map(|binding| BoundPlugin {
                    declared_by: applied.key.clone(),
                    depth: applied.depth,
                    sharing: applied.sharing(),
                    binding: binding.clone(),
                }));
        }
        gathered
    }

    /// All other filters, with those of the route's Upstreams and its own in their places.
    pub(super) fn merged(&self, upstreams: Merged, route: &ObjectKey, own: &Filters) -> Merged {
        let mut merged = Merged::default();
        for applied in self.defaults().filter(|it| it.reach == Reach::Wide) {
            merged.add(&applied.key, &applied.settings());
        }
        merged.extend(upstreams);
        for applied in self.defaults().filter(|it| it.reach == Reach::Direct) {
            merged.add(&applied.key, &applied.settings());
        }
        merged.add(route, &own.without(&OF_EVERY_LEVEL));
        for applied in self.enforced() {
            merged.add(&applied.key, &applied.settings());
        }
        merged
    }

    /// The response that wins, and whose it is.
    pub(super) fn response(&self) -> Option<(&ObjectKey, &Arc<FixedResponse>)> {
        let all = self.defaults().chain(self.enforced());
        all.filter_map(|it| Some((&it.key, it.policy.response.as_ref()?)))
            .last()
    }

    /// The settings that win.
    pub fn auto_rollback(&self) -> Option<AutoRollback> {
        let all = self.defaults().chain(self.enforced());
        all.filter_map(|it| it.policy.auto_rollback).last()
    }

    /// The error pages of those that apply by a namespace or a Gateway, and whose namespace `counts`.
    pub(super) fn pages_for_host(&self, counts: impl Fn(&Name) -> bool) -> Filters {
        let all = self.defaults().chain(self.enforced());
        let wide =
            all.filter(|applied| applied.reach == Reach::Wide && counts(&applied.key.namespace));
        let pages = wide.map(|applied| {
            applied
                .policy
                .filters
                .only(&[super::FilterKind::ErrorPages])
        });
        pages
            .filter(|pages| !pages.is_empty())
            .last()
            .unwrap_or_default()
            .retained(|pages| !pages.is_off())
    }

    /// The request headers that other namespaces enforce.
    pub(super) fn enforced_request_headers(&self) -> HeaderChanges {
        let others = self.enforced().filter(|applied| !applied.is_own);
        others
            .flat_map(|applied| applied.policy.filters.request_headers().clone())
            .collect()
    }

    /// The request headers that policies of other namespaces than `owner` change.
    pub(super) fn request_headers_besides(&self, owner: &Name) -> HeaderChanges {
        let others = self
            .defaults()
            .chain(self.enforced())
            .filter(|it| it.key.namespace != *owner);
        others
            .flat_map(|applied| applied.policy.filters.request_headers().clone())
            .collect()
    }

    /// Those that are not enforced. Each wins over those before it: the nearest, then the oldest.
    fn defaults(&self) -> impl Iterator<Item = &AppliedPolicy> {
        let levels = self.all.chunk_by(|a, b| a.level == b.level);
        levels
            .flat_map(|equals| equals.iter().rev())
            .filter(|applied| !applied.policy.is_enforced)
    }

    /// Each wins over those before it: the outermost, then the oldest.
    fn enforced(&self) -> impl Iterator<Item = &AppliedPolicy> {
        self.iter()
            .rev()
            .filter(|applied| applied.policy.is_enforced)
    }
}
