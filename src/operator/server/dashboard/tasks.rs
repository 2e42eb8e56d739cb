//! The open tasks.

use axum::response::{IntoResponse, Redirect};
use maud::{Markup, html};
use serde::Deserialize;

use super::layout::{self, badge, table};
use super::request::{PageRequest, Shown, Submission};
use crate::model::ObjectKey;
use crate::operator::server::api::operation::Nothing;
use crate::operator::server::api::tasks::{self, TaskFields, TaskFilter};
use crate::operator::server::{caller::Access, failure::Failure};
use crate::operator::store::{Assignment, Filter, Project, Task, Window};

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
        @match request.parameter("kept").as_deref() {
            Some("open") => p.notice.warn role="status" { "That task stays open, as its object still needs a person. It closes by itself once that is fixed." },
            Some("closed") => p.notice role="status" { "That task was closed in the meantime, and stays closed." },
            _ => {},
        }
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
    // The page lists only open tasks, so it is out of date if this one is not.
    let task = tasks::get::<Task>(request.call(&[&id], Nothing {}, 1))
        .await?
        .data;
    let next = match (task.status.as_str(), status.as_str()) {
        ("done", "done") => "/tasks",
        ("done", _) => "/tasks?kept=closed",
        (_, "done") if task.needed => "/tasks?kept=open",
        _ => {
            let fields = TaskFields {
                status: Some(status),
                ..TaskFields::default()
            };
            tasks::update_task(request.call(&[&id], fields, 1)).await?;
            "/tasks"
        }
    };
    Ok(Redirect::to(next).into_response())
}
