//! The routing table: what every served object contributes.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap, HashSet},
    sync::atomic::{AtomicU64, Ordering},
    sync::{Arc, OnceLock},
};

use serde::{Deserialize, Serialize};

use super::{
    AppliedPolicies, Backend, Balance, ClosedPlace, Closure, PolicyIndex, Sharing, Streams,
    Upstream, is_default,
};
use super::{
    DestinationRules, Entry, Host, Name, ObjectKey, Route, Script, SecretName, TenantId,
    VirtualHost,
};

/// The longest line from a tenant to its root, counting both.
pub const MAX_DEPTH: usize = 16;

/// What holds for the whole gateway.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct GlobalSettings {
    #[serde(skip_serializing_if = "is_default")]
    pub destinations: DestinationRules,
    /// The default for objects that set no `balance`.
    #[serde(skip_serializing_if = "is_default")]
    pub balance: Option<Balance>,
    /// The thumbprint of the ACME account, with which agents answer challenges. It is public.
    #[serde(skip_serializing_if = "is_default")]
    pub acme_thumbprint: Option<String>,
    /// The requests that a tenant tree may have under way in one pod, if none of its Tenants says.
    #[serde(skip_serializing_if = "is_default")]
    pub max_concurrent_requests: Option<u32>,
    /// That limit for each namespace whose own Tenant sets it. It is no entry, so a hold or a
    /// rollback has today's.
    #[serde(skip_serializing_if = "is_default")]
    pub request_limits: BTreeMap<Name, u32>,
    /// The namespaces whose Gateway API routes with a wildcard stay off the hosts that only others
    /// name, as a copy for each of those would cost too much.
    #[serde(skip_serializing_if = "is_default")]
    pub confined_namespaces: BTreeSet<Name>,
    /// The TLS Secret for the hosts that have no other certificate.
    #[serde(skip_serializing_if = "is_default")]
    pub default_certificate: Option<SecretName>,
    /// Respond with 503 to everything.
    #[serde(skip_serializing_if = "is_default")]
    pub unpublished: bool,
}

/// Entries refer to each other by name, so that one edit changes one entry. What follows from them together is
/// worked out on first use.
#[derive(Debug, Default)]
pub struct Table {
    id: TableId,
    pub gateway: GlobalSettings,
    entries: BTreeMap<ObjectKey, Entry>,
    /// The Gateway whose virtual hosts these are, or none for those of the chart's own pods.
    scope: Option<ObjectKey>,
    index: OnceLock<Index>,
    pub(super) streams: OnceLock<Streams>,
    gateways_by_policy: OnceLock<HashMap<ObjectKey, BTreeSet<Option<ObjectKey>>>>,
    pub(super) virtual_hosts: OnceLock<BTreeMap<Host, Arc<VirtualHost>>>,
}

/// No two tables of a process have the same, so what follows from one can be kept without keeping it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct TableId(u64);

impl Default for TableId {
    fn default() -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        Self(NEXT.fetch_add(1, Ordering::Relaxed))
    }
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
    /// The aliases on which some route enforces a guard.
    pub enforcing: HashSet<AliasKey>,
    /// The closures of egress calls, and of descendants' routes.
    pub closures: HashMap<AliasKey, Vec<AliasClosure>>,
    pub policies: PolicyIndex,
}

#[derive(Debug)]
pub(super) struct AliasClosure {
    pub key: ObjectKey,
    pub closure: Closure,
    /// The route that refuses the closed requests.
    pub route: Arc<Route>,
}

impl Table {
    pub fn new(gateway: GlobalSettings, entries: BTreeMap<ObjectKey, Entry>) -> Self {
        Self {
            gateway,
            entries,
            ..Self::default()
        }
    }

    /// The same entries, as a Gateway's pods or the chart's own serve them.
    pub fn served_by(self: &Arc<Self>, gateway: Option<&ObjectKey>) -> Arc<Self> {
        if gateway == self.scope() {
            self.clone()
        } else {
            Arc::new(self.in_scope(gateway))
        }
    }

    pub fn in_scope(&self, gateway: Option<&ObjectKey>) -> Self {
        Self {
            scope: gateway.cloned(),
            ..self.with_entries(self.entries.clone())
        }
    }

    pub fn with_entries(&self, entries: BTreeMap<ObjectKey, Entry>) -> Self {
        Self {
            scope: self.scope.clone(),
            ..Self::new(self.gateway.clone(), entries)
        }
    }

