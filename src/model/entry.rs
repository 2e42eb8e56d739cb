//! What one served object puts in the table. These types are a stored format: only add to them, with defaults.

use std::{collections::BTreeSet, sync::Arc};

use serde::{Deserialize, Serialize};

use super::{
    Backend, Binding, Closure, CredentialUse, Destination, Filters, Host, Listeners, Name,
    ObjectKey, Phase, Policy, Refusal, Route, Sharing, VerifiedDomain, is_default,
};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Entry {
    /// A Route, ServiceDomainMapping or EnvironmentBackend.
    Route(Arc<Route>),
    Upstream(Arc<Upstream>),
    Script(Arc<Script>),
    /// A Tenant's parent.
    Parent(Name),
    /// A verified Domain's name, which another namespace's wildcard must not serve.
    Reserved(Host),
    /// A verified Domain, in a cluster that has Gateways.
    Domain(Arc<VerifiedDomain>),
    /// An Ingress, HTTPRoute or GRPCRoute, or a route of any kind whose guard is not in force.
    RouteSet(Arc<RouteSet>),
    /// A Gateway or ListenerSet.
    Listeners(Arc<Listeners>),
    Policy(Arc<Policy>),
}

/// The routes of one object, and the Upstreams that only they can name.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RouteSet {
    pub routes: Vec<Arc<Route>>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub upstreams: Vec<Arc<Upstream>>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub closures: Vec<Closure>,
}

impl RouteSet {
    /// An entry must fit well inside one ConfigMap. One route with one Upstream always does.
    pub fn is_too_large(&self) -> bool {
        self.routes.len() + self.upstreams.len() > 2 && super::to_json(self).len() > 768 * 1024
    }

    /// Gives the alias under which it has `upstream`, which no user can write.
    pub fn add_upstream(&mut self, owner: &ObjectKey, mut upstream: Upstream) -> Name {
        for known in &self.upstreams {
            upstream.alias = known.alias.clone();
            if **known == upstream {
                return upstream.alias;
            }
        }
        self.push_upstream(owner, upstream)
    }

    /// As [`Self::add_upstream`], for one that it is known not to have.
    pub fn push_upstream(&mut self, owner: &ObjectKey, upstream: Upstream) -> Name {
        let alias = Name::from(format!(
            "{}/{}",
            String::from(owner.clone()),
            self.upstreams.len()
        ));
        self.upstreams.push(Arc::new(Upstream {
            alias: alias.clone(),
            ..upstream
        }));
        alias
    }
}

impl Entry {
    pub fn routes(&self) -> &[Arc<Route>] {
        match self {
            Self::Route(route) => std::slice::from_ref(route),
            Self::RouteSet(set) => &set.routes,
            _ => &[],
        }
    }

    pub fn routes_mut(&mut self) -> &mut [Arc<Route>] {
        match self {
            Self::Route(route) => std::slice::from_mut(route),
            Self::RouteSet(set) => &mut Arc::make_mut(set).routes,
            _ => &mut [],
        }
    }

    pub fn upstreams(&self) -> &[Arc<Upstream>] {
        match self {
            Self::Upstream(upstream) => std::slice::from_ref(upstream),
            Self::RouteSet(set) => &set.upstreams,
            _ => &[],
        }
    }

    pub fn closures(&self) -> &[Closure] {
        if let Self::RouteSet(set) = self {
            &set.closures
        } else {
            &[]
        }
    }

    /// The name that it keeps from other namespaces' wildcards.
    pub fn reserved_host(&self) -> Option<&Host> {
        match self {
            Self::Reserved(host) => Some(host),
            Self::Domain(domain) if domain.is_reserved => Some(&domain.name),
            _ => None,
        }
    }

    /// Sorted, and each once.
    pub fn hosts(&self) -> Vec<Host> {
        let mut hosts: Vec<_> = self
            .routes()
            .iter()
            .flat_map(|route| route.hosts.iter().cloned())
            .collect();
        hosts.sort();
        hosts.dedup();
        hosts
    }

    /// The Gateways that serve it, with duplicates. `None` stands for the chart's own pods.
    pub fn gateways(&self) -> impl Iterator<Item = Option<&ObjectKey>> {
        let listening = if let Self::Listeners(all) = self {
            Some(&all.gateway)
        } else {
            None
        };
        let whole = (self.routes().is_empty() && self.closures().is_empty()).then_some(listening);
        let closing = self
            .closures()
            .iter()
            .map(|closure| closure.hosts().and_then(|closed| closed.gateway.as_ref()));
        whole
            .into_iter()
            .chain(self.routes().iter().map(|route| route.gateway()))
            .chain(closing)
    }

    /// Every plugin that the object binds.
    pub fn bindings(&self) -> impl Iterator<Item = &Binding> {
        let of_upstreams = self
            .upstreams()
            .iter()
            .flat_map(|it| it.filters.plugins().iter().chain(&it.auth));
        let of_policy = match self {
            Self::Policy(policy) => policy.filters.plugins(),
            _ => &[],
        };
        self.routes()
            .iter()
            .flat_map(|route| route.filters.plugins())
            .chain(of_upstreams)
            .chain(of_policy)
    }

    /// The endpoints that a mapping, EnvironmentBackend or Upstream names itself.
    pub fn backend(&self) -> Option<&Backend> {
        match self {
            Self::Route(route) if let Destination::Backend(backend) = &route.destination => {
                Some(backend)
            }
            Self::Upstream(upstream) => Some(&upstream.backend),
            _ => None,
        }
    }

    /// The custom Plugins that the object binds, each once.
    pub fn plugins(&self) -> BTreeSet<&ObjectKey> {
        self.bindings().filter_map(Binding::plugin).collect()
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Upstream {
    pub alias: Name,
    #[serde(default, skip_serializing_if = "is_default")]
    pub disabled: bool,
    /// Without endpoints, and unless `broken`, it keeps those of the Upstream that it shadows.
    pub backend: Arc<Backend>,
    /// Why its own endpoints cannot be used.
    #[serde(default, skip_serializing_if = "is_default")]
    pub broken: Option<Refusal>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub auth: Option<Binding>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub auth_sharing: Sharing,
    /// Descendants' routes with hosts get neither `auth` nor the client certificate.
    #[serde(default, skip_serializing_if = "is_default")]
    pub shares_for_egress_only: bool,
    /// It holds for `auth` and the client certificate.
    #[serde(default, skip_serializing_if = "is_default")]
    pub credential_use: Option<Arc<CredentialUse>>,
    #[serde(rename = "policy", default, skip_serializing_if = "is_default")]
    pub filters: Filters,
}

impl Upstream {
    pub fn has_own_endpoints(&self) -> bool {
        self.broken.is_some() || !self.backend.endpoints.is_empty()
    }

    /// Another Host can be another application at the same address, so no credential is inherited for it either.
    pub fn has_own_destination(&self) -> bool {
        self.has_own_endpoints()
            || self.backend.has_own_host_or_tls()
            || self
                .backend
                .health_check
                .as_ref()
                .is_some_and(|check| check.host.is_some())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Script {
    pub phase: Phase,
    pub source: String,
}
