//! The routing table: what every served object contributes.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::{Arc, OnceLock},
};

use serde::{Deserialize, Serialize};

use super::{Backend, BackendTls, Balance, CA_KEY, Upstream, is_default};
use super::{DestinationRules, Entry, Host, Name, ObjectKey, Route, Script, SecretName, Site};

/// The longest line from a tenant to its root, counting both.
pub const MAX_DEPTH: usize = 16;

/// What holds for the whole gateway.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Gateway {
    #[serde(skip_serializing_if = "is_default")]
    pub destinations: DestinationRules,
    /// For objects that do not say.
    #[serde(skip_serializing_if = "is_default")]
    pub balance: Option<Balance>,
    /// The thumbprint of the ACME account, with which agents answer challenges. It is public.
    #[serde(skip_serializing_if = "is_default")]
    pub acme_thumbprint: Option<String>,
    /// Answer 503 to everything.
    #[serde(skip_serializing_if = "is_default")]
    pub unpublished: bool,
}

/// Entries refer to each other by name, so that one edit changes one entry. What follows from them together is
/// worked out on first use.
#[derive(Debug, Default)]
pub struct Table {
    pub gateway: Gateway,
    entries: BTreeMap<ObjectKey, Entry>,
    index: OnceLock<Index>,
    sites: OnceLock<BTreeMap<Host, Arc<Site>>>,
}

/// A namespace and an alias.
pub(super) type AliasKey = (Name, Name);

#[derive(Debug, Default)]
pub(super) struct Index {
    parents: HashMap<Name, Name>,
    pub upstreams: HashMap<AliasKey, (ObjectKey, Arc<Upstream>)>,
    pub egress: HashMap<AliasKey, Vec<(ObjectKey, Arc<Route>)>>,
    /// Routes that pass policy down to descendants' routes.
    pub sharing: HashMap<AliasKey, Vec<(ObjectKey, Arc<Route>)>>,
}

impl Table {
    pub fn new(gateway: Gateway, entries: BTreeMap<ObjectKey, Entry>) -> Self {
        Self { gateway, entries, ..Self::default() }
    }

    pub fn entries(&self) -> &BTreeMap<ObjectKey, Entry> {
        &self.entries
    }

    pub fn routes(&self) -> impl Iterator<Item = (&ObjectKey, &Arc<Route>)> {
        self.entries.iter().filter_map(|(key, entry)| match entry {
            Entry::Route(route) => Some((key, route)),
            _ => None,
        })
    }

    /// The namespace's own.
    pub fn upstream(&self, namespace: &Name, alias: &Name) -> Option<&Upstream> {
        self.index().upstreams.get(&(namespace.clone(), alias.clone())).map(|(_, upstream)| &**upstream)
    }

    pub fn script(&self, key: &ObjectKey) -> Option<&Arc<Script>> {
        match self.entries.get(key)? {
            Entry::Script(script) => Some(script),
            _ => None,
        }
    }

    /// Every host that is answered for, with its rules in the order in which they are tried.
    pub fn sites(&self) -> &BTreeMap<Host, Arc<Site>> {
        self.sites.get_or_init(|| super::sites::build(self, |_| true))
    }

    /// Some of [`Self::sites`], without the cost of the rest.
    pub fn sites_of(&self, hosts: &BTreeSet<&Host>) -> BTreeMap<Host, Arc<Site>> {
        super::sites::build(self, |host| hosts.contains(host))
    }

    /// Takes over the sites that `earlier` has worked out, if only routes that pass nothing down differ.
    pub fn reuse_sites(&self, earlier: &Self) {
        let Some(known) = earlier.sites.get().filter(|_| self.sites.get().is_none()) else { return };
        let mut touched = BTreeSet::new();
        for entry in self
            .differences(earlier)
            .into_iter()
            .flat_map(|key| [self.entries.get(key), earlier.entries.get(key)])
            .flatten()
        {
            match entry {
                Entry::Route(route) if !route.policy.is_shared() => touched.extend(&route.hosts),
                _ => return,
            }
        }
        let mut sites = known.clone();
        sites.retain(|host, _| !touched.contains(host));
        sites.extend(super::sites::build(self, |host| touched.contains(host)));
        // Another thread may have worked out the same meanwhile.
        let _ = self.sites.set(sites);
    }

