//! /healthz, /readyz and /metrics, of the operator and of an agent.

use std::{net::SocketAddr, sync::Arc};

use anyhow::Context;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::{Json, Router, routing::get};
use prometheus_client::{encoding::text::encode, registry::Registry};
use serde_json::{Value, json};
use tokio::net::TcpListener;

const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

pub struct Readiness {
    pub ready: bool,
    /// A JSON object with more to say.
    pub details: Value,
    /// The requests to the API server that keep failing. Turning unready would fix none of them.
    pub failing: Vec<String>,
}

/// /healthz depends on nothing outside the process, so no outage of another part restarts it.
pub fn router(
    registry: Registry,
    readiness: impl Fn() -> Readiness + Send + Sync + 'static,
) -> Router {
    router_with_liveness(registry, readiness, || true)
}

/// `is_alive` must not depend on anything outside the process either.
pub fn router_with_liveness(
    registry: Registry,
    readiness: impl Fn() -> Readiness + Send + Sync + 'static,
    is_alive: impl Fn() -> bool + Clone + Send + Sync + 'static,
) -> Router {
    let healthy = move || async move {
        if is_alive() {
            (StatusCode::OK, Json(json!({"status": "ok"})))
        } else {
            (
                StatusCode::SERVICE_UNAVAILABLE,
                Json(json!({"status": "stuck"})),
            )
        }
    };
    let registry = Arc::new(registry);
    let readiness = Arc::new(readiness);
    let ready = move || async move {
        let Readiness {
            ready,
            mut details,
            failing,
        } = readiness();
        if !failing.is_empty() {
            details["failing"] = failing.into();
        }
        details["ready"] = ready.into();
        (
            if ready {
                StatusCode::OK
            } else {
                StatusCode::SERVICE_UNAVAILABLE
            },
            Json(details),
        )
    };
    Router::new()
        .route("/healthz", get(healthy))
        .route("/readyz", get(ready))
        .route("/metrics", get(move || async move { metrics(&registry) }))
}

pub fn metrics(registry: &Registry) -> Response {
    let mut text = String::new();
    let encoded = encode(&mut text, registry).map_err(|_| StatusCode::INTERNAL_SERVER_ERROR);
    encoded
        .map(|()| ([(header::CONTENT_TYPE, OPEN_METRICS)], text))
        .into_response()
}

/// `flag` is the one that sets the address.
pub async fn bind(address: SocketAddr, flag: &str) -> anyhow::Result<TcpListener> {
    TcpListener::bind(address)
        .await
        .with_context(|| format!("cannot listen on {address}; choose another address with {flag}"))
}
