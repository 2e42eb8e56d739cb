//! The namespaces that a pass compiles. All others keep their results.

use std::{
    cell::LazyCell,
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
};

use super::certificates::CertifiedHosts;
use super::changes::Changes;
use super::lookups::CertificateLookup;
use super::named_hosts::NamedHosts;
use super::{Compiled, Grants, Input, Object, Snapshot, Tenants};
use crate::model::{Kind, Name};

pub(super) struct Scope {
    pub namespaces: BTreeMap<Name, NamedHosts>,
}

impl Scope {
    /// Without a `previous` result, that is every namespace.
    pub fn of(
        input: &Input<'_>,
        grants: &Grants,
        tenants: &Tenants,
        previous: Option<&Compiled>,
        changes: &Changes,
    ) -> Self {
        let mut due = match previous {
            Some(previous) => outdated(input, grants, tenants, previous, changes),
            None => input.snapshot.namespaces_in_use(),
        };
        let mut retained: HashMap<_, Vec<_>> = HashMap::new();
        for it in input
            .snapshot
            .retained
            .iter()
            .filter(|it| it.holder.kind != Kind::Domain)
        {
            retained
                .entry(&it.holder.namespace)
                .or_default()
                .extend_from_slice(&it.last.hosts);
        }
        if previous.is_none() {
            // These may have no objects left, and still hold claims.
            due.extend(retained.keys().copied().cloned());
            let gone = input
                .memory
                .keys()
                .filter(|key| key.kind.is_namespaced() && !due.contains(&key.namespace));
            let gone: Vec<_> = gone.map(|key| key.namespace.clone()).collect();
            due.extend(gone);
        }
        let known = previous.map(|previous| &previous.namespaces);
        let mut namespaces = BTreeMap::new();
        // Claims on one host are settled together, so each namespace brings in those it competes with.
        while !due.is_empty() {
            let mut contested = NamedHosts::default();
            for namespace in due {
                let mut hosts = NamedHosts::of(input, &namespace, grants, tenants);
                hosts.keep(retained.get(&namespace).map_or(&[], Vec::as_slice));
                if let Some(known) = known {
                    contested.extend(&hosts);
                    if let Some(earlier) = known.get(&namespace) {
                        contested.extend(&earlier.hosts);
                    }
                }
                namespaces.insert(namespace, hosts);
            }
            let others = known
                .into_iter()
                .flatten()
                .filter(|(namespace, _)| !namespaces.contains_key(*namespace));
            let competitors = others.filter(|(_, other)| other.hosts.compete_with(&contested));
            due = competitors
                .map(|(namespace, _)| namespace.clone())
                .collect();
        }
        Self { namespaces }
    }

    pub fn has(&self, namespace: &Name) -> bool {
        self.namespaces.contains_key(namespace)
    }

    /// In the order of their keys.
    pub fn objects<'a>(&self, snapshot: &'a Snapshot, kinds: &[Kind]) -> Vec<&'a Arc<Object>> {
        let mut objects = Vec::new();
        for kind in kinds {
            for namespace in self.namespaces.keys() {
                objects.extend(snapshot.in_namespace(*kind, namespace));
            }
        }
        objects
    }
}

fn outdated(
    input: &Input<'_>,
    grants: &Grants,
    tenants: &Tenants,
    previous: &Compiled,
    changes: &Changes,
) -> BTreeSet<Name> {
    let certified = LazyCell::new(|| CertifiedHosts::new(input, grants, tenants));
    let differs = |asked: &CertificateLookup| {
        certified.objection(&asked.key, &asked.route, &asked.host) != asked.objection
    };
    let mut outdated = changes.namespaces.clone();
    for (namespace, compiled) in &previous.namespaces {
        let lookups = &compiled.lookups;
        if !outdated.contains(namespace)
            && (changes.affect(lookups) || lookups.certificates.iter().any(differs))
        {
            outdated.insert(namespace.clone());
        }
    }
    outdated
}
