//! Answers that a proxy passes to its client. They hold nothing private, so they need no secret.

use std::sync::Arc;

use axum::extract::{Path, State};
use http::{HeaderMap, HeaderName, StatusCode, Uri, header, uri::Authority};

use super::Checker;
use crate::model::Refusal;
use crate::plugin::Denial;
use crate::render::wire;

/// A gRPC client takes any body for a message, unless a header has the outcome.
pub fn for_client(denial: Denial, asked: &HeaderMap) -> Denial {
    let status_header = HeaderName::from_static("grpc-status");
    let is_grpc = asked.get(header::CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc"));
    if !is_grpc || denial.0.headers().contains_key(&status_header) {
        return denial;
    }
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
    denial.with(status_header, status).with(HeaderName::from_static("grpc-message"), message)
}

pub async fn refusal(Path(code): Path<String>) -> Denial {
    Refusal::from_code(&code).unwrap_or(Refusal::Unavailable).into()
}

pub async fn challenge(State(checker): State<Arc<Checker>>, Path(token): Path<String>) -> Result<String, Denial> {
    let thumbprint = checker.context.tables.borrow().iter().find_map(|table| table.gateway.acme_thumbprint.clone());
    let is_token =
        token.len() <= 256 && token.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    let thumbprint = thumbprint.filter(|_| is_token).ok_or(Refusal::RouteNotFound)?;
    Ok(format!("{token}.{thumbprint}"))
}

/// The router's fallback, so that the client's path is never decoded.
pub async fn redirect(
    State(checker): State<Arc<Checker>>,
    uri: Uri,
    headers: HeaderMap,
) -> Result<(StatusCode, [(HeaderName, String); 1]), Denial> {
    let target = uri.path_and_query().and_then(|target| target.as_str().strip_prefix(wire::REDIRECT_PATH));
    let target = target.filter(|target| target.starts_with('/')).ok_or(Refusal::RouteNotFound)?;
    let authority = headers.get(header::HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
    let authority = authority.or_else(|| uri.authority().cloned()).ok_or(Refusal::RouteNotFound)?;
    let location = match checker.context.frontend.public_https_port {
        443 => format!("https://{}{target}", authority.host()),
        port => format!("https://{}:{port}{target}", authority.host()),
    };
    Ok((StatusCode::PERMANENT_REDIRECT, [(header::LOCATION, location)]))
}
