//! Holds an earlier table to today's permissions, for a hold or a rollback.

use std::{collections::BTreeMap, sync::Arc};

use super::gateways::wildcards;
use super::host_owners::{HostOwners, Place};
use super::{Compiled, Input, Memory, Settings, Snapshot, certificates, domains};
use crate::cluster::discovery::service_in;
use crate::model::{
    Backend, ClosedPlace, Closure, Destination, Entry, GlobalSettings, Host, Name, ObjectKey,
    Refusal, Route, RouteSet, Sharing, Table, Upstream,
};

impl Compiled {
    /// `earlier` without the hosts, credentials and destinations that its namespaces have lost since.
    /// `snapshot` is the one that this was compiled from, and also knows the Secrets that `earlier` needs.
    pub fn restrict(&self, earlier: &Table, snapshot: &Snapshot, settings: &Settings) -> Table {
        let memory = Memory::default();
        let today = Today {
            compiled: self,
            input: Input::new(snapshot, &memory, settings),
            owners: HostOwners::of(&self.table, &self.grants, &self.tenants),
        };

        let kept = earlier
            .entries()
            .iter()
            .filter(|(key, _)| !key.is_deleted())
            .filter_map(|(key, entry)| {
                let entry = match entry {
                    Entry::Route(_) | Entry::RouteSet(_) => today.routes(key, entry, earlier)?,
                    Entry::Upstream(upstream) => {
                        Entry::Upstream(today.upstream(key, upstream.clone()))
                    }
                    Entry::Script(_) | Entry::Policy(_) => entry.clone(),
                    Entry::Parent(_)
                    | Entry::Reserved(_)
                    | Entry::Domain(_)
                    | Entry::Listeners(_) => return None,
                };
                Some((key.clone(), entry))
            });
        // A Gateway's pods follow its listeners as they stand.
        let tree = self
            .table
            .entries()
            .iter()
            .filter(|(_, it)| matches!(it, Entry::Parent(_) | Entry::Listeners(_)));
        let mut entries: BTreeMap<_, _> = kept
            .chain(tree.map(|(key, entry)| (key.clone(), entry.clone())))
            .collect();
        certificates::withhold_foreign(
            &mut entries,
            snapshot,
            &self.grants,
            &self.tenants,
            settings.acme_thumbprint.as_deref(),
        );
        domains::reserve(&self.grants, &self.tenants, &mut entries);
        let usage_of = |namespace: &Name| self.namespaces.get(namespace).map(|it| &it.usage);
        let wildcard_costs = wildcards::costs_on_others_hosts(&entries);
        let settings = GlobalSettings {
            confined_namespaces: wildcards::confined(&wildcard_costs, usage_of),
            ..self.table.gateway.clone()
        };
        Table::new(settings, entries)
    }
}

/// Where a guarded route has lost a host or a listener, an open route of its namespace may still get its requests.
fn closure_for_lost(route: &Route, kept: Option<&Route>) -> Option<Closure> {
    let mut hosts = route.hosts.clone();
    if let Some(kept) = kept.filter(|kept| kept.placement == route.placement) {
        hosts.retain(|host| !kept.hosts.contains(host));
    }
    (!hosts.is_empty()).then(|| Closure::on_hosts(route, hosts))
}

struct Today<'a> {
    compiled: &'a Compiled,
    input: Input<'a>,
    owners: HostOwners<'a>,
}

