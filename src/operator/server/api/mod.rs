//! /api/v1.

pub mod backends;
pub mod history;
pub mod marks;
pub mod objects;
mod openapi;
pub mod operation;
mod preview;
pub mod quotas;
pub mod revisions;
pub mod routing;
pub mod search;
mod summary;
pub mod tasks;
pub mod traffic;
pub mod undo;

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::Response;
use axum::routing::{MethodFilter, get, on};
use axum::{Json, Router, middleware::map_response};
use schemars::JsonSchema;
use serde::Deserialize;

use super::caller::Access::{Admin, EditTasks, Publish, Read, Undo};
use super::caller::{Caller, Sources};
use super::failure::Failure;
use crate::operator::lifecycle::{Audit, Cleanup};
use crate::operator::store::{Assignment, Label, Project, Task};
use operation::{ApiResult, Call, Nothing, Operation, ROOT};

fn operations() -> Vec<Operation> {
    use Operation as Op;
    vec![
        Op::new("GET /me", Read, "The caller's key", objects::me),
        Op::new("GET /objects", Read, "List objects", objects::list).paged(),
        Op::new(
            "GET /objects/{kind}/{namespace}/{name}",
            Read,
            "An object, with its specs and status",
            objects::get,
        ),
        Op::new(
            "GET /domains",
            Read,
            "List Domains, with their DNS records",
            objects::domains,
        )
        .paged(),
        Op::new(
            "GET /hosts",
            Read,
            "List the hosts that are served",
            routing::hosts,
        )
        .paged(),
        Op::new(
            "GET /hosts/{host}",
            Read,
            "List a host's routes",
            routing::routes,
        )
        .paged(),
        Op::new(
            "GET /traffic",
            Read,
            "List the objects with requests, the busiest or most failing first",
            traffic::top,
        )
        .paged(),
        Op::new(
            "GET /traffic/history",
            Read,
            "The last hour of all requests",
            traffic::of_all,
        ),
        Op::new(
            "GET /hosts/{host}/traffic",
            Read,
            "The last hour of a host's requests",
            traffic::of_host,
        ),
        Op::new(
            "GET /objects/{kind}/{namespace}/{name}/traffic",
            Read,
            "The last hour of an object's requests",
            traffic::of_object,
        ),
        Op::new(
            "GET /objects/{kind}/{namespace}/{name}/backends",
            Read,
            "List the pods and addresses behind an object",
            backends::list,
        )
        .paged(),
        Op::new(
            "GET /explain",
            Read,
            "Say what happens to a request, and why",
            routing::explain,
        ),
        Op::new(
            "GET /explain/summary",
            Read,
            "The same, as the lines that pointsman explain prints",
            summary::explain,
        ),
        Op::new(
            "POST /diff",
            Read,
            "Say what applying some objects would change, and change nothing",
            preview::diff,
        )
        .with_max_body(preview::MAX_BODY_BYTES),
        Op::new(
            "GET /quotas",
            Read,
            "List namespaces with their limits and use",
            quotas::list,
        )
        .paged(),
        Op::new(
            "GET /lifecycle",
            Read,
            "The live revision, and whether changes are held",
            revisions::lifecycle,
        ),
        Op::new(
            "GET /revisions",
            Read,
            "List revisions, newest first",
            revisions::list,
        )
        .paged(),
        Op::new(
            "GET /revisions/{number}/changes",
            Read,
            "List the objects that a revision changed",
            revisions::changes,
        )
        .paged(),
        Op::new(
            "GET /revisions/{number}/diff",
            Read,
            "What a revision does differently",
            revisions::diff,
        ),
        Op::new(
            "GET /draft/publish-readiness",
            Read,
            "Whether the draft is fit to publish",
            revisions::readiness,
        ),
        Op::new(
            "GET /draft/publish-preview",
            Read,
            "What publishing the draft would change",
            revisions::preview,
        ),
        Op::new(
            "POST /publish",
            Publish,
            "Make the draft live",
            revisions::publish,
        ),
        Op::new(
            "POST /unpublish",
            Publish,
            "Answer 503 to everything until the next publish",
            revisions::unpublish,
        ),
        Op::new(
            "POST /rollback",
            Publish,
            "Make an earlier revision live, and hold there",
            revisions::rollback,
        ),
        Op::new(
            "POST /resume",
            Publish,
            "End the hold of a rollback",
            revisions::resume,
        ),
        Op::new(
            "GET /lifecycle/commands",
            Read,
            "List the publishes, rollbacks and resumes of the whole gateway, newest first",
            history::commands,
        )
        .paged(),
        Op::new(
            "GET /objects/{kind}/{namespace}/{name}/versions",
            Read,
            "List an object's last versions, newest first",
            history::versions,
        )
        .paged(),
        Op::new(
            "GET /rollbacks",
            Read,
            "List the objects that are rolled back",
            undo::list,
        )
        .paged(),
        Op::new(
            "POST /namespaces/{namespace}/rollback",
            Undo,
            "Serve a namespace's objects, or one, as they were at an earlier revision",
            undo::rollback,
        ),
        Op::new(
            "POST /namespaces/{namespace}/resume",
            Undo,
            "End the rollback of a namespace's objects, or of one",
            undo::resume,
        ),
        Op::new(
            "GET /admin/audit",
            Admin,
            "Compare the cluster, the store, the ConfigMaps and the agents",
            audit,
        ),
        Op::new(
            "GET /admin/cleanup-preview",
            Admin,
            "What a clean-up would delete",
            preview_cleanup,
        ),
        Op::new(
            "POST /admin/cleanup",
            Admin,
            "Delete the orphans of a preview",
            clean_up,
        ),
        Op::new("GET /projects", Read, "List projects", tasks::projects).paged(),
        Op::new(
            "POST /projects",
            EditTasks,
            "Create a project",
            tasks::create_project,
        )
        .created(),
        Op::new(
            "GET /projects/{id}",
            Read,
            "A project",
            tasks::get::<Project>,
        ),
        Op::new(
            "PUT /projects/{id}",
            EditTasks,
            "Change a project",
            tasks::update_project,
        ),
        Op::new(
            "DELETE /projects/{id}",
            EditTasks,
            "Delete a project, with its tasks and labels",
            tasks::delete_project,
        ),
        Op::new(
            "GET /projects/{id}/tasks",
            Read,
            "List a project's tasks",
            tasks::children::<Project, Task>,
        )
        .paged(),
        Op::new(
            "POST /projects/{id}/tasks",
            EditTasks,
            "Create a task",
            tasks::create_task,
        )
        .created(),
        Op::new(
            "GET /tasks",
            Read,
            "List the tasks of every project",
            tasks::all,
        )
        .paged(),
        Op::new("GET /tasks/{id}", Read, "A task", tasks::get::<Task>),
        Op::new(
            "PUT /tasks/{id}",
            EditTasks,
            "Change a task",
            tasks::update_task,
        ),
        Op::new(
            "DELETE /tasks/{id}",
            EditTasks,
            "Delete a task, with its assignments",
            tasks::delete_task,
        ),
        Op::new(
            "GET /projects/{id}/labels",
            Read,
            "List a project's labels",
            tasks::children::<Project, Label>,
        )
        .paged(),
        Op::new(
            "POST /projects/{id}/labels",
            EditTasks,
            "Create a label",
            tasks::create_label,
        )
        .created(),
        Op::new("GET /labels/{id}", Read, "A label", tasks::get::<Label>),
        Op::new(
            "PUT /labels/{id}",
            EditTasks,
            "Change a label",
            tasks::update_label,
        ),
        Op::new(
            "DELETE /labels/{id}",
            EditTasks,
            "Delete a label",
            tasks::delete::<Label>,
        ),
        Op::new(
            "GET /tasks/{id}/assignments",
            Read,
            "List a task's assignees",
            tasks::children::<Task, Assignment>,
        )
        .paged(),
        Op::new(
            "POST /tasks/{id}/assignments",
            EditTasks,
            "Assign a task",
            tasks::assign,
        )
        .created(),
        Op::new(
            "DELETE /assignments/{id}",
            EditTasks,
            "Remove an assignment",
            tasks::delete::<Assignment>,
        ),
    ]
}

