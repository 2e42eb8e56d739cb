//! What may need a person: objects, domains and tasks.

use axum::response::{IntoResponse, Redirect};
use maud::{Markup, html};
use serde::Deserialize;

use super::layout::{self, badge, health, table};
use super::request::{PageRequest, Shown, Submission};
use crate::api::VerificationStatus;
use crate::model::{Kind, ObjectKey};
use crate::operator::server::api::objects::{self, ObjectFilter, Search};
use crate::operator::server::api::tasks::{self, TaskFields, TaskFilter};
use crate::operator::server::{caller::Access, failure::Failure};
use crate::operator::store::{Assignment, Filter, Project, Task, Window};

pub async fn objects(request: PageRequest) -> Shown {
    let kind = request.parameter("kind");
    let unready = request.parameter("state").is_some();
    let choices = html! {
        select name="kind" aria-label="Kind" {
            option value="" { "Every kind" }
            @for known in Kind::ALL.into_iter().filter(|kind| kind.has_verdict()).map(Kind::as_str) { option selected[kind.as_deref() == Some(known)] { (known) } }
        }
        label { input type="checkbox" name="state" value="unready" checked[unready]; " Not ready" }
    };
    let filter = ObjectFilter {
        kind,
        ready: unready.then_some(false),
        q: request.parameter("q"),
        ..Default::default()
    };
    let listed = objects::list(request.call(&[], filter, 100)).await?;
    let rows = html! { @for found in &listed.data { tr { td { (layout::object(&found.object)) } td { (health(found)) } } } };
    let content = html! {
        (request.search("Namespace or name", choices))
        .card { (table("", &["Object", "Health"], rows)) }
        (request.pager(listed.meta, "objects"))
    };
    request.page("/objects", "Objects", content)
}

pub async fn domains(request: PageRequest) -> Shown {
    let listed = objects::domains(request.call(
        &[],
        Search {
            q: request.parameter("q"),
        },
        25,
    ))
    .await?;
    let copyable = |what: &str, text: &str| {
        html! { dt { (what) } dd { code.whole { (text) } " " button.copy type="button" aria-label={ "Copy the record's " (what) } hidden { "Copy" } } }
    };
    let content = html! {
        (request.search("Domain, namespace or name", html! {}))
        @for domain in &listed.data {
            @let state = &domain.verification;
            section.card {
                h2 {
                    (domain.domain)
                    @match state.verification_status.unwrap_or_default() {
                        VerificationStatus::Verified => (badge("good", "verified")),
                        VerificationStatus::Pending => (badge("warn", "pending")),
                        VerificationStatus::RequiresManual => (badge("bad", "needs a manual retry")),
                        VerificationStatus::Failed => (badge("bad", "failed")),
                    }
                }
                dl {
                    dt { "Object" } dd { (layout::object(&domain.health.object)) }
                    @if let Some(record) = &state.record {
                        dt { "Type" } dd { code { (record.type_) } }
                        (copyable("Name", &record.name))
                        (copyable("Value", &record.value))
                    }
                    @if let Some(result) = &state.last_result { dt { "Last check" } dd { (result) } }
                    @if let Some(next) = state.next_retry_at { dt { "Next check" } dd { time { (next.format("%FT%TZ")) } } }
                    @if domain.health.stalled { dt { "Health" } dd { (health(&domain.health)) } }
                }
            }
        }
        (request.pager(listed.meta, "domains"))
    };
    request.page("/domains", "Domains", content)
}

pub async fn tasks(request: PageRequest) -> Shown {
    let listed = tasks::all(request.call(
        &[],
        TaskFilter {
            status: Some("open".into()),
        },
        25,
    ))
    .await?;
    let mut rows = Vec::new();
    for task in &listed.data {
        rows.push(task_row(&request, task).await?);
    }
    let content = html! {
        .card { (table("", &["Task", "Project", "Priority", "Assignees", "Status"], html! { @for row in rows { (row) } })) }
        (request.pager(listed.meta, "open tasks"))
    };
    request.page("/tasks", "Open tasks", content)
}

async fn task_row(request: &PageRequest, task: &Task) -> Result<Markup, Failure> {
    let store = &request.caller.sources.store;
    let scope = &request.caller.scope;
    let project = store
        .get::<Project>(scope, task.project_id.parse().unwrap_or_default())
        .await?;
    let of_task = Filter {
        parent: Some(task.id.parse().unwrap_or_default()),
        statuses: &[],
    };
    let (assignments, _) = store
        .list::<Assignment>(
            scope,
            of_task,
            Window {
                offset: 0,
                limit: 10,
            },
        )
        .await?;
    let object = task
        .object
        .clone()
        .and_then(|key| ObjectKey::try_from(key).ok());
    let (state, next, verb) = if task.status == "todo" {
        ("to do", "in_progress", "Start")
    } else {
        ("in progress", "done", "Done")
    };
    Ok(html! {
        tr {
            td { b { (task.title) } p.dim { (task.description) } @if let Some(key) = &object { (layout::object(&key.into())) } }
            td { @if let Some(project) = project { (project.name) } }
            td.tight { (task.priority) }
            td { @for assignment in assignments { div { (assignment.assignee) } } }
            td.tight {
                (badge("warn", state)) " "
                @if request.caller.may(Access::EditTasks) {
                    (request.form("/tasks", &[("id", &task.id), ("status", next)], html! { button { (verb) } }))
                }
            }
        }
    })
}

#[derive(Deserialize)]
struct Move {
    id: String,
    status: String,
}

pub async fn move_task(submission: Submission) -> Shown {
    let (request, Move { id, status }) = submission.accept(Access::EditTasks)?;
    tasks::update_task(request.call(
        &[&id],
        TaskFields {
            status: Some(status),
            ..TaskFields::default()
        },
        1,
    ))
    .await?;
    Ok(Redirect::to("/tasks").into_response())
}
