//! Revisions, the draft, and the commands of the lifecycle.

use std::sync::Arc;

use chrono::SecondsFormat;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::history::{Authored, InNamespace};
use super::objects::Named;
use super::operation::{ApiResult, Call, Data, Nothing};
use crate::model::{ObjectKey, Table};
use crate::offline::report;
use crate::operator::lifecycle::{
    Command, Draft, Expected, Objections, Order, PublishMode, Refusal,
};
use crate::operator::server::{caller::Caller, failure::Failure};
use crate::operator::store::{self, Effect, LifecycleState, Scope, Window};

const FIRST_CHANGES: Window = Window {
    offset: 0,
    limit: 10,
};

#[derive(Serialize, JsonSchema)]
pub struct Lifecycle {
    /// The live revision. Give it as expected_revision.
    pub live: i64,
    /// Changes with every command, also one that leaves the same revision live. Give it as expected_serial.
    pub serial: i64,
    pub mode: PublishMode,
    /// A rollback holds, until a resume.
    pub held: bool,
    /// The gateway answers 503 to everything.
    pub unpublished: bool,
    /// The key whose command made this state. Null for a key that is limited to a tenant.
    pub changed_by: Option<String>,
}

impl Lifecycle {
    fn of(state: LifecycleState, caller: &Caller) -> Self {
        let LifecycleState {
            live,
            serial,
            held,
            unpublished,
            changed_by,
            ..
        } = state;
        let mode = caller.sources.lifecycle.policy.mode;
        Self {
            live,
            serial,
            mode,
            held,
            unpublished,
            changed_by: if caller.scope.is_all() {
                changed_by
            } else {
                None
            },
        }
    }

    pub fn known(caller: &Caller) -> Self {
        Self::of(caller.sources.lifecycle.state(), caller)
    }
}

/// Without the store, it gives what this replica last heard.
pub async fn lifecycle(call: Call<Nothing>) -> ApiResult<Lifecycle> {
    call.caller.sources.lifecycle.catch_up().await;
    Ok(Lifecycle::known(&call.caller).into())
}

#[derive(Serialize, JsonSchema)]
pub struct Revision {
    pub number: i64,
    /// None is while the gateway is unpublished.
    pub live: bool,
    pub created_at: String,
    /// The key that published it. Null if it went live by itself, and for a key that is limited to a tenant.
    pub author: Option<String>,
    /// How many objects differ from the revision before it.
    pub change_count: usize,
    /// The first 10 of them.
    pub changes: Vec<Change>,
}

#[derive(Serialize, JsonSchema)]
pub struct Change {
    #[serde(flatten)]
    pub object: Named,
    pub change: Effect,
    #[serde(flatten)]
    pub authored: Authored,
}

async fn listed(
    caller: &Caller,
    revision: i64,
    changes: Vec<(ObjectKey, Effect)>,
) -> Result<Vec<Change>, Failure> {
    let keys = Vec::from_iter(changes.iter().map(|(key, _)| key.clone()));
    let authors = caller.sources.store.authors(revision, &keys).await?;
    let show = |(key, change): (ObjectKey, Effect)| Change {
        object: (&key).into(),
        change,
        authored: authors
            .get(&key)
            .map(|it| Authored::of(it, caller))
            .unwrap_or_default(),
    };
    Ok(changes.into_iter().map(show).collect())
}

pub async fn list(
    Call {
        caller,
        input,
        window,
        ..
    }: Call<InNamespace>,
) -> ApiResult<Vec<Revision>> {
    let store = &caller.sources.store;
    let scope = &caller.only(input.namespace.as_deref())?;
    let published = store
        .lifecycle()
        .await?
        .filter(|stored| !stored.state.unpublished);
    let live = published.map(|stored| stored.state.live);
    let (stored, total) = store.revisions(scope, i64::MAX, window).await?;
    let mut revisions = Vec::new();
    for store::Revision {
        number,
        created_at,
        author,
    } in stored
    {
        let (changes, change_count) = store.revision_changes(scope, number, FIRST_CHANGES).await?;
        revisions.push(Revision {
            number,
            live: live == Some(number),
            created_at: created_at.to_rfc3339_opts(SecondsFormat::Secs, true),
            author: author.filter(|_| caller.scope.is_all()),
            change_count,
            changes: listed(&caller, number, changes).await?,
        });
    }
    Ok(Data::page(revisions, total, window))
}

