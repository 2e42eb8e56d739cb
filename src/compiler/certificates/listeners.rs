//! The certificates of one Gateway's listeners. Proxies pick a certificate by its names, whatever the port or listener,
//! so one namespace's certificate must not name a host of another namespace's listener.

use super::CertificateNames;
use super::origin::Trust;
use crate::compiler::Snapshot;
use crate::compiler::validate::Checked;
use crate::compiler::validate::gateway_api::Gateway;
use crate::model::{Host, Kind, Listener, ListenerId, Name, ObjectKey, SecretName};

/// An HTTPS listener.
pub struct Certified {
    pub id: ListenerId,
    pub namespace: Name,
    /// Empty if the issuer provides the certificates of its hosts.
    pub secrets: Vec<SecretName>,
}

impl Certified {
    pub fn of(owner: &ObjectKey, listener: &Listener) -> Self {
        Self {
            id: listener.id.clone(),
            namespace: owner.namespace.clone(),
            secrets: listener.certificates.clone(),
        }
    }

    fn certificates<'a>(
        &'a self,
        snapshot: &'a Snapshot,
    ) -> impl Iterator<Item = &'a CertificateNames> {
        self.secrets
            .iter()
            .filter_map(|secret| snapshot.secrets.get(secret)?.certificate.as_ref().ok())
    }

    /// Whether `other`, which has `name`, would be shown in the place of this listener's own for that name.
    pub(super) fn loses_name_to(
        &self,
        other: &CertificateNames,
        name: &Host,
        snapshot: &Snapshot,
    ) -> bool {
        if !self.id.hostname.covers_at_any_depth(name) {
            return false;
        }
        if self.secrets.is_empty() {
            return other.origin.trust != Trust::System;
        }
        let mut own = self.certificates(snapshot).filter(|own| own.cover(name));
        own.any(|own| {
            !own.origin.is_equivalent(&other.origin) && own.origin.trust >= other.origin.trust
        })
    }
}

/// The HTTPS listeners of one Gateway so far, oldest first.
#[derive(Default)]
pub struct ListenerCertificates {
    accepted: Vec<Certified>,
    /// The Gateway's namespace, which is responsible for all of its listeners.
    owner: Option<Name>,
    /// The listeners that the Gateway's ListenerSets ask for, accepted yet or not.
    requested: Vec<Certified>,
}

impl ListenerCertificates {
    pub fn new(key: &ObjectKey, gateway: &Gateway, snapshot: &Snapshot) -> Self {
        let mut certificates = Self {
            accepted: Vec::new(),
            owner: Some(key.namespace.clone()),
            requested: Vec::new(),
        };
        let allowed = gateway
            .allowed_listeners
            .as_ref()
            .map(|it| &it.namespaces)
            .filter(|it| it.from.is_some());
        let Some(allowed) = allowed else {
            return certificates;
        };
        for object in snapshot.of_kind(Kind::ListenerSet) {
            let Ok(Checked::ListenerSet(set)) = &object.checked else {
                continue;
            };
            let namespace = &object.key.namespace;
            let labels = snapshot.namespaces.get(namespace);
            let is_admitted = allowed.admit(&key.namespace, namespace, labels);
            if !is_admitted || set.parent_ref.parent(namespace).as_ref() != Some(key) {
                continue;
            }
            for listener in set
                .listeners
                .iter()
                .filter(|listener| listener.terminates_tls())
            {
                let Some(Ok(hostname)) = listener.hostname.as_deref().map(Host::parse) else {
                    continue;
                };
                let secrets = listener
                    .tls
                    .certificate_refs
                    .iter()
                    .map(|it| it.name_from(namespace));
                certificates.requested.push(Certified {
                    id: listener.id_for(hostname),
                    namespace: namespace.clone(),
                    secrets: secrets.filter(|(home, _)| home == namespace).collect(),
                });
            }
        }
        certificates
    }

    pub fn accept(&mut self, listener: Certified) {
        self.accepted.push(listener);
    }

    /// Why the listener `id` of `namespace` cannot have this certificate. `own` are its object's listeners.
    pub fn objection(
        &self,
        namespace: &Name,
        id: &ListenerId,
        own: &[ListenerId],
        names: &CertificateNames,
        snapshot: &Snapshot,
    ) -> Option<String> {
        let hosts: Vec<_> = names.hosts().collect();
        let anothers = |host: &Host| {
            format!("also names {host}, which is another's here; issue one without it")
        };
        for earlier in self.accepted.iter().filter(|it| it.namespace != *namespace) {
            if earlier
                .certificates(snapshot)
                .any(|theirs| theirs.origin.is_same(&names.origin))
            {
                continue;
            }
            let is_own = |host: &Host| {
                let is_narrower =
                    |it: &ListenerId| earlier.id.hostname.covers_at_any_depth(&it.hostname);
                let beside = own
                    .iter()
                    .filter(|it| it.port == earlier.id.port && is_narrower(it));
                beside
                    .into_iter()
                    .any(|it| it.hostname.covers_at_any_depth(host))
            };
            let is_theirs = |host: &&Host| {
                let has_a_certificate =
                    !earlier.secrets.is_empty() || names.origin.trust != Trust::System;
                (has_a_certificate && earlier.id.hostname.is_covered_by(host.as_str()))
                    || (earlier.loses_name_to(names, host, snapshot) && !is_own(host))
            };
            if let Some(host) = hosts.iter().find(is_theirs) {
                return Some(anothers(host));
            }
            let is_gateways = self.owner.as_ref() == Some(&earlier.namespace);
            if !is_gateways
                && earlier
                    .certificates(snapshot)
                    .any(|theirs| displaces(theirs, names, &id.hostname))
            {
                return Some(format!(
                    "would not be shown, as an older certificate of another namespace also names {}; issue one for \
                     exact names only, or have that one reissued",
                    id.hostname
                ));
            }
        }
        if self.owner.as_ref() == Some(namespace) || names.origin.trust == Trust::System {
            return None;
        }
        // A less trusted certificate must not displace a more trusted one on that one's host, even if it is older.
        let is_listened = |host: &Host| own.iter().any(|it| it.hostname == *host);
        let others = self
            .requested
            .iter()
            .filter(|it| it.namespace != *namespace && !is_listened(&it.id.hostname));
        for later in others {
            let host = &later.id.hostname;
            let is_better = |theirs: &CertificateNames| {
                theirs.cover(host) && theirs.origin.trust > names.origin.trust
            };
            if later
                .certificates(snapshot)
                .any(|theirs| is_better(theirs) && displaces(names, theirs, host))
            {
                return hosts
                    .iter()
                    .find(|name| host.is_covered_by(name.as_str()))
                    .map(anothers);
            }
        }
        None
    }
}

/// Whether a proxy may show `other` on `host` in the place of `own`, and clients would notice.
fn displaces(other: &CertificateNames, own: &CertificateNames, host: &Host) -> bool {
    let mut names = other
        .picked_by
        .iter()
        .filter(|name| host.is_covered_by(name));
    names.any(|name| !own.stands_against(other, name, host))
}
