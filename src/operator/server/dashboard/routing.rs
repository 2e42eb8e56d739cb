//! Hosts and their routes.

use maud::{Markup, html};

use super::layout::{badge, count, health, object, table};
use super::request::{PageRequest, Shown};
use crate::api::ConditionType;
use crate::model::{Kind, ObjectKey};
use crate::operator::server::api::objects::{self, Health};
use crate::operator::server::api::revisions::Lifecycle;
use crate::operator::server::api::routing::{self, ServedRoute};
use crate::operator::server::api::search::{Search, Wanted};

const MAX_OTHERS: usize = 25;

pub async fn hosts(request: PageRequest) -> Shown {
    let hosts = routing::hosts(request.call(
        &[],
        Search {
            q: request.parameter("q"),
        },
        25,
    ))
    .await?;
    let all = || objects::visible(&request.caller);
    let not_ready = all()
        .filter(|(_, observed)| !objects::is(observed, ConditionType::Ready))
        .count();
    let content = html! {
        .figures {
            a href="/revisions" { b { (Lifecycle::known(&request.caller).live) } "live revision" }
            a href="/objects" { b { (all().count()) } "objects" }
            a href="/objects?state=unready" { b.alarm[not_ready > 0] { (not_ready) } "not ready" }
            @if request.caller.scope.is_all() { span { b { (request.caller.view.agents.len()) } "proxies" } }
        }
        (request.search("Host, path, URL, object or destination", html! {}))
        @for host in &hosts.data {
            section.card {
                h2 {
                    a href={ "/hosts/" (host.host) } { (host.host) }
                    span.dim { (count(host.route_count, "route")) }
                    @if host.not_ready_count > 0 { (badge("bad", &format!("{} not ready", host.not_ready_count))) }
                }
                (routes(&host.routes))
                @if host.route_count > host.routes.len() { a href={ "/hosts/" (host.host) } { "All its routes" } }
            }
        }
        (request.pager(hosts.meta, "hosts"))
        (others(&request))
    };
    request.page("/", "Hosts", content)
}

/// What the search finds that has no route on a host: listeners, policies, and routes that are not served.
fn others(request: &PageRequest) -> Markup {
    let Some(query) = request.parameter("q") else {
        return html! {};
    };
    let caller = &request.caller;
    let wanted = Wanted::new(Some(&query));
    let is_listed_above = |key: &ObjectKey| {
        let entry = caller.view.served().entries().get(key);
        let is_ready = caller
            .view
            .observed
            .get(key)
            .is_some_and(|it| objects::is(it, ConditionType::Ready));
        let mut routes = entry.into_iter().flat_map(|entry| entry.routes());
        key.kind >= Kind::Route
            && is_ready
            && routes.any(|route| !route.hosts.is_empty() || route.placement.is_some())
    };
    let found = objects::visible(caller)
        .filter(|(key, observed)| !is_listed_above(key) && wanted.finds(&observed.object));
    let found: Vec<_> = found
        .take(MAX_OTHERS + 1)
        .map(|(key, _)| Health::of(key, caller))
        .collect();
    let rows = html! { @for it in found.iter().take(MAX_OTHERS) { tr { td { (object(&it.object)) } td { (health(it)) } } } };
    html! {
        @if !found.is_empty() {
            section.card #others {
                h2 { "Other objects that match" }
                (table("", &["Object", "Health"], rows))
                @if found.len() > MAX_OTHERS {
                    a href={ "/objects?" (serde_urlencoded::to_string([("q", &query)]).unwrap_or_default()) } { "All of them" }
                }
            }
        }
    }
}

pub fn routes(routes: &[ServedRoute]) -> Markup {
    let rows = html! {
        @for route in routes {
            tr {
                td {
                    code { (route.path) }
                    span.dim { @if route.exact { " exactly" } " " (route.methods.join(", ")) }
                    @if let Some(conditions) = &route.conditions { span.dim { " with " (conditions) } }
                    @if route.priority != 0 { span.dim { " priority " (route.priority) } }
                    @if let Some(gateway) = &route.gateway { p.dim { "on Gateway " (gateway) } }
                }
                td { code { (route.destination) } }
                td { (object(&route.health.object)) }
                td { (health(&route.health)) }
            }
        }
    };
    table("routes", &["Path", "Destination", "Object", "Health"], rows)
}
