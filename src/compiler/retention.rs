//! What a namespace keeps for a while after one of its objects has let go of it.

use std::{collections::BTreeMap, sync::Arc};

use foldhash::{HashMap, HashSet};

use super::{Compiled, Retained, Snapshot, certificates};
use crate::model::{
    Destination, Entry, Host, Kind, Matcher, Name, ObjectKey, Route, RouteSet, Table,
};

/// What a table serves, by the place where a deleted object's successor would stand.
#[derive(Default)]
pub struct Occupants<'a> {
    hosts: HashMap<&'a Host, Vec<(&'a Name, &'a Matcher)>>,
    egress: HashMap<(&'a Name, &'a Name), Vec<&'a Matcher>>,
    aliases: HashSet<(&'a Name, &'a Name)>,
    policies: HashSet<&'a ObjectKey>,
}

impl<'a> Occupants<'a> {
    /// Only of the places that bear on `retained`.
    pub fn of(table: &'a Table, retained: &[Retained]) -> Self {
        let holders: HashSet<_> = retained.iter().map(|it| &it.holder.namespace).collect();
        let hosts: HashSet<_> = retained.iter().flat_map(hosts_that_bear_on).collect();
        let mut found = Self::default();
        for (
            key @ ObjectKey {
                kind, namespace, ..
            },
            entry,
        ) in table.entries()
        {
            match entry {
                Entry::Policy(_) => found.policies.extend([key]),
                Entry::Upstream(_) if !holders.contains(namespace) => {}
                Entry::Upstream(upstream) => found.aliases.extend([(namespace, &upstream.alias)]),
                _ if kind.is_gateway_api() => {}
                _ => {
                    for route in entry.routes() {
                        for host in route.hosts.iter().filter(|host| hosts.contains(*host)) {
                            found
                                .hosts
                                .entry(host)
                                .or_default()
                                .push((namespace, &route.matcher));
                        }
                        if let Destination::Alias(alias) = &route.destination
                            && route.hosts.is_empty()
                        {
                            found
                                .egress
                                .entry((namespace, alias))
                                .or_default()
                                .push(&route.matcher);
                        }
                    }
                }
            }
        }
        found
    }

    /// Takes out of `retained` what its holder has claimed again. Says whether anything is left.
    pub fn trim(&self, retained: &mut Retained) -> bool {
        let namespace = &retained.holder.namespace;
        if retained.holder.kind == Kind::Ingress {
            return self.trim_ingress(retained);
        }
        let Some(checked) = retained.last.object.route() else {
            return match &retained.closed {
                Some(Entry::Upstream(upstream)) => {
                    !self.aliases.contains(&(namespace, &upstream.alias))
                }
                Some(Entry::Policy(_)) => !self.policies.contains(&retained.holder),
                _ => retained.holder.kind == Kind::Domain,
            };
        };
        let old = &checked.route;
        if let Destination::Alias(alias) = &old.destination
            && old.hosts.is_empty()
        {
            let mut routes = self.egress.get(&(namespace, alias)).into_iter().flatten();
            return retained.closed.is_some() && !routes.any(|new| replaces(new, &old.matcher));
        }
        let is_claimed = |host: &Host| {
            self.on(host)
                .any(|(by, new)| by == namespace && replaces(new, &old.matcher))
        };
        retained.last.hosts.retain(|host| !is_claimed(host));
        !retained.last.hosts.is_empty()
    }

    /// An Ingress's priorities depend on its neighbours, so its routes are compared without them.
    fn trim_ingress(
        &self,
        Retained {
            holder,
            closed,
            last,
            ..
        }: &mut Retained,
    ) -> bool {
        let own =
            |host: &Host| Vec::from_iter(self.on(host).filter(|(by, _)| **by == holder.namespace));
        let is_replaced = |old: &Route| {
            let mut new = old.hosts.iter().flat_map(own);
            new.any(|(_, new)| {
                (&new.path, &new.conditions) == (&old.matcher.path, &old.matcher.conditions)
            })
        };
        if let Some(Entry::RouteSet(set)) = closed {
            Arc::make_mut(set).routes.retain(|old| !is_replaced(old));
        }
        let still_closed = closed.as_ref().map(Entry::hosts).unwrap_or_default();
        last.hosts
            .retain(|host| still_closed.contains(host) || own(host).is_empty());
        !last.hosts.is_empty()
    }

    fn on(&self, host: &Host) -> impl Iterator<Item = (&'a Name, &'a Matcher)> {
        self.hosts.get(host).into_iter().flatten().copied()
    }
}

