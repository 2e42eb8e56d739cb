//! The translation of one namespace's Ingresses, kept for as long as what it looked up is the same.

use std::{
    cell::RefCell,
    collections::{BTreeMap, HashMap, HashSet},
    fmt,
    sync::Arc,
};

use super::translated::Translated;
use crate::cluster::discovery::Service;
use crate::compiler::lookups::Lookup;
use crate::compiler::translate::{self, Neighbour, Neighbours, SecretView, TraefikObject};
use crate::compiler::{Grants, Object, Snapshot, Tenants};
use crate::model::{Cost, Host, Kind, Name, ObjectKey};

/// That one namespace's Ingresses may name, as the operator keeps each in memory.
const MAX_CONFIG_MAPS: usize = 32;

pub(in crate::compiler) struct Translation {
    /// The Ingresses that are ours to serve.
    pub ingresses: HashMap<ObjectKey, Translated>,
    pub(super) failure: Option<Failure>,
    /// Every Ingress was read to its end.
    pub(super) is_whole: bool,
    pub(super) request: Request,
    pub(super) replies: Replies,
}

pub(super) struct Failure {
    /// The panic's message.
    pub cause: String,
    /// Those that it has left without a translation.
    pub ingresses: HashSet<ObjectKey>,
}

/// What a translation was given.
pub(super) struct Request {
    /// All of the namespace's Ingresses, oldest first.
    pub objects: Vec<Arc<Object>>,
    /// Those that are served as they are, which the budget is spent on first.
    pub held: HashSet<ObjectKey>,
    pub budget: Cost,
}

/// What a translation asked. The replies are kept where no [`Lookup`] stands for them.
#[derive(Default)]
pub(super) struct Replies {
    pub named: HashSet<Lookup>,
    config_maps: usize,
    permissions: HashMap<(Name, Host), Permission>,
    neighbours: HashMap<Host, Vec<Neighbour>>,
}

#[derive(Clone, Copy, PartialEq)]
enum Permission {
    Denied,
    Exclusive,
    Shared,
}

impl Translation {
    /// Whether translating `request` would give the same again.
    pub(super) fn holds_for(
        &self,
        request: &Request,
        cluster: &ClusterLookups<'_>,
        changed: &HashSet<Lookup>,
    ) -> bool {
        let Replies {
            named,
            config_maps: _,
            permissions,
            neighbours,
        } = &self.replies;
        let earlier = &self.request;
        let has_same_objects = earlier
            .objects
            .iter()
            .map(Arc::as_ptr)
            .eq(request.objects.iter().map(Arc::as_ptr));
        let gets_as_far = if self.is_whole {
            earlier.budget <= request.budget
        } else {
            earlier.budget == request.budget && earlier.held == request.held
        };
        has_same_objects
            && gets_as_far
            && named.is_disjoint(changed)
            && permissions.iter().all(|((namespace, host), reply)| {
                cluster.look_up_permission(namespace, host) == *reply
            })
            && neighbours
                .iter()
                .all(|(host, reply)| cluster.neighbours.on(host) == reply)
    }
}

impl fmt::Debug for Translation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.ingresses.keys()).finish()
    }
}

/// Replies to the translator from the snapshot, and records what it asks.
pub(super) struct ClusterLookups<'a> {
    pub snapshot: &'a Snapshot,
    pub tenants: &'a Tenants,
    pub grants: &'a Grants,
    pub neighbours: Neighbours,
    pub replies: RefCell<Replies>,
}

impl ClusterLookups<'_> {
    pub fn record(&self, lookup: Lookup) {
        self.replies.borrow_mut().named.insert(lookup);
    }

    fn permission(&self, namespace: &Name, host: &Host) -> Permission {
        let mut replies = self.replies.borrow_mut();
        let known = replies.permissions.entry((namespace.clone(), host.clone()));
        *known.or_insert_with(|| self.look_up_permission(namespace, host))
    }

    fn look_up_permission(&self, namespace: &Name, host: &Host) -> Permission {
        match self
            .grants
            .permit(Kind::Ingress, namespace, host, self.tenants)
        {
            Ok(permit) if permit.shared_under.is_some() => Permission::Shared,
            Ok(_) => Permission::Exclusive,
            Err(_) => Permission::Denied,
        }
    }
}

impl translate::Lookups for ClusterLookups<'_> {
    fn service(&self, namespace: &str, name: &str) -> Option<&Service> {
        let key = (Name::from(namespace), Name::from(name));
        self.record(Lookup::Service(key.clone()));
        self.snapshot.services.get(&key)
    }

    fn secret(&self, namespace: &Name, name: &str) -> Option<SecretView<'_>> {
        let name = (namespace.clone(), Name::from(name));
        self.record(Lookup::Secret(name.clone()));
        Some(self.snapshot.secrets.get(&name)?.view())
    }

    fn config_map(&self, namespace: &str, name: &str) -> Option<&BTreeMap<String, String>> {
        let name = (Name::from(namespace), Name::from(name));
        let lookup = Lookup::ConfigMap(name.clone());
        let mut replies = self.replies.borrow_mut();
        if !replies.named.contains(&lookup) {
            if replies.config_maps == MAX_CONFIG_MAPS {
                return None;
            }
            replies.config_maps += 1;
            replies.named.insert(lookup);
        }
        self.snapshot.config_maps.get(&name)
    }

    fn traefik_object(
        &self,
        kind: &'static str,
        namespace: &str,
        name: &str,
    ) -> Option<&TraefikObject> {
        self.record(Lookup::Traefik {
            kind,
            namespace: namespace.into(),
            name: name.into(),
        });
        self.snapshot.traefik.get(kind, namespace, name)
    }

    fn default_tls_options(&self) -> Vec<(&Name, &TraefikObject)> {
        self.record(Lookup::DefaultTlsOptions);
        self.snapshot.traefik.default_tls_options()
    }

    fn is_unlisted(&self, kind: &'static str) -> bool {
        self.record(Lookup::TraefikKinds);
        self.snapshot.traefik.is_unlisted(kind)
    }

    fn may_serve(&self, namespace: &Name, host: &Host) -> bool {
        self.permission(namespace, host) != Permission::Denied
    }

    fn is_shared(&self, namespace: &Name, host: &Host) -> bool {
        self.permission(namespace, host) == Permission::Shared
    }

    fn neighbours(&self, host: &Host) -> &[Neighbour] {
        let found = self.neighbours.on(host);
        let mut replies = self.replies.borrow_mut();
        replies
            .neighbours
            .entry(host.clone())
            .or_insert_with(|| found.to_vec());
        found
    }
}
