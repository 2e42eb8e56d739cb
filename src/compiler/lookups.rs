//! What a namespace's objects looked up. Its result stays true until one of those things changes.

use std::{
    cell::RefCell,
    collections::{HashMap, HashSet},
    net::IpAddr,
    sync::Arc,
};

use super::Problem;
use crate::cluster::discovery::ServiceKey;
use crate::model::{Host, Kind, Name, ObjectKey, Route, SecretName};

/// One thing that was asked for, whether or not it exists.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum Lookup {
    /// With its EndpointSlices and its BackendTLSPolicies.
    Service(ServiceKey),
    /// Which Service or pod has it.
    Address(IpAddr),
    Secret(SecretName),
    /// One of headers, which an Ingress names.
    ConfigMap(SecretName),
    /// By its name or its UID.
    Plugin {
        namespace: Name,
        reference: Name,
    },
    /// The namespace's Upstream with this alias, and what its Routes to it pass down.
    Alias {
        namespace: Name,
        alias: Name,
    },
    /// The TrafficPolicies that a namespace passes down.
    Policies(Name),
    /// Those for every namespace.
    GatewayWidePolicies,
    /// Which namespaces have a Route to this alias.
    Senders(Name),
    /// Which namespaces lie below which.
    TenantTree,
    /// A Gateway with its ListenerSets, or one ListenerSet, and the policies on either.
    Gateway(ObjectKey),
    AllGateways,
    /// The routes of one kind that a Gateway serves on a host.
    Attached {
        gateway: ObjectKey,
        host: Host,
        kind: Kind,
    },
    /// Those of this namespace.
    ReferenceGrants(Name),
    /// With ingress-nginx's ConfigMap.
    IngressClasses,
    Traefik {
        kind: &'static str,
        namespace: Name,
        name: Name,
    },
    DefaultTlsOptions,
    /// Which of Traefik's kinds could be listed.
    TraefikKinds,
}

impl Lookup {
    /// A UID may be written in capitals.
    pub fn plugin(namespace: &Name, reference: &str) -> Self {
        Self::Plugin {
            namespace: namespace.clone(),
            reference: reference.to_ascii_lowercase().into(),
        }
    }

    pub fn alias(namespace: &Name, alias: &Name) -> Self {
        Self::Alias {
            namespace: namespace.clone(),
            alias: alias.clone(),
        }
    }
}

/// Whether another namespace's certificate kept a route from a host that nobody served.
#[derive(Debug)]
pub(super) struct CertificateLookup {
    pub key: ObjectKey,
    pub route: Arc<Route>,
    pub host: Host,
    pub objection: Option<Problem>,
}

#[derive(Debug, Default)]
pub(super) struct Lookups {
    pub named: HashSet<Lookup>,
    /// The hosts whose Domains were looked up.
    pub hosts: HashSet<Host>,
    pub certificates: Vec<CertificateLookup>,
}

impl Lookups {
    pub fn secrets(&self) -> impl Iterator<Item = &SecretName> {
        self.named.iter().filter_map(|lookup| match lookup {
            Lookup::Secret(name) => Some(name),
            _ => None,
        })
    }

    pub fn config_maps(&self) -> impl Iterator<Item = &SecretName> {
        self.named.iter().filter_map(|lookup| match lookup {
            Lookup::ConfigMap(name) => Some(name),
            _ => None,
        })
    }

    pub fn addresses(&self) -> impl Iterator<Item = IpAddr> {
        self.named.iter().filter_map(|lookup| match lookup {
            Lookup::Address(address) => Some(*address),
            _ => None,
        })
    }
}

/// Notes each lookup for the namespace whose objects are being compiled.
#[derive(Default)]
pub(super) struct Recorder {
    reader: RefCell<Name>,
    by_reader: RefCell<HashMap<Name, Lookups>>,
    secrets_apart: RefCell<Option<Vec<Lookup>>>,
}

impl Recorder {
    pub fn read_for(&self, namespace: &Name) {
        self.reader.replace(namespace.clone());
    }

    /// Runs `work`, and returns the Secrets that it looked up in place of recording them. The
    /// operator reads every Secret that is recorded, and keeps its values.
    pub fn with_secrets_apart(&self, work: impl FnOnce()) -> Vec<Lookup> {
        self.secrets_apart.replace(Some(Vec::new()));
        work();
        self.secrets_apart.take().unwrap_or_default()
    }

    pub fn record(&self, lookup: Lookup) {
        if let Lookup::Secret(_) = lookup
            && let Some(apart) = &mut *self.secrets_apart.borrow_mut()
        {
            return apart.push(lookup);
        }
        self.with(|lookups| {
            lookups.named.insert(lookup);
        });
    }

    pub fn record_host(&self, host: &Host) {
        self.with(|lookups| {
            lookups.hosts.insert(host.clone());
        });
    }

    pub fn record_certificate(&self, lookup: CertificateLookup) {
        self.with(|lookups| lookups.certificates.push(lookup));
    }

    /// All that has been recorded since the last call.
    pub fn take(&self) -> HashMap<Name, Lookups> {
        self.by_reader.take()
    }

    fn with(&self, note: impl FnOnce(&mut Lookups)) {
        let reader = self.reader.borrow().clone();
        note(self.by_reader.borrow_mut().entry(reader).or_default());
    }
}
