//! The statuses of Ingresses, Gateway API's routes and BackendTLSPolicies.

use std::net::IpAddr;

use serde_json::{Value, json};

use super::conditions::{Condition, stamped};
use crate::compiler::validate::{gateway_api::CONTROLLER, list};
use crate::compiler::{Reason, Report, Verdict};
use crate::operator::view::Observed;

/// The CRDs' limits on these lists.
const MAX_PARENTS: usize = 32;
const MAX_ANCESTORS: usize = 16;

/// `None` leaves the Ingress's status unchanged.
pub fn ingress(observed: &Observed, verdict: &Verdict, moves_other_classes: bool) -> Option<Value> {
    let is_own = matches!(
        verdict.report.as_deref()?,
        Report::Ingress { is_own: true, .. }
    );
    if !is_own && !moves_other_classes {
        return None;
    }
    // external-dns points every host of an Ingress at its address, also one that is not the namespace's.
    if verdict.problems().any(|problem| {
        matches!(
            problem.reason,
            Reason::DomainNotVerified | Reason::HostOwned
        )
    }) {
        return is_own.then(|| json!({"loadBalancer": {"ingress": []}}));
    }
    let each = |address: &str| {
        if address.parse::<IpAddr>().is_ok() {
            json!({"ip": address})
        } else {
            json!({"hostname": address})
        }
    };
    Some(
        json!({"loadBalancer": {"ingress": Value::from_iter(observed.status.address.as_ref()?.split(',').map(each))}}),
    )
}

pub fn route(observed: &Observed, verdict: Option<&Verdict>, earlier: &Value, now: &str) -> Value {
    let mut ours = Vec::new();
    if let Some(verdict) = verdict
        && let Some(Report::Route { parents, .. }) = verdict.report.as_deref()
    {
        let dropped = Vec::from_iter(
            verdict
                .refused
                .iter()
                .filter(|it| it.reason == Reason::UnsupportedValue)
                .cloned(),
        );
        for parent in parents {
            let mut accepted =
                Condition::unless("Accepted", parent.attached.clone().err().as_slice());
            // The specification has a route stay accepted whose port or name an older one has.
            let shadowed = verdict
                .refused
                .iter()
                .find(|it| it.reason == Reason::Conflicted);
            if let Some(problem) = shadowed.filter(|_| accepted.holds) {
                accepted.message =
                    Condition::unless("Accepted", std::slice::from_ref(problem)).message;
            }
            let partly = (accepted.holds && !dropped.is_empty()).then(|| {
                let cause = Condition::unless("PartiallyInvalid", &dropped);
                Condition {
                    holds: true,
                    message: format!("Dropped Rule: {}", cause.message),
                    ..cause
                }
            });
            let conditions = [
                accepted,
                Condition::unless("ResolvedRefs", &verdict.unresolved),
            ]
            .into_iter()
            .chain(partly);
            ours.push((
                serde_json::from_str(&parent.written).unwrap_or_default(),
                conditions.collect(),
            ));
        }
    }
    json!({"parents": merged(ours, "parentRef", MAX_PARENTS, observed, &earlier["parents"], now)})
}

pub fn policy(observed: &Observed, verdict: Option<&Verdict>, earlier: &Value, now: &str) -> Value {
    let mut ours = Vec::new();
    if let Some(verdict) = verdict
        && let Some(Report::Policy(gateways)) = verdict.report.as_deref()
    {
        let conditions = [
            Condition::unless("Accepted", &verdict.refused),
            Condition::unless("ResolvedRefs", &verdict.unresolved),
        ];
        ours.extend(gateways.iter().map(|key| {
            (
                json!({"group": key.kind.group(), "kind": key.kind, "namespace": key.namespace, "name": key.name}),
                conditions.to_vec(),
            )
        }));
    }
    json!({"ancestors": merged(ours, "ancestorRef", MAX_ANCESTORS, observed, &earlier["ancestors"], now)})
}

/// Every entry keeps its place, so that two controllers do not take turns at reordering them.
fn merged(
    ours: Vec<(Value, Vec<Condition>)>,
    field: &str,
    max: usize,
    observed: &Observed,
    earlier: &Value,
    now: &str,
) -> Vec<Value> {
    let is_ours = |entry: &Value| entry["controllerName"] == CONTROLLER;
    let mut entries = list(earlier).to_vec();
    entries.retain(|entry| {
        !is_ours(entry) || ours.iter().any(|(reference, _)| entry[field] == *reference)
    });
    for (reference, conditions) in ours {
        let known = entries
            .iter()
            .position(|entry| is_ours(entry) && entry[field] == reference);
        let conditions = stamped(
            conditions,
            observed.object.generation,
            known.map_or(&Value::Null, |at| &entries[at]),
            now,
        );
        let entry =
            json!({field: reference, "controllerName": CONTROLLER, "conditions": conditions});
        match known {
            Some(at) => entries[at] = entry,
            None if entries.len() < max => entries.push(entry),
            None => {}
        }
    }
    entries
}
