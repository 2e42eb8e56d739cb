//! The traffic page, and the plots and pods that hosts' and objects' pages show.

use maud::{Markup, html};

use super::layout::{badge, count, object, table};
use super::plot::{Plot, Series};
use super::request::{PageRequest, Shown};
use super::revisions::button;
use crate::cluster::traffic::{abbreviated, latency};
use crate::operator::server::api::backends::{BackendAddress, State};
use crate::operator::server::api::operation::{Data, Nothing};
use crate::operator::server::api::revisions::Lifecycle;
use crate::operator::server::api::traffic::{
    self, Figures, ObjectTraffic, Order, Ranking, TrafficHistory,
};
use crate::operator::server::caller::Access;

const PLOTS: [Plot; 3] = [
    Plot {
        title: "Requests a minute",
        series: &[Series {
            name: "requests",
            class: "main",
            value: |it| it.requests as f64,
        }],
        format: abbreviated,
        least_top: 2.0,
    },
    Plot {
        title: "Errors a minute",
        series: &[
            Series {
                name: "4xx and 5xx",
                class: "faint",
                value: |it| (it.client_errors + it.server_errors) as f64,
            },
            Series {
                name: "5xx",
                class: "failing",
                value: |it| it.server_errors as f64,
            },
        ],
        format: abbreviated,
        least_top: 2.0,
    },
    Plot {
        title: "Latency",
        series: &[
            Series {
                name: "95th percentile",
                class: "faint",
                value: |it| it.p95_seconds.unwrap_or_default(),
            },
            Series {
                name: "median",
                class: "main",
                value: |it| it.p50_seconds.unwrap_or_default(),
            },
        ],
        format: latency,
        least_top: 0.002,
    },
];

pub async fn page(request: PageRequest) -> Shown {
    let history = traffic::of_all(request.call(&[], Nothing {}, 1))
        .await?
        .data;
    let ranked = async |order| {
        traffic::top(request.call(
            &[],
            Ranking {
                minutes: None,
                order,
            },
            10,
        ))
        .await
    };
    let failing = ranked(Order::Errors).await?.data;
    let busiest = ranked(Order::Requests).await?.data;
    let content = html! {
        (plots(&request, &history))
        section.card #failing { h2 { "Most failing" span.dim { "last 5 minutes" } } (ranking(&failing, "No server errors.")) }
        section.card #busiest { h2 { "Busiest" span.dim { "last 5 minutes" } } (ranking(&busiest, "No requests.")) }
    };
    request.page("/traffic", "Traffic", content)
}

fn ranking(ranked: &[ObjectTraffic], if_empty: &str) -> Markup {
    let rows = html! {
        @for ObjectTraffic { object: named, requests_per_second, figures } in ranked {
            tr {
                td { @if let Some(named) = named { (object(named)) } @else { span.dim { "No route" } } }
                td.tight { (abbreviated(*requests_per_second)) }
                td.tight { (figures.client_errors) }
                td.tight { (figures.server_errors) }
                td.tight { (figures.p95_seconds.map(latency).unwrap_or_default()) }
            }
        }
    };
    html! {
        @if ranked.is_empty() { p.dim { (if_empty) } }
        @else { (table("ranking", &["Object", "Per second", "4xx", "5xx", "p95"], rows)) }
    }
}

pub fn plots(request: &PageRequest, history: &TrafficHistory) -> Markup {
    let TrafficHistory {
        total:
            Figures {
                requests,
                server_errors,
                p95_seconds,
                ..
            },
        ..
    } = history;
    let state = Lifecycle::known(&request.caller);
    let uncounted = history.gateway_pods - history.counted_gateway_pods;
    html! {
        section.card #traffic {
            h2 {
                "The last hour"
                span.dim { (count(*requests as usize, "request")) @if let Some(p95) = p95_seconds { ", 95% within " (latency(*p95)) } }
                @if *server_errors > 0 { (badge("bad", &count(*server_errors as usize, "server error"))) }
            }
            @if uncounted > 0 {
                p.notice.warn role="status" {
                    "These figures lack " (uncounted) " of " (count(history.gateway_pods, "gateway pod"))
                    ". Their request metrics are off, or the operator does not reach their metrics port."
                }
            }
            .plots { @for plot in &PLOTS { (plot.draw(history)) } }
            p.dim {
                "Recorded since " (history.since.format("%H:%M")) " UTC. Dashed lines are revisions."
                @if request.caller.may(Access::Publish) { " A rollback undoes every later change, of every tenant." }
            }
            ul.marks {
                @for revision in &history.revisions {
                    li {
                        a href={ "/revisions/" (revision.number) } { "Revision " (revision.number) }
                        time.dim { (revision.time.format("%H:%M:%S")) }
                        @let rollback_target = if revision.number <= state.live { revision.previous } else { None };
                        @if let Some(previous) = rollback_target {
                            @let label = format!("Roll back to {previous}");
                            (button(request, &state, &[("command", "rollback"), ("revision", &previous.to_string())], html! { button { (label) } }))
                        }
                    }
                }
            }
        }
    }
}

pub fn backends(listed: &Data<Vec<BackendAddress>>) -> Markup {
    let rows = html! {
        @for BackendAddress { endpoint, address, state, failing_at } in &listed.data {
            tr {
                td { code { (endpoint) } }
                td { code { (address.as_deref().unwrap_or("–")) } }
                td {
                    @match state {
                        State::Ready => (badge("good", "ready")),
                        State::Terminating => (badge("warn", "terminating")),
                        State::NotReady => (badge("bad", "not ready")),
                        State::NoPods => (badge("bad", "no pods")),
                        State::Unknown => span.dim { "dialled by name" },
                    }
                }
                td {
                    @match *failing_at {
                        None => span.dim { "not checked" },
                        Some(0) => (badge("good", "not failing")),
                        Some(pods) => (badge("bad", &format!("fails at {}", count(pods, "gateway pod")))),
                    }
                }
            }
        }
    };
    let more = listed
        .meta
        .total
        .unwrap_or_default()
        .saturating_sub(listed.data.len());
    html! {
        @if !listed.data.is_empty() {
            section.card #backends {
                h2 { "Backends" }
                (table("", &["Endpoint", "Address", "State", "Health check"], rows))
                @if more > 0 { p.dim { "And " (more) " more, which the API lists." } }
            }
        }
    }
}
