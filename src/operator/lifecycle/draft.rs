//! The draft is the cluster's objects as they stand. This says whether it is fit to publish.

use std::sync::Arc;

use schemars::JsonSchema;
use serde::Serialize;

use crate::compiler::{Problem, Verdict};
use crate::model::{Destination, Kind, Name, ObjectKey, Refusal, Table, fingerprint};
use crate::offline::report::DroppedGuard;
use crate::operator::store::Scope;
use crate::operator::view::View;

const MAX_FINDINGS: usize = 200;

#[derive(Debug, Serialize, JsonSchema)]
pub struct Draft {
    /// False if there are blockers or dropped guards.
    pub ready: bool,
    /// Give it to publish, to be sure that the draft is still this one. Null for a key that is limited to a tenant.
    pub checksum: Option<String>,
    /// How many objects differ from the live revision.
    pub changed_objects: usize,
    /// Routes that work now and would answer 503. At most 200.
    pub blockers: Vec<Finding>,
    /// The guards that would be dropped from requests which are still served. At most 200.
    pub dropped_guards: Vec<Finding>,
    /// Other objects that are refused or lack something. They do not stop a publish. At most 200.
    pub warnings: Vec<Finding>,
}

#[derive(Debug, Serialize, JsonSchema)]
pub struct Finding {
    pub kind: &'static str,
    pub namespace: Name,
    pub name: Name,
    /// The reason in the object's status. For a guard, GuardLost or GuardChanged.
    pub reason: String,
    pub message: String,
}

impl Finding {
    pub(super) fn of_guards(dropped: &[DroppedGuard], scope: &Scope) -> Vec<Self> {
        let visible = |namespace: &str| scope.has(namespace);
        let finding = |guard: &DroppedGuard| {
            // An egress call may take the route of an ancestor that the reader may not see.
            let key = match &guard.before.object {
                route if visible(&route.namespace) => route.stood_for(),
                _ => ObjectKey::new(Kind::Tenant, "", guard.before.tenant()),
            };
            Self {
                kind: key.kind.as_str(),
                namespace: key.namespace,
                name: key.name,
                reason: if guard.is_change() {
                    "GuardChanged"
                } else {
                    "GuardLost"
                }
                .into(),
                message: format!("{}: {}", guard.requests(&visible), guard.sentence(&visible)),
            }
        };
        dropped
            .iter()
            .filter(|guard| guard.concerns(&visible))
            .take(MAX_FINDINGS)
            .map(finding)
            .collect()
    }
}

impl Draft {
    pub(super) fn of(
        view: &View,
        base: &Table,
        scope: &Scope,
        dropped_guards: Vec<Finding>,
    ) -> Self {
        let draft = &view.compiled.table;
        let troubled = || troubled(view).filter(|(key, _)| scope.has(&key.namespace));
        let listed = |blocking: bool| {
            let chosen = troubled().filter(|(key, _)| is_regression(view, key) == blocking);
            chosen.take(MAX_FINDINGS).map(finding).collect::<Vec<_>>()
        };
        let blockers = listed(true);
        Self {
            ready: blockers.is_empty() && dropped_guards.is_empty(),
            checksum: scope.is_all().then(|| checksum(draft)),
            changed_objects: base
                .differences(draft)
                .iter()
                .filter(|key| scope.has(&key.namespace))
                .count(),
            blockers,
            dropped_guards,
            warnings: listed(false),
        }
    }
}

pub fn checksum(draft: &Table) -> String {
    fingerprint(
        &draft
            .entries()
            .iter()
            .map(|entry| fingerprint(&entry))
            .collect::<Vec<_>>(),
    )
}

/// Only harm to what works counts: one team's new, broken object must not keep back everyone's changes.
pub fn blockers(view: &View) -> Vec<Finding> {
    troubled(view)
        .filter(|(key, _)| is_regression(view, key))
        .take(MAX_FINDINGS)
        .map(finding)
        .collect()
}

fn troubled(view: &View) -> impl Iterator<Item = (&ObjectKey, &Problem)> {
    fn first(verdict: &Verdict) -> Option<&Problem> {
        verdict.refused.first().or(verdict.unresolved.first())
    }
    view.compiled
        .verdicts
        .iter()
        .filter_map(|(key, verdict)| Some((key, first(verdict)?)))
}

pub(super) fn finding((key, problem): (&ObjectKey, &Problem)) -> Finding {
    Finding {
        kind: key.kind.as_str(),
        namespace: key.namespace.clone(),
        name: key.name.clone(),
        reason: problem.reason.to_string(),
        message: problem.fault.to_string(),
    }
}

fn is_regression(view: &View, key: &ObjectKey) -> bool {
    works(view.served(), key) == Some(true) && works(&view.compiled.table, key) == Some(false)
}

/// `None` if the table has no such route.
fn works(table: &Table, key: &ObjectKey) -> Option<bool> {
    let has_routes = !table.entries().get(key)?.routes().is_empty();
    has_routes.then(|| fault(table, key).is_none())
}

/// The first reason why the gateway refuses the object's requests by itself.
fn fault(table: &Table, key: &ObjectKey) -> Option<Refusal> {
    table.entries().get(key)?.routes().iter().find_map(|route| {
        if let Destination::Broken(refusal) = route.destination {
            return Some(refusal);
        }
        let of_upstream = |alias| table.resolve(&key.namespace, alias).fault();
        let of_client_ca = route
            .client_ca
            .as_ref()
            .and_then(|authority| authority.fault);
        of_client_ca
            .or_else(|| route.destination.aliases().find_map(of_upstream))
            .or_else(|| {
                route
                    .filters
                    .plugins()
                    .iter()
                    .find_map(|binding| binding.fault)
            })
            .or_else(|| table.passed_fault(key, route))
    })
}

impl View {
    /// The table that the proxies are given, as far as this replica has seen.
    pub fn served(&self) -> &Arc<Table> {
        self.published
            .as_ref()
            .map_or(&self.compiled.table, |published| &published.table)
    }

    /// Whether the object is served otherwise than its verdict says, until the draft goes live.
    pub fn awaits_draft(&self, key: &ObjectKey) -> bool {
        let served = self.served();
        let draft = &self.compiled.table;
        self.held
            && (served.entries().get(key) != draft.entries().get(key)
                || fault(served, key) != fault(draft, key))
    }

    /// Why the object's requests are refused by what is served.
    pub fn served_fault(&self, key: &ObjectKey) -> Option<Refusal> {
        fault(self.served(), key)
    }
}
