//! The traffic page, and the plots and pods that hosts' and objects' pages show.

use maud::{Markup, html};

use super::layout::{badge, count, object, table};
use super::plot::{Plot, Series};
use super::request::{PageRequest, Shown};
use super::revisions::button;
use crate::cluster::traffic::{LAST_BOUND, abbreviated, latency, percentile};
use crate::operator::server::api::backends::{BackendAddress, State};
use crate::operator::server::api::marks::RevisionMark;
use crate::operator::server::api::operation::{Data, Nothing};
use crate::operator::server::api::revisions::Lifecycle;
use crate::operator::server::api::traffic::{
    self, BackendTraffic, Figures, ObjectTraffic, Order, Ranking, TrafficHistory,
};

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
        format: |seconds| {
            if seconds < LAST_BOUND {
                latency(seconds)
            } else {
                format!("≥ {}", latency(LAST_BOUND))
            }
        },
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
                namespace: None,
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
                td.tight { (p95(figures).unwrap_or_default()) }
            }
        }
    };
    html! {
        @if ranked.is_empty() { p.dim { (if_empty) } }
        @else { (table("ranking", &["Object", "Per second", "4xx", "5xx", "p95"], rows)) }
    }
}

fn p95(figures: &Figures) -> Option<String> {
    Some(percentile(
        0.95,
        figures.p95_seconds?,
        figures.share_over_10_seconds,
    ))
}

pub fn by_backend(backends: &[BackendTraffic]) -> Markup {
    let rows = html! {
        @for BackendTraffic { backend, figures } in backends {
            tr {
                td { @if let Some(backend) = backend { code { (backend) } } @else { span.dim { "The gateway itself" } } }
                td.tight { (figures.requests) }
                td.tight { (figures.client_errors) }
                td.tight {
                    @let percent = 100.0 * figures.server_errors as f64 / figures.requests.max(1) as f64;
                    @if figures.server_errors > 0 { (badge("bad", &format!("{} ({}%)", figures.server_errors, abbreviated(percent)))) } @else { "0" }
                }
                td.tight { (p95(figures).unwrap_or_default()) }
            }
        }
    };
    html! {
        @if !backends.is_empty() {
            section.card #by-backend {
                h2 { "Errors by backend" span.dim { "the last hour" } }
                (table("ranking", &["Backend", "Requests", "4xx", "5xx", "p95"], rows))
            }
        }
    }
}

pub fn plots(request: &PageRequest, history: &TrafficHistory) -> Markup {
    let total = &history.total;
    let uncounted = history.gateway_pods - history.counted_gateway_pods;
    html! {
        section.card #traffic {
            h2 {
                "The last hour"
                span.dim { (count(total.requests as usize, "request")) @if let Some(p95) = p95(total) { ", 95th percentile " (p95) } }
                @if total.server_errors > 0 { (badge("bad", &count(total.server_errors as usize, "server error"))) }
            }
            @if uncounted > 0 {
                p.notice.warn role="status" {
                    "These figures lack " (uncounted) " of " (count(history.gateway_pods, "gateway pod"))
                    ". Their request metrics are off, or the operator does not reach their metrics port."
                }
            }
            @if let Some((first, last)) = history.gaps.first().zip(history.gaps.last()) {
                p.notice.warn role="status" {
                    "A gateway pod stopped reporting between " (first.from.format("%T")) " and " (last.until.format("%T"))
                    " UTC. Its requests since then may be missing, or counted late."
                }
            }
            .plots { @for plot in &PLOTS { (plot.draw(history)) } }
            p.dim { "Recorded since " (history.since.format("%H:%M")) " UTC. Dashed lines are revisions." }
            @if let Some(why) = &history.revisions_error {
                p.notice.warn role="status" { "Revisions are not marked: " (why) "." }
            }
            ul.marks { @for revision in &history.revisions { li { (mark(request, revision)) } } }
        }
    }
}

/// One that names an object leads to that object's page, where it can be undone alone.
fn mark(request: &PageRequest, mark: &RevisionMark) -> Markup {
    let state = Lifecycle::known(&request.caller);
    let is_for_everyone = request.uri.path() == "/traffic" && mark.number <= state.live;
    let previous = mark
        .previous
        .filter(|previous| is_for_everyone && ![state.live, mark.number].contains(previous));
    html! {
        span { "Revision " (mark.number) }
        time.dim { (mark.time.format("%T")) }
        @if let Some(command) = &mark.command { (badge("warn", command)) }
        @if let Some(named) = &mark.object { span { (object(named)) } }
        @else { a href={ "/revisions/" (mark.number) } { "Its changes" } }
        @if let Some(previous) = previous {
            @let number = previous.to_string();
            @let fields = [("command", "rollback"), ("revision", &*number), ("dry_run", "true")];
            (button(request, &state, &fields, html! { button { "Roll everyone back to " (previous) "…" } }))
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
