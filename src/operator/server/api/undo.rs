//! Rollback and resume of one object or one namespace.

use chrono::{DateTime, Utc};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::history::{InNamespace, author_name};
use super::objects::{self, Named};
use super::operation::{ApiResult, Call, Data};
use super::revisions::{DryRun, compare};
use crate::compiler::validate::label;
use crate::model::{Kind, ObjectKey};
use crate::operator::lifecycle::{Finding, Selection, Undo, UndoOrder, UndoPlan};
use crate::operator::server::{caller::Caller, failure::Failure};
use crate::operator::view::{Author, can_roll_back};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NamespaceRollbackRequest {
    /// The revision to go back to. The default is the one that was live before the newest change.
    pub revision: Option<i64>,
    /// One object, as KIND/NAME. The default is all routes and policies of the namespace.
    pub object: Option<String>,
    /// Refuse if they have changed after this revision.
    pub expected_revision: Option<i64>,
    /// Roll back although that drops or changes a guard.
    #[serde(default)]
    pub force: bool,
    /// Change nothing, and respond with what would happen.
    #[serde(default)]
    pub dry_run: bool,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct NamespaceResumeRequest {
    /// One object, as KIND/NAME. The default is all that are rolled back in the namespace.
    pub object: Option<String>,
    /// Resume although that drops a guard.
    #[serde(default)]
    pub force: bool,
    /// Change nothing, and respond with what would happen.
    #[serde(default)]
    pub dry_run: bool,
}

#[derive(Serialize, JsonSchema)]
pub struct UndoOutcome {
    /// The objects that are now served otherwise. Empty if all was as asked already.
    pub objects: Vec<Named>,
    /// The revision that a rollback went to.
    pub revision: Option<i64>,
    /// The whole gateway is held or published by hand, so this change waits in the draft like any other.
    pub waits_in_draft: bool,
    /// The guards that are dropped from requests which are still served. At most 200.
    pub dropped_guards: Vec<Finding>,
    /// What today's permissions and neighbours make of these specs. At most 200.
    pub warnings: Vec<Finding>,
    /// Only after a dry run.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dry_run: Option<DryRun>,
}

impl UndoOutcome {
    fn of(plan: UndoPlan, caller: &Caller) -> Self {
        Self {
            objects: plan.objects.iter().map(Named::from).collect(),
            revision: plan.revision,
            waits_in_draft: caller.view.held,
            dropped_guards: plan.objections(&caller.scope).dropped_guards,
            warnings: plan.warnings,
            dry_run: None,
        }
    }
}

pub async fn rollback(call: Call<NamespaceRollbackRequest>) -> ApiResult<UndoOutcome> {
    let input = &call.input;
    let order = UndoOrder {
        selection: selection(&call, input.object.as_deref())?,
        undo: Undo::Rollback(input.revision),
        expected_revision: input.expected_revision,
        force: input.force,
        author: author(&call.caller),
    };
    carry_out(&call.caller, order, input.dry_run).await
}

pub async fn resume(call: Call<NamespaceResumeRequest>) -> ApiResult<UndoOutcome> {
    let input = &call.input;
    let order = UndoOrder {
        selection: selection(&call, input.object.as_deref())?,
        undo: Undo::Resume,
        expected_revision: None,
        force: input.force,
        author: author(&call.caller),
    };
    carry_out(&call.caller, order, input.dry_run).await
}

fn author(caller: &Caller) -> Author {
    Author {
        name: caller.key.name.as_str().into(),
        tenant: caller.key.tenant.clone(),
    }
}

fn selection<I>(call: &Call<I>, object: Option<&str>) -> Result<Selection, Failure> {
    let namespace = label(&call.subject::<String>("a namespace")?).map_err(Failure::bad_request)?;
    call.caller.only(Some(&namespace))?;
    let object = object.map(|text| object_in(&namespace, text)).transpose()?;
    Ok(Selection { namespace, object })
}

fn object_in(namespace: &str, text: &str) -> Result<ObjectKey, Failure> {
    let parts = text
        .trim()
        .split_once('/')
        .filter(|(_, name)| !name.is_empty() && !name.contains('/'));
    let (kind, name) = parts.ok_or_else(|| {
        Failure::bad_request(format!("{text:?} is not KIND/NAME, such as route/web"))
    })?;
    let kind = objects::kind(kind)?;
    if !can_roll_back(kind) {
        let kinds = Vec::from_iter(
            Kind::ALL
                .into_iter()
                .filter(|kind| can_roll_back(*kind))
                .map(Kind::as_str),
        );
        return Err(Failure::bad_request(format!(
            "a {kind} says who may serve what, and is never rolled back; name one of {}",
            kinds.join(", ")
        )));
    }
    Ok(ObjectKey::new(kind, namespace, name))
}

/// Only a dry run queues with the readers: a rollback is urgent.
async fn carry_out(caller: &Caller, order: UndoOrder, is_dry_run: bool) -> ApiResult<UndoOutcome> {
    if is_dry_run {
        return dry_run(caller, order).await;
    }
    let plan = caller.sources.lifecycle.undo(&order, &caller.scope).await?;
    Ok(UndoOutcome::of(plan, caller).into())
}

async fn dry_run(caller: &Caller, order: UndoOrder) -> ApiResult<UndoOutcome> {
    let plan = caller.sources.lifecycle.plan_undo(&order).await?;
    let comparing = async move |caller: Caller| {
        let dry_run = DryRun {
            refused: plan.drops_guards() && !order.force,
            diff: compare(&caller, &plan.before, &plan.after),
        };
        Ok(UndoOutcome {
            dry_run: Some(dry_run),
            ..UndoOutcome::of(plan, &caller)
        }
        .into())
    };
    caller.heavy(comparing).await
}

#[derive(Serialize, JsonSchema)]
pub struct RolledBack {
    #[serde(flatten)]
    pub object: Named,
    /// It is served as it was at this revision.
    pub revision: i64,
    /// Null if the caller may not know.
    pub author: Option<String>,
    #[schemars(with = "String")]
    pub time: DateTime<Utc>,
    /// What the requests showed, if autoRollback did it.
    pub figures: Option<String>,
}

pub async fn list(
    Call {
        caller,
        input,
        window,
        ..
    }: Call<InNamespace>,
) -> ApiResult<Vec<RolledBack>> {
    let scope = caller.only(input.namespace.as_deref())?;
    let in_force = caller.view.rollbacks.in_force.values();
    let visible = in_force.filter(|rollback| scope.has(&rollback.object.namespace));
    Ok(Data::cut(visible, window, |rollback| RolledBack {
        object: (&rollback.object).into(),
        revision: rollback.revision,
        author: author_name(&caller, &rollback.author),
        time: rollback.time,
        figures: rollback.figures.clone(),
    }))
}
