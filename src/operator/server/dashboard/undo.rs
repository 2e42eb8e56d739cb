//! The preview and the confirmation of one object's rollback or resume.

use axum::response::{IntoResponse, Redirect};
use maud::{Markup, html};
use serde::Deserialize;

use super::layout::object;
use super::request::{PageRequest, Shown, Submission};
use super::revisions::{changes, findings};
use crate::operator::server::api::objects::{self, Named};
use crate::operator::server::api::operation::{ApiResult, from_query};
use crate::operator::server::api::revisions::Lifecycle;
use crate::operator::server::api::undo::{
    self, NamespaceResumeRequest, NamespaceRollbackRequest, UndoOutcome,
};
use crate::operator::server::caller::Access;
use crate::operator::view::can_roll_back;

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Action {
    Rollback,
    Resume,
}

#[derive(Deserialize)]
struct Form {
    action: Action,
    kind: String,
    namespace: String,
    name: String,
    revision: Option<i64>,
    expected: Option<i64>,
    force: Option<String>,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Preview,
    Confirmed,
}

impl Form {
    async fn send(&self, request: &PageRequest, stage: Stage) -> ApiResult<UndoOutcome> {
        let path = [self.namespace.as_str()];
        let object = Some(format!("{}/{}", self.kind, self.name));
        let force = self.force.is_some();
        let dry_run = stage == Stage::Preview;
        match self.action {
            Action::Rollback => {
                let input = NamespaceRollbackRequest {
                    revision: self.revision,
                    object,
                    expected_revision: self.expected,
                    force,
                    dry_run,
                };
                undo::rollback(request.call(&path, input, 1)).await
            }
            Action::Resume => {
                undo::resume(request.call(
                    &path,
                    NamespaceResumeRequest {
                        object,
                        force,
                        dry_run,
                    },
                    1,
                ))
                .await
            }
        }
    }

    fn object(&self) -> Result<Named, super::request::PageError> {
        Ok(Named {
            kind: objects::kind(&self.kind)?.as_str(),
            namespace: self.namespace.as_str().into(),
            name: self.name.as_str().into(),
        })
    }
}

fn may_undo(request: &PageRequest, object: &Named) -> bool {
    request.caller.may(Access::Undo) && object.kind.parse().is_ok_and(can_roll_back)
}

fn fields<'a>(action: &'a str, object: &'a Named) -> Vec<(&'a str, &'a str)> {
    vec![
        ("action", action),
        ("kind", object.kind),
        ("namespace", &object.namespace),
        ("name", &object.name),
    ]
}

fn preview_button(request: &PageRequest, action: &str, object: &Named, label: &str) -> Markup {
    html! {
        @if may_undo(request, object) {
            form.inline action="/undo" {
                @for (name, value) in fields(action, object) { input type="hidden" name=(name) value=(value); }
                button.primary { (label) }
            }
        }
    }
}

pub fn undo_button(request: &PageRequest, object: &Named) -> Markup {
    preview_button(request, "rollback", object, "Undo its last change…")
}

pub fn resume_button(request: &PageRequest, object: &Named) -> Markup {
    preview_button(request, "resume", object, "End its rollback…")
}

pub fn version_link(request: &PageRequest, object: &Named, revision: i64) -> Markup {
    let mut query = url::form_urlencoded::Serializer::new(String::new());
    query
        .extend_pairs(fields("rollback", object))
        .append_pair("revision", &revision.to_string());
    html! { @if may_undo(request, object) { a href={ "/undo?" (query.finish()) } { "Serve this version…" } } }
}

pub async fn preview(request: PageRequest) -> Shown {
    request.caller.require(Access::Undo)?;
    let form: Form = from_query(request.uri.query().unwrap_or_default())?;
    request.caller.sources.lifecycle.catch_up().await;
    let expected = Lifecycle::known(&request.caller).live.to_string();
    let outcome = form.send(&request, Stage::Preview).await?.data;
    let named = form.object()?;

    let (action, title) = match form.action {
        Action::Rollback => ("rollback", "Roll back one object"),
        Action::Resume => ("resume", "End one object's rollback"),
    };
    let revision = outcome.revision.map(|revision| revision.to_string());
    let mut fields = fields(action, &named);
    fields.push(("expected", &expected));
    fields.extend(revision.as_deref().map(|revision| ("revision", revision)));
    let controls = html! {
        @if !outcome.dropped_guards.is_empty() {
            label { input type="checkbox" name="force" required; " Go ahead although guards will be dropped" }
        }
        button.danger { "Confirm the " (action) }
    };
    let content = html! {
        section.card {
            h2 { "What it would change" span.dim { "Nothing has changed yet." } }
            @if outcome.objects.is_empty() {
                p { (object(&named)) " is served that way already." }
            } @else {
                p {
                    (object(&named))
                    @match &revision {
                        Some(revision) => { " will be served as it was at revision " (revision) ", until its next edit. Its spec and all other objects stay as they are." },
                        None => " will follow its spec in the cluster again.",
                    }
                }
                @if outcome.waits_in_draft { p.notice.warn { "Publishing is held, so this will wait in the draft." } }
                (findings("warn", &outcome.warnings))
                @if let Some(dry_run) = &outcome.dry_run { (changes(&dry_run.diff)) }
                (request.form("/undo", &fields, controls))
            }
        }
    };
    request.page("/objects", title, content)
}

pub async fn confirm(submission: Submission) -> Shown {
    let (request, form) = submission.accept::<Form>(Access::Undo)?;
    form.send(&request, Stage::Confirmed).await?;
    let Named {
        kind,
        namespace,
        name,
    } = form.object()?;
    let name: String = url::form_urlencoded::byte_serialize(name.as_bytes()).collect();
    Ok(Redirect::to(&format!("/objects/{kind}/{namespace}/{name}")).into_response())
}
