//! A TrafficPolicy's state on each of its targets, in the form of Gateway API.

use super::conditions::{Fact, list};
use crate::api::{AncestorRef, ConditionType, PolicyAncestor, Status};
use crate::compiler::validate::gateway_api::CONTROLLER;
use crate::compiler::{Reason, Report, TargetReport, Verdict};
use crate::model::Kind;
use crate::operator::view::Observed;

/// Empty for any other kind. A time moves only when its status does.
pub fn ancestors(observed: &Observed, verdict: &Verdict, now: &str) -> Vec<PolicyAncestor> {
    let Some(Report::Targets(targets)) = verdict.report.as_deref() else {
        return Vec::new();
    };
    let mut of_spec = verdict.refused.clone();
    of_spec.retain(|problem| problem.reason != Reason::Conflicted);
    let ancestor = |TargetReport { target, problem }: &TargetReport| {
        let ancestor_ref = AncestorRef {
            group: target.kind.map_or("", Kind::group).into(),
            kind: target.kind.map_or("Namespace", Kind::as_str).into(),
            namespace: target
                .kind
                .map(|_| observed.object.key.namespace.to_string()),
            name: target.name.to_string(),
            section_name: target.section.as_deref().map(Into::into),
        };
        let problems = if of_spec.is_empty() {
            problem.as_slice()
        } else {
            &of_spec
        };
        let accepted = Fact {
            type_: ConditionType::Accepted,
            status: problems.is_empty().into(),
            reason: problems
                .first()
                .map_or("Accepted".into(), |first| first.reason.to_string()),
            message: list(problems),
        };
        let written = observed
            .status
            .ancestors
            .iter()
            .find(|it| it.ancestor_ref == ancestor_ref);
        let earlier = Status {
            conditions: written.map(|it| it.conditions.clone()).unwrap_or_default(),
            ..Status::default()
        };
        PolicyAncestor {
            ancestor_ref,
            controller_name: CONTROLLER.into(),
            conditions: vec![accepted.condition(&earlier, observed.object.generation, now)],
        }
    };
    targets.iter().map(ancestor).collect()
}
