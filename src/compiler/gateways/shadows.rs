//! Tells a route when older ones take all that it asks for on a Gateway.

use std::collections::{BTreeMap, HashMap};

use crate::compiler::lookups::Lookup;
use crate::compiler::{Problem, Reason, Report, Verdict};
use crate::model::{
    Host, Kind, ObjectKey, Placement, Route, StreamDecision, StreamPlace, Streams, Table,
};

type Verdicts = BTreeMap<ObjectKey, Verdict>;

/// What the others' statuses depend on, if `route` comes, goes or changes.
pub(in crate::compiler) fn lookups_for(kind: Kind, route: &Route) -> Vec<Lookup> {
    let Some(gateway) = route.gateway() else {
        return Vec::new();
    };
    let on = |host: &Host| Lookup::Attached {
        gateway: gateway.clone(),
        host: host.clone(),
        kind,
    };
    route.listened_hosts().into_iter().map(on).collect()
}

/// The kinds whose routes can take what one of `kind` asks for.
pub(super) fn rivals_of(kind: Kind) -> &'static [Kind] {
    match kind {
        Kind::HTTPRoute => &[Kind::GRPCRoute],
        Kind::GRPCRoute => &[Kind::HTTPRoute],
        Kind::TLSRoute => &[Kind::TLSRoute, Kind::HTTPRoute, Kind::GRPCRoute],
        Kind::TCPRoute => &[Kind::TCPRoute],
        Kind::UDPRoute => &[Kind::UDPRoute],
        _ => &[],
    }
}

/// `verdicts` are those of this pass.
pub(in crate::compiler) fn report(table: &Table, verdicts: &mut Verdicts) {
    report_streams(table, verdicts);
    report_other_kind(table, verdicts);
}

/// The specification has such a route stay accepted.
fn report_streams(table: &Table, verdicts: &mut Verdicts) {
    let mut by_gateway = HashMap::new();
    for (key, verdict) in verdicts.range_mut(ObjectKey::new(Kind::TLSRoute, "", "")..) {
        let routes = table
            .entries()
            .get(key)
            .into_iter()
            .flat_map(|it| it.routes());
        for (gateway, route) in routes.filter_map(|route| Some((route.gateway()?, route))) {
            let streams = by_gateway
                .entry(gateway)
                .or_insert_with(|| Streams::of(table, gateway));
            let lost = StreamPlace::of(route).find_map(|place| {
                let taker = match streams.decide(table, place.port, place.name.as_str()) {
                    StreamDecision::Route(rule) if rule.owner == *key => return None,
                    StreamDecision::Route(_) => "an older or more specific route",
                    StreamDecision::Http => "HTTPS",
                    StreamDecision::NoRoute => "another listener",
                };
                let url = place.url(key.kind);
                Some(format!(
                    "gets nothing on {url}, as {taker} takes it; choose another port or host"
                ))
            });
            let problem = lost.map(|why| Problem::new(Reason::Conflicted, "spec.parentRefs", why));
            verdict.refused.extend(problem);
        }
    }
}

/// An HTTPRoute and a GRPCRoute may share a host, as long as each is left a match.
fn report_other_kind(table: &Table, verdicts: &mut Verdicts) {
    let is_http = |key: &ObjectKey| matches!(key.kind, Kind::HTTPRoute | Kind::GRPCRoute);
    let mut later = table
        .entries()
        .range(ObjectKey::new(Kind::GRPCRoute, "", "")..);
    if !later.next().is_some_and(|(key, _)| is_http(key)) || !verdicts.keys().any(is_http) {
        return;
    }
    let mut by_host: HashMap<(Kind, &Host), Vec<(&ObjectKey, &Route)>> = HashMap::new();
    for (key, route) in table.routes().filter(|(key, _)| is_http(key)) {
        for host in &route.hosts {
            by_host
                .entry((key.kind, host))
                .or_default()
                .push((key, route));
        }
    }
    for (key, verdict) in verdicts.iter_mut().filter(|(key, _)| is_http(key)) {
        let rival = rivals_of(key.kind)[0];
        let is_taken = |route: &Route| {
            route.hosts.iter().all(|host| {
                let mut others = by_host.get(&(rival, host)).into_iter().flatten();
                others.any(|other| takes_all_of(*other, (key, route)))
            })
        };
        let routes = table.entries().get(key).map_or(&[][..], |it| it.routes());
        let Some(Report::Route { parents, .. }) = verdict.report.as_deref_mut() else {
            continue;
        };
        for parent in parents.iter_mut().filter(|it| it.attached.is_ok()) {
            let own = routes
                .iter()
                .filter(|it| it.gateway() == Some(&parent.gateway));
            if own.clone().next().is_some() && own.into_iter().all(|route| is_taken(route)) {
                let why = format!(
                    "an older {rival} takes all of its requests; give one of them another host or match"
                );
                let problem = Problem::new(Reason::Conflicted, "spec.hostnames", why);
                parent.attached = Err(problem.clone());
                verdict.refused.push(problem);
            }
        }
    }
}

fn takes_all_of(older: (&ObjectKey, &Route), newer: (&ObjectKey, &Route)) -> bool {
    let ((older_key, older), (newer_key, newer)) = (older, newer);
    let Some((theirs, own)) = older.placement.as_deref().zip(newer.placement.as_deref()) else {
        return false;
    };
    let age = |key: &ObjectKey, placement: &Placement| {
        (
            placement.created,
            key.namespace.clone(),
            key.name.clone(),
            key.kind,
        )
    };
    theirs.gateway == own.gateway
        && older.matcher == newer.matcher
        && own.listeners.iter().all(|it| theirs.listeners.contains(it))
        && age(older_key, theirs) < age(newer_key, own)
}
