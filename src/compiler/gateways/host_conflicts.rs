//! What can be said only once all routes are known: whose each host of a Gateway is, and which policies are in use.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
};

use crate::compiler::claims::host_field;
use crate::compiler::{Grants, Problem, Reason, Report, Serving, Snapshot, Tenants, Verdict};
use crate::model::{Entry, Host, Kind, Name, ObjectKey, Route};

type Entries = BTreeMap<ObjectKey, Entry>;
type Verdicts = BTreeMap<ObjectKey, Verdict>;
/// A Gateway and a host on it.
type Place = (ObjectKey, Host);

/// A host that routes of our own kinds or Ingresses have claimed.
struct HostConflict {
    owners: BTreeSet<Name>,
    since: i64,
    /// When the oldest Gateway API route of another namespace that names it was made.
    rival_since: Option<i64>,
}

fn has_hosts(key: &ObjectKey) -> bool {
    !matches!(key.kind, Kind::TCPRoute | Kind::UDPRoute)
}

fn places(route: &Route) -> impl Iterator<Item = Place> {
    route.gateway().into_iter().flat_map(|gateway| {
        route
            .hosts
            .iter()
            .map(|host| (gateway.clone(), host.clone()))
    })
}

/// One namespace may mix all kinds on a host. Between namespaces, it belongs to our own kinds and Ingresses if a
/// verified Domain backs their claim, and else to the side that was there first.
pub(in crate::compiler) fn share_out_hosts(
    snapshot: &Snapshot,
    grants: &Grants,
    tenants: &Tenants,
    entries: &mut Entries,
    verdicts: &mut Verdicts,
) {
    if snapshot.of_kind(Kind::Gateway).next().is_none() {
        return;
    }
    let mut conflicts: HashMap<Place, HostConflict> = HashMap::new();
    let created = |key: &ObjectKey| {
        snapshot
            .objects
            .get(key)
            .map_or(i64::MIN, |object| object.created)
    };
    // Gateway API's kinds come last among the keys.
    for (key, entry) in entries.iter().filter(|(key, _)| has_hosts(key)) {
        for place in entry.routes().iter().flat_map(|route| places(route)) {
            if !key.kind.is_gateway_api() {
                let is_proven = grants
                    .domain_for(&key.namespace, &place.1, tenants)
                    .is_some();
                let since = if is_proven { i64::MIN } else { created(key) };
                let conflict = conflicts.entry(place).or_insert(HostConflict {
                    owners: BTreeSet::new(),
                    since,
                    rival_since: None,
                });
                conflict.owners.insert(key.namespace.clone());
                conflict.since = since.min(conflict.since);
            } else if let Some(conflict) = conflicts
                .get_mut(&place)
                .filter(|it| !it.owners.contains(&key.namespace))
            {
                conflict.rival_since = Some(
                    conflict
                        .rival_since
                        .map_or(created(key), |since| since.min(created(key))),
                );
            }
        }
    }
    conflicts.retain(|_, conflict| conflict.rival_since.is_some());
    if conflicts.is_empty() {
        return;
    }
    let is_lost = |key: &ObjectKey, place: &Place| {
        conflicts
            .get(place)
            .filter(|_| has_hosts(key))
            .is_some_and(|conflict| {
                let owners_win = conflict
                    .rival_since
                    .is_none_or(|rival_since| conflict.since <= rival_since);
                if key.kind.is_gateway_api() {
                    owners_win && !conflict.owners.contains(&key.namespace)
                } else {
                    !owners_win
                }
            })
    };
    entries.retain(|key, entry| {
        let lost: BTreeSet<_> = entry
            .routes()
            .iter()
            .flat_map(|route| places(route))
            .filter(|place| is_lost(key, place))
            .collect();
        let Some(((_, host), verdict)) = lost.first().zip(verdicts.get_mut(key)) else {
            return true;
        };
        for route in entry.routes_mut().iter_mut().map(Arc::make_mut) {
            route.hosts = places(route)
                .filter(|place| !lost.contains(place))
                .map(|(_, host)| host)
                .collect();
        }
        let field = if key.kind.is_gateway_api() {
            "spec.hostnames"
        } else {
            host_field(key.kind)
        };
        let problem = Problem::new(
            Reason::HostOwned,
            field,
            format!("{host} belongs to another namespace on this Gateway; use another host"),
        );
        let serves = |gateway: &ObjectKey| {
            entry
                .routes()
                .iter()
                .any(|it| it.gateway() == Some(gateway) && !it.hosts.is_empty())
        };
        if let Some(Report::Route { parents, .. }) = verdict.report.as_deref_mut() {
            let detached = parents.iter_mut().filter(|it| {
                !serves(&it.gateway) && lost.iter().any(|(gateway, _)| *gateway == it.gateway)
            });
            detached.for_each(|parent| parent.attached = Err(problem.clone()));
        }
        verdict.refused.push(problem);
        if let Entry::RouteSet(set) = entry {
            Arc::make_mut(set)
                .routes
                .retain(|route| !route.hosts.is_empty());
        }
        let is_served = entry.routes().iter().any(|route| !route.hosts.is_empty());
        verdict.serving = if is_served {
            verdict.serving
        } else {
            Serving::Nothing
        };
        is_served
    });
}

/// Gives each BackendTLSPolicy the Gateways that use it. One that none of our routes uses gets no verdict.
pub(in crate::compiler) fn name_ancestors(snapshot: &Snapshot, verdicts: &mut Verdicts) {
    if snapshot.of_kind(Kind::BackendTLSPolicy).next().is_none() {
        return;
    }
    let mut ancestors: HashMap<ObjectKey, BTreeSet<ObjectKey>> = HashMap::new();
    for verdict in verdicts.values() {
        if let Some(Report::Route { parents, policies }) = verdict.report.as_deref() {
            let gateways = || {
                parents
                    .iter()
                    .filter(|parent| parent.attached.is_ok())
                    .map(|parent| parent.gateway.clone())
            };
            policies.iter().for_each(|policy| {
                ancestors
                    .entry(policy.clone())
                    .or_default()
                    .extend(gateways())
            });
        }
    }
    verdicts.retain(|key, verdict| {
        let gateways = ancestors
            .remove(key)
            .filter(|gateways| !gateways.is_empty());
        let is_kept = key.kind != Kind::BackendTLSPolicy || gateways.is_some();
        verdict.report = gateways
            .map(|all| Box::new(Report::Policy(all.into_iter().collect())))
            .or(verdict.report.take());
        is_kept
    });
}