/// Its own, and the wildcards over them.
fn hosts_that_bear_on(retained: &Retained) -> Vec<Host> {
    let mut hosts = retained.last.hosts.clone();
    let routes = retained.closed.iter().flat_map(Entry::routes);
    hosts.extend(routes.flat_map(|route| route.hosts.iter().cloned()));
    let wildcards = hosts.iter().filter_map(wildcard_over).collect::<Vec<_>>();
    hosts.extend(wildcards);
    hosts
}

fn wildcard_over(host: &Host) -> Option<Host> {
    Host::parse(&Host::wildcard_over(host.as_str())?).ok()
}

/// A route of lower priority may have stood behind `old` all along, and is what its guard kept requests from.
fn replaces(new: &Matcher, old: &Matcher) -> bool {
    let takes_its_place = if new.priority == old.priority {
        new.shares_a_method_with(old)
    } else {
        new.priority > old.priority && new.methods.is_empty()
    };
    takes_its_place && (&new.path, &new.conditions) == (&old.path, &old.conditions)
}

impl Compiled {
    /// `table`, with 503 for guarded objects that were deleted, and 404 on retained hosts that another namespace's
    /// wildcard would serve. This is temporary, so it is in no revision.
    pub fn with_retained(&self, table: &Arc<Table>, snapshot: &Snapshot) -> Arc<Table> {
        if snapshot.retained.is_empty() {
            return table.clone();
        }
        let occupants = Occupants::of(table, &snapshot.retained);
        let mut added = BTreeMap::new();
        for Retained {
            last,
            holder,
            closed,
            ..
        } in &snapshot.retained
        {
            let key = &last.object.key;
            let namespace = &holder.namespace;
            let is_kept = |host: &&Host| {
                self.grants
                    .permit_to_keep(namespace, host, &self.tenants)
                    .is_some_and(|permit| {
                        permit.shared_under.is_some()
                            || occupants.on(host).all(|(by, _)| by == namespace)
                    })
            };
            let hosts: Vec<_> = if key.kind == Kind::Domain {
                Vec::new()
            } else {
                last.hosts.iter().filter(is_kept).collect()
            };
            let closed = match closed {
                Some(Entry::Route(route)) if !route.hosts.is_empty() => (!hosts.is_empty())
                    .then(|| Entry::Route(Arc::new(on_hosts(route, namespace, &hosts, snapshot)))),
                Some(Entry::RouteSet(set)) => {
                    let kept = set
                        .routes
                        .iter()
                        .filter(|route| route.hosts.iter().all(|host| hosts.contains(&host)));
                    let routes = kept.map(|it| {
                        Arc::new(on_hosts(
                            it,
                            namespace,
                            &Vec::from_iter(&it.hosts),
                            snapshot,
                        ))
                    });
                    Some(Entry::RouteSet(Arc::new(RouteSet {
                        routes: routes.collect(),
                        ..RouteSet::default()
                    })))
                }
                other => other.clone(),
            };
            if let Some(closed) = closed {
                let is_taken = added.contains_key(&key.as_deleted(""));
                added.insert(
                    key.as_deleted(if is_taken { &last.object.uid } else { "" }),
                    closed,
                );
            }
            for host in hosts
                .into_iter()
                .filter(|host| occupants.on(host).next().is_none())
            {
                let wildcard = wildcard_over(host).and_then(|over| occupants.hosts.get(&over));
                if wildcard
                    .into_iter()
                    .flatten()
                    .any(|(by, _)| *by != namespace)
                {
                    added.insert(key.as_deleted(host.as_str()), Entry::Reserved(host.clone()));
                }
            }
        }
        if added.is_empty() {
            return table.clone();
        }
        added.extend(table.entries().clone());
        certificates::withhold_foreign(
            &mut added,
            snapshot,
            &self.grants,
            &self.tenants,
            table.gateway.acme_thumbprint.as_deref(),
        );
        Arc::new(Table::new(table.gateway.clone(), added))
    }
}

fn on_hosts(route: &Route, namespace: &Name, hosts: &[&Host], snapshot: &Snapshot) -> Route {
    let mut route = Route {
        hosts: hosts.iter().copied().cloned().collect(),
        ..route.clone()
    };
    let unfit = route.certificate.as_ref().and_then(|name| {
        certificates::unfit(
            name,
            snapshot.secrets.get(&(namespace.clone(), name.clone())),
            &route.hosts,
            false,
        )
    });
    if let Some((refusal, _)) = unfit {
        route.lose_certificate(refusal);
    }
    route
}