    /// The backend of every rule and egress route. One may come several times.
    pub fn backends(&self) -> impl Iterator<Item = Arc<Backend>> {
        let rules = self.sites().values().flat_map(|site| &site.rules);
        let forwards = rules.flat_map(|rule| rule.action.forwards());
        forwards.map(|forward| forward.target.backend.clone()).chain(self.egress_backends())
    }

    /// `namespace` and its ancestors, nearest first.
    pub fn lineage<'a>(&'a self, namespace: &'a Name) -> Vec<&'a Name> {
        let parents = &self.index().parents;
        std::iter::successors(Some(namespace), |child| parents.get(*child)).take(MAX_DEPTH).collect()
    }

    /// The TLS Secrets that are fit to be served.
    pub fn certificates(&self) -> BTreeSet<SecretName> {
        self.routes()
            .filter_map(|(key, route)| Some((key.namespace.clone(), route.fit_certificate()?.clone())))
            .collect()
    }

    /// Each key of a Secret that agents need, with the object that needs it.
    pub fn secret_uses(&self) -> impl Iterator<Item = (&ObjectKey, &Name, &str)> {
        self.entries.iter().flat_map(|(key, entry)| {
            let certificate = if let Entry::Route(route) = entry { route.fit_certificate() } else { None };
            let tls = certificate.into_iter().flat_map(move |name| [(key, name, "tls.crt"), (key, name, "tls.key")]);
            let bound = entry.bindings().filter(|binding| binding.fault.is_none()).flat_map(|binding| &binding.secrets);
            let (client_ca, backend_tls) = match entry {
                Entry::Route(route) => (route.client_ca.as_deref().filter(|it| it.fault.is_none()), None),
                Entry::Upstream(upstream) if upstream.broken.is_none() => (None, upstream.backend.tls.as_deref()),
                _ => (None, None),
            };
            let others = backend_tls.into_iter().flat_map(BackendTls::secret_keys);
            let others = others.chain(client_ca.map(|authority| (&authority.secret, CA_KEY)));
            tls.chain(others.map(move |(name, part)| (key, name, part)))
                .chain(bound.map(move |secret| (key, &secret.name, &*secret.key)))
        })
    }

    /// Every Secret that agents need, with the keys that they need of it.
    pub fn secrets(&self) -> BTreeMap<SecretName, BTreeSet<&str>> {
        let mut needed: BTreeMap<_, BTreeSet<_>> = BTreeMap::new();
        for (object, name, key) in self.secret_uses() {
            needed.entry((object.namespace.clone(), name.clone())).or_default().insert(key);
        }
        needed
    }

    /// The objects whose entries differ between the two tables, in order.
    pub fn differences<'a>(&'a self, other: &'a Self) -> Vec<&'a ObjectKey> {
        super::differing(&self.entries, &other.entries, Entry::eq).collect()
    }

    pub(super) fn index(&self) -> &Index {
        self.index.get_or_init(|| {
            let mut index = Index::default();
            for (key, entry) in &self.entries {
                let alias_key = |alias: &Name| (key.namespace.clone(), alias.clone());
                match entry {
                    Entry::Parent(parent) => drop(index.parents.insert(key.name.clone(), parent.clone())),
                    Entry::Upstream(upstream) => {
                        index.upstreams.insert(alias_key(&upstream.alias), (key.clone(), upstream.clone()));
                    }
                    Entry::Route(route) => {
                        for alias in route.destination.aliases() {
                            if route.hosts.is_empty() {
                                index.egress.entry(alias_key(alias)).or_default().push((key.clone(), route.clone()));
                            }
                            if route.policy.is_shared() {
                                index.sharing.entry(alias_key(alias)).or_default().push((key.clone(), route.clone()));
                            }
                        }
                    }
                    Entry::Script(_) | Entry::Reserved(_) => {}
                }
            }
            index
        })
    }
}

impl PartialEq for Table {
    fn eq(&self, other: &Self) -> bool {
        self.gateway == other.gateway && self.entries == other.entries
    }
}
