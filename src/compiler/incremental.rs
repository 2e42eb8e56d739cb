//! Finds the namespaces whose routes must be compiled again after an edit, so that the others keep their results.
//!
//! A route that has all that it claims loses none of it to another route. So while nothing but routes changes, a
//! namespace in which every route is served as written is affected only by its own edits.

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    sync::Arc,
};

use super::{Compiled, Object, Problem, Reason, Retained, Snapshot, ingresses, routes};
use crate::model::{Entry, Host, Kind, Name, ObjectKey, Protocols, SecretName, differing};

pub(super) struct Incremental<'a> {
    pub previous: &'a Compiled,
    /// What `previous` was compiled from.
    before: &'a Snapshot,
    pub namespaces: BTreeSet<&'a Name>,
}

/// What of a route bears on the certificates that hosts show.
#[derive(PartialEq, Eq, Hash)]
struct Served<'a> {
    namespace: &'a Name,
    hosts: &'a [Host],
    certificate: Option<&'a Name>,
    has_fit_certificate: bool,
    protocols: Protocols,
    orders_no_certificate: bool,
    gateway: Option<&'a ObjectKey>,
}

impl<'a> Incremental<'a> {
    /// `None` if more than routes has changed.
    pub fn of(
        snapshot: &'a Snapshot,
        before: &'a Snapshot,
        previous: &'a Compiled,
    ) -> Option<Self> {
        let Snapshot {
            objects: _,
            services,
            slice_addresses,
            pods,
            secrets,
            unreadable_secrets,
            config_maps,
            namespaces: labels,
            traefik,
            retained,
            verifications,
            offline,
        } = snapshot;
        // Other retained claims stand only against routes that have a problem.
        let domains = |all: &[Retained]| {
            all.iter()
                .filter(|retained| retained.holder.kind == Kind::Domain)
                .count()
        };
        if (services, slice_addresses, secrets, verifications, offline)
            != (
                &before.services,
                &before.slice_addresses,
                &before.secrets,
                &before.verifications,
                &before.offline,
            )
            || (unreadable_secrets, domains(retained))
                != (&before.unreadable_secrets, domains(&before.retained))
            || (config_maps, labels, traefik)
                != (&before.config_maps, &before.namespaces, &before.traefik)
            || !pods.answers_as(&before.pods)
        {
            return None;
        }
        let mut namespaces = with_problems(previous);
        let mut replaced = Vec::new();
        for key in differing(&snapshot.objects, &before.objects, Arc::ptr_eq) {
            if !routes::KINDS.contains(&key.kind) {
                return None;
            }
            namespaces.insert(&key.namespace);
            // An Ingress's host-wide settings may have applied to other namespaces too.
            if key.kind == Kind::Ingress {
                replaced.extend(before.objects.get(key));
            }
        }
        // Namespaces that serve a host which these routes name are compiled too, so that they keep their claims.
        let current = routes::within(snapshot, &namespaces);
        let specs = current.flat_map(|object| {
            [
                Some(object),
                previous.memory.get(&object.key).map(|last| &last.object),
            ]
        });
        let hosts_of = |object: &Arc<Object>| match object.route() {
            Some(checked) => checked.route.hosts.clone(),
            None => ingresses::checked(object)
                .map(crate::compiler::translate::hosts_of)
                .unwrap_or_default(),
        };
        let named: HashSet<Host> = specs.flatten().chain(replaced).flat_map(hosts_of).collect();
        let neighbours = previous
            .table
            .routes()
            .filter(|(_, route)| route.hosts.iter().any(|host| named.contains(host)));
        namespaces.extend(neighbours.map(|(key, _)| &key.namespace));
        Some(Self {
            previous,
            before,
            namespaces,
        })
    }

    /// The objects of which nothing is kept from `previous`.
    pub fn outdated(&self) -> impl Iterator<Item = &ObjectKey> {
        let others = self
            .before
            .objects
            .keys()
            .take_while(|key| !routes::KINDS.contains(&key.kind));
        others.chain(routes::within(self.before, &self.namespaces).map(|object| &object.key))
    }

    /// The Secrets of the routes that are kept.
    pub fn kept_secrets(&self) -> Vec<SecretName> {
        let uses =
            (!self.previous.wanted_secrets.is_empty()).then(|| self.previous.table.secret_uses());
        let is_kept = |key: &ObjectKey| {
            routes::KINDS.contains(&key.kind) && !self.namespaces.contains(&key.namespace)
        };
        let mut uses: Vec<_> = uses.into_iter().flatten().collect();
        // Consecutive routes mostly name the same Secret.
        uses.dedup_by(|(key, name, _), (last_key, last, _)| {
            (key.kind, &key.namespace, name) == (last_key.kind, &last_key.namespace, last)
        });
        uses.into_iter()
            .filter(|(key, ..)| is_kept(key))
            .map(|(_, name, _)| name)
            .collect()
    }

    /// Whether no certificate was withheld, and each namespace has the same hosts and certificates in `entries`.
    pub fn leaves_certificates_alone(&self, entries: &BTreeMap<ObjectKey, Entry>) -> bool {
        !self.previous.withholds
            && self.served(self.previous.table.entries()) == self.served(entries)
    }

    /// In the namespaces that are compiled again: who serves which host, and with which certificate.
    fn served<'e>(&self, entries: &'e BTreeMap<ObjectKey, Entry>) -> HashSet<Served<'e>> {
        let mut served = HashSet::new();
        for kind in routes::KINDS
            .into_iter()
            .filter(|kind| !kind.is_gateway_api())
        {
            for namespace in &self.namespaces {
                let from = entries.range(ObjectKey::new(kind, namespace, "")..);
                for (key, entry) in
                    from.take_while(|(key, _)| (key.kind, &key.namespace) == (kind, namespace))
                {
                    served.extend(entry.routes().iter().map(|route| Served {
                        namespace: &key.namespace,
                        hosts: &route.hosts,
                        certificate: route.certificate.as_ref(),
                        has_fit_certificate: route.fit_certificate().is_some(),
                        protocols: route.protocols,
                        orders_no_certificate: route.orders_no_certificate,
                        gateway: route.gateway(),
                    }));
                }
            }
        }
        served
    }
}

/// The namespaces that have a route which is not served as written.
fn with_problems(compiled: &Compiled) -> BTreeSet<&Name> {
    let mut entries = compiled.table.entries().iter().peekable();
    let with_problems = compiled.verdicts.iter().filter(|(key, verdict)| {
        while entries.next_if(|(earlier, _)| earlier < key).is_some() {}
        let entry = entries.next_if(|(same, _)| same == key);
        let is_served = entry
            .is_some_and(|(_, entry)| !entry.routes().is_empty() && entry.closures().is_empty());
        let lacks_a_certificate = |it: &Problem| {
            matches!(
                it.reason,
                Reason::SecretNotFound | Reason::InvalidCertificate
            )
        };
        let is_served = is_served && !verdict.warnings.iter().any(lacks_a_certificate);
        routes::KINDS.contains(&key.kind)
            && !(is_served && verdict.refused.is_empty() && verdict.unresolved.is_empty())
    });
    with_problems.map(|(key, _)| &key.namespace).collect()
}
