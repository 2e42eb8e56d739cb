//! The responses that the gateway makes itself.

use axum::body::Body;
use http::{HeaderMap, HeaderName, Response, StatusCode, header, request::Parts, uri::Authority};

use super::request;
use crate::model::{
    ACME_CHALLENGE_PATH, FixedResponse, HTML, HTML_UTF8, PROBLEM_JSON, Refusal, Table,
};
use crate::plugin::Denial;
use crate::render::wire;

/// What needs no secret, because it holds nothing private.
pub fn to_anyone(
    head: &Parts,
    table: Option<&Table>,
    https_port: u16,
) -> Result<Response<Body>, Refusal> {
    let target = head
        .uri
        .path_and_query()
        .map_or("", |target| target.as_str());
    if let Some(code) = head.uri.path().strip_prefix(wire::REFUSAL_PATH) {
        Err(Refusal::from_code(code).unwrap_or(Refusal::Unavailable))
    } else if let Some(target) = target
        .strip_prefix(wire::REDIRECT_PATH)
        .filter(|target| target.starts_with('/'))
    {
        redirect_to_https(head, target, https_port)
    } else if target.starts_with(ACME_CHALLENGE_PATH) {
        challenge(head.uri.path(), table)
    } else {
        Err(Refusal::Forbidden)
    }
}

pub fn is_grpc(asked: &HeaderMap) -> bool {
    asked
        .get(header::CONTENT_TYPE)
        .is_some_and(|kind| kind.as_bytes().starts_with(wire::GRPC.as_bytes()))
}

/// A problem document of the gateway's own.
#[derive(serde::Deserialize)]
struct Problem {
    code: String,
    detail: String,
}

/// The same problem as a page, for a browser.
fn as_page(response: &mut Response<Vec<u8>>, asked: &HeaderMap) {
    let mut accepted = asked.get_all(header::ACCEPT).iter();
    let is_browser = accepted.any(|line| line.to_str().is_ok_and(|line| line.contains(HTML)));
    if is_browser
        && response
            .headers()
            .get(header::CONTENT_TYPE)
            .is_some_and(|kind| kind == PROBLEM_JSON)
        && let Ok(Problem { code, detail }) = serde_json::from_slice(response.body())
    {
        *response.body_mut() =
            Refusal::problem_page(response.status().as_u16(), &code, &detail).into();
        response.headers_mut().insert(
            header::CONTENT_TYPE,
            http::HeaderValue::from_static(HTML_UTF8),
        );
    }
}

/// In the form that the client can read.
pub fn denial(mut denial: Denial, asked: &HeaderMap) -> Response<Body> {
    as_page(&mut denial.0, asked);
    // A gRPC client takes any body for a message, unless a header has the outcome.
    let status_header = HeaderName::from_static("grpc-status");
    if is_grpc(asked) && !denial.0.headers().contains_key(&status_header) {
        // gRPC's own mapping of HTTP statuses, which clients that ignore the header apply.
        let status = match denial.0.status().as_u16() {
            400 => "13",
            401 => "16",
            403 => "7",
            404 => "12",
            429 | 502..=504 => "14",
            _ => "2",
        };
        let message = denial.0.status().canonical_reason().unwrap_or_default();
        denial = denial
            .with(status_header, status)
            .with(HeaderName::from_static("grpc-message"), message);
    }
    denial.0.map(Body::from)
}

pub fn challenge(path: &str, table: Option<&Table>) -> Result<Response<Body>, Refusal> {
    let is_token = |token: &&str| {
        (1..=256).contains(&token.len())
            && token
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    let token = path.strip_prefix(ACME_CHALLENGE_PATH).filter(is_token);
    let thumbprint = table.and_then(|table| table.gateway.acme_thumbprint.as_ref());
    let (token, thumbprint) = token.zip(thumbprint).ok_or(Refusal::RouteNotFound)?;
    let response = Response::builder().header(header::CONTENT_TYPE, "text/plain; charset=utf-8");
    response
        .body(format!("{token}.{thumbprint}").into())
        .map_err(|_| Refusal::Unavailable)
}

pub fn redirect_to_https(
    head: &Parts,
    target: &str,
    https_port: u16,
) -> Result<Response<Body>, Refusal> {
    let authority = Authority::try_from(request::host(head)).map_err(|_| Refusal::RouteNotFound)?;
    let location = match https_port {
        443 => format!("https://{}{target}", authority.host()),
        port => format!("https://{}:{port}{target}", authority.host()),
    };
    redirect(StatusCode::PERMANENT_REDIRECT.as_u16(), location)
}

pub fn redirect(status: u16, url: String) -> Result<Response<Body>, Refusal> {
    let response = Response::builder()
        .status(status)
        .header(header::LOCATION, url.into_bytes());
    response
        .body(Body::empty())
        .map_err(|_| Refusal::InvalidPath)
}

pub fn fixed(
    FixedResponse {
        status,
        content_type,
        body,
    }: &FixedResponse,
) -> Result<Response<Body>, Refusal> {
    let mut response = Response::builder().status(*status);
    if !content_type.is_empty() {
        response = response.header(header::CONTENT_TYPE, content_type.as_bytes());
    }
    response
        .body(body.clone().into())
        .map_err(|_| Refusal::Unavailable)
}
