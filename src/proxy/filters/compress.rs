//! Compresses responses as they stream.

use std::io;

use async_compression::tokio::bufread::{BrotliEncoder, GzipEncoder, ZstdEncoder};
use async_compression::{Level, brotli::EncoderParams, zstd::CParameter};
use axum::body::Body;
use futures::TryStreamExt;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, header, request::Parts};
use hyper::body::Body as _;
use tokio_util::io::{ReaderStream, StreamReader};

use super::weighted::weighted_items;
use crate::proxy::budgets::{Reservation, Tenant};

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
/// A window of 128 KiB. The libraries' own would hold several MiB for each response.
const WINDOW_BITS: u8 = 17;

#[derive(Clone, Copy)]
enum Encoding {
    Zstd,
    Brotli,
    Gzip,
}

impl Encoding {
    /// Of those that a client likes equally, the first is taken.
    const ALL: [Self; 3] = [Self::Zstd, Self::Brotli, Self::Gzip];

    fn name(self) -> &'static str {
        match self {
            Self::Zstd => "zstd",
            Self::Brotli => "br",
            Self::Gzip => "gzip",
        }
    }

    /// What its encoder holds.
    fn bytes(self) -> usize {
        match self {
            Self::Zstd => 1536 * 1024,
            Self::Brotli => 2048 * 1024,
            Self::Gzip => 384 * 1024,
        }
    }

    fn encode(self, plain: Body) -> Body {
        let plain = StreamReader::new(plain.into_data_stream().map_err(io::Error::other));
        match self {
            Self::Zstd => {
                let window = [CParameter::window_log(WINDOW_BITS.into())];
                Body::from_stream(ReaderStream::new(ZstdEncoder::with_quality_and_params(
                    plain,
                    Level::Precise(3),
                    &window,
                )))
            }
            Self::Brotli => {
                let settings = EncoderParams::default()
                    .quality(Level::Precise(4))
                    .window_size(WINDOW_BITS.into());
                Body::from_stream(ReaderStream::new(BrotliEncoder::with_params(
                    plain, settings,
                )))
            }
            Self::Gzip => Body::from_stream(ReaderStream::new(GzipEncoder::with_quality(
                plain,
                Level::Precise(4),
            ))),
        }
    }
}

/// The result's memory is held by `encoder`. A tenant that has no room for one gets its responses
/// as they are.
pub fn apply(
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
    if asked.method == Method::HEAD {
        return response;
    }
    let mut accepted = accepted(&asked.headers).into_iter();
    let Some((encoding, memory)) =
        accepted.find_map(|it| Some((it, tenant.reserve(it.bytes()).ok()?)))
    else {
        return response;
    };
    *encoder = Some(memory);
    headers.insert(
        header::CONTENT_ENCODING,
        HeaderValue::from_static(encoding.name()),
    );
    headers.remove(header::CONTENT_LENGTH);
    headers.remove(header::ACCEPT_RANGES);
    // A strong ETag promises the same bytes, which compression changes.
    if let Some(tag) = headers.get(header::ETAG).map(HeaderValue::as_bytes)
        && !tag.starts_with(b"W/")
        && let Ok(weak) = HeaderValue::from_bytes(&[b"W/", tag].concat())
    {
        headers.insert(header::ETAG, weak);
    }
    response.map(|body| encoding.encode(body))
}

fn items(headers: &HeaderMap, name: HeaderName) -> impl Iterator<Item = String> {
    weighted_items(headers, name).map(|item| item.name)
}

fn is_compressible(response: &Response<Body>) -> bool {
    let headers = response.headers();
    let kind = items(headers, header::CONTENT_TYPE)
        .next()
        .unwrap_or_default();
    let length = items(headers, header::CONTENT_LENGTH)
        .next()
        .and_then(|length| length.parse().ok());
    // An encoder passes no trailers on.
    let must_stay = [
        header::CONTENT_ENCODING,
        header::CONTENT_RANGE,
        header::TRAILER,
    ];
    matches!(response.status().as_u16(), 200..=203 | 207..=303 | 305..)
        && TEXT_TYPES
            .iter()
            .any(|part| kind.starts_with(part) || kind.ends_with(part))
        && !(kind == "text/event-stream" || kind.starts_with("application/grpc"))
        && length
            .or(response.body().size_hint().exact())
            .is_none_or(|length| length >= LEAST_BYTES)
        && !must_stay.iter().any(|name| headers.contains_key(name))
        && !items(headers, header::CACHE_CONTROL).any(|directive| directive == "no-transform")
}

/// The one that the client likes best comes first. `*` stands only for gzip, which every client has.
fn accepted(asked: &HeaderMap) -> Vec<Encoding> {
    let weight_of = |name: &str| {
        weighted_items(asked, header::ACCEPT_ENCODING)
            .find(|item| item.name == name)
            .map(|item| item.weight)
    };
    let weight = |encoding: &Encoding| match encoding {
        Encoding::Gzip => weight_of("gzip")
            .or_else(|| weight_of("*"))
            .unwrap_or_default(),
        other => weight_of(other.name()).unwrap_or_default(),
    };
    let mut accepted: Vec<_> = Encoding::ALL
        .into_iter()
        .filter(|it| weight(it) > 0.0)
        .collect();
    accepted.sort_by(|a, b| weight(b).total_cmp(&weight(a)));
    accepted
}
