//! An object's page: what is served of it, its requests, and its history.

use axum::extract::Path;
use maud::{Markup, html};
use serde_json::{Value, json};

use super::layout::{badge, health, table};
use super::request::{PageRequest, Shown};
use super::revisions::authored;
use super::traffic::{backends as pods, by_backend, plots};
use super::undo::{resume_button, undo_button, version_link};
use crate::model::{Kind, ObjectKey, yaml};
use crate::operator::server::api::history::{self, ObjectVersion, promptly};
use crate::operator::server::api::objects::{self, Health, WholeObject};
use crate::operator::server::api::operation::Nothing;
use crate::operator::server::api::{backends, traffic};
use crate::operator::store::VersionEffect;
use crate::operator::view::can_roll_back;

pub async fn page(request: PageRequest, Path(path): Path<[String; 3]>) -> Shown {
    let caller = &request.caller;
    let key = history::known_object(caller, &path).await?;
    let call = || request.call(&path.each_ref().map(String::as_str), Nothing {}, 50);
    let (requests, behind, versions, served) = tokio::join!(
        traffic::of_object(call()),
        backends::list(call()),
        promptly(history::versions(call())),
        promptly(history::served_spec(caller, &key)),
    );
    let requests = requests?.data;
    let behind = behind?;
    let found = objects::get(call()).await.ok().map(|found| found.data);
    let is_present = found.is_some() || caller.view.served().entries().contains_key(&key);

    let has_changed = versions
        .iter()
        .flat_map(|all| &all.data)
        .any(|version| version.change != VersionEffect::Found);

    let content = html! {
        .card.state {
            div {
                @if is_present { (health(&Health::of(&key, caller))) }
                @else { (badge("bad", "Deleted")) p.dim { "It is not served." } }
            }
            @if caller.view.rollbacks.in_force.contains_key(&key) { (resume_button(&request, &(&key).into())) }
            @else if has_changed { (undo_button(&request, &(&key).into())) }
        }
        @if key.kind >= Kind::Route || requests.total.requests > 0 { (plots(&request, &requests)) }
        (by_backend(&requests.backends))
        @if can_roll_back(key.kind) {
            section.card #history {
                h2 { "History" span.dim { "its last ten versions" } }
                @match &versions {
                    Ok(versions) => (versions_of(&request, &key, &versions.data)),
                    Err(failure) => p.notice.warn role="status" { "The history is missing: " (failure.message) "." },
                }
            }
        }
        (pods(&behind))
        (super::policies::card(caller, &key))
        (specs(&request, &key, found.as_ref(), served.ok().flatten()))
    };
    request.page(
        "/objects",
        &format!("{} {}/{}", key.kind, path[1], key.name),
        content,
    )
}

fn versions_of(request: &PageRequest, key: &ObjectKey, versions: &[ObjectVersion]) -> Markup {
    let rows = html! {
        @for version in versions {
            tr {
                td.tight {
                    "Revision " (version.revision) " "
                    @if version.live { (badge("good", "live")) }
                    p.dim { time { (version.created_at.format("%F %T")) " UTC" } }
                }
                td {
                    @match version.change {
                        VersionEffect::Found => "As it was found",
                        VersionEffect::Added => "Added",
                        VersionEffect::Changed => "Changed",
                        VersionEffect::Removed => "Removed",
                    }
                    (authored(&version.authored))
                    @for line in &version.values { div { code { (line) } } }
                }
                td.tight {
                    @if !version.live && version.change != VersionEffect::Removed { (version_link(request, &key.into(), version.revision)) }
                }
            }
        }
    };
    html! {
        @if versions.is_empty() {
            p.dim { "It has not been served yet." }
        } @else {
            (table("", &["Went live", "Change", ""], rows))
        }
    }
}

/// What is served comes first, if it is not what the cluster has.
fn specs(
    request: &PageRequest,
    key: &ObjectKey,
    found: Option<&WholeObject>,
    served: Option<Value>,
) -> Markup {
    let card = |title: &str, value: &Value| {
        html! { section.card { h2 { (title) } pre tabindex="0" { (yaml::to_string(value).unwrap_or_default()) } } }
    };
    let served = served.filter(|served| found.is_none_or(|found| found.spec != *served));
    let is_draft = request.caller.view.awaits_draft(key);
    let spec_title = match &served {
        _ if is_draft => "Spec in the draft",
        Some(_) => "Spec in the cluster, which is not served",
        None => "Spec",
    };
    html! {
        @if let Some(served) = &served { (card("Served spec", served)) }
        @if let Some(found) = found {
            (card(spec_title, &found.spec))
            (card(if is_draft { "Status of the draft" } else { "Status" }, &json!(found.status)))
        }
    }
}
