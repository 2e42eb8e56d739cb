//! What one served object puts in the table. These types are a stored format: only add to them, with defaults.

use std::{borrow::Cow, collections::BTreeSet, sync::Arc};

use serde::{Deserialize, Serialize};

use super::{Backend, BasePath, Binding, Host, Matcher, Name, ObjectKey, Phase, Policy, Refusal, Sharing, is_default};
use super::{ClientCa, FixedResponse, PathTemplate, Redirect};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Entry {
    /// A Route, ServiceDomainMapping or EnvironmentBackend.
    Route(Arc<Route>),
    Upstream(Arc<Upstream>),
    Script(Arc<Script>),
    /// A Tenant's parent.
    Parent(Name),
    /// A verified Domain's name, which a wildcard above it that another namespace serves must not answer for.
    Reserved(Host),
}

impl Entry {
    /// Every plugin that the object binds.
    pub fn bindings(&self) -> impl Iterator<Item = &Binding> {
        let (plugins, auth) = match self {
            Self::Route(route) => (route.policy.plugins.as_slice(), None),
            Self::Upstream(upstream) => (upstream.policy.plugins.as_slice(), upstream.auth.as_ref()),
            _ => (&[][..], None),
        };
        plugins.iter().chain(auth)
    }

    /// Whether an agent that reads only format 1, and ignores fields that it does not know, would serve it rightly.
    pub fn fits_format_1(&self) -> bool {
        let is_old = match self {
            Self::Route(route) => route.fits_format_1(),
            Self::Upstream(upstream) => is_default(&upstream.policy.handling),
            Self::Script(script) => !["on_response", "redirect"].iter().any(|word| script.source.contains(word)),
            Self::Parent(_) | Self::Reserved(_) => true,
        };
        is_old && self.backend().is_none_or(Backend::fits_format_1) && self.bindings().all(Binding::fits_format_1)
    }

    /// The endpoints that it names itself.
    pub fn backend(&self) -> Option<&Backend> {
        match self {
            Self::Route(route) if let Destination::Backend(backend) = &route.destination => Some(backend),
            Self::Upstream(upstream) => Some(&upstream.backend),
            _ => None,
        }
    }

    /// The custom Plugins among them, each once.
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
}

impl Destination {
    pub fn aliases(&self) -> impl Iterator<Item = &Name> {
        let (only, shares) = match self {
            Self::Alias(alias) => (Some(alias), &[][..]),
            Self::Split(shares) => (None, &shares[..]),
            Self::Backend(_) | Self::Redirect(_) | Self::Respond(_) | Self::Broken(_) => (None, &[][..]),
        };
        only.into_iter().chain(shares.iter().map(|share| &share.alias))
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
    /// Then put this in front.
    #[serde(default, skip_serializing_if = "is_default")]
    pub add: BasePath,
    /// In place of both.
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
}

impl Route {
    /// Whether it does more on `host` than redirect to another of its hosts.
    pub fn is_at_home_on(&self, host: &Host) -> bool {
        self.canonical_host.as_ref().is_none_or(|canonical| canonical == host)
    }

    /// Itself, or for a split the route that each share's requests take.
    pub fn legs(&self) -> Vec<Cow<'_, Self>> {
        match &self.destination {
            Destination::Split(shares) => shares.iter().map(|share| Cow::Owned(self.via(&share.alias))).collect(),
            _ => vec![Cow::Borrowed(self)],
        }
    }

    pub(super) fn via(&self, alias: &Name) -> Self {
        Self { destination: Destination::Alias(alias.clone()), ..self.clone() }
    }

    fn fits_format_1(&self) -> bool {
        let Self { matcher: Matcher { path, conditions, .. }, destination, policy, .. } = self;
        conditions.is_empty()
            && !path.prefix.has_reserved()
            && policy.connection.fits_format_1()
            && is_default(&policy.handling)
            && matches!(destination, Destination::Alias(_) | Destination::Backend(_) | Destination::Broken(_))
            && (&self.replace_path, &self.canonical_host, &self.client_ca) == (&None, &None, &None)
            && self.mirrors.is_empty()
    }

    /// Its TLS Secret, unless that is missing or must not be served.
    pub fn fit_certificate(&self) -> Option<&Name> {
        let unfit =
            matches!(self.destination, Destination::Broken(Refusal::InvalidCertificate | Refusal::SecretNotFound));
        self.certificate.as_ref().filter(|_| !unfit)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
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
            || self.backend.health_check.as_ref().is_some_and(|check| check.host.is_some())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Script {
    pub phase: Phase,
    pub source: String,
}
