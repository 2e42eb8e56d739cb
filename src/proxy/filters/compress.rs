//! Compresses responses with gzip as they stream.

use std::{convert::Infallible, future::ready};

use axum::body::Body;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Response, header, request::Parts};
use hyper::body::Body as _;
use tower::ServiceExt;
use tower_http::compression::{Compression, CompressionLevel, predicate::SizeAbove};

use crate::proxy::budgets::{Reservation, Tenant};

/// What an encoder holds.
const ENCODER_BYTES: usize = 384 * 1024;

/// Under this, the response fits in one packet anyway.
const LEAST_BYTES: u64 = 1024;
const TEXT_TYPES: [&str; 6] = [
    "text/",
    "json",
    "javascript",
    "xml",
    "yaml",
    "application/wasm",
];

/// The result's memory is held by `encoder`. A tenant that has no room for one gets its responses
/// as they are.
pub async fn apply(
    asked: &Parts,
    mut response: Response<Body>,
    tenant: &Tenant,
    encoder: &mut Option<Reservation>,
) -> Response<Body> {
    if !is_compressible(&response) {
        return response;
    }
    let headers = response.headers_mut();
    if !items(headers, header::VARY).any(|name| name == "accept-encoding" || name == "*") {
        headers.append(header::VARY, HeaderValue::from_static("Accept-Encoding"));
    }
    if asked.method == Method::HEAD || !takes_gzip(&asked.headers) {
        return response;
    }
    let Ok(memory) = tenant.reserve(ENCODER_BYTES) else {
        return response;
    };
    *encoder = Some(memory);
    headers.insert(header::CONTENT_ENCODING, HeaderValue::from_static("gzip"));
    headers.remove(header::CONTENT_LENGTH);
    headers.remove(header::ACCEPT_RANGES);
    // A strong ETag promises the same bytes, which compression changes.
    if let Some(tag) = headers.get(header::ETAG).map(HeaderValue::as_bytes)
        && !tag.starts_with(b"W/")
        && let Ok(weak) = HeaderValue::from_bytes(&[b"W/", tag].concat())
    {
        headers.insert(header::ETAG, weak);
    }
    let (head, body) = response.into_parts();
    Response::from_parts(head, gzip(body).await)
}

/// tower-http is given only the body, as it would refuse a client that takes no plain response.
async fn gzip(plain: Body) -> Body {
    let mut plain = Some(plain);
    let source = tower::service_fn(|_| {
        ready(Ok::<_, Infallible>(Response::new(
            plain.take().unwrap_or_default(),
        )))
    });
    let compression = Compression::new(source)
        .quality(CompressionLevel::Precise(4))
        .compress_when(SizeAbove::new(0));
    let mut request = Request::new(());
    request
        .headers_mut()
        .insert(header::ACCEPT_ENCODING, HeaderValue::from_static("gzip"));
    let Ok(compressed) = compression.oneshot(request).await;
    Body::new(compressed.into_body())
}

/// The items of a header's list, in lower case and without spaces.
fn items(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = String> {
    let lines = headers
        .get_all(name)
        .into_iter()
        .filter_map(|line| line.to_str().ok());
    lines
        .flat_map(|line| line.split(','))
        .map(|item| item.replace([' ', '\t'], "").to_ascii_lowercase())
}

fn is_compressible(response: &Response<Body>) -> bool {
    let headers = response.headers();
    let kind = items(headers, header::CONTENT_TYPE)
        .next()
        .unwrap_or_default();
    let kind = kind.split(';').next().unwrap_or_default();
    let length = items(headers, header::CONTENT_LENGTH)
        .next()
        .and_then(|length| length.parse().ok());
    matches!(response.status().as_u16(), 200..=203 | 207..=303 | 305..)
        && TEXT_TYPES
            .iter()
            .any(|part| kind.starts_with(part) || kind.ends_with(part))
        && !(kind == "text/event-stream" || kind.starts_with("application/grpc"))
        && length
            .or(response.body().size_hint().exact())
            .is_none_or(|length| length >= LEAST_BYTES)
        && !(headers.contains_key(header::CONTENT_ENCODING)
            || headers.contains_key(header::CONTENT_RANGE))
        && !items(headers, header::CACHE_CONTROL).any(|directive| directive == "no-transform")
}

fn takes_gzip(asked: &HeaderMap) -> bool {
    let weight = |coding: &str| {
        items(asked, header::ACCEPT_ENCODING).find_map(|item| match item.strip_prefix(coding)? {
            "" => Some(1.0),
            rest => rest.strip_prefix(";q=")?.parse::<f32>().ok(),
        })
    };
    weight("gzip")
        .or_else(|| weight("*"))
        .is_some_and(|weight| weight > 0.0)
}
