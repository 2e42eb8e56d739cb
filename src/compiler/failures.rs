//! What stands in for an Ingress or a route of Gateway API on which the compiler has failed.
//!
//! Nothing is known of its guards then, so all of its hosts are closed for its own namespace.

use std::sync::Arc;

use serde_json::Value;

use super::lookups::Lookup;
use super::output::GuardedRoute;
use super::validate::Checked;
use super::{Gateways, Input, Object, Output, Problem, Serving, Snapshot, Verdict, translate};
use crate::model::{
    Destination, Filters, Host, Kind, Matcher, ObjectKey, Placement, Precision, Refusal, Route,
};

/// For an object that could not even be read.
pub(super) fn record(input: &Input<'_>, object: &Object, gateways: &Gateways, output: &mut Output) {
    input.lookups.read_for(&object.key.namespace);
    output.add(&object.key, verdict(object), None);
    output
        .guarded
        .insert(object.key.clone(), guarded_hosts(input, object, gateways));
}

/// Gives a verdict to the Gateways and ListenerSets that could not be read.
pub(super) fn report_unread(snapshot: &Snapshot, output: &mut Output) {
    let parents = snapshot
        .of_kind(Kind::Gateway)
        .chain(snapshot.of_kind(Kind::ListenerSet));
    for object in parents.filter(|object| object.has_failed) {
        output.add(&object.key, verdict(object), None);
    }
}

fn verdict(object: &Object) -> Verdict {
    Verdict {
        refused: Problem::all_of(object),
        serving: Serving::Nothing,
        ..Verdict::default()
    }
}

/// All paths of the object's hosts, wherever its namespace may have routes.
pub(super) fn guarded_hosts(
    input: &Input<'_>,
    object: &Object,
    gateways: &Gateways,
) -> Vec<GuardedRoute> {
    input.lookups.record(Lookup::AllGateways);
    let on = |gateway: &ObjectKey| {
        Some(Arc::new(Placement {
            gateway: gateway.clone(),
            listeners: gateways.open_to(input.snapshot, &object.key, gateway),
            created: object.created,
            certified: Vec::new(),
        }))
    };
    let mut placements: Vec<_> = gateways.workloads.keys().map(on).collect();
    if object.key.kind == Kind::Ingress {
        placements.push(None);
    }
    let closed = Destination::Broken(Refusal::GuardNotInForce);
    let route = Route {
        hosts: hosts_of(object),
        ..Route::new(Matcher::default(), closed, Filters::default())
    };
    let guarded = placements.into_iter().map(|placement| GuardedRoute {
        route: Arc::new(Route {
            placement,
            ..route.clone()
        }),
        precision: Precision::Summary,
    });
    guarded.collect()
}

/// At least the hosts that a route of any kind names.
pub(super) fn hosts_of(object: &Object) -> Vec<Host> {
    let mut hosts = match &object.checked {
        Ok(Checked::Route(checked)) => checked.route.hosts.clone(),
        Ok(Checked::Ingress(ingress)) => translate::hosts_of(ingress),
        Ok(Checked::GatewayRoute(route)) => route.hostnames.clone(),
        Err(_) if !object.key.kind.is_own() => written_hosts(object),
        _ => object
            .outline
            .as_ref()
            .and_then(|outline| outline.hosts.clone())
            .unwrap_or_default(),
    };
    hosts.sort();
    hosts.dedup();
    hosts
}

fn written_hosts(object: &Object) -> Vec<Host> {
    let spec: Value = serde_json::from_str(&object.spec).unwrap_or_default();
    let items = |field: &str| spec[field].as_array().into_iter().flatten();
    let names: Vec<_> = if object.key.kind == Kind::Ingress {
        items("rules").map(|rule| rule["host"].as_str()).collect()
    } else {
        items("hostnames").map(Value::as_str).collect()
    };
    let mut hosts: Vec<_> = names
        .iter()
        .filter_map(|name| Host::parse((*name)?).ok())
        .collect();
    if names.is_empty() || names.contains(&None) {
        hosts.push(Host::any());
    }
    hosts
}
