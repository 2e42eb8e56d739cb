//! When a proxy refuses a config, finds what it objects to, so that one object cannot hold the others back.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use super::desired::Desired;
use crate::bundle::Source;
use crate::model::{Entry, ObjectKey, Table};
use crate::render::KeyPair;

/// A change that can be left out by itself.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Part {
    Object(ObjectKey),
    Certificate(Source),
}

/// The parts that a proxy has refused, each with the content that it refused and its reason.
#[derive(Default)]
pub struct Refused(BTreeMap<Part, (Content, String)>);

type Content = (Option<Entry>, Option<KeyPair>);

fn content(wanted: &Desired, part: &Part) -> Content {
    match part {
        Part::Object(key) => (wanted.table.entries().get(key).cloned(), None),
        Part::Certificate(source) => (None, wanted.certificates.get(source).cloned()),
    }
}

impl Refused {
    pub fn add(&mut self, part: Part, wanted: &Desired, why: String) {
        let content = content(wanted, &part);
        self.0.insert(part, (content, why));
    }

    /// The parts to leave out. One that has changed gets another chance.
    pub fn still_in(&mut self, wanted: &Desired) -> BTreeSet<Part> {
        self.0.retain(|part, (refused, _)| *refused == content(wanted, part));
        self.0.keys().cloned().collect()
    }

    /// The reason for each object that is not served as it should be.
    pub fn by_object(&self, table: &Table) -> BTreeMap<ObjectKey, String> {
        let mut reasons = BTreeMap::new();
        for (part, (_, why)) in &self.0 {
            let users = table.routes().filter(|(key, route)| match part {
                Part::Object(_) => false,
                Part::Certificate(Source::Copy((namespace, name))) => {
                    key.namespace == *namespace && route.certificate.as_ref() == Some(name)
                }
                Part::Certificate(Source::Issued(host)) => route.hosts.contains(host),
            });
            let itself = if let Part::Object(key) = part { Some(key) } else { None };
            reasons.extend(users.map(|(key, _)| key).chain(itself).map(|key| (key.clone(), why.clone())));
        }
        reasons
    }
}

/// What differs from the config that the proxy has. With none to fall back on, only certificates are suspected: a table
/// with routes missing would let requests fall through to others.
pub fn suspects(wanted: &Desired, proven: Option<&Desired>) -> Vec<Part> {
    let objects =
        proven.into_iter().flat_map(|proven| wanted.table.differences(&proven.table)).cloned().map(Part::Object);
    let is_new =
        |(source, pair): &(&Source, &KeyPair)| proven.and_then(|proven| proven.certificates.get(source)) != Some(pair);
    objects
        .chain(wanted.certificates.iter().filter(is_new).map(|(source, _)| Part::Certificate(source.clone())))
        .collect()
}

/// `wanted`, but with each of `parts` as it is in `proven`.
pub fn without(wanted: &Arc<Desired>, parts: &BTreeSet<Part>, proven: Option<&Desired>) -> Arc<Desired> {
    if parts.is_empty() {
        return wanted.clone();
    }
    let (mut entries, mut certificates) = (wanted.table.entries().clone(), wanted.certificates.clone());
    for part in parts {
        let (entry, pair) = proven.map(|proven| content(proven, part)).unwrap_or_default();
        match part {
            Part::Object(key) => {
                entries.remove(key);
                entries.extend(entry.map(|entry| (key.clone(), entry)));
            }
            Part::Certificate(source) => {
                certificates.remove(source);
                certificates.extend(pair.map(|pair| (source.clone(), pair)));
            }
        }
    }
    let table = Arc::new(Table::new(wanted.table.gateway.clone(), entries));
    Arc::new(Desired { table, certificates, checksum: wanted.checksum.clone(), lacking: wanted.lacking.clone() })
}
