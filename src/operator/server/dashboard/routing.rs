//! Hosts, and the explain box.

use maud::{Markup, html};

use super::layout::{badge, count, health, object, table};
use super::request::{PageRequest, Shown};
use crate::api::ConditionType;
use crate::offline::report::{Explanation, Source};
use crate::operator::server::api::objects::{self, Search};
use crate::operator::server::api::revisions::Lifecycle;
use crate::operator::server::api::routing::{self, Question, ServedRoute};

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
        (request.search("Host, path, object or destination", html! {}))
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
    };
    request.page("/", "Hosts", content)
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
                }
                td { code { (route.destination) } }
                td { (object(&route.health.object)) }
                td { (health(&route.health)) }
            }
        }
    };
    table("routes", &["Path", "Destination", "Object", "Health"], rows)
}

pub async fn explain(request: PageRequest) -> Shown {
    let [url, method, headers, caller, gateway, draft] =
        ["url", "method", "headers", "as", "gateway", "draft"].map(|name| request.parameter(name));
    let form = html! {
        form.bar {
            input name="method" size="7" value=(method.as_deref().unwrap_or("GET")) aria-label="Method";
            input.wide name="url" value=[&url] placeholder="https://example.com/path" aria-label="URL" required autofocus;
            input name="headers" value=[&headers] placeholder="Header: value" aria-label="A header of the request";
            input name="as" value=[&caller] placeholder="Namespace, for egress" aria-label="The calling namespace, for egress";
            input name="gateway" value=[&gateway] placeholder="Gateway: namespace/name" aria-label="The Gateway that gets the request";
            label { input type="checkbox" name="draft" checked[draft.is_some()]; " In the draft" }
            button.primary { "Explain" }
        }
    };
    let answer = match url {
        Some(url) => Some(
            routing::explain(request.call(
                &[],
                Question {
                    url,
                    method,
                    headers,
                    caller,
                    gateway,
                    draft: draft.is_some(),
                },
                1,
            ))
            .await,
        ),
        None => None,
    };
    let content = html! {
        (form)
        @match answer {
            Some(Ok(answer)) => (explanation(&answer.data.0)),
            Some(Err(failure)) => p.notice.bad role="alert" { (failure.message) },
            None => p.dim { "Shows which object serves a request, what the backend gets, and why other routes lose. No request is sent." },
        }
    };
    request.page("/explain", "Explain a request", content)
}

fn explanation(found: &Explanation) -> Markup {
    let from = |source: &Source| {
        let owner = source
            .declared_by
            .as_ref()
            .map_or("an ancestor".into(), ToString::to_string);
        html! { span.dim { @if source.inherited { " inherited" } " from " (owner) } }
    };
    let tone = if found.action == "reject" {
        "bad"
    } else {
        "good"
    };
    html! {
        section.card #answer {
            h2 { (badge(tone, found.action)) @if let Some(status) = found.status { (status) " " } (found.message) }
            dl {
                @if let Some(gateway) = &found.gateway { dt { "Gateway" } dd { (gateway) } }
                @if let Some(object) = &found.object { dt { "Object" } dd { (object) } }
                @if let Some(target) = &found.target { dt { "Target" } dd { code { (target) } } }
                @if let Some(upstream) = &found.upstream { dt { "Upstream" } dd { (upstream) } }
                @for endpoint in found.endpoints.iter().skip(1) { dt { "Or" } dd { code { (endpoint.url) } } }
                @if let Some(timeout) = &found.timeout { dt { "Timeout" } dd { (timeout) } }
                @for (label, value) in found.backend_settings() { dt { (label[..1].to_uppercase()) (label[1..]) } dd { (value) } }
                @for limit in &found.rate_limits { dt { "Rate limit" } dd { (limit.description) (from(&limit.source)) } }
                @for plugin in &found.plugins { dt { "Plugin" } dd { (plugin.name) (from(&plugin.source)) } }
                @for lost in &found.candidates { dt { "Passed over" } dd { (lost.object) span.dim { ": " (lost.reason) } } }
                @if found.candidates_omitted > 0 { dt { "Passed over" } dd { (found.candidates_omitted) " more" } }
            }
        }
    }
}
