//! Revisions, the draft, and the buttons of the lifecycle.

use axum::extract::Path;
use axum::response::{IntoResponse, Redirect};
use maud::{Markup, html};
use serde::Deserialize;

use super::layout::{badge, count, table};
use super::request::{PageRequest, Shown, Submission};
use crate::lifecycle::{Command, Expected};
use crate::report::{ChangeKind, Diff};
use crate::server::api::operation::Nothing;
use crate::server::api::revisions::{self, Base, Lifecycle};
use crate::server::{caller::Access, failure::Failure};

/// The API has the rest.
const MAX_SHOWN: usize = 300;

async fn lifecycle(request: &PageRequest) -> Result<Lifecycle, Failure> {
    Ok(revisions::lifecycle(request.call(&[], Nothing {}, 1)).await?.data)
}

/// Nothing, for someone who may not give the command. It carries the state that the page was made at.
pub fn button(request: &PageRequest, state: &Lifecycle, fields: &[(&str, &str)], controls: Markup) -> Markup {
    let (expected, serial) = (state.live.to_string(), state.serial.to_string());
    let fields = [fields, &[("expected", &expected), ("serial", &serial)]].concat();
    html! { @if request.caller.may(Access::Publish) { (request.form("/revisions", &fields, controls)) } }
}

pub async fn revisions(request: PageRequest) -> Shown {
    let state = lifecycle(&request).await?;
    let listed = revisions::list(request.call(&[], Nothing {}, 25)).await?;
    let rows = html! {
        @for revision in &listed.data {
            tr {
                td.tight { a href={ "/revisions/" (revision.number) } { "Revision " (revision.number) } " " @if revision.live { (badge("good", "live")) } }
                td.tight { time { (revision.created_at) } }
                td { (revision.author.as_deref().unwrap_or("–")) }
                td {
                    @for change in &revision.changes {
                        div { span.dim { (format!("{:?} {} ", change.change, change.object.kind)) } (change.object.namespace) "/" (change.object.name) }
                    }
                    @if revision.change_count > revision.changes.len() { span.dim { "and " (revision.change_count - revision.changes.len()) " more" } }
                }
            }
        }
    };
    let content = html! {
        .bar {
            @if state.held && !state.unpublished {
                (button(&request, &state, &[("command", "resume")], html! { button.primary { "Resume" } }))
            }
            @if !state.unpublished && request.caller.may(Access::Publish) {
                details {
                    summary { "Unpublish…" }
                    p { "The gateway will answer 503 to every request of every tenant, until the next publish." }
                    (button(&request, &state, &[("command", "unpublish")], html! { button.danger { "Unpublish everything" } }))
                }
            }
        }
        .card { (table("", &["Number", "Time", "Published by", "Changes"], rows)) }
        (request.pager(listed.meta, "revisions"))
    };
    request.page("/revisions", "Revisions", content)
}

pub async fn revision(request: PageRequest, Path(number): Path<String>) -> Shown {
    let state = lifecycle(&request).await?;
    let against =
        async |from| revisions::diff(request.call(&[&number], Base { from }, 1)).await.map(|found| found.data);
    let made = against(None).await?;
    let is_live = number.parse() == Ok(state.live);
    let undoing = if is_live { None } else { Some(against(Some(state.live)).await?) };
    let fields = [("command", "rollback"), ("revision", &*number)];
    let rollback = |text: &str| button(&request, &state, &fields, html! { button.danger { (text) (number) } });
    let content = html! {
        section.card {
            h2 { @if let Some(from) = made.from { "Changes since revision " (from) } @else { "Its contents" } }
            (changes(&made.diff))
        }
        section.card #rollback {
            @if let Some(undoing) = &undoing {
                h2 { "What a rollback would change" span.dim { "from the live revision, " (state.live) } }
                (changes(&undoing.diff))
                (rollback("Roll back to revision "))
            } @else {
                h2 { "This revision is live" }
                @if !state.held || state.unpublished { (rollback("Hold at revision ")) }
            }
        }
    };
    request.page("/revisions", &format!("Revision {number}"), content)
}

pub async fn draft(request: PageRequest) -> Shown {
    let state = lifecycle(&request).await?;
    let draft = revisions::readiness(request.call(&[], Nothing {}, 1)).await?.data;
    let preview = revisions::preview(request.call(&[], Nothing {}, 1)).await?.data;
    let findings = draft.blockers.iter().map(|finding| ("bad", finding));
    let findings = findings.chain(draft.warnings.iter().map(|finding| ("warn", finding)));
    let controls = html! {
        @if !draft.ready { label { input type="checkbox" name="force" required; " Publish although routes will break" } }
        button.primary { "Publish" }
    };
    let fields = [("command", "publish"), ("draft", draft.checksum.as_deref().unwrap_or_default())];
    let content = html! {
        section.card {
            h2 { "Readiness" @if draft.ready { (badge("good", "ready")) } @else { (badge("bad", &count(draft.blockers.len(), "blocker"))) } }
            @for (tone, finding) in findings {
                p { (badge(tone, &finding.reason)) " " (finding.kind) " " (finding.namespace) "/" (finding.name) span.dim { ": " (finding.message) } }
            }
        }
        section.card {
            h2 { "What publishing would change" }
            (changes(&preview.diff))
            .bar {
                @if request.caller.sources.lifecycle.has_draft(&request.caller.view) { (button(&request, &state, &fields, controls)) }
                @if state.held && !state.unpublished { (button(&request, &state, &[("command", "resume")], html! { button { "Resume" } })) }
            }
        }
    };
    request.page("/revisions", "Draft", content)
}

fn changes(diff: &Diff) -> Markup {
    let omitted = diff.changes.len().saturating_sub(MAX_SHOWN) + diff.alerts.len().saturating_sub(MAX_SHOWN);
    html! {
        @for alert in diff.alerts.iter().take(MAX_SHOWN) { p.notice.bad { b { (alert.reason.headline()) } " " (alert.message) } }
        @for sentence in &diff.gateway { p.notice.warn { (sentence) } }
        ul.changes {
            @for change in diff.changes.iter().take(MAX_SHOWN) {
                li {
                    @match change.change {
                        ChangeKind::Added => (badge("good", "added")),
                        ChangeKind::Changed => (badge("warn", "changed")),
                        ChangeKind::Removed => (badge("bad", "removed")),
                    }
                    " " b { (change.object) } ": " (change.summary)
                    ul { @for detail in &change.details { li { (detail) } } }
                }
            }
        }
        @if diff.is_empty() { p.dim { "No routing changes." } }
        @if omitted > 0 { p.dim { "And " (omitted) " more, which the API lists." } }
    }
}

#[derive(Deserialize)]
struct Order {
    command: String,
    expected: i64,
    serial: Option<i64>,
    revision: Option<i64>,
    draft: Option<String>,
    force: Option<String>,
}

pub async fn command(submission: Submission) -> Shown {
    let (request, order) = submission.accept::<Order>(Access::Publish)?;
    let command = match (order.command.as_str(), order.revision) {
        ("publish", _) => Command::Publish { draft: order.draft, force: order.force.is_some() },
        ("unpublish", _) => Command::Unpublish,
        ("rollback", Some(number)) => Command::Rollback(number),
        ("resume", _) => Command::Resume,
        _ => return Err(Failure::bad_request("the form names no command").into()),
    };
    revisions::execute(&request.caller, command, Expected { revision: order.expected, serial: order.serial }).await?;
    Ok(Redirect::to("/revisions").into_response())
}
