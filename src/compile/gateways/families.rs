//! What can be said only once all routes are known: whose each host of a Gateway is, and which policies are in use.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    sync::Arc,
};

use crate::compile::claims::host_field;
use crate::compile::{Grants, Problem, Reason, Report, Serving, Snapshot, Tenants, Verdict};
use crate::model::{Entry, Host, Kind, ObjectKey, Route};

type Entries = BTreeMap<ObjectKey, Entry>;
type Verdicts = BTreeMap<ObjectKey, Verdict>;
/// A Gateway and a host on it.
type Place = (ObjectKey, Host);

pub(in crate::compile) fn settle(
    snapshot: &Snapshot,
    permissions: (&Grants, &Tenants),
    entries: &mut Entries,
    verdicts: &mut Verdicts,
) {
    if snapshot.of_kind(Kind::Gateway).next().is_some() {
        share_out_hosts(snapshot, permissions, entries, verdicts);
    }
    if snapshot.of_kind(Kind::BackendTLSPolicy).next().is_some() {
        name_ancestors(verdicts);
    }
}

fn places(route: &Route) -> impl Iterator<Item = Place> {
    route.gateway().into_iter().flat_map(|gateway| route.hosts.iter().map(|host| (gateway.clone(), host.clone())))
}

/// A host belongs to our own kinds if a verified Domain backs their claim, and else to the family that was there first.
fn share_out_hosts(
    snapshot: &Snapshot,
    (grants, tenants): (&Grants, &Tenants),
    entries: &mut Entries,
    verdicts: &mut Verdicts,
) {
    let oldest = |of_gateway_api: bool| {
        let mut found: HashMap<Place, i64> = HashMap::new();
        for (key, entry) in entries.iter().filter(|(key, _)| key.kind.is_gateway_api() == of_gateway_api) {
            for place in entry.routes().iter().flat_map(|route| places(route)) {
                let is_proven = !of_gateway_api && grants.domain_for(&key.namespace, &place.1, tenants).is_some();
                let created =
                    snapshot.objects.get(key).filter(|_| !is_proven).map_or(i64::MIN, |object| object.created);
                found.entry(place).and_modify(|oldest| *oldest = created.min(*oldest)).or_insert(created);
            }
        }
        found
    };
    let ours = oldest(false);
    if ours.is_empty() {
        return;
    }
    let theirs = oldest(true);
    let is_lost = |key: &ObjectKey, place: &Place| {
        ours.get(place)
            .zip(theirs.get(place))
            .is_some_and(|(ours, theirs)| (ours <= theirs) == key.kind.is_gateway_api())
    };
    entries.retain(|key, entry| {
        let lost: BTreeSet<_> =
            entry.routes().iter().flat_map(|route| places(route)).filter(|place| is_lost(key, place)).collect();
        let Some(((_, host), verdict)) = lost.first().zip(verdicts.get_mut(key)) else { return true };
        for route in entry.routes_mut().iter_mut().map(Arc::make_mut) {
            route.hosts = places(route).filter(|place| !lost.contains(place)).map(|(_, host)| host).collect();
        }
        let field = if key.kind.is_gateway_api() { "spec.hostnames" } else { host_field(key.kind) };
        let problem = Problem::new(
            Reason::HostOwned,
            field,
            format!("{host} belongs to another kind of route on this Gateway; use another host"),
        );
        let serves =
            |gateway: &ObjectKey| entry.routes().iter().any(|it| it.gateway() == Some(gateway) && !it.hosts.is_empty());
        if let Some(Report::Route { parents, .. }) = verdict.report.as_deref_mut() {
            let ousted = parents
                .iter_mut()
                .filter(|it| !serves(&it.gateway) && lost.iter().any(|(gateway, _)| *gateway == it.gateway));
            ousted.for_each(|parent| parent.attached = Err(problem.clone()));
        }
        verdict.refused.push(problem);
        if let Entry::RouteSet(set) = entry {
            Arc::make_mut(set).routes.retain(|route| !route.hosts.is_empty());
        }
        let is_served = entry.routes().iter().any(|route| !route.hosts.is_empty());
        verdict.serving = if is_served { verdict.serving } else { Serving::Nothing };
        is_served
    });
}

/// A policy that no route of ours uses is not ours to judge.
fn name_ancestors(verdicts: &mut Verdicts) {
    let mut ancestors: HashMap<ObjectKey, BTreeSet<ObjectKey>> = HashMap::new();
    for verdict in verdicts.values() {
        if let Some(Report::Route { parents, policies }) = verdict.report.as_deref() {
            let gateways =
                || parents.iter().filter(|parent| parent.attached.is_ok()).map(|parent| parent.gateway.clone());
            policies.iter().for_each(|policy| ancestors.entry(policy.clone()).or_default().extend(gateways()));
        }
    }
    verdicts.retain(|key, verdict| {
        let gateways = ancestors.remove(key).filter(|gateways| !gateways.is_empty());
        let is_kept = key.kind != Kind::BackendTLSPolicy || gateways.is_some();
        verdict.report =
            gateways.map(|all| Box::new(Report::Policy(all.into_iter().collect()))).or(verdict.report.take());
        is_kept
    });
}
