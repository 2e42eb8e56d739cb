//! What the statuses of policies and of their routes say of each other.

use std::collections::{BTreeMap, HashMap};

use crate::compiler::validate::{Checked, CheckedPolicy, CheckedTarget};
use crate::compiler::{Gateways, Memory, Problem, Reason, Report, Snapshot, TargetReport, Verdict};
use crate::model::{Entry, Filter, FilterKind, Kind, ObjectKey, Policy, Refusal, Route, Table};

type Verdicts = BTreeMap<ObjectKey, Verdict>;

/// `verdicts` are those of this pass.
pub(in crate::compiler) fn report(
    table: &Table,
    snapshot: &Snapshot,
    gateways: &Gateways,
    memory: &Memory,
    verdicts: &mut Verdicts,
) {
    let mut holders = Holders::default();
    for object in snapshot.oldest_first(Kind::TrafficPolicy) {
        let key = &object.key;
        if !verdicts.contains_key(key) {
            continue;
        }
        let in_force = memory.get(key).map_or(object, |accepted| &accepted.object);
        let Ok(Checked::Policy(checked)) = &in_force.checked else {
            continue;
        };
        let mut reports = Vec::new();
        for (at, target) in checked.targets.iter().enumerate() {
            let field = format!("spec.targetRefs[{at}]");
            let absence = absence(key, target, snapshot, gateways, verdicts);
            let mut problem = absence.map(|why| Problem::new(Reason::TargetNotFound, &field, why));
            if problem.is_none() && memory.contains_key(key) {
                problem = holders
                    .conflict(key, checked, target)
                    .map(|why| Problem::new(Reason::Conflicted, &field, why));
            }
            reports.push(TargetReport {
                target: target.clone(),
                problem,
            });
        }
        let Some(verdict) = verdicts.get_mut(key) else {
            continue;
        };
        for problem in reports.iter().filter_map(|report| report.problem.clone()) {
            match problem.reason {
                Reason::TargetNotFound if snapshot.offline => verdict.warnings.push(problem),
                Reason::TargetNotFound => verdict.unresolved.push(problem),
                _ => verdict.refused.push(problem),
            }
        }
        verdict.report = Some(Box::new(Report::Targets(reports)));
    }
    report_closed_routes(table, verdicts);
}

/// Why the target is not there.
fn absence(
    policy: &ObjectKey,
    target: &CheckedTarget,
    snapshot: &Snapshot,
    gateways: &Gateways,
    verdicts: &Verdicts,
) -> Option<String> {
    let kind = target.kind?;
    let name = &target.name;
    let key = ObjectKey::new(kind, &policy.namespace, name);
    let Some(object) = snapshot.objects.get(&key) else {
        let place = if snapshot.offline {
            "these files"
        } else {
            "this namespace"
        };
        return Some(format!(
            "there is no {kind} {name:?} in {place}; create it or correct the name"
        ));
    };
    if !verdicts.contains_key(&key) {
        return Some(format!(
            "the {kind} {name:?} is not for Pointsman to serve; correct its class or its parentRefs"
        ));
    }
    let section = target.section.as_ref()?;
    let (part, exists) = match &object.checked {
        Ok(Checked::GatewayRoute(route)) => (
            "rule",
            route
                .rules
                .iter()
                .any(|rule| rule.name.as_ref() == Some(section)),
        ),
        _ => ("listener", gateways.listener(&key, section).is_some()),
    };
    (!exists).then(|| format!("the {kind} {name:?} has no {part} named {section:?}; name one so, or correct sectionName"))
}

/// The oldest policy that has each setting on each target.
#[derive(Default)]
struct Holders<'a>(HashMap<Setting<'a>, &'a ObjectKey>);

#[derive(PartialEq, Eq, Hash)]
struct Setting<'a> {
    namespace: &'a str,
    target: &'a CheckedTarget,
    /// An enforced policy is no equal of one that is not.
    is_enforced: bool,
    field: String,
}

