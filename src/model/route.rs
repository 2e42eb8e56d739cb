//! The one form of a route, whichever kind of object it was written as.

use std::{borrow::Cow, sync::Arc};

use serde::{Deserialize, Serialize};

use super::{
    Backend, ClientCa, Filters, FixedResponse, Host, Matcher, Name, ObjectKey, Placement,
    PolicyLinks, Redirect, Refusal,
};

/// Which requests it takes, what it does to them, and where it sends them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    /// An egress route has none.
    pub hosts: Vec<Host>,
    pub matcher: Matcher,
    pub filters: Filters,
    pub destination: Destination,
    pub grpc: bool,
    pub protocols: Protocols,
    /// The name of a TLS Secret.
    pub certificate: Option<Name>,
    /// Without a usable certificate of its own, it is served with whichever the host has.
    pub orders_no_certificate: bool,
    pub client_ca: Option<Arc<ClientCa>>,
    /// If there is one, the other hosts only redirect to it.
    pub canonical_host: Option<Host>,
    /// Ties an overlay to the routes whose protocols and plugins it takes.
    pub environment: Option<Name>,
    pub placement: Option<Arc<Placement>>,
    pub policy_links: Option<Arc<PolicyLinks>>,
}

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
    Split(Vec<BackendRef>),
    Redirect(Arc<Redirect>),
    Respond(Arc<FixedResponse>),
    Broken(Refusal),
}

/// One backend of a split.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct BackendRef {
    pub alias: Name,
    /// At least 1, unless it is only a fallback.
    pub weight: u32,
}

impl Destination {
    pub fn aliases(&self) -> impl Iterator<Item = &Name> {
        let only = match self {
            Self::Alias(alias) => Some(alias),
            _ => None,
        };
        let split = match self {
            Self::Split(backends) => backends.as_slice(),
            _ => &[],
        };
        only.into_iter()
            .chain(split.iter().map(|backend| &backend.alias))
    }
}

impl Route {
    /// An egress route with no other setting.
    pub fn new(matcher: Matcher, destination: Destination, filters: Filters) -> Self {
        Self {
            hosts: Vec::new(),
            matcher,
            filters,
            destination,
            grpc: false,
            protocols: Protocols::default(),
            certificate: None,
            orders_no_certificate: false,
            client_ca: None,
            canonical_host: None,
            environment: None,
            placement: None,
            policy_links: None,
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
        let requires_certificate = self.client_ca.as_ref().is_some_and(|ca| !ca.optional);
        requires_certificate || self.filters.has_guard()
    }

    /// Whether it does more on `host` than redirect to another of its hosts.
    pub fn is_at_home_on(&self, host: &Host) -> bool {
        self.canonical_host
            .as_ref()
            .is_none_or(|canonical| canonical == host)
    }

    /// Itself, or for a split the route that each backend's requests take.
    pub fn legs(&self) -> Vec<Cow<'_, Self>> {
        match &self.destination {
            Destination::Split(backends) => backends
                .iter()
                .map(|backend| Cow::Owned(self.via(&backend.alias)))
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
        match self.destination {
            Destination::Broken(Refusal::InvalidCertificate | Refusal::SecretNotFound) => None,
            _ => self.certificate.as_ref(),
        }
    }
}