impl Today<'_> {
    /// `None` if nothing is left of `entry`, which is one of `earlier`.
    fn routes(&self, key: &ObjectKey, entry: &Entry, earlier: &Table) -> Option<Entry> {
        let upstreams = entry
            .upstreams()
            .iter()
            .map(|upstream| self.upstream(key, upstream.clone()))
            .collect();
        let closures = entry
            .closures()
            .iter()
            .map(|closure| self.closure(key, closure.clone()))
            .collect();
        let mut set = RouteSet {
            routes: Vec::new(),
            upstreams,
            closures,
        };
        for route in entry.routes() {
            let kept = self.route(key, route.clone());
            if earlier.is_guarded(key, route) {
                set.closures
                    .extend(closure_for_lost(route, kept.as_deref()));
            }
            set.routes.extend(kept);
        }
        match entry {
            Entry::Route(_) if set.closures.is_empty() => set.routes.pop().map(Entry::Route),
            _ => Some(Entry::RouteSet(Arc::new(set))),
        }
    }

    fn closure(&self, key: &ObjectKey, mut closure: Closure) -> Closure {
        if let ClosedPlace::Hosts(closed) = &mut closure.place {
            closed.takes_unserved &= closed
                .hosts
                .iter()
                .all(|host| self.keeps(key, closed.gateway.as_ref(), host));
            let open = closed
                .gateway
                .as_ref()
                .map(|it| self.compiled.gateways.open_to(self.input.snapshot, key, it));
            if open.is_some_and(|open| {
                !closed
                    .listeners
                    .iter()
                    .all(|listener| open.contains(listener))
            }) {
                closed.listeners.clear();
                closed.takes_unserved = false;
            }
        }
        closure
    }

    /// Whether the object's namespace may still serve `host`. Gateways keep Domains from Gateway API's routes.
    fn keeps(&self, key: &ObjectKey, gateway: Option<&ObjectKey>, host: &Host) -> bool {
        if key.kind.is_gateway_api() {
            true
        } else if host.is_any() {
            self.input.settings.ingress.catches_all(&key.namespace)
        } else {
            self.owners.may_claim(key, Place { gateway, host })
        }
    }

    fn route(&self, key: &ObjectKey, mut route: Arc<Route>) -> Option<Arc<Route>> {
        let namespace = &key.namespace;
        if let Some(placement) = &route.placement {
            let kept = self
                .compiled
                .gateways
                .restrict(self.input.snapshot, key, placement)?;
            Arc::make_mut(&mut route).placement = Some(Arc::new(kept));
        }
        let gateway = route.gateway().cloned();
        let is_kept = |host: &Host| self.keeps(key, gateway.as_ref(), host);
        if !route.hosts.iter().all(is_kept) {
            Arc::make_mut(&mut route).hosts.retain(is_kept);
            route.hosts.first()?;
        }
        let unfit = route.certificate.as_ref().and_then(|name| {
            let facts = self
                .input
                .snapshot
                .secrets
                .get(&(namespace.clone(), name.clone()));
            certificates::unfit(name, facts, &route.hosts, self.input.snapshot.offline)
        });
        let denied = matches!(&route.destination, Destination::Backend(backend) if self.is_denied(key, backend));
        if denied {
            Arc::make_mut(&mut route).destination = Destination::Broken(Refusal::DestinationDenied);
        }
        if let Some((refusal, _)) = unfit {
            Arc::make_mut(&mut route).lose_certificate(refusal);
        }
        Some(route)
    }

    fn upstream(&self, key: &ObjectKey, mut upstream: Arc<Upstream>) -> Arc<Upstream> {
        // Descendants keep a credential only while its owner still shares the same Secrets. A binding that does not work
        // is a slip, which a hold is there to keep out, and withdraws nothing.
        let still_shared = match (
            self.compiled
                .table
                .upstream(&key.namespace, &upstream.alias),
            &upstream.auth,
        ) {
            (Some(now), Some(then)) => {
                let is_same = now
                    .auth
                    .as_ref()
                    .is_some_and(|now| now.secrets == then.secrets || now.fault.is_some());
                let has_same_certificate =
                    now.backend.client_secret() == upstream.backend.client_secret();
                now.auth_sharing != Sharing::Private && is_same && has_same_certificate
            }
            _ => false,
        };
        if upstream.auth_sharing != Sharing::Private && !still_shared {
            Arc::make_mut(&mut upstream).auth_sharing = Sharing::Private;
        }
        let today = self
            .compiled
            .table
            .upstream(&key.namespace, &upstream.alias);
        if let Some(today) =
            today.filter(|today| today.shares_for_egress_only != upstream.shares_for_egress_only)
        {
            Arc::make_mut(&mut upstream).shares_for_egress_only = today.shares_for_egress_only;
        }
        if let Some(today) = today.filter(|today| today.credential_use != upstream.credential_use) {
            Arc::make_mut(&mut upstream)
                .credential_use
                .clone_from(&today.credential_use);
        }
        if self.is_denied(key, &upstream.backend) {
            Arc::make_mut(&mut upstream).broken = Some(Refusal::DestinationDenied);
        }
        upstream
    }

    fn is_denied(&self, key: &ObjectKey, backend: &Backend) -> bool {
        backend.endpoints.iter().any(|endpoint| {
            let granted = service_in(&endpoint.host)
                .filter(|service| self.compiled.gateways.grants.allow(key, "Service", service));
            let namespace = granted
                .as_ref()
                .map_or(&key.namespace, |(namespace, _)| namespace);
            self.input
                .check_destination(namespace, &endpoint.host)
                .is_err()
        })
    }
}