impl<'a> Holders<'a> {
    /// To be called for the oldest policy first.
    fn conflict(
        &mut self,
        key: &'a ObjectKey,
        checked: &CheckedPolicy,
        target: &'a CheckedTarget,
    ) -> Option<String> {
        let mut first = None;
        for field in exclusive_fields(&checked.policy) {
            let setting = Setting {
                namespace: &key.namespace,
                target,
                is_enforced: checked.policy.is_enforced,
                field: field.clone(),
            };
            let holder = *self.0.entry(setting).or_insert(key);
            if holder != key {
                first.get_or_insert_with(|| format!("the older TrafficPolicy {:?} sets {field} on it too, and wins; remove that from one of the two", holder.name));
            }
        }
        first
    }
}

/// The fields of its spec that only one policy of a level can set.
fn exclusive_fields(policy: &Policy) -> Vec<String> {
    let mut fields = Vec::from_iter(policy.response.as_ref().map(|_| "respond".to_owned()));
    fields.extend(policy.auto_rollback.map(|_| "autoRollback".to_owned()));
    for filter in policy.filters.iter() {
        match filter {
            Filter::Plugins(_) | Filter::RateLimit(_) => {}
            Filter::RequestHeaders(changes) | Filter::ResponseHeaders(changes) => {
                let side = if filter.kind() == FilterKind::RequestHeaders {
                    "request"
                } else {
                    "response"
                };
                fields.extend(
                    changes
                        .keys()
                        .map(|name| format!("the {side} header {name}")),
                );
            }
            Filter::Connection(connection) => {
                fields.extend(connection.timeout_ms.map(|_| "timeout".to_owned()));
                fields.extend(connection.idle_timeout_ms.map(|_| "idleTimeout".to_owned()));
                fields.extend(connection.balance.map(|_| "balance".to_owned()));
            }
            other => fields.push(<&str>::from(other.kind()).to_owned()),
        }
    }
    fields
}

/// A route that a policy closes must say so.
fn report_closed_routes(table: &Table, verdicts: &mut Verdicts) {
    let is_faulty = |entry: &Entry| {
        matches!(entry, Entry::Policy(_)) && entry.bindings().any(|it| it.fault.is_some())
    };
    let any_is_faulty = table.entries().values().any(is_faulty);
    for (key, route) in table.routes().filter(|(key, route)| {
        any_is_faulty || route.policy_links.is_some() || key.kind.is_stream()
    }) {
        if let Some(verdict) = verdicts.get_mut(key)
            && let Some(problem) = closing_problem(table, key, route)
            && !verdict.unresolved.contains(&problem)
        {
            verdict.unresolved.push(problem);
        }
    }
}

fn closing_problem(table: &Table, key: &ObjectKey, route: &Route) -> Option<Problem> {
    let policies = table.policies(key, route);
    if let Some(name) = &policies.missing {
        let field = match key.kind {
            Kind::Ingress => format!("metadata.annotations.{}", crate::api::POLICY_ANNOTATION),
            _ => "spec.rules".into(),
        };
        let message = format!(
            "gets 503, as this namespace has no accepted TrafficPolicy {name:?}; create it or correct the name"
        );
        return Some(Problem::new(Reason::PolicyNotFound, field, message));
    }
    let (applied, fault) = policies
        .iter()
        .find_map(|applied| Some((applied, applied.fault()?)))?;
    let message = if key.kind.is_stream() {
        let policy = match applied.is_own {
            true => format!("the TrafficPolicy {:?}", applied.key.name),
            false => "another namespace's TrafficPolicy".into(),
        };
        format!("is closed, as a guard of {policy} cannot run on it; only ip-allowlist can")
    } else if applied.is_own {
        format!(
            "gets {}, as a plugin of the TrafficPolicy {:?} cannot run; see that object's status",
            Refusal::status(fault),
            applied.key.name
        )
    } else {
        "gets 503, as a plugin of another namespace's TrafficPolicy cannot run; ask the owner of the gateway or of a parent tenant".into()
    };
    Some(Problem::new(Reason::PolicyNotInForce, "spec", message))
}