pub fn router() -> Router<Arc<Sources>> {
    type Shared = State<Arc<Sources>>;
    let operations = operations();
    let document = async |State(sources): Shared, headers: HeaderMap| {
        authenticate(&sources, &headers)
            .await
            .map(|_| Json(openapi::document(&self::operations())))
    };
    let refuse = |status: StatusCode, code: &'static str, message: &'static str| {
        move |State(sources): Shared, headers: HeaderMap| async move {
            authenticate(&sources, &headers)
                .await
                .err()
                .unwrap_or_else(|| Failure::new(status, code, message))
        }
    };
    let mut router = Router::new().route("/openapi.json", get(document));
    for operation in operations {
        let path = operation.path;
        let method = operation
            .method
            .clone()
            .try_into()
            .unwrap_or(MethodFilter::GET);
        let serve = move |State(sources): Shared, request: Request| async move {
            let caller = authenticate(&sources, request.headers()).await?;
            operation.serve(caller, request).await
        };
        router = router.route(path, on(method, serve));
    }
    let router = router
        .method_not_allowed_fallback(refuse(
            StatusCode::METHOD_NOT_ALLOWED,
            "method_not_allowed",
            "see /api/v1/openapi.json",
        ))
        .fallback(refuse(
            StatusCode::NOT_FOUND,
            "endpoint_not_found",
            "no such endpoint; see /api/v1/openapi.json",
        ));
    Router::new().nest(ROOT, router.layer(map_response(private)))
}

