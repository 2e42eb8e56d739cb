//! The objects of Traefik's that rules refer to.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::model::{AllowFrom, Name, TraefikKind};

/// Each path that names an object gets a copy of what it says.
pub(super) const MAX_SPEC_BYTES: usize = 64 * 1024;

const MAX_ALIKE: usize = 64;

#[derive(Clone, Debug, PartialEq)]
pub struct TraefikObject {
    /// `None` if it is too large, or nested too deeply.
    spec: Option<Arc<Value>>,
    pub(super) bytes: usize,
    pub(super) allow_from: AllowFrom,
}

impl TraefikObject {
    /// `spec` is JSON.
    pub fn new(spec: &str, allow_from: AllowFrom) -> Self {
        let bytes = spec.len();
        let spec = if bytes <= MAX_SPEC_BYTES {
            serde_json::from_str(spec).ok()
        } else {
            None
        };
        Self {
            spec,
            bytes,
            allow_from,
        }
    }

    /// The error completes a sentence that starts with the object. It repeats no value, as the
    /// object may be another namespace's.
    pub(super) fn read<T: DeserializeOwned + Default>(&self) -> Result<T, &'static str> {
        let spec = self
            .spec
            .as_deref()
            .ok_or("has over 64 KiB, or is nested too deeply; shorten it")?;
        if spec.is_null() {
            return Ok(T::default());
        }
        T::deserialize(spec).map_err(|_| "has a value of the wrong type; correct it")
    }

    /// For a TLSOption, without reading all of it.
    pub(super) fn may_ask_for_certificates(&self) -> bool {
        self.spec
            .as_deref()
            .is_none_or(|spec| !spec["clientAuth"].is_null())
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct TraefikObjects {
    /// By namespace and name.
    pub by_kind: BTreeMap<TraefikKind, BTreeMap<(Name, Name), TraefikObject>>,
    /// The kinds that are installed, and could not be listed.
    pub unlisted: BTreeSet<TraefikKind>,
}

impl TraefikObjects {
    pub fn insert(&mut self, kind: TraefikKind, name: (Name, Name), object: TraefikObject) {
        self.by_kind.entry(kind).or_default().insert(name, object);
    }

    pub fn extend(&mut self, others: &Self) {
        for (kind, objects) in &others.by_kind {
            self.by_kind
                .entry(*kind)
                .or_default()
                .extend(objects.clone());
        }
    }

    fn of_kind(
        &self,
        name: &'static str,
    ) -> impl Iterator<Item = &BTreeMap<(Name, Name), TraefikObject>> {
        TraefikKind::GROUPS
            .into_iter()
            .filter_map(move |group| self.by_kind.get(&TraefikKind { name, group }))
    }

    pub fn get(&self, kind: &'static str, namespace: &str, name: &str) -> Option<&TraefikObject> {
        let key = (namespace.into(), name.into());
        let by_dots = || {
            // Only those that start alike are looked at, and only so many of them.
            let start = name.split('-').next()?;
            let from = (Name::from(namespace), Name::from(start))..;
            let alike = self
                .of_kind(kind)
                .flat_map(|objects| objects.range(from.clone()).take(MAX_ALIKE));
            let mut alike = alike.filter(|((home, _), _)| **home == *namespace);
            alike
                .find(|((_, other), _)| Self::as_referred_to(other) == name)
                .map(|(_, object)| object)
        };
        self.of_kind(kind)
            .find_map(|objects| objects.get(&key))
            .or_else(by_dots)
    }

    /// A reference has a hyphen for each dot in a name.
    pub fn as_referred_to(name: &str) -> String {
        name.replace('.', "-")
    }

    /// Every TLSOption that is named `default`, with its namespace.
    pub fn default_tls_options(&self) -> Vec<(&Name, &TraefikObject)> {
        let all = self.of_kind(TraefikKind::TLS_OPTION).flatten();
        all.filter(|((_, name), _)| &**name == "default")
            .map(|((namespace, _), object)| (namespace, object))
            .collect()
    }

    pub fn is_unlisted(&self, name: &str) -> bool {
        self.unlisted.iter().any(|kind| kind.name == name)
    }
}
