//! The compiler's input.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    net::IpAddr,
    sync::Arc,
};

use serde_json::Value;

use super::Retained;
use super::certificates::{CertificateNames, certificate_names, check_authorities, check_pair};
use super::copy_on_write::CopyOnWrite;
use crate::api::VerificationStatus;
use crate::cluster::discovery::{PodAddresses, Service, ServiceKey};
use crate::compiler::translate::TraefikObjects;
use crate::compiler::validate::{Checked, MAX_SPEC_BYTES, Outline, validate};
use crate::model::{CA_KEY, Fault, Host, Kind, Name, ObjectKey, SecretName};

/// One generation of an object, validated once when it is read.
#[derive(Debug)]
pub struct Object {
    pub key: ObjectKey,
    pub uid: Name,
    pub generation: i64,
    /// Seconds since the epoch.
    pub created: i64,
    /// As JSON with sorted keys.
    pub spec: Box<str>,
    pub checked: Result<Checked, Vec<Fault>>,
    /// What can be read of it, if `checked` is an error.
    pub outline: Option<Box<Outline>>,
}

impl Object {
    pub fn new(key: ObjectKey, uid: &str, generation: i64, created: i64, spec: &Value) -> Self {
        let text = spec.to_string();
        // Refusing another project's object whole would leave its guarded paths to its neighbours.
        let checked = if text.len() > MAX_SPEC_BYTES && key.kind.is_own() {
            Err(vec![Fault::new(
                "spec",
                format!(
                    "has {} bytes; the limit is {MAX_SPEC_BYTES}, so split the object",
                    text.len()
                ),
            )])
        } else {
            validate(&key, spec)
        };
        let outline = if checked.is_err() {
            Outline::read(&key, spec).map(Box::new)
        } else {
            None
        };
        Self {
            key,
            uid: uid.into(),
            generation,
            created,
            spec: text.into(),
            checked,
            outline,
        }
    }

    /// Among new claims, the lowest wins.
    pub(super) fn seniority(&self) -> (i64, &str, &str, Kind) {
        (
            self.created,
            &self.key.namespace,
            &self.key.name,
            self.key.kind,
        )
    }
}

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
}

impl SecretFacts {
    pub fn of(data: &BTreeMap<String, Vec<u8>>) -> Self {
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

    pub fn of_kind(&self, kind: Kind) -> impl Iterator<Item = &Arc<Object>> {
        let first = ObjectKey::new(kind, "", "");
        self.objects
            .range(first..)
            .take_while(move |(key, _)| key.kind == kind)
            .map(|(_, object)| object)
    }
}

/// An object's last accepted spec, and the hosts that it was served on. A Domain has its name there once it is verified.
#[derive(Clone, Debug)]
pub struct Accepted {
    pub object: Arc<Object>,
    pub hosts: Vec<Host>,
}

pub type Memory = HashMap<ObjectKey, Accepted>;
