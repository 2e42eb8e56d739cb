//! What is served around a closure, which decides where it may stand.

use std::collections::{HashMap, HashSet};

use super::Closer;
use crate::compiler::Object;
use crate::compiler::host_owners::{HostOwners, Place};
use crate::compiler::lookups::Lookup;
use crate::model::{
    ClosedHosts, ClosedPlace, Closure, Host, Name, ObjectKey, PathPrefix, Route, Table,
};

pub(super) struct Neighbours<'a> {
    closer: &'a Closer<'a>,
    table: &'a Table,
    owners: HostOwners<'a>,
    /// The routes and hosts of each namespace that has closures.
    own: HashMap<&'a Name, Own<'a>>,
    /// The namespaces in which a Route sends to each alias.
    senders: HashMap<&'a Name, HashSet<&'a Name>>,
}

#[derive(Default)]
struct Own<'a> {
    routes: Vec<(&'a ObjectKey, &'a Route)>,
    /// By Gateway and name.
    hosts: HashMap<(Option<&'a ObjectKey>, &'a str), &'a Host>,
    /// When the oldest route on each prefix was made.
    oldest: HashMap<&'a PathPrefix, i64>,
}

impl<'a> Neighbours<'a> {
    pub fn of(
        closer: &'a Closer<'a>,
        table: &'a Table,
        has_closures: impl Fn(&Name) -> bool,
    ) -> Self {
        let mut all = Self {
            closer,
            table,
            owners: HostOwners::of(table, closer.grants, closer.resolver.tenants),
            own: HashMap::new(),
            senders: HashMap::new(),
        };
        for (key, route) in table.routes() {
            let places = route
                .hosts
                .iter()
                .map(|host| ((route.gateway(), host.as_str()), host));

            if key.kind.is_own() {
                for alias in route.destination.aliases() {
                    all.senders.entry(alias).or_default().insert(&key.namespace);
                }
            }
            if has_closures(&key.namespace) {
                let own = all.own.entry(&key.namespace).or_default();
                own.routes.push((key, route));
                own.hosts.extend(places);
                if let Some(object) = closer.resolver.input.snapshot.objects.get(key) {
                    let oldest = own
                        .oldest
                        .entry(&route.matcher.path.prefix)
                        .or_insert(object.created);
                    *oldest = object.created.min(*oldest);
                }
            }
        }
        all
    }

    /// Narrows `closure` to the hosts where it has an effect, and splits off those that its namespace may not use.
    pub fn fit(&self, object: &Object, closure: Closure) -> Vec<Closure> {
        let key = &object.key;
        let rival = self
            .own
            .get(&key.namespace)
            .and_then(|own| own.oldest.get(&closure.matcher.path.prefix));
        let closure = Closure {
            is_oldest: rival.is_some_and(|rival| object.created < *rival),
            ..closure
        };
        let ClosedPlace::Hosts(closed) = &closure.place else {
            return vec![closure];
        };

        let gateway = closed.gateway.as_ref();
        let (usable, mut others): (Vec<_>, Vec<_>) = closed
            .hosts
            .iter()
            .cloned()
            .partition(|host| self.may_use(key, gateway, host));
        others.retain(|host| {
            self.own_hosts_over(&key.namespace, gateway, host)
                .next()
                .is_some()
        });
        let usable = ClosedHosts {
            hosts: usable,
            takes_unserved: true,
            ..closed.clone()
        };
        let others = ClosedHosts {
            hosts: others,
            takes_unserved: false,
            ..closed.clone()
        };
        let parts = [usable, others]
            .into_iter()
            .filter(|part| !part.hosts.is_empty());
        parts
            .map(|part| Closure {
                place: ClosedPlace::Hosts(part),
                ..closure.clone()
            })
            .collect()
    }

    fn may_use(&self, key: &ObjectKey, gateway: Option<&ObjectKey>, host: &Host) -> bool {
        let Closer {
            resolver, grants, ..
        } = self.closer;
        let namespace = &key.namespace;
        resolver.input.lookups.record_host(host);
        let place = Place { gateway, host };
        if key.kind.is_gateway_api() {
            self.owners.is_open_to(namespace, place)
                && !grants.keeps_from(namespace, host, resolver.tenants)
        } else if host.is_any() {
            self.owners.is_open_to(namespace, place)
                && resolver.input.settings.ingress.catches_all(namespace)
        } else {
            self.owners.may_claim(key, place)
        }
    }

    /// The namespace's hosts and wildcards whose routes may get requests for `host`.
    pub fn own_hosts_over(
        &self,
        namespace: &Name,
        gateway: Option<&ObjectKey>,
        host: &Host,
    ) -> impl Iterator<Item = &'a Host> {
        let own = self.own.get(namespace);
        let mut found: Vec<&'a Host> = Vec::new();
        for name in [host.to_string()]
            .into_iter()
            .chain(Host::wildcards_over(host.as_str()))
        {
            found.extend(own.and_then(|own| own.hosts.get(&(gateway, name.as_str())).copied()));
        }
        found.into_iter()
    }

    pub fn own_routes(&self, namespace: &Name) -> &[(&'a ObjectKey, &'a Route)] {
        self.own.get(namespace).map_or(&[], |own| &own.routes)
    }

    /// Whether a Route sends to `alias` in `namespace`, above it or below it.
    pub fn is_in_use(&self, namespace: &Name, alias: &Name) -> bool {
        let lookups = &self.closer.resolver.input.lookups;
        lookups.record(Lookup::Senders(alias.clone()));
        lookups.record(Lookup::TenantTree);
        let lineage = self.table.lineage(namespace);
        let is_related = |other: &&Name| {
            lineage.contains(other) || self.table.lineage(other).contains(&namespace)
        };
        self.senders
            .get(alias)
            .is_some_and(|senders| senders.iter().any(is_related))
    }
}
