//! Lets the leader settle this pod's rate limits.

use std::sync::Arc;

use axum::extract::{FromRequest, Request, State};
use axum::response::{IntoResponse, Response};
use axum::{Json, Router, routing::post};
use http::StatusCode;

use crate::cluster::bundle::Token;
use crate::plugin::credentials;
use crate::proxy::limits::{LIMITS_PATH, Limiter, Poll};

#[derive(Clone)]
struct Service {
    limiter: Arc<Limiter>,
    token: Token,
}

/// A poll can fill or empty any bucket, and Prometheus reaches this port too, so it needs `token`.
pub fn router(limiter: Arc<Limiter>, token: Token) -> Router {
    Router::new()
        .route(LIMITS_PATH, post(answer))
        .with_state(Service { limiter, token })
}

async fn answer(State(service): State<Service>, request: Request) -> Response {
    if !credentials(request.headers(), "Bearer").is_some_and(|sent| service.token.matches(sent)) {
        return StatusCode::UNAUTHORIZED.into_response();
    }
    match Json::<Poll>::from_request(request, &()).await {
        Ok(poll) => Json(service.limiter.answer(&poll).await).into_response(),
        Err(rejection) => rejection.into_response(),
    }
}
