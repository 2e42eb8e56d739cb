//! A host's page. It outlasts the host's routes, so that their deletion can be undone.

use std::collections::BTreeSet;

use axum::extract::Path;
use axum::http::StatusCode;
use maud::html;

use super::layout::object;
use super::request::{PageRequest, Shown};
use super::routing::routes;
use super::traffic::plots;
use super::undo::undo_button;
use crate::model::Host;
use crate::operator::server::api::history::promptly;
use crate::operator::server::api::operation::Nothing;
use crate::operator::server::api::{marks, routing, traffic};
use crate::operator::server::failure::Failure;

const MAX_FORMER_OBJECTS: usize = 20;

pub async fn page(request: PageRequest, Path(host): Path<String>) -> Shown {
    let call = |limit| request.call(&[&host], Nothing {}, limit);
    let history = traffic::of_host(call(1)).await?.data;
    let plots = plots(&request, &history);
    let content = match routing::routes(call(200)).await {
        Ok(found) => {
            html! { (plots) .card { (routes(&found.data)) } (request.pager(found.meta, "routes")) }
        }
        Err(failure) if failure.status == StatusCode::NOT_FOUND => {
            let name = Host::parse(&host).map_err(Failure::bad_request)?;
            let versions = promptly(marks::versions_on(&request.caller, &name)).await?;
            let mut seen = BTreeSet::new();
            let former = versions
                .iter()
                .map(|version| &version.object)
                .filter(|key| seen.insert(*key));
            html! {
                section.card #former {
                    h2 { "No route serves this host now" }
                    p.dim { "These objects had it." }
                    @for key in former.take(MAX_FORMER_OBJECTS) {
                        .bar { span { (object(&key.into())) } (undo_button(&request, &key.into())) }
                    }
                }
                (plots)
            }
        }
        Err(failure) => return Err(failure.into()),
    };
    request.page("/", &host, content)
}