pub async fn changes(call: Call<Nothing>) -> ApiResult<Vec<Change>> {
    let number = call.subject("a number")?;
    let caller = &call.caller;
    if newest_up_to(caller, number).await? != Some(number) {
        return Err(Refusal::NoSuchRevision(number).into());
    }
    let (changes, total) = caller
        .sources
        .store
        .revision_changes(&caller.scope, number, call.window)
        .await?;
    Ok(Data::page(
        listed(caller, number, changes).await?,
        total,
        call.window,
    ))
}

async fn newest_up_to(caller: &Caller, number: i64) -> Result<Option<i64>, Failure> {
    let (found, _) = caller
        .sources
        .store
        .revisions(
            &Scope::All,
            number,
            Window {
                offset: 0,
                limit: 1,
            },
        )
        .await?;
    Ok(found.first().map(|revision| revision.number))
}

#[derive(Serialize, JsonSchema)]
pub struct Diff {
    /// The revision that is compared with. Null if there is none before, and for the draft.
    pub from: Option<i64>,
    /// The JSON of pointsman diff: alerts, changes and gateway.
    #[schemars(with = "serde_json::Map<String, serde_json::Value>")]
    pub diff: report::Diff,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Base {
    /// The revision to compare with. The default is the newest one before it that is kept.
    pub from: Option<i64>,
    /// Only what concerns this namespace.
    pub namespace: Option<String>,
}

pub async fn diff(call: Call<Base>) -> ApiResult<Diff> {
    let number: i64 = call.subject("a number")?;
    let from = match call.input.from {
        None => newest_up_to(&call.caller, number.saturating_sub(1)).await?,
        given => given,
    };
    let scope = call.caller.only(call.input.namespace.as_deref())?;
    let comparing = async move |caller: Caller| {
        let caller = Caller { scope, ..caller };
        let load = async |number| {
            let table = caller.sources.lifecycle.load(number).await?;
            table.ok_or_else(|| Failure::from(Refusal::NoSuchRevision(number)))
        };
        let new = load(number).await?;
        let old = match from {
            Some(from) => load(from).await?,
            None => Arc::new(Table::new(new.gateway.clone(), Default::default())),
        };
        Ok(Diff {
            from,
            diff: compare(&caller, &old, &new),
        }
        .into())
    };
    call.caller.heavy(comparing).await
}

pub fn compare(caller: &Caller, old: &Arc<Table>, new: &Arc<Table>) -> report::Diff {
    report::diff(&caller.masked(old), &caller.masked(new), &|namespace| {
        caller.scope.has(namespace)
    })
}

pub async fn readiness(call: Call<Nothing>) -> ApiResult<Draft> {
    call.caller
        .heavy(async |caller| {
            Ok(caller
                .sources
                .lifecycle
                .draft(&caller.view, &caller.scope)
                .await?
                .into())
        })
        .await
}

pub async fn preview(call: Call<Nothing>) -> ApiResult<Diff> {
    let comparing = async |caller: Caller| {
        Ok(Diff {
            from: None,
            diff: compare(
                &caller,
                &caller.sources.lifecycle.base_of_draft(&caller.view),
                &caller.view.compiled.table,
            ),
        }
        .into())
    };
    call.caller.heavy(comparing).await
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Expecting {
    /// The revision that the caller takes to be live.
    expected_revision: i64,
    /// The serial that the caller has seen.
    expected_serial: Option<i64>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct PublishRequest {
    /// The revision that the caller takes to be live.
    expected_revision: i64,
    /// The serial that the caller has seen.
    expected_serial: Option<i64>,
    /// The checksum from the readiness report. With it, a draft that has changed since is not published.
    expected_draft: Option<String>,
    /// Publish although the draft has blockers, or drops a guard.
    #[serde(default)]
    force: bool,
    /// Change nothing, and answer with what would happen.
    #[serde(default)]
    dry_run: bool,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct RollbackRequest {
    /// The revision that the caller takes to be live.
    expected_revision: i64,
    /// The serial that the caller has seen.
    expected_serial: Option<i64>,
    /// The revision to make live.
    revision: i64,
    /// Roll back although that drops or changes a guard.
    #[serde(default)]
    force: bool,
    /// Change nothing, and answer with what would happen.
    #[serde(default)]
    dry_run: bool,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct ResumeRequest {
    /// The revision that the caller takes to be live.
    expected_revision: i64,
    /// The serial that the caller has seen.
    expected_serial: Option<i64>,
    /// Resume although the draft has blockers, or drops a guard.
    #[serde(default)]
    force: bool,
    /// Change nothing, and answer with what would happen.
    #[serde(default)]
    dry_run: bool,
}

/// The state after a command, with what it was forced past. After a dry run, the state as it stays.
#[derive(Serialize, JsonSchema)]
pub struct Outcome {
    #[serde(flatten)]
    pub state: Lifecycle,
    #[serde(flatten)]
    pub objections: Objections,
    /// Only after a dry run.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dry_run: Option<DryRun>,
}

#[derive(Serialize, JsonSchema)]
pub struct DryRun {
    /// The command would be refused, as it has dropped guards or blockers and is not forced.
    pub refused: bool,
    /// The JSON of pointsman diff, from what is being served.
    #[schemars(with = "serde_json::Map<String, serde_json::Value>")]
    pub diff: report::Diff,
}

pub async fn publish(Call { caller, input, .. }: Call<PublishRequest>) -> ApiResult<Outcome> {
    let expected = Expected {
        revision: input.expected_revision,
        serial: input.expected_serial,
    };
    let order = Order {
        command: Command::Publish {
            draft: input.expected_draft,
        },
        expected,
        force: input.force,
    };
    if input.dry_run {
        dry_run(&caller, order).await
    } else {
        execute(&caller, order).await
    }
}

pub async fn unpublish(Call { caller, input, .. }: Call<Expecting>) -> ApiResult<Lifecycle> {
    let expected = Expected {
        revision: input.expected_revision,
        serial: input.expected_serial,
    };
    Ok(execute(
        &caller,
        Order {
            command: Command::Unpublish,
            expected,
            force: false,
        },
    )
    .await?
    .data
    .state
    .into())
}

pub async fn rollback(Call { caller, input, .. }: Call<RollbackRequest>) -> ApiResult<Outcome> {
    let expected = Expected {
        revision: input.expected_revision,
        serial: input.expected_serial,
    };
    let order = Order {
        command: Command::Rollback(input.revision),
        expected,
        force: input.force,
    };
    if input.dry_run {
        dry_run(&caller, order).await
    } else {
        execute(&caller, order).await
    }
}

pub async fn resume(Call { caller, input, .. }: Call<ResumeRequest>) -> ApiResult<Outcome> {
    let expected = Expected {
        revision: input.expected_revision,
        serial: input.expected_serial,
    };
    let order = Order {
        command: Command::Resume,
        expected,
        force: input.force,
    };
    if input.dry_run {
        dry_run(&caller, order).await
    } else {
        execute(&caller, order).await
    }
}

/// It does not queue with the readers: a rollback is urgent.
async fn execute(caller: &Caller, order: Order) -> ApiResult<Outcome> {
    let done = caller
        .sources
        .lifecycle
        .execute(&order, &caller.key.name)
        .await?;
    Ok(Outcome {
        state: Lifecycle::of(done.state, caller),
        objections: done.objections,
        dry_run: None,
    }
    .into())
}

pub async fn dry_run(caller: &Caller, order: Order) -> ApiResult<Outcome> {
    let trying = async move |caller: Caller| {
        let tried = caller.sources.lifecycle.dry_run(&order).await?;
        let objections = tried.outcome.objections;
        let dry_run = DryRun {
            refused: !order.force && !objections.is_empty(),
            diff: compare(&caller, caller.view.served(), &tried.table),
        };
        Ok(Outcome {
            state: Lifecycle::of(tried.outcome.state, &caller),
            objections,
            dry_run: Some(dry_run),
        }
        .into())
    };
    caller.heavy(trying).await
}
