//! The objects of Traefik's that rules refer to, and how a reference finds one.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde_json::Value;

use crate::compiler::translate::Context;
use crate::model::{AllowFrom, Name, TraefikKind};

/// Each path that names an object gets a copy of what it says.
pub(super) const MAX_SPEC_BYTES: usize = 64 * 1024;

#[derive(Clone, Debug, PartialEq)]
pub struct TraefikObject {
    /// `None` if it is too large, or nested too deeply.
    spec: Option<Arc<Value>>,
    bytes: usize,
    allow_from: AllowFrom,
}

impl TraefikObject {
    /// `spec` is JSON.
    pub fn new(spec: &str, allow_from: AllowFrom) -> Self {
        let bytes = spec.len();
        Self {
            spec: (bytes <= MAX_SPEC_BYTES)
                .then(|| serde_json::from_str(spec).ok())
                .flatten(),
            bytes,
            allow_from,
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct TraefikObjects {
    /// By namespace and name.
    pub by_kind: BTreeMap<TraefikKind, BTreeMap<(Name, Name), TraefikObject>>,
    /// The kinds that are installed, and could not be listed.
    pub unlisted: BTreeSet<TraefikKind>,
}

pub(super) struct Found<'a> {
    pub namespace: Name,
    pub spec: &'a Value,
    pub bytes: usize,
    pub allow_from: &'a AllowFrom,
}

/// The error completes a sentence that starts with the object.
pub(super) type Lookup<'a> = Result<Found<'a>, &'static str>;

type Entry<'a> = (Name, &'a TraefikObject);

const UNLISTED: &str = "is not known, as its kind may not be listed; grant that right";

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
        self.of_kind(kind).find_map(|objects| objects.get(&key))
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

impl Context<'_> {
    /// `reference` has a name, and perhaps a namespace.
    pub(super) fn find(&self, kind: &'static str, reference: &Value, home: &str) -> Lookup<'_> {
        let get = |namespace: &str, name: &str| {
            let object = self.lookups.traefik_object(kind, namespace, name)?;
            Some((Name::from(namespace), object))
        };
        let name = reference["name"].as_str().unwrap_or_default();
        let entry = match name.split_once('@') {
            None => get(
                reference["namespace"]
                    .as_str()
                    .filter(|it| !it.is_empty())
                    .unwrap_or(home),
                name,
            ),
            Some((joined, "kubernetescrd")) => {
                let readings = joined
                    .match_indices('-')
                    .filter_map(|(at, _)| get(&joined[..at], &joined[at + 1..]));
                self.choose(readings.collect(), home)?
            }
            Some(_) => {
                return Err(
                    "is no object of the cluster; make it one, and write NAMESPACE-NAME@kubernetescrd",
                );
            }
        };
        match entry {
            Some(entry) => found(entry),
            None if self.lookups.is_unlisted(kind) => Err(UNLISTED),
            None => Err("is not known; create it, or add it to the input"),
        }
    }

    /// Traefik joins namespace and name with a hyphen, which either may also hold. A tenant must not be able to cast
    /// doubt on another's own object, nor on the administrator's.
    fn choose<'e>(
        &self,
        mut readings: Vec<Entry<'e>>,
        home: &str,
    ) -> Result<Option<Entry<'e>>, &'static str> {
        if let Some(own) = readings.iter().find(|(namespace, _)| **namespace == *home) {
            return Ok(Some(own.clone()));
        }
        let is_listed = |(namespace, _): &Entry<'_>| self.is_traefik_namespace(namespace);
        if readings.iter().any(is_listed) {
            readings.retain(is_listed);
        }
        if readings.len() > 1 {
            return Err(
                "is in several namespaces, whose names run together with its own; \
                        rename one, or list the right one in --traefik-namespaces",
            );
        }
        Ok(readings.pop())
    }

    /// The TLSOptions that hold for a router that names none.
    pub(super) fn default_tls_options(&self) -> Vec<Lookup<'_>> {
        if self.traefik_namespaces.is_some_and(<[String]>::is_empty) {
            return Vec::new();
        }
        if self.lookups.is_unlisted(TraefikKind::TLS_OPTION) {
            return vec![Err(UNLISTED)];
        }
        let all = self.lookups.default_tls_options().into_iter();
        let mut defaults = all.map(|(namespace, object)| (namespace.clone(), object));
        if self.traefik_namespaces.is_some() {
            return defaults
                .filter(|(namespace, _)| self.is_traefik_namespace(namespace))
                .map(found)
                .collect();
        }
        // It may be the administrator's, so it cannot be ignored.
        let may_guard = |spec: &Value| !spec["clientAuth"].is_null();
        if defaults.any(|(_, object)| object.spec.as_deref().is_none_or(may_guard)) {
            return vec![Err(
                "holds only from some namespaces; give --traefik-namespaces with those, or none",
            )];
        }
        Vec::new()
    }

    fn is_traefik_namespace(&self, namespace: &str) -> bool {
        self.traefik_namespaces
            .into_iter()
            .flatten()
            .any(|listed| listed == namespace)
    }
}

fn found(
    (
        namespace,
        TraefikObject {
            spec,
            bytes,
            allow_from,
        },
    ): Entry<'_>,
) -> Lookup<'_> {
    let spec = spec
        .as_ref()
        .ok_or("has over 64 KiB, or is nested too deeply; shorten it")?;
    Ok(Found {
        namespace,
        spec,
        bytes: *bytes,
        allow_from,
    })
}
