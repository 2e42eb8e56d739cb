//! Signing in and out.

use std::sync::Arc;

use axum::Extension;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, Uri, header};
use axum::response::{Html, IntoResponse, Redirect, Response};
use maud::html;
use serde::Deserialize;

use super::document;
use super::request::{self, Shown, Submission};
use super::session::{self, Session};
use crate::operator::server::api::operation::from_query;
use crate::operator::server::caller::Sources;
use crate::operator::server::failure::{Failure, INVALID_KEY};
use crate::operator::server::throttle::WrongKey;

#[derive(Default, Deserialize)]
struct Query {
    /// The page that was asked for.
    next: Option<String>,
}

#[derive(Deserialize)]
struct Form {
    key: String,
    next: Option<String>,
}

pub async fn page(State(sources): State<Arc<Sources>>, uri: Uri) -> Shown {
    let query: Query = from_query(uri.query().unwrap_or_default()).unwrap_or_default();
    Ok(form(&sources, own_page(query.next.as_deref()), None)?.into_response())
}

pub async fn submit(
    State(sources): State<Arc<Sources>>,
    headers: HeaderMap,
    body: String,
) -> Shown {
    if session::is_foreign(&headers) {
        return Err(request::forged().into());
    }
    sources.keys()?;
    let sent: Form = from_query(&body)?;
    let next = own_page(sent.next.as_deref());
    let Some(key) = sources.find_key(sent.key.trim().as_bytes()).await? else {
        let wrong = Extension(WrongKey::of(&sent.key));
        let again = form(&sources, next, Some(INVALID_KEY))?;
        return Ok((StatusCode::FORBIDDEN, wrong, again).into_response());
    };
    let cookie = Session::begin(key, chrono::Utc::now().timestamp()).cookie(&headers);
    Ok(([(header::SET_COOKIE, cookie)], Redirect::to(next)).into_response())
}

pub async fn sign_out(_: Submission) -> Response {
    let cookie = [(header::SET_COOKIE, Session::no_cookie())];
    (cookie, Redirect::to("/sign-in")).into_response()
}

fn form(sources: &Sources, next: &str, complaint: Option<&str>) -> Result<Html<String>, Failure> {
    sources.keys()?;
    let form = html! {
        form.card.narrow method="post" action="/sign-in" {
            @if let Some(complaint) = complaint { p.notice.bad role="alert" { (complaint) } }
            input type="hidden" name="next" value=(next);
            label for="key" { "API key" @if sources.tokens.is_some() { " or token" } }
            input #key name="key" type="password" autocomplete="current-password" required autofocus;
            button.primary { "Sign in" }
            @if sources.tokens.is_some() {
                p.dim { "For a token, run " code { "pointsman token -n NAMESPACE" } "." }
            }
        }
    };
    Ok(document::bare("Sign in", form))
}

/// `next` if it is a path on this site. Browsers take `//` and `/\` to start another host's name.
fn own_page(next: Option<&str>) -> &str {
    let is_own = |path: &&str| {
        path.starts_with('/')
            && !path.starts_with("//")
            && path
                .bytes()
                .all(|byte| byte.is_ascii_graphic() && byte != b'\\')
    };
    next.filter(is_own).unwrap_or("/")
}

#[cfg(test)]
mod tests {
    use super::own_page;

    #[test]
    fn a_sign_in_leads_to_no_other_site() {
        assert_eq!(own_page(Some("/objects?q=a%20b")), "/objects?q=a%20b");
        for foreign in [
            "//a.test",
            "/\\a.test",
            "/\t/a.test",
            "https://a.test",
            "a",
            "",
        ] {
            assert_eq!(own_page(Some(foreign)), "/", "{foreign:?}");
        }
    }
}
