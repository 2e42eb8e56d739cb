//! What may need a person: objects and domains.

use maud::html;

use super::layout::{self, badge, health, table};
use super::request::{PageRequest, Shown};
use crate::api::VerificationStatus;
use crate::model::Kind;
use crate::operator::server::api::objects::{self, ObjectFilter};
use crate::operator::server::api::search::Search;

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
        (request.search("Namespace, name or host", choices))
        .card { (table("", &["Object", "Health"], rows)) }
        (request.pager(listed.meta, "objects"))
        (super::quota::card(&request).await?)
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
