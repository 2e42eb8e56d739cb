//! The dashboard: pages made on the server, from the same functions that answer the API.

mod document;
mod explain;
mod host;
mod layout;
mod object;
mod objects;
mod plot;
mod policies;
mod quota;
mod request;
mod revisions;
mod routing;
mod session;
mod sign_in;
mod tasks;
mod traffic;
mod undo;

use std::sync::Arc;

use axum::extract::DefaultBodyLimit;
use axum::http::{HeaderValue, header};
use axum::response::Response;
use axum::routing::{get, post};
use axum::{Router, middleware::map_response};

use super::api;
use super::caller::Sources;
use super::failure::Failure;
use request::PageError;

const POLICY: &str = "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; form-action 'self'; \
                      base-uri 'none'; frame-ancestors 'none'";

pub fn router() -> Router<Arc<Sources>> {
    let asset =
        |type_: &'static str, text: &'static str| get(([(header::CONTENT_TYPE, type_)], text));
    Router::new()
        .route("/", get(routing::hosts))
        .route("/hosts/{host}", get(host::page))
        .route("/traffic", get(traffic::page))
        .route("/explain", get(explain::page))
        .route("/objects", get(objects::objects))
        .route("/objects/{kind}/{namespace}/{name}", get(object::page))
        .route("/undo", get(undo::preview).post(undo::confirm))
        .route("/domains", get(objects::domains))
        .route("/tasks", get(tasks::tasks).post(tasks::move_task))
        .route(
            "/revisions",
            get(revisions::revisions).post(revisions::command),
        )
        .route("/revisions/{number}", get(revisions::revision))
        .route("/draft", get(revisions::draft))
        .route("/sign-in", get(sign_in::page).post(sign_in::submit))
        .route("/sign-out", post(sign_in::sign_out))
        .route(
            "/assets/style.css",
            asset("text/css", include_str!("style.css")),
        )
        .route(
            "/assets/copy.js",
            asset("text/javascript", include_str!("copy.js")),
        )
        .route(
            "/assets/icon.svg",
            asset("image/svg+xml", include_str!("icon.svg")),
        )
        .fallback(async || PageError::from(Failure::not_found("page")))
        .layer(DefaultBodyLimit::max(16 * 1024))
        .layer(map_response(harden))
}

async fn harden(response: Response) -> Response {
    let mut response = api::private(response).await;
    response.headers_mut().insert(
        header::CONTENT_SECURITY_POLICY,
        HeaderValue::from_static(POLICY),
    );
    response.headers_mut().insert(
        header::REFERRER_POLICY,
        HeaderValue::from_static("same-origin"),
    );
    response
}
