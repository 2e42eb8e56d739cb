//! The objects of Traefik's that rules refer to, and how a reference finds one.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use crate::model::{AllowFrom, Name, TraefikKind};

/// Each path that names an object gets a copy of what it says.
pub(super) const MAX_SPEC_BYTES: usize = 64 * 1024;

#[derive(Clone, Debug, PartialEq)]
pub struct TraefikObject {
    /// `None` if it is too large, or nested too deeply.
    spec: Option<Value>,
    bytes: usize,
    allow_from: AllowFrom,
}

impl TraefikObject {
    /// `spec` is JSON.
    pub fn new(spec: &str, allow_from: AllowFrom) -> Self {
        let bytes = spec.len();
        Self { spec: (bytes <= MAX_SPEC_BYTES).then(|| serde_json::from_str(spec).ok()).flatten(), bytes, allow_from }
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
    pub namespace: &'a Name,
    pub spec: &'a Value,
    pub bytes: usize,
    pub allow_from: &'a AllowFrom,
}

/// The error completes a sentence that starts with the object.
pub(super) type Lookup<'a> = Result<Found<'a>, &'static str>;

type Entry<'a> = (&'a (Name, Name), &'a TraefikObject);

const UNLISTED: &str = "is not known, as its kind may not be listed; grant that right";

impl TraefikObjects {
    pub fn insert(&mut self, kind: TraefikKind, name: (Name, Name), object: TraefikObject) {
        self.by_kind.entry(kind).or_default().insert(name, object);
    }

    pub fn extend(&mut self, others: &Self) {
        for (kind, objects) in &others.by_kind {
            self.by_kind.entry(*kind).or_default().extend(objects.clone());
        }
    }

    /// `reference` has a name, and perhaps a namespace.
    pub(super) fn find(&self, kind: &'static str, reference: &Value, home: &str) -> Lookup<'_> {
        let get = |namespace: &str, name: &str| {
            self.of_kind(kind).find_map(|objects| objects.get_key_value(&(namespace.into(), name.into())))
        };
        let name = reference["name"].as_str().unwrap_or_default();
        let entry = match name.split_once('@') {
            None => get(reference["namespace"].as_str().filter(|it| !it.is_empty()).unwrap_or(home), name),
            // Traefik joins namespace and name with a hyphen, which either may also hold. Another namespace must not be
            // able to cast doubt on this one's own object.
            Some((joined, "kubernetescrd")) => {
                let readings = joined.match_indices('-').filter_map(|(at, _)| get(&joined[..at], &joined[at + 1..]));
                let readings: Vec<_> = readings.collect();
                let own = readings.iter().find(|((namespace, _), _)| **namespace == *home);
                if own.is_none() && readings.len() > 1 {
                    return Err("is in several namespaces, whose names run together with its own; rename one");
                }
                own.or(readings.first()).copied()
            }
            Some(_) => {
                return Err("is no object of the cluster; make it one, and write NAMESPACE-NAME@kubernetescrd");
            }
        };
        let absent = if self.is_unlisted(kind) { UNLISTED } else { "is not known; create it, or add it to the input" };
        found(entry.ok_or(absent)?)
    }

    /// The TLSOptions that hold for a router that names none, in whichever namespace they are.
    pub(super) fn default_tls_options(&self) -> impl Iterator<Item = Lookup<'_>> {
        let all = self.of_kind(TraefikKind::TLS_OPTION).flatten();
        let unlisted = self.is_unlisted(TraefikKind::TLS_OPTION).then_some(Err(UNLISTED));
        all.filter(|((_, name), _)| &**name == "default").map(found).chain(unlisted)
    }

    fn of_kind(&self, name: &'static str) -> impl Iterator<Item = &BTreeMap<(Name, Name), TraefikObject>> {
        TraefikKind::GROUPS.into_iter().filter_map(move |group| self.by_kind.get(&TraefikKind { name, group }))
    }

    fn is_unlisted(&self, name: &str) -> bool {
        self.unlisted.iter().any(|kind| kind.name == name)
    }
}

fn found(((namespace, _), TraefikObject { spec, bytes, allow_from }): Entry<'_>) -> Lookup<'_> {
    let spec = spec.as_ref().ok_or("has over 64 KiB, or is nested too deeply; shorten it")?;
    Ok(Found { namespace, spec, bytes: *bytes, allow_from })
}