    pub fn id(&self) -> TableId {
        self.id
    }

    pub fn scope(&self) -> Option<&ObjectKey> {
        self.scope.as_ref()
    }

    /// The virtual hosts whose certificates the gateway's issuer provides, on the chart's own pods and on every Gateway.
    pub fn issued_virtual_hosts(&self) -> Vec<(Host, Arc<VirtualHost>)> {
        let wanting = |table: &Self| {
            let virtual_hosts = table
                .virtual_hosts()
                .iter()
                .filter(|(_, virtual_host)| virtual_host.wants_certificate);
            Vec::from_iter(
                virtual_hosts.map(|(host, virtual_host)| (host.clone(), virtual_host.clone())),
            )
        };
        let may_order = |(key, route): &(&ObjectKey, &Arc<Route>)| {
            !key.route_traits().shares_hosts
                || route
                    .placement
                    .as_ref()
                    .is_some_and(|it| !it.certified.is_empty())
        };
        let gateways: BTreeSet<_> = self
            .routes()
            .filter(may_order)
            .filter_map(|(_, route)| route.gateway())
            .collect();
        let placed = gateways
            .into_iter()
            .flat_map(|gateway| wanting(&self.in_scope(Some(gateway))));
        wanting(self).into_iter().chain(placed).collect()
    }

    pub fn entries(&self) -> &BTreeMap<ObjectKey, Entry> {
        &self.entries
    }

    pub fn routes(&self) -> impl Iterator<Item = (&ObjectKey, &Arc<Route>)> {
        self.entries
            .iter()
            .flat_map(|(key, entry)| entry.routes().iter().map(move |route| (key, route)))
    }

    pub fn closures(&self) -> impl Iterator<Item = (&ObjectKey, &Closure)> {
        self.entries
            .iter()
            .take_while(|(key, _)| !key.kind.is_stream())
            .flat_map(|(key, entry)| entry.closures().iter().map(move |closure| (key, closure)))
    }

    /// Those for HTTP.
    pub fn routes_in_scope(&self) -> impl Iterator<Item = (&ObjectKey, &Arc<Route>)> {
        self.routes()
            .filter(|(key, route)| !key.kind.is_stream() && route.gateway() == self.scope())
    }

    /// The namespace's own Upstream with this alias, never an ancestor's.
    pub fn upstream(&self, namespace: &Name, alias: &Name) -> Option<&Upstream> {
        self.index()
            .upstreams
            .get(&(namespace.clone(), alias.clone()))
            .map(|(_, upstream)| &**upstream)
    }

    /// The policies that apply to a route.
    pub fn policies(&self, key: &ObjectKey, route: &Route) -> AppliedPolicies {
        let index = &self.index().policies;
        if index.is_empty() && route.policy_links.is_none() {
            return AppliedPolicies::default();
        }
        let applying = index.applying(key, route, &self.lineage(&key.namespace));
        if key.kind.is_stream() {
            return applying.on_streams();
        }
        applying
    }

    /// The Gateways that serve a route to which `policy` applies. `None` stands for the chart's own pods.
    pub fn gateways_under(&self, policy: &ObjectKey) -> Option<&BTreeSet<Option<ObjectKey>>> {
        let by_policy = self.gateways_by_policy.get_or_init(|| {
            let mut found = HashMap::<_, BTreeSet<_>>::new();
            for (key, route) in self.routes() {
                for applied in self.policies(key, route).iter() {
                    let gateways = found.entry(applied.key.clone()).or_default();
                    gateways.insert(route.gateway().cloned());
                }
            }
            found
        });
        by_policy.get(policy)
    }

    pub fn script(&self, key: &ObjectKey) -> Option<&Arc<Script>> {
        match self.entries.get(key)? {
            Entry::Script(script) => Some(script),
            _ => None,
        }
    }

    /// The backend of every rule and egress route. One may come several times.
    pub fn backends(&self) -> impl Iterator<Item = Arc<Backend>> {
        self.backends_beyond(None)
    }

