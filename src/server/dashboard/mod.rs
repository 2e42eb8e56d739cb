//! The dashboard: pages made on the server, from the same functions that answer the API.

mod history;
mod layout;
mod routing;
mod session;
mod visit;
mod work;

use std::sync::Arc;

use axum::extract::{DefaultBodyLimit, State};
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::{Html, IntoResponse, Redirect, Response};
use axum::routing::{get, post};
use axum::{Router, middleware::map_response};
use maud::html;
use serde::Deserialize;

use super::api::{self, operation::from_query};
use super::caller::Sources;
use super::failure::Failure;
use session::Session;
use visit::{Shown, Submission, Trouble};

const POLICY: &str = "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; form-action 'self'; \
                      base-uri 'none'; frame-ancestors 'none'";

pub fn router() -> Router<Arc<Sources>> {
    let asset = |type_: &'static str, text: &'static str| get(([(header::CONTENT_TYPE, type_)], text));
    Router::new()
        .route("/", get(routing::hosts))
        .route("/hosts/{host}", get(routing::host))
        .route("/explain", get(routing::explain))
        .route("/objects", get(work::objects))
        .route("/objects/{kind}/{namespace}/{name}", get(work::object))
        .route("/domains", get(work::domains))
        .route("/tasks", get(work::tasks).post(work::move_task))
        .route("/revisions", get(history::revisions).post(history::command))
        .route("/revisions/{number}", get(history::revision))
        .route("/draft", get(history::draft))
        .route("/sign-in", get(sign_in_page).post(sign_in))
        .route("/sign-out", post(sign_out))
        .route("/assets/style.css", asset("text/css", include_str!("style.css")))
        .route("/assets/copy.js", asset("text/javascript", include_str!("copy.js")))
        .route("/assets/icon.svg", asset("image/svg+xml", include_str!("icon.svg")))
        .fallback(async || Trouble::from(Failure::not_found("page")))
        .layer(DefaultBodyLimit::max(16 * 1024))
        .layer(map_response(harden))
}

async fn harden(response: Response) -> Response {
    let mut response = api::private(response).await;
    response.headers_mut().insert(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static(POLICY));
    response.headers_mut().insert(header::REFERRER_POLICY, HeaderValue::from_static("same-origin"));
    response
}

fn sign_in_form(complaint: Option<&str>) -> Html<String> {
    let form = html! {
        form.card.narrow method="post" action="/sign-in" {
            @if let Some(complaint) = complaint { p.notice.bad role="alert" { (complaint) } }
            label for="key" { "API key" }
            input #key name="key" type="password" autocomplete="current-password" required autofocus;
            button.primary { "Sign in" }
        }
    };
    layout::bare("Sign in", form)
}

async fn sign_in_page(State(sources): State<Arc<Sources>>) -> Shown {
    sources.keys()?;
    Ok(sign_in_form(None).into_response())
}

async fn sign_in(State(sources): State<Arc<Sources>>, headers: HeaderMap, body: String) -> Shown {
    #[derive(Deserialize)]
    struct Form {
        key: String,
    }
    if session::is_foreign(&headers) {
        return Err(visit::forged().into());
    }
    let Some(key) = sources.keys()?.find(from_query::<Form>(&body)?.key.trim().as_bytes()) else {
        return Ok((StatusCode::FORBIDDEN, sign_in_form(Some(&api::invalid_key().message))).into_response());
    };
    let cookie = Session::begin(key, chrono::Utc::now().timestamp()).cookie(&headers);
    Ok(([(header::SET_COOKIE, cookie)], Redirect::to("/")).into_response())
}

async fn sign_out(_: Submission) -> Response {
    ([(header::SET_COOKIE, Session::no_cookie())], Redirect::to("/sign-in")).into_response()
}
