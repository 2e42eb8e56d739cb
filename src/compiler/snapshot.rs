//! The compiler's input.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    net::IpAddr,
    sync::Arc,
};

use chrono::{DateTime, Utc};

use super::certificates::{CertificateNames, certificate_names, check_authorities, check_pair};
use super::copy_on_write::CopyOnWrite;
use super::{Accepted, Object, panics};
use crate::api::VerificationStatus;
use crate::cluster::discovery::{PodAddresses, Service, ServiceKey};
use crate::compiler::translate::{SecretView, TraefikObjects};
use crate::model::{AllowFrom, CA_KEY, Entry, Kind, Name, ObjectKey, SecretName};

/// In the order of their keys, which come after all others.
pub(super) const ROUTE_KINDS: [Kind; 9] = [
    Kind::Route,
    Kind::ServiceDomainMapping,
    Kind::EnvironmentBackend,
    Kind::Ingress,
    Kind::HTTPRoute,
    Kind::GRPCRoute,
    Kind::TLSRoute,
    Kind::TCPRoute,
    Kind::UDPRoute,
];

/// What the compiler knows of a Secret. It never sees a value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SecretFacts {
    pub keys: BTreeSet<String>,
    /// The names of its certificate, or why it is no usable TLS Secret.
    pub certificate: Result<CertificateNames, String>,
    /// Why it is no usable client certificate, which needs no names.
    pub identity: Result<(), String>,
    /// Why it holds no usable CAs.
    pub authorities: Result<(), String>,
    pub values: crate::plugin::ValueFacts,
    /// The namespaces whose Ingresses may verify clients against its CAs.
    pub allow_from: AllowFrom,
}

impl SecretFacts {
    pub fn of(data: &BTreeMap<String, Vec<u8>>) -> Self {
        panics::catch(|| Self::read(data)).unwrap_or_else(|_| {
            // The panic's message might quote a value.
            let why = panics::message("in reading its certificates");
            Self {
                keys: data.keys().cloned().collect(),
                certificate: Err(why.clone()),
                identity: Err(why.clone()),
                authorities: Err(why),
                values: Default::default(),
                allow_from: AllowFrom::default(),
            }
        })
    }

    fn read(data: &BTreeMap<String, Vec<u8>>) -> Self {
        let pair = data.get("tls.crt").zip(data.get("tls.key"));
        let pair = || {
            pair.ok_or_else(|| {
                "lacks tls.crt or tls.key; create it with kubectl create secret tls".to_owned()
            })
        };
        let ca = data.get(CA_KEY).map_or(&[][..], Vec::as_slice);
        let certificate = pair().and_then(|(chain, key)| certificate_names(chain, key, ca));
        let identity = if certificate.is_ok() {
            Ok(())
        } else {
            pair().and_then(|(chain, key)| check_pair(chain, key))
        };
        let authorities = data
            .get(CA_KEY)
            .ok_or_else(|| format!("has no key {CA_KEY}; put the CAs there, as PEM"));
        let authorities = authorities.and_then(|pem| check_authorities(pem));
        Self {
            keys: data.keys().cloned().collect(),
            certificate,
            identity,
            authorities,
            values: crate::plugin::ValueFacts::of(data),
            allow_from: AllowFrom::default(),
        }
    }

    /// `annotation` is the Secret's [`AllowFrom::ANNOTATION`].
    pub fn allowing(self, annotation: Option<&str>) -> Self {
        Self {
            allow_from: AllowFrom::parse(annotation),
            ..self
        }
    }

