//! The metrics port. What it serves names every tenant's objects.

use std::{
    net::{Ipv4Addr, SocketAddr},
    sync::Arc,
};

use axum::extract::{Query, Request, State};
use axum::http::StatusCode;
use axum::middleware::{Next, from_fn};
use axum::response::{IntoResponse, Response};
use axum::{Json, Router, routing::get, serve::ListenerExt};
use prometheus_client::registry::Registry;
use tokio::{net::TcpListener, task::block_in_place};

use super::{Traffic, exposition::Series};
use crate::agent::endpoints::Endpoints;
use crate::cluster::probes;
use crate::cluster::traffic::{Cursor, REPORT_PATH, Report};

const DEFAULT_PORT: u16 = 9022;

type Sources = State<(Arc<Traffic>, Arc<Endpoints>)>;

/// With no address given, any free port will do if the default one is taken, as by another agent on this machine.
pub async fn bind(address: Option<SocketAddr>) -> anyhow::Result<TcpListener> {
    let bind = |address| probes::bind(address, "--metrics-listen");
    match bind(address.unwrap_or((Ipv4Addr::LOCALHOST, DEFAULT_PORT).into())).await {
        Err(_) if address.is_none() => bind((Ipv4Addr::LOCALHOST, 0).into()).await,
        bound => bound,
    }
}

pub async fn serve(
    listener: TcpListener,
    traffic: Arc<Traffic>,
    endpoints: Arc<Endpoints>,
    limits: Router,
) {
    let router = Router::new()
        .route("/metrics", get(metrics))
        .route(REPORT_PATH, get(report));
    let router = router.with_state((traffic, endpoints)).merge(limits);
    // A request may be waiting for a report on its rate limit.
    let listener = listener.tap_io(|socket| drop(socket.set_nodelay(true)));
    drop(axum::serve(listener, router.layer(from_fn(only_directly))).await);
}

/// No network policy stands between a proxy and its own pod, so a tenant's route could lead here.
async fn only_directly(request: Request, next: Next) -> Response {
    if request.headers().contains_key("x-forwarded-host") {
        return (
            StatusCode::FORBIDDEN,
            "this port takes no request that came through a gateway\n",
        )
            .into_response();
    }
    next.run(request).await
}

async fn metrics(State((traffic, endpoints)): Sources) -> Response {
    block_in_place(|| {
        traffic.catch_up();
        let totals = traffic
            .counters
            .iter()
            .flat_map(|counters| counters.lock().totals.clone())
            .collect();
        let table = traffic.tables.borrow().first().cloned().unwrap_or_default();
        let mut registry = Registry::default();
        registry.register_collector(Box::new(Series {
            totals,
            ready_pods: endpoints.ready_pods(&table),
        }));
        registry.register_collector(Box::new(traffic.egress.lock().clone()));
        probes::metrics(&registry)
    })
}

async fn report(
    State((traffic, endpoints)): Sources,
    Query(cursor): Query<Cursor>,
) -> Json<Report> {
    traffic.gather_counts();
    let counters = traffic.counters.as_ref();
    let (windows, cursor) = counters
        .map(|counters| counters.lock().since(cursor))
        .unwrap_or_default();
    Json(Report {
        cursor,
        is_counting: counters.is_some(),
        windows,
        failing_checks: endpoints.failing_checks(),
    })
}
