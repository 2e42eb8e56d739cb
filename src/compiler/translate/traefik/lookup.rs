//! How a reference finds one of Traefik's objects.

use serde::de::DeserializeOwned;

use super::objects::{MAX_SPEC_BYTES, TraefikObject};
use crate::api::foreign::traefik::{Reference, TlsOption};
use crate::compiler::translate::budget::{self, Budget};
use crate::compiler::translate::context::Context;
use crate::model::{AllowFrom, Cost, Name, TraefikKind};

/// No namespace has a longer name, nor any object.
const MAX_NAMESPACE_BYTES: usize = 63;
const MAX_NAME_BYTES: usize = 253;
const UNLISTED: &str = "is not known, as its kind may not be listed; grant that right";

pub struct Found<'a, T> {
    pub namespace: Name,
    pub spec: T,
    pub bytes: usize,
    pub allow_from: &'a AllowFrom,
}

/// The error completes a sentence that starts with the object.
pub type Lookup<'a, T> = Result<Found<'a, T>, &'static str>;

struct Candidate<'a> {
    namespace: Name,
    object: &'a TraefikObject,
}

/// `home` is the namespace of a reference that names none.
pub fn find<'a, T: DeserializeOwned + Default>(
    context: &Context<'a>,
    budget: &Budget,
    kind: &'static str,
    reference: &Reference,
    home: &str,
) -> Lookup<'a, T> {
    let lookups = context.lookups;
    let get = |namespace: &str, name: &str| {
        budget.record(budget::STEP * 2);
        if namespace.len() > MAX_NAMESPACE_BYTES || name.len() > MAX_NAME_BYTES {
            return None;
        }
        let object = lookups.traefik_object(kind, namespace, name)?;
        Some(Candidate {
            namespace: namespace.into(),
            object,
        })
    };
    let Reference { name, namespace } = reference;
    let name = name.as_deref().unwrap_or_default();
    let candidate = match name.split_once('@') {
        None => get(
            namespace
                .as_deref()
                .filter(|it| !it.is_empty())
                .unwrap_or(home),
            name,
        ),
        Some((joined, "kubernetescrd")) => {
            let hyphens = joined.match_indices('-').take(MAX_NAMESPACE_BYTES + 1);
            let readings = hyphens.filter_map(|(at, _)| get(&joined[..at], &joined[at + 1..]));
            choose(context, readings.collect(), home)?
        }
        Some(_) => {
            return Err(
                "is no object of the cluster; make it one, and write NAMESPACE-NAME@kubernetescrd",
            );
        }
    };
    match candidate {
        Some(candidate) => candidate.read(budget),
        None if lookups.is_unlisted(kind) => Err(UNLISTED),
        None => Err("is not known; create it, or add it to the input"),
    }
}

/// Traefik joins namespace and name with a hyphen, which either may also hold. A tenant must not be
/// able to cast doubt on another's own object, nor on the administrator's.
fn choose<'a>(
    context: &Context<'_>,
    mut readings: Vec<Candidate<'a>>,
    home: &str,
) -> Result<Option<Candidate<'a>>, &'static str> {
    if let Some(own) = readings.iter().position(|it| *it.namespace == *home) {
        return Ok(Some(readings.swap_remove(own)));
    }
    let is_listed = |it: &Candidate<'_>| is_traefik_namespace(context, &it.namespace);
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
pub fn default_tls_options<'a>(
    context: &Context<'a>,
    budget: &Budget,
) -> Vec<Lookup<'a, TlsOption>> {
    if context.traefik_namespaces.is_some_and(<[String]>::is_empty) {
        return Vec::new();
    }
    if context.lookups.is_unlisted(TraefikKind::TLS_OPTION) {
        return vec![Err(UNLISTED)];
    }
    // Other namespaces decide how many there are, so going through them is not charged.
    let mut defaults = context.lookups.default_tls_options().into_iter();
    if context.traefik_namespaces.is_some() {
        let listed = defaults.filter(|(namespace, _)| is_traefik_namespace(context, namespace));
        return listed
            .map(|(namespace, object)| {
                Candidate {
                    namespace: namespace.clone(),
                    object,
                }
                .read(budget)
            })
            .collect();
    }
    // It may be the administrator's, so it cannot be ignored.
    if defaults.any(|(_, object)| object.may_ask_for_certificates()) {
        return vec![Err(
            "holds only from some namespaces; give --traefik-namespaces with those, or none",
        )];
    }
    Vec::new()
}

fn is_traefik_namespace(context: &Context<'_>, namespace: &str) -> bool {
    context
        .traefik_namespaces
        .into_iter()
        .flatten()
        .any(|listed| listed == namespace)
}

impl<'a> Candidate<'a> {
    fn read<T: DeserializeOwned + Default>(self, budget: &Budget) -> Lookup<'a, T> {
        // One that is too large is not read.
        let bytes = self.object.bytes.min(MAX_SPEC_BYTES);
        budget
            .charge(Cost::of_memory(2 * bytes))
            .map_err(|_| budget::SPENT)?;
        Ok(Found {
            namespace: self.namespace,
            spec: self.object.read()?,
            bytes: self.object.bytes,
            allow_from: &self.object.allow_from,
        })
    }
}
