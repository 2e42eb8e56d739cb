//! A set of objects to compile, from files or from a cluster.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use base64::{Engine, prelude::BASE64_STANDARD};
use k8s_openapi::api::{core::v1 as core, discovery::v1::EndpointSlice};
use kube::api::ObjectMeta;
use serde::Deserialize;
use serde_json::Value;

use crate::api::VerificationStatus;
use crate::cluster::discovery::{Service, Slice};
use crate::compiler::translate::TraefikObject;
use crate::compiler::validate::{conform, spec_of};
use crate::compiler::{
    Accepted, Compiled, Memory, Object, SecretFacts, Settings, Snapshot, compile,
    status_says_accepted,
};
use crate::model::{AllowFrom, Fault, Kind, Name, ObjectKey, TraefikKind};

#[derive(Clone, Default)]
pub struct ObjectSet {
    pub snapshot: Snapshot,
    /// The objects whose status says that this very spec is accepted.
    pub accepted: BTreeSet<ObjectKey>,
    /// Other projects' objects that a cluster serves.
    pub served: BTreeSet<ObjectKey>,
}

impl ObjectSet {
    pub fn offline() -> Self {
        Self {
            snapshot: Snapshot {
                offline: true,
                ..Snapshot::default()
            },
            accepted: BTreeSet::new(),
            served: BTreeSet::new(),
        }
    }

    pub fn add(&mut self, key: ObjectKey, object: &Value) -> Arc<Object> {
        let metadata = &object["metadata"];
        let created = metadata["creationTimestamp"]
            .as_str()
            .and_then(|time| chrono::DateTime::parse_from_rfc3339(time).ok());
        if key.kind.is_own() && is_true(object, "Accepted") {
            self.accepted.insert(key.clone());
        } else {
            self.accepted.remove(&key);
        }
        if key.kind == Kind::Domain && !self.snapshot.offline {
            let status = VerificationStatus::deserialize(&object["status"]["verificationStatus"]);
            self.snapshot
                .verifications
                .insert(key.clone(), status.unwrap_or_default());
        }
        let uid = metadata["uid"].as_str().unwrap_or_default();
        let generation = metadata["generation"].as_i64();
        // An Ingress has no status that says whether it is served.
        let is_served = key.kind == Kind::Ingress
            || status_says_accepted(key.kind, &object["status"], generation.unwrap_or(1));
        if is_served && !self.snapshot.offline {
            self.served.insert(key.clone());
        }
        // What is not created yet is newer than all that is.
        let created = created.map_or(i64::MAX, |time| time.timestamp());
        let annotated = (!key.kind.is_own()).then(|| {
            spec_of(
                key.kind,
                object["spec"].clone(),
                metadata["annotations"].as_object(),
            )
        });
        let spec = annotated.as_ref().unwrap_or(&object["spec"]);
        let added = Arc::new(Object::new(
            key.clone(),
            uid,
            generation.unwrap_or(1),
            created,
            spec,
        ));
        self.snapshot.objects.insert(key, added.clone());
        added
    }

    pub fn add_service(&mut self, name: (Name, Name), object: &Value) {
        // One that the API server would refuse still counts as there, with what can be read of it.
        let by_spec = |_| core::Service {
            metadata: ObjectMeta {
                annotations: Some(texts(&object["metadata"]["annotations"])),
                ..Default::default()
            },
            spec: Deserialize::deserialize(&object["spec"]).ok(),
            status: None,
        };
        let typed = core::Service::deserialize(object).unwrap_or_else(by_spec);
        self.snapshot.services.insert(name, Service::from(&typed));
    }

    pub fn add_slice(&mut self, namespace: Name, object: &Value) {
        if let Ok(typed) = EndpointSlice::deserialize(object) {
            let Slice {
                service: (_, service),
                addresses,
                ..
            } = Slice::from(&typed);
            let known = self
                .snapshot
                .slice_addresses
                .entry((namespace, service))
                .or_default();
            known.extend(addresses.into_iter().map(|(address, _)| address));
        }
    }

    pub fn add_config_map(&mut self, name: (Name, Name), object: &Value) {
        self.snapshot
            .config_maps
            .insert(name, texts(&object["data"]));
    }

    pub fn add_traefik_object(&mut self, kind: TraefikKind, name: (Name, Name), object: &Value) {
        let allow_from =
            AllowFrom::parse(object["metadata"]["annotations"][AllowFrom::ANNOTATION].as_str());
        let object = TraefikObject::new(&object["spec"].to_string(), allow_from);
        self.snapshot.traefik.insert(kind, name, object);
    }

    pub fn add_namespace(&mut self, name: Name, object: &Value) {
        Arc::make_mut(&mut self.snapshot.namespaces)
            .insert(name, texts(&object["metadata"]["labels"]));
    }

