//! Revisions, the draft, and the buttons of the lifecycle.

use axum::extract::Path;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Redirect};
use maud::{Markup, html};
use serde::Deserialize;

use super::layout::{badge, count, object, table};
use super::request::{PageRequest, Shown, Submission};
use crate::offline::report::{ChangeKind, Diff};
use crate::operator::lifecycle::{Command, Expected, Finding, Objections, Order, Refusal};
use crate::operator::server::api::history::{self, Authored, GivenCommand, InNamespace};
use crate::operator::server::api::operation::{Call, Data, Nothing};
use crate::operator::server::api::revisions::{self, Base, Lifecycle};
use crate::operator::server::api::undo::{self, RolledBack};
use crate::operator::server::{caller::Access, failure::Failure};
use crate::operator::store::{Cause, Window};

/// The most that a page shows. The API returns the rest.
const MAX_SHOWN: usize = 300;
const NEWEST: Window = Window {
    offset: 0,
    limit: 5,
};

async fn lifecycle(request: &PageRequest) -> Result<Lifecycle, Failure> {
    Ok(revisions::lifecycle(request.call(&[], Nothing {}, 1))
        .await?
        .data)
}

/// Nothing, for someone who may not give the command. It carries the state that the page was made at.
pub fn button(
    request: &PageRequest,
    state: &Lifecycle,
    fields: &[(&str, &str)],
    controls: Markup,
) -> Markup {
    let expected = state.live.to_string();
    let serial = state.serial.to_string();
    let fields = [fields, &[("expected", &expected), ("serial", &serial)]].concat();
    html! { @if request.caller.may(Access::Publish) { (request.form("/revisions", &fields, controls)) } }
}

fn dry_run_button() -> Markup {
    html! { " " button name="dry_run" value="true" formnovalidate { "Dry run" } }
}

fn force_box(objections: &Objections) -> Markup {
    let harm = match (
        objections.dropped_guards.is_empty(),
        objections.blockers.is_empty(),
    ) {
        (true, true) => return html! {},
        (true, false) => "routes will break",
        (false, true) => "guards will be dropped",
        (false, false) => "guards will be dropped and routes will break",
    };
    html! { label { input type="checkbox" name="force" required; " Go ahead although " (harm) } " " }
}

/// Follows the name of a change.
pub fn authored(
    Authored {
        cause,
        author,
        edited_at,
    }: &Authored,
) -> Markup {
    html! {
        span.dim {
            @match cause {
                Cause::Edit => {},
                Cause::Rollback => ", rolled back",
                Cause::AutoRollback => ", rolled back automatically",
                Cause::Resume => ", resumed",
            }
            @if let Some(author) = author.as_ref().filter(|_| *cause != Cause::AutoRollback) { " by " (author) }
            @if let Some(time) = edited_at { " at " time { (time.format("%F %T")) } }
        }
    }
}

fn rolled_back(listed: &Data<Vec<RolledBack>>) -> Markup {
    let rows = html! {
        @for rollback in &listed.data {
            tr {
                td { (object(&rollback.object)) @if let Some(figures) = &rollback.figures { p.dim { (figures) } } }
                td.tight { "as at revision " (rollback.revision) }
                td.tight { time { (rollback.time.format("%FT%TZ")) } }
                td { (rollback.author.as_deref().unwrap_or("–")) }
            }
        }
    };
    html! {
        @if let Some(total) = listed.meta.total.filter(|total| *total > 0) {
            section.card #rolled-back {
                h2 { "Rolled back" span.dim { (count(total, "object")) } }
                (table("", &["Object", "Served", "Since", "By"], rows))
            }
        }
    }
}

fn commands(given: &[GivenCommand]) -> Markup {
    let rows = html! {
        @for GivenCommand { command, live, replaced, author, created_at } in given {
            tr {
                td {
                    b { (command) }
                    @if live == replaced { " at revision " (live) } @else { " from revision " (replaced) " to " (live) }
                }
                td.tight { time { (created_at.format("%FT%TZ")) } }
                td { (author.as_deref().unwrap_or("–")) }
            }
        }
    };
    html! {
        @if !given.is_empty() {
            section.card #commands { h2 { "Commands to the whole gateway" } (table("", &["Command", "Time", "By"], rows)) }
        }
    }
}

