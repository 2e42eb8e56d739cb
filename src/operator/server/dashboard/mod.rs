//! The dashboard: pages made on the server, from the same functions that answer the API.

mod document;
mod host;
mod layout;
mod object;
mod objects;
mod plot;
mod request;
mod revisions;
mod routing;
mod session;
mod traffic;
mod undo;

use std::sync::Arc;

use axum::extract::{DefaultBodyLimit, State};
use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::{Html, IntoResponse, Redirect, Response};
use axum::routing::{get, post};
use axum::{Extension, Router, middleware::map_response};
use maud::html;
use serde::Deserialize;

use super::api::{self, operation::from_query};
use super::caller::Sources;
use super::failure::{Failure, INVALID_KEY};
use super::throttle::WrongKey;
use request::{PageError, Shown, Submission};
use session::Session;

const POLICY: &str = "default-src 'none'; style-src 'self'; script-src 'self'; img-src 'self'; form-action 'self'; \
                      base-uri 'none'; frame-ancestors 'none'";

pub fn router() -> Router<Arc<Sources>> {
    let asset =
        |type_: &'static str, text: &'static str| get(([(header::CONTENT_TYPE, type_)], text));
    Router::new()
        .route("/", get(routing::hosts))
        .route("/hosts/{host}", get(host::page))
        .route("/traffic", get(traffic::page))
        .route("/explain", get(routing::explain))
        .route("/objects", get(objects::objects))
        .route("/objects/{kind}/{namespace}/{name}", get(object::page))
        .route("/undo", get(undo::preview).post(undo::confirm))
        .route("/domains", get(objects::domains))
        .route("/tasks", get(objects::tasks).post(objects::move_task))
        .route(
            "/revisions",
            get(revisions::revisions).post(revisions::command),
        )
        .route("/revisions/{number}", get(revisions::revision))
        .route("/draft", get(revisions::draft))
        .route("/sign-in", get(sign_in_page).post(sign_in))
        .route("/sign-out", post(sign_out))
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

fn sign_in_form(complaint: Option<&str>) -> Html<String> {
    let form = html! {
        form.card.narrow method="post" action="/sign-in" {
            @if let Some(complaint) = complaint { p.notice.bad role="alert" { (complaint) } }
            label for="key" { "API key" }
            input #key name="key" type="password" autocomplete="current-password" required autofocus;
            button.primary { "Sign in" }
        }
    };
    document::bare("Sign in", form)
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
        return Err(request::forged().into());
    }
    let keys = sources.keys()?;
    let form = from_query::<Form>(&body)?;
    let Some(key) = keys.find(form.key.trim().as_bytes()) else {
        let wrong = Extension(WrongKey::of(&form.key));
        return Ok((
            StatusCode::FORBIDDEN,
            wrong,
            sign_in_form(Some(INVALID_KEY)),
        )
            .into_response());
    };
    let cookie = Session::begin(key, chrono::Utc::now().timestamp()).cookie(&headers);
    Ok(([(header::SET_COOKIE, cookie)], Redirect::to("/")).into_response())
}

async fn sign_out(_: Submission) -> Response {
    (
        [(header::SET_COOKIE, Session::no_cookie())],
        Redirect::to("/sign-in"),
    )
        .into_response()
}