    /// As [`Self::backends`], without those of the virtual hosts that it shares with `other`.
    pub fn backends_beyond(&self, other: Option<&Self>) -> impl Iterator<Item = Arc<Backend>> {
        let is_shared = move |host, virtual_host| {
            other
                .and_then(|it| it.virtual_hosts().get(host))
                .is_some_and(|it| Arc::ptr_eq(it, virtual_host))
        };
        let rules = self
            .virtual_hosts()
            .iter()
            .filter(move |(host, virtual_host)| !is_shared(*host, virtual_host))
            .flat_map(|(_, virtual_host)| &virtual_host.rules);
        let of_streams = self.streams().rules().map(|rule| &rule.action);
        let actions = rules.map(|rule| &rule.action).chain(of_streams);
        let forwards = actions.flat_map(|action| action.forwards());
        forwards
            .map(|forward| forward.backend.clone())
            .chain(self.egress_backends())
    }

    /// `namespace` and its ancestors, nearest first.
    pub fn lineage<'a>(&'a self, namespace: &'a Name) -> Vec<&'a Name> {
        let parents = &self.index().parents;
        std::iter::successors(Some(namespace), |child| parents.get(*child))
            .take(MAX_DEPTH)
            .collect()
    }

    /// The limit that the namespace's own Tenant sets for it and its descendants together.
    pub fn max_concurrent_requests(&self, namespace: &Name) -> Option<u32> {
        self.gateway.request_limits.get(namespace).copied()
    }

    /// Whether any limit on concurrent requests holds for the namespace.
    pub fn limits_requests_of(&self, namespace: &Name) -> bool {
        let sets_one = |namespace: &&Name| self.max_concurrent_requests(namespace).is_some();
        self.gateway.max_concurrent_requests.is_some()
            || self.lineage(namespace).iter().any(sets_one)
    }

    pub fn tenant_id(&self, namespace: &Name) -> TenantId {
        TenantId {
            namespace: namespace.clone(),
            root: self.lineage(namespace).pop().unwrap_or(namespace).clone(),
        }
    }

    /// The objects whose entries differ between the two tables, in order.
    pub fn differences<'a>(&'a self, other: &'a Self) -> Vec<&'a ObjectKey> {
        super::differing(&self.entries, &other.entries, Entry::eq).collect()
    }

    pub(super) fn index(&self) -> &Index {
        self.index.get_or_init(|| {
            let mut index = Index {
                policies: PolicyIndex::of(self.entries.iter()),
                ..Index::default()
            };
            for (key, entry) in &self.entries {
                index.add(key, entry, self.scope.is_none());
            }
            index
        })
    }
}

impl Index {
    fn add(&mut self, key: &ObjectKey, entry: &Entry, serves_egress: bool) {
        let alias_key = |alias: &Name| (key.namespace.clone(), alias.clone());
        if let Entry::Parent(parent) = entry {
            self.parents.insert(key.name.clone(), parent.clone());
        }
        self.upstreams.extend(
            entry
                .upstreams()
                .iter()
                .map(|it| (alias_key(&it.alias), (key.clone(), it.clone()))),
        );
        let own_routes = if key.route_traits().has_public_aliases {
            entry.routes()
        } else {
            &[]
        };
        for route in own_routes {
            for alias in route.destination.aliases() {
                if route.hosts.is_empty() && serves_egress {
                    self.egress
                        .entry(alias_key(alias))
                        .or_default()
                        .push((key.clone(), route.clone()));
                }
                if route.filters.guard_sharing() == Some(Sharing::Enforce) {
                    self.enforcing.insert(alias_key(alias));
                }
                if route.filters.is_shared() {
                    self.sharing
                        .entry(alias_key(alias))
                        .or_default()
                        .push((key.clone(), route.clone()));
                }
            }
        }
        for closure in entry.closures() {
            let alias = match &closure.place {
                ClosedPlace::Descendants { alias, .. } => alias,
                ClosedPlace::Egress(alias) if serves_egress => alias,
                ClosedPlace::Egress(_) | ClosedPlace::Hosts(_) => continue,
            };
            if let ClosedPlace::Descendants {
                sharing: Sharing::Enforce,
                ..
            } = closure.place
            {
                self.enforcing.insert(alias_key(alias));
            }
            let closed = AliasClosure {
                key: key.clone(),
                closure: closure.clone(),
                route: closure.route(),
            };
            self.closures
                .entry(alias_key(alias))
                .or_default()
                .push(closed);
        }
    }
}

impl PartialEq for Table {
    fn eq(&self, other: &Self) -> bool {
        self.gateway == other.gateway && self.entries == other.entries
    }
}