    pub fn add_secret(&mut self, name: (Name, Name), object: &Value) {
        if let Some(data) = secret_data(object) {
            let allow_from = object["metadata"]["annotations"][AllowFrom::ANNOTATION].as_str();
            self.snapshot
                .secrets
                .insert(name, SecretFacts::of(&data).allowing(allow_from));
        }
    }

    /// The accepted objects keep their claims and stay past the limit on cost, as in the operator.
    pub fn compile(&self, settings: &Settings) -> Compiled {
        let mut memory = self.remembering(self.accepted.iter().chain(&self.served));
        if !self.accepted.is_empty() && self.accepted.len() < self.snapshot.objects.len() {
            let mut served = self.snapshot.clone();
            served
                .objects
                .retain(|key, _| self.accepted.contains(key) || key.kind.is_gateway_api());
            let ingresses = self.served.iter().filter(|key| key.kind == Kind::Ingress);
            memory = compile(&served, &memory, settings).memory;
            memory.extend(self.remembering(ingresses));
        }
        compile(&self.snapshot, &memory, settings)
    }

    fn remembering<'a>(&self, keys: impl Iterator<Item = &'a ObjectKey>) -> Memory {
        let objects = keys.filter_map(|key| self.snapshot.objects.get(key));
        objects
            .map(|object| (object.key.clone(), Accepted::of(object.clone())))
            .collect()
    }

    /// This set of objects once `files` are applied to it. A Domain that is new is taken to be verified.
    pub fn applied(&self, files: &Snapshot) -> Snapshot {
        let mut next = self.snapshot.clone();
        next.services.extend(
            files
                .services
                .iter()
                .map(|(key, service)| (key.clone(), service.clone())),
        );
        next.slice_addresses.extend(files.slice_addresses.clone());
        next.secrets.extend(
            files
                .secrets
                .iter()
                .map(|(name, facts)| (name.clone(), facts.clone())),
        );
        next.config_maps.extend(files.config_maps.clone());
        Arc::make_mut(&mut next.namespaces).extend((*files.namespaces).clone());
        next.traefik.extend(&files.traefik);
        for (key, written) in &files.objects {
            if key.kind == Kind::Domain {
                next.verifications
                    .entry(key.clone())
                    .or_insert(VerificationStatus::Verified);
            }
            let object = self
                .snapshot
                .objects
                .get(key)
                .map_or_else(|| written.clone(), |known| edited(known, written));
            next.objects.insert(key.clone(), object);
        }
        next
    }
}

/// One that is encrypted, as by SOPS, says nothing of what the cluster will have.
pub fn secret_data(object: &Value) -> Option<BTreeMap<String, Vec<u8>>> {
    if object.get("sops").is_some() {
        return None;
    }
    let pairs = |field: &str| object[field].as_object().into_iter().flatten();
    let encoded = pairs("data").map(|(key, value)| {
        let text = value.as_str()?.replace(['\r', '\n'], "");
        Some((key.clone(), BASE64_STANDARD.decode(text).ok()?))
    });
    let plain = pairs("stringData").map(|(key, value)| Some((key.clone(), value.as_str()?.into())));
    encoded.chain(plain).collect()
}

/// A value that was left unquoted counts as its text.
fn texts(map: &Value) -> BTreeMap<String, String> {
    let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), Into::into);
    map.as_object()
        .into_iter()
        .flatten()
        .map(|(key, value)| (key.clone(), text(value)))
        .collect()
}

/// `known` with the spec of `written`.
fn edited(known: &Arc<Object>, written: &Object) -> Arc<Object> {
    if known.spec == written.spec {
        return known.clone();
    }
    let spec: Value = serde_json::from_str(&written.spec).unwrap_or_default();
    let mut stored = spec.clone();
    if known.key.kind.is_own()
        && conform(known.key.kind, &mut stored).faults.is_empty()
        && *stored.to_string() == *known.spec
    {
        return known.clone();
    }
    let mut next = Object::new(
        known.key.clone(),
        &known.uid,
        known.generation.saturating_add(1),
        known.created,
        &spec,
    );
    if known.key.kind == Kind::Domain
        && known.checked.is_ok()
        && next.checked.is_ok()
        && let Ok(was) = serde_json::from_str::<Value>(&known.spec)
        && was["domain"] != spec["domain"]
    {
        next.checked = Err(vec![Fault::new(
            "spec.domain",
            format!("cannot change from {}; create a new Domain", was["domain"]),
        )]);
    }
    Arc::new(next)
}

/// Whether the object's status has this condition, for its present generation.
pub fn is_true(object: &Value, condition: &str) -> bool {
    object["status"]["conditions"]
        .as_array()
        .into_iter()
        .flatten()
        .any(|found| {
            found["type"] == condition
                && found["status"] == "True"
                && found["observedGeneration"] == object["metadata"]["generation"]
        })
}
