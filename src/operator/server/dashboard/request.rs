//! A signed-in person's request.

use std::sync::Arc;

use axum::Extension;
use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::http::{HeaderMap, Method, Uri, request::Parts};
use axum::response::{IntoResponse, Redirect, Response};
use maud::html;
use serde::{Deserialize, de::DeserializeOwned};

use super::document;
use super::session::{Session, claimed_name, is_foreign, presented};
use crate::operator::server::api::operation::{Call, from_query};
use crate::operator::server::caller::{Access, Caller, Sources};
use crate::operator::server::failure::Failure;
use crate::operator::server::throttle::WrongKey;
use crate::operator::store::Window;

pub type Shown = Result<Response, PageError>;

pub enum PageError {
    SignedOut {
        wrong: Option<WrongKey>,
        /// The page to show after signing in.
        next: Option<String>,
    },
    Failed(Failure),
}

impl From<Failure> for PageError {
    fn from(failure: Failure) -> Self {
        Self::Failed(failure)
    }
}

impl IntoResponse for PageError {
    fn into_response(self) -> Response {
        let failure = match self {
            Self::SignedOut { wrong, next } => {
                let mut location = url::form_urlencoded::Serializer::for_suffix(
                    "/sign-in?".to_owned(),
                    "/sign-in?".len(),
                );
                let location = location
                    .extend_pairs(next.map(|page| ("next", page)))
                    .finish();
                return (
                    wrong.map(Extension),
                    Redirect::to(location.trim_end_matches('?')),
                )
                    .into_response();
            }
            Self::Failed(failure) => failure,
        };
        let card = html! {
            .card.narrow { p.notice.bad role="alert" { (failure.message) } a href="/" { "Back to the dashboard" } }
        };
        (
            failure.status,
            document::bare(failure.status.canonical_reason().unwrap_or_default(), card),
        )
            .into_response()
    }
}

pub struct PageRequest {
    pub caller: Caller,
    pub session: Session,
    pub uri: Uri,
}

impl FromRequestParts<Arc<Sources>> for PageRequest {
    type Rejection = PageError;

    async fn from_request_parts(
        parts: &mut Parts,
        sources: &Arc<Sources>,
    ) -> Result<Self, PageError> {
        let Some(session) = resume(sources, &parts.headers).await? else {
            let is_page = parts.method == Method::GET && parts.uri != "/";
            let target = parts.uri.path_and_query().map(ToString::to_string);
            return Err(PageError::SignedOut {
                wrong: presented(&parts.headers).map(WrongKey::of),
                next: if is_page { target } else { None },
            });
        };
        Ok(Self {
            caller: sources.caller(session.key.clone())?,
            session,
            uri: parts.uri.clone(),
        })
    }
}

async fn resume(sources: &Sources, headers: &HeaderMap) -> Result<Option<Session>, Failure> {
    let now = chrono::Utc::now().timestamp();
    if let Some(session) = Session::resume(headers, &sources.keys()?, now) {
        return Ok(Some(session));
    }
    let key = sources
        .key_of_token(claimed_name(headers).unwrap_or_default())
        .await?;
    Ok(key.and_then(|key| Session::resume_with(headers, key, now)))
}

impl PageRequest {
    /// A parameter of the query. A form's empty field counts as absent.
    pub fn parameter(&self, name: &str) -> Option<String> {
        let mut pairs = url::form_urlencoded::parse(self.uri.query()?.as_bytes());
        pairs
            .find(|(known, value)| known == name && !value.trim().is_empty())
            .map(|(_, value)| value.trim().into())
    }

    /// For an API function that only reads, with `limit` items on a page.
    pub fn call<I>(&self, path: &[&str], input: I, limit: u32) -> Call<I> {
        let offset = self
            .parameter("offset")
            .and_then(|offset| offset.parse().ok())
            .unwrap_or_default();
        let path = path.iter().map(|&value| value.into()).collect();
        Call {
            caller: self.caller.clone(),
            path,
            input,
            window: Window { offset, limit },
        }
    }
}

/// A form that one of our own pages sent.
pub struct Submission {
    request: PageRequest,
    body: String,
}

pub fn forged() -> Failure {
    Failure::forbidden(
        "csrf",
        "This form did not come from the dashboard, or its session has ended. Reload the page.",
    )
}

impl FromRequest<Arc<Sources>> for Submission {
    type Rejection = PageError;

    async fn from_request(request: Request, sources: &Arc<Sources>) -> Result<Self, PageError> {
        #[derive(Deserialize)]
        struct Signed {
            csrf: String,
        }
        let (mut parts, body) = request.into_parts();
        let request = PageRequest::from_request_parts(&mut parts, sources).await?;
        let foreign = is_foreign(&parts.headers);
        let body = String::from_request(Request::from_parts(parts, body), sources).await;
        let body = body.map_err(|rejection| Failure::bad_request(rejection.body_text()))?;
        let is_ours = !foreign
            && from_query(&body).is_ok_and(|form: Signed| request.session.issued(&form.csrf));
        if is_ours {
            Ok(Self { request, body })
        } else {
            Err(forged().into())
        }
    }
}

impl Submission {
    /// The only way to its fields, so that no form is acted on without a check of the role.
    pub fn accept<F: DeserializeOwned>(self, access: Access) -> Result<(PageRequest, F), Failure> {
        self.request.caller.require(access)?;
        Ok((self.request, from_query(&self.body)?))
    }
}
