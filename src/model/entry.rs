//! What one served object puts in the table. These types are a stored format: only add to them, with defaults.

use std::{borrow::Cow, collections::BTreeSet, sync::Arc};

use serde::{Deserialize, Serialize};

use super::{
    Backend, BasePath, Binding, Host, Matcher, Name, ObjectKey, Phase, Policy, Refusal, Sharing,
    is_default,
};
use super::{
    ClientCa, Closure, FixedResponse, Listeners, PathTemplate, Placement, Redirect, VerifiedDomain,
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
            .flat_map(|it| it.policy.plugins.iter().chain(&it.auth));
        self.routes()
            .iter()
            .flat_map(|route| &route.policy.plugins)
            .chain(of_upstreams)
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

/// A Secret's namespace and name.
pub type SecretName = (Name, Name);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Protocols {
    /// HTTPS, with plain HTTP redirected to it.
    #[default]
    Redirect,
    Both,
    HttpOnly,
    HttpsOnly,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Destination {
    /// The nearest Upstream with this alias.
    Alias(Name),
    Backend(Arc<Backend>),
    Split(Vec<Share>),
    Redirect(Arc<Redirect>),
    Respond(Arc<FixedResponse>),
    Broken(Refusal),
}

/// An alias, with its weight in a split or its percentage as a mirror. That is at least 1.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Share {
    pub alias: Name,
    pub weight: u32,
    /// A mirror's share, if no whole percentage says it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub per_million: Option<u32>,
}

impl Share {
    pub fn new(alias: Name, weight: u32) -> Self {
        Self {
            alias,
            weight,
            per_million: None,
        }
    }
}

impl Destination {
    pub fn aliases(&self) -> impl Iterator<Item = &Name> {
        let (only, shares) = match self {
            Self::Alias(alias) => (Some(alias), &[][..]),
            Self::Split(shares) => (None, &shares[..]),
            Self::Backend(_) | Self::Redirect(_) | Self::Respond(_) | Self::Broken(_) => {
                (None, &[][..])
            }
        };
        only.into_iter()
            .chain(shares.iter().map(|share| &share.alias))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Route {
    /// The hosts that it serves. An egress route has none.
    #[serde(default, skip_serializing_if = "is_default")]
    pub hosts: Vec<Host>,
    #[serde(rename = "match")]
    pub matcher: Matcher,
    #[serde(default, skip_serializing_if = "is_default")]
    pub query_allowlist: Option<Vec<String>>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub grpc: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub protocols: Protocols,
    /// The name of a TLS Secret.
    #[serde(default, skip_serializing_if = "is_default")]
    pub certificate: Option<Name>,
    /// Ties an EnvironmentBackend to the mappings whose protocols and plugins it takes.
    #[serde(default, skip_serializing_if = "is_default")]
    pub environment: Option<Name>,
    /// Take the matched prefix off.
    #[serde(default, skip_serializing_if = "is_default")]
    pub strip: bool,
    /// Put in front of the path, after `strip`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub add: BasePath,
    /// Replaces the whole path, in place of `strip` and `add`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub replace_path: Option<PathTemplate>,
    pub destination: Destination,
    #[serde(default, skip_serializing_if = "is_default")]
    pub mirrors: Vec<Share>,
    /// If there is one, the other hosts only redirect to it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub canonical_host: Option<Host>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub client_ca: Option<Arc<ClientCa>>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub policy: Arc<Policy>,
    /// Without a usable certificate of its own, it is served with whichever the host has.
    #[serde(default, skip_serializing_if = "is_default")]
    pub orders_no_certificate: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub placement: Option<Arc<Placement>>,
}

impl Route {
    /// An egress route that changes nothing.
    pub fn new(matcher: Matcher, destination: Destination, policy: Arc<Policy>) -> Self {
        Self {
            hosts: Vec::new(),
            matcher,
            query_allowlist: None,
            grpc: false,
            protocols: Protocols::default(),
            certificate: None,
            environment: None,
            strip: false,
            add: BasePath::default(),
            replace_path: None,
            destination,
            mirrors: Vec::new(),
            canonical_host: None,
            client_ca: None,
            policy,
            orders_no_certificate: false,
            placement: None,
        }
    }

    pub fn gateway(&self) -> Option<&ObjectKey> {
        self.placement.as_ref().map(|placement| &placement.gateway)
    }

    /// Falls back to the host's certificate if the route may, and otherwise refuses its requests.
    pub fn lose_certificate(&mut self, refusal: Refusal) {
        if self.orders_no_certificate {
            self.certificate = None;
        } else {
            self.destination = Destination::Broken(refusal);
        }
    }

    /// Whether it has a guard of its own, and not only through its Upstream or an ancestor.
    pub fn has_guard(&self) -> bool {
        self.client_ca
            .as_ref()
            .is_some_and(|authority| !authority.optional)
            || self.query_allowlist.is_some()
            || self.policy.guard_sharing().is_some()
    }

    /// Whether it does more on `host` than redirect to another of its hosts.
    pub fn is_at_home_on(&self, host: &Host) -> bool {
        self.canonical_host
            .as_ref()
            .is_none_or(|canonical| canonical == host)
    }

    /// Itself, or for a split the route that each share's requests take.
    pub fn legs(&self) -> Vec<Cow<'_, Self>> {
        match &self.destination {
            Destination::Split(shares) => shares
                .iter()
                .map(|share| Cow::Owned(self.via(&share.alias)))
                .collect(),
            _ => vec![Cow::Borrowed(self)],
        }
    }

    pub(super) fn via(&self, alias: &Name) -> Self {
        Self {
            destination: Destination::Alias(alias.clone()),
            ..self.clone()
        }
    }

    /// Its TLS Secret, unless that is missing or must not be served.
    pub fn fit_certificate(&self) -> Option<&Name> {
        let unfit = matches!(
            self.destination,
            Destination::Broken(Refusal::InvalidCertificate | Refusal::SecretNotFound)
        );
        if unfit {
            return None;
        }
        self.certificate.as_ref()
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
    #[serde(default, skip_serializing_if = "is_default")]
    pub policy: Arc<Policy>,
}

impl Upstream {
    pub fn has_own_endpoints(&self) -> bool {
        self.broken.is_some() || !self.backend.endpoints.is_empty()
    }

    /// Another Host can be another application at the same address, so no credential is inherited for it either.
    pub fn has_own_destination(&self) -> bool {
        self.has_own_endpoints()
            || self.backend.needs_agent()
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