async fn authenticate(sources: &Arc<Sources>, headers: &HeaderMap) -> Result<Caller, Failure> {
    sources.keys()?;
    let presented =
        (headers.get("X-API-Key").filter(|value| !value.is_empty())).ok_or_else(|| {
            Failure::new(
                StatusCode::UNAUTHORIZED,
                "missing_api_key",
                "Missing API key",
            )
        })?;
    let key = sources.find_key(presented.as_bytes()).await?;
    sources.caller(key.ok_or_else(|| Failure::invalid_key(presented.as_bytes()))?)
}

/// No cache may give one key's response to another.
pub async fn private(mut response: Response) -> Response {
    response
        .headers_mut()
        .insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response.headers_mut().insert(
        header::X_CONTENT_TYPE_OPTIONS,
        HeaderValue::from_static("nosniff"),
    );
    response
}

async fn audit(call: Call<Nothing>) -> ApiResult<Audit> {
    call.caller
        .heavy(async |caller| Ok(caller.sources.lifecycle.audit(&caller.view).await?.into()))
        .await
}

async fn preview_cleanup(call: Call<Nothing>) -> ApiResult<Cleanup> {
    Ok(audit(call).await?.data.cleanup().into())
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
struct CleanupRequest {
    /// The revision that the caller takes to be live.
    expected_revision: i64,
    /// From the preview.
    preview: String,
}

async fn clean_up(Call { caller, input, .. }: Call<CleanupRequest>) -> ApiResult<Cleanup> {
    let stale = || {
        Failure::conflict(
            "stale_cleanup_preview",
            "the orphans are not those previewed; preview again",
        )
    };
    let cleaning = async move |Caller {
                                   sources, view, key, ..
                               }| {
        let done = sources
            .lifecycle
            .clean_up(&view, input.expected_revision, &input.preview)
            .await?
            .ok_or_else(stale)?;
        tracing::info!(
            author = key.name,
            deleted = done.orphans.len(),
            "orphans were cleaned up"
        );
        Ok(done.into())
    };
    caller.heavy(cleaning).await
}
