//! What a descendant's route may not do with what its ancestors share.

use super::{Inherited, Name, ObjectKey, Refusal, Rewrite, Route, Sharing, Table, find_filter};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Overreach {
    /// It would let anyone who can reach its hosts use an ancestor's credential.
    CredentialOnHosts,
    /// It would send the backend another path than an ancestor's enforced guard has judged.
    RewritePastGuard,
    /// Its health check would show an ancestor's client certificate on a path of its own choice.
    ProbeWithCertificate,
}

impl Overreach {
    pub(super) fn refusal(self) -> Refusal {
        match self {
            Self::CredentialOnHosts | Self::ProbeWithCertificate => Refusal::CredentialUnavailable,
            Self::RewritePastGuard => Refusal::Unavailable,
        }
    }
}

impl Route {
    fn rewrites_path(&self) -> bool {
        match find_filter!(self.filters, Rewrite) {
            Some(Rewrite::ReplacePrefix(prefix)) => {
                self.matcher.path.prefix.encoded() != prefix.as_str()
            }
            Some(Rewrite::AddPrefix(_) | Rewrite::ReplacePath(_)) => true,
            None => false,
        }
    }
}

impl Inherited {
    /// Why `route` may not send to this alias. `is_ancestor` says whether a namespace is above the route's own.
    pub fn overreach(
        &self,
        route: &Route,
        is_ancestor: impl Fn(&Name) -> bool,
    ) -> Option<Overreach> {
        if !route.hosts.is_empty()
            && self
                .credential_owners()
                .any(|owner| self.egress_only.contains(owner))
        {
            return Some(Overreach::CredentialOnHosts);
        }
        let certificate = self
            .backend
            .tls
            .as_ref()
            .filter(|tls| tls.client_secret.is_some());
        if route.filters.has(super::FilterKind::HealthCheck)
            && certificate.is_some_and(|tls| is_ancestor(&tls.declared_by.namespace))
        {
            return Some(Overreach::ProbeWithCertificate);
        }
        let mut enforced = self
            .gathered
            .plugins
            .iter()
            .filter(|plugin| plugin.sharing == Sharing::Enforce);
        let judges_path = enforced.any(|plugin| {
            plugin.binding.judges_whole_request() && is_ancestor(&plugin.declared_by.namespace)
        });
        (judges_path && route.rewrites_path()).then_some(Overreach::RewritePastGuard)
    }

    /// The Upstreams whose `auth` or client certificate the backend gets.
    pub(super) fn credential_owners(&self) -> impl Iterator<Item = &ObjectKey> {
        let auth = self
            .auth
            .iter()
            .filter(|plugin| plugin.binding.is_credential())
            .map(|plugin| &plugin.declared_by);
        let certificate = self
            .backend
            .tls
            .iter()
            .filter(|tls| tls.client_secret.is_some())
            .map(|tls| &tls.declared_by);
        auth.chain(certificate)
    }
}

impl Table {
    /// The compiler refuses such a route, but a held table has routes that were accepted under other rules.
    pub(super) fn overreach(
        &self,
        key: &ObjectKey,
        route: &Route,
        upstream: &Inherited,
    ) -> Option<Overreach> {
        let is_ancestor = |namespace: &Name| self.lineage(&key.namespace)[1..].contains(&namespace);
        if route
            .destination
            .aliases()
            .any(|alias| self.rewrites_past_route(key, route, alias))
        {
            return Some(Overreach::RewritePastGuard);
        }
        upstream.overreach(route, is_ancestor)
    }

    /// A guard on an ancestor's Route holds for that Route's paths, which a rewrite would reach under another name.
    pub fn rewrites_past_route(&self, key: &ObjectKey, route: &Route, alias: &Name) -> bool {
        let enforcing = &self.index().enforcing;
        if enforcing.is_empty() || !route.rewrites_path() {
            return false;
        }
        let mut ancestors = self.lineage(&key.namespace).into_iter().skip(1);
        ancestors.any(|ancestor| enforcing.contains(&(ancestor.clone(), alias.clone())))
    }
}