pub fn findings(tone: &str, findings: &[Finding]) -> Markup {
    html! {
        @for finding in findings {
            p { (badge(tone, &finding.reason)) " " (finding.kind) " " (finding.namespace) "/" (finding.name) span.dim { ": " (finding.message) } }
        }
    }
}

pub async fn revisions(request: PageRequest) -> Shown {
    let state = lifecycle(&request).await?;
    let listed = revisions::list(request.call(&[], InNamespace::default(), 25)).await?;
    let given = history::commands(Call {
        window: NEWEST,
        ..request.call(&[], Nothing {}, 1)
    })
    .await?;
    let in_force = undo::list(Call {
        window: Window {
            limit: 50,
            ..NEWEST
        },
        ..request.call(&[], InNamespace::default(), 1)
    })
    .await?;
    let rows = html! {
        @for revision in &listed.data {
            tr {
                td.tight { a href={ "/revisions/" (revision.number) } { "Revision " (revision.number) } " " @if revision.live { (badge("good", "live")) } }
                td.tight { time { (revision.created_at) } }
                td { (revision.author.as_deref().unwrap_or("–")) }
                td {
                    @for change in &revision.changes {
                        div { span.dim { (format!("{:?} ", change.change)) } (object(&change.object)) (authored(&change.authored)) }
                    }
                    @if revision.change_count > revision.changes.len() { span.dim { "and " (revision.change_count - revision.changes.len()) " more" } }
                }
            }
        }
    };
    let content = html! {
        .bar {
            @if state.held && !state.unpublished {
                (button(&request, &state, &[("command", "resume")], html! { button.primary { "Resume" } (dry_run_button()) }))
            }
            @if !state.unpublished && request.caller.may(Access::Publish) {
                details {
                    summary { "Unpublish…" }
                    p { "The gateway will answer 503 to every request of every tenant, until the next publish." }
                    (button(&request, &state, &[("command", "unpublish")], html! { button.danger { "Unpublish everything" } }))
                }
            }
        }
        (rolled_back(&in_force))
        (commands(&given.data))
        .card { (table("", &["Number", "Time", "Published by", "Changes"], rows)) }
        (request.pager(listed.meta, "revisions"))
    };
    request.page("/revisions", "Revisions", content)
}

pub async fn revision(request: PageRequest, Path(number): Path<String>) -> Shown {
    let state = lifecycle(&request).await?;
    let against = async |from| {
        revisions::diff(request.call(
            &[&number],
            Base {
                from,
                namespace: None,
            },
            1,
        ))
        .await
        .map(|found| found.data)
    };
    let made = against(None).await?;
    let is_live = number.parse() == Ok(state.live);
    let undoing = if is_live {
        None
    } else {
        Some(against(Some(state.live)).await?)
    };
    let fields = [("command", "rollback"), ("revision", &*number)];
    let rollback = |text: &str| {
        button(
            &request,
            &state,
            &fields,
            html! { button.danger { (text) (number) } (dry_run_button()) },
        )
    };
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
                h2 { @if state.unpublished { "This revision was live until the gateway was unpublished" } @else { "This revision is live" } }
                @if !state.held || state.unpublished { (rollback("Hold at revision ")) }
            }
        }
    };
    request.page("/revisions", &format!("Revision {number}"), content)
}

pub async fn draft(request: PageRequest) -> Shown {
    let state = lifecycle(&request).await?;
    let draft = revisions::readiness(request.call(&[], Nothing {}, 1))
        .await?
        .data;
    let preview = revisions::preview(request.call(&[], Nothing {}, 1))
        .await?
        .data;
    let objections = Objections {
        dropped_guards: draft.dropped_guards,
        blockers: draft.blockers,
    };
    let controls = html! { (force_box(&objections)) button.primary { "Publish" } };
    let fields = [
        ("command", "publish"),
        ("draft", draft.checksum.as_deref().unwrap_or_default()),
    ];
    let content = html! {
        section.card {
            h2 {
                "Readiness"
                @if draft.ready { (badge("good", "ready")) }
                @if !objections.blockers.is_empty() { (badge("bad", &count(objections.blockers.len(), "blocker"))) }
                @if !objections.dropped_guards.is_empty() { (badge("bad", &count(objections.dropped_guards.len(), "dropped guard"))) }
            }
            (findings("bad", &objections.dropped_guards))
            (findings("bad", &objections.blockers))
            (findings("warn", &draft.warnings))
        }
        section.card {
            h2 { "What publishing would change" }
            (changes(&preview.diff))
            .bar {
                @if request.caller.sources.lifecycle.has_draft(&request.caller.view) { (button(&request, &state, &fields, controls)) }
                @if state.held && !state.unpublished { (button(&request, &state, &[("command", "resume")], html! { button { "Resume" } (dry_run_button()) })) }
            }
        }
    };
    request.page("/revisions", "Draft", content)
}

