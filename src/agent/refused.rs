//! What a proxy has refused.

use std::collections::{BTreeMap, BTreeSet};

use super::desired::Desired;
use crate::cluster::bundle::Source;
use crate::model::{Entry, ObjectKey, Route, Table};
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

pub(super) type Content = (Option<Entry>, Option<KeyPair>);

pub(super) fn content(wanted: &Desired, part: &Part) -> Content {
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
        self.0
            .retain(|part, (refused, _)| *refused == content(wanted, part));
        self.0.keys().cloned().collect()
    }

    /// The reason for each object that is not served as it should be.
    pub fn by_object(&self, table: &Table) -> BTreeMap<ObjectKey, String> {
        let mut reasons = BTreeMap::new();
        for (part, (_, why)) in &self.0 {
            let users = table.routes().filter(|(key, route)| match part {
                Part::Object(_) => false,
                Part::Certificate(source) => uses_certificate(key, route, source),
            });
            let itself = if let Part::Object(key) = part {
                Some(key)
            } else {
                None
            };
            reasons.extend(
                users
                    .map(|(key, _)| key)
                    .chain(itself)
                    .map(|key| (key.clone(), why.clone())),
            );
        }
        reasons
    }
}

pub fn uses_certificate(key: &ObjectKey, route: &Route, source: &Source) -> bool {
    match source {
        Source::Copy((namespace, name)) => {
            key.namespace == *namespace && route.certificate.as_ref() == Some(name)
        }
        Source::Issued(host) => route.hosts.contains(host),
    }
}