    pub fn view(&self) -> SecretView<'_> {
        SecretView {
            keys: &self.keys,
            has_certificate: self.certificate.is_ok(),
            names: self
                .certificate
                .as_ref()
                .map_or(&[], CertificateNames::valid_for),
            allow_from: &self.allow_from,
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Snapshot {
    pub objects: BTreeMap<ObjectKey, Arc<Object>>,
    pub services: CopyOnWrite<HashMap<ServiceKey, Service>>,
    /// Of the addresses in each Service's EndpointSlices, at least those that the destination rules may deny.
    pub slice_addresses: HashMap<ServiceKey, BTreeSet<IpAddr>>,
    pub pods: PodAddresses,
    /// At least those in `Compiled::wanted_secrets` that exist.
    pub secrets: CopyOnWrite<HashMap<SecretName, SecretFacts>>,
    /// What the API server said of the wanted Secrets that it will not hand over. `secrets` may have an earlier state.
    pub unreadable_secrets: HashMap<SecretName, String>,
    /// At least those in `Compiled::wanted_config_maps` that exist.
    pub config_maps: HashMap<SecretName, BTreeMap<String, String>>,
    /// The labels of each namespace, where Gateway API is in use.
    pub namespaces: Arc<HashMap<Name, BTreeMap<String, String>>>,
    pub traefik: CopyOnWrite<TraefikObjects>,
    pub retained: Vec<Retained>,
    /// A Domain that is not here is pending.
    pub verifications: HashMap<ObjectKey, VerificationStatus>,
    /// Absent Services and Secrets are taken to exist, Domains that are not in `verifications` to be verified, and a
    /// host with no Domain is served with a warning.
    pub offline: bool,
}

impl Snapshot {
    pub fn insert(&mut self, object: Object) {
        self.objects.insert(object.key.clone(), Arc::new(object));
    }

    pub(super) fn oldest_first(&self, kind: Kind) -> Vec<&Arc<Object>> {
        let mut all: Vec<_> = self.of_kind(kind).collect();
        all.sort_by(|a, b| a.seniority().cmp(&b.seniority()));
        all
    }

    pub(super) fn in_namespace<'a>(
        &'a self,
        kind: Kind,
        namespace: &Name,
    ) -> impl Iterator<Item = &'a Arc<Object>> + use<'a> {
        let namespace = namespace.clone();
        let first = ObjectKey {
            kind,
            namespace: namespace.clone(),
            name: Name::default(),
        };
        self.objects
            .range(first..)
            .take_while(move |(key, _)| key.kind == kind && key.namespace == namespace)
            .map(|(_, object)| object)
    }

    pub(super) fn routes_in(&self, namespace: &Name) -> impl Iterator<Item = &Arc<Object>> {
        ROUTE_KINDS
            .into_iter()
            .flat_map(move |kind| self.in_namespace(kind, namespace))
    }

    /// Those that have an object.
    pub(super) fn namespaces_in_use(&self) -> BTreeSet<Name> {
        let namespaced = self.objects.keys().filter(|key| key.kind.is_namespaced());
        let mut namespaces: Vec<_> = namespaced.map(|key| &key.namespace).collect();
        namespaces.dedup();
        namespaces.into_iter().cloned().collect()
    }

    /// Whether it has an object, or something is kept for it.
    pub(super) fn is_in_use(&self, namespace: &Name) -> bool {
        let mut kinds = Kind::ALL.into_iter().filter(|kind| kind.is_namespaced());
        kinds.any(|kind| self.in_namespace(kind, namespace).next().is_some())
            || self
                .retained
                .iter()
                .any(|retained| retained.holder.namespace == *namespace)
    }

    pub fn of_kind(&self, kind: Kind) -> impl Iterator<Item = &Arc<Object>> {
        let first = ObjectKey::new(kind, "", "");
        self.objects
            .range(first..)
            .take_while(move |(key, _)| key.kind == kind)
            .map(|(_, object)| object)
    }
}

#[derive(Clone, Debug)]
pub struct Retained {
    /// The spec, with the hosts that are kept.
    pub last: Accepted,
    /// The object's key, in the namespace that they are kept for.
    pub holder: ObjectKey,
    /// What is served in place of a guarded object that was deleted.
    pub closed: Option<Entry>,
    /// It was missing when the operator started, so a restore may still bring it.
    pub is_awaited: bool,
    /// When the operator takes it out of the snapshot. The compiler itself reads no clock.
    pub until: DateTime<Utc>,
}