pub fn changes(diff: &Diff) -> Markup {
    let omitted =
        diff.changes.len().saturating_sub(MAX_SHOWN) + diff.alerts.len().saturating_sub(MAX_SHOWN);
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
struct Form {
    command: String,
    expected: i64,
    serial: Option<i64>,
    revision: Option<i64>,
    draft: Option<String>,
    force: Option<String>,
    dry_run: Option<String>,
}

pub async fn command(submission: Submission) -> Shown {
    let (request, form) = submission.accept::<Form>(Access::Publish)?;
    let command = match (form.command.as_str(), form.revision) {
        ("publish", _) => Command::Publish { draft: form.draft },
        ("unpublish", _) => Command::Unpublish,
        ("rollback", Some(number)) => Command::Rollback(number),
        ("resume", _) => Command::Resume,
        _ => return Err(Failure::bad_request("the form names no command").into()),
    };
    let expected = Expected {
        revision: form.expected,
        serial: form.serial,
    };
    let order = Order {
        command,
        expected,
        force: form.force.is_some(),
    };
    if form.dry_run.is_some() {
        return dry_run(&request, order, "Dry run").await;
    }
    match request
        .caller
        .sources
        .lifecycle
        .execute(&order, &request.caller.key.name)
        .await
    {
        Ok(_) => Ok(Redirect::to("/revisions").into_response()),
        // The second request of a double click.
        Err(Refusal::StaleState | Refusal::StaleRevision { .. })
            if is_own_doing(&request, &order.command) =>
        {
            Ok(Redirect::to("/revisions").into_response())
        }
        Err(Refusal::DropsGuards(_) | Refusal::NotReady(_)) => Ok((
            StatusCode::CONFLICT,
            dry_run(&request, order, "Refused").await?,
        )
            .into_response()),
        Err(refusal) => Err(Failure::from(refusal).into()),
    }
}

/// Whether the same key has already given this command, and nothing has changed since.
fn is_own_doing(request: &PageRequest, command: &Command) -> bool {
    let lifecycle = &request.caller.sources.lifecycle;
    let state = lifecycle.state();
    let is_done = match command {
        Command::Publish { .. } => !lifecycle.has_draft(&request.caller.view),
        other => other.has_led_to(&state),
    };
    is_done && state.changed_by.as_ref() == Some(&request.caller.key.name)
}

/// What the command would do, with a button that does it.
async fn dry_run(request: &PageRequest, order: Order, title: &str) -> Shown {
    let outcome = revisions::dry_run(&request.caller, order.clone())
        .await?
        .data;
    let name = order.command.name();
    let argument = match order.command {
        Command::Rollback(number) => Some(("revision", number.to_string())),
        Command::Publish { draft } => draft.map(|checksum| ("draft", checksum)),
        Command::Unpublish | Command::Resume => None,
    };
    let mut fields = vec![("command", name)];
    fields.extend(
        argument
            .iter()
            .map(|(field, value)| (*field, value.as_str())),
    );
    let controls =
        html! { (force_box(&outcome.objections)) button.danger { "Confirm the " (name) } };
    let content = html! {
        @if !outcome.objections.is_empty() {
            section.card {
                h2 { "This " (name) " needs to be forced" }
                (findings("bad", &outcome.objections.dropped_guards))
                (findings("bad", &outcome.objections.blockers))
            }
        }
        section.card {
            h2 { "What it would change" span.dim { "Nothing has changed yet." } }
            @if let Some(dry_run) = &outcome.dry_run { (changes(&dry_run.diff)) }
            (button(request, &outcome.state, &fields, controls))
        }
    };
    request.page("/revisions", title, content)
}
