//! Compresses responses with gzip as they stream.

use std::{
    io::Write,
    pin::Pin,
    task::{Context, Poll},
};

use axum::{BoxError, body::Body};
use bytes::Bytes;
use flate2::{Compression, write::GzEncoder};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Response, header, request::Parts};
use hyper::body::{Body as _, Frame};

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

pub fn apply(asked: &Parts, mut response: Response<Body>) -> Response<Body> {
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
    headers.insert(header::CONTENT_ENCODING, HeaderValue::from_static("gzip"));
    headers.remove(header::CONTENT_LENGTH);
    headers.remove(header::ACCEPT_RANGES);
    // A strong ETag promises the same bytes, which compression changes.
    let strong = headers
        .get(header::ETAG)
        .map(HeaderValue::as_bytes)
        .filter(|tag| !tag.starts_with(b"W/"));
    if let Some(weak) = strong.and_then(|tag| HeaderValue::from_bytes(&[b"W/", tag].concat()).ok())
    {
        headers.insert(header::ETAG, weak);
    }
    let encoder = Some(GzEncoder::new(Vec::new(), Compression::new(4)));
    response.map(|plain| {
        Body::new(Compressed {
            plain,
            encoder,
            is_unflushed: false,
            trailers: None,
        })
    })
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

struct Compressed {
    plain: Body,
    /// `None` once the last bytes are out.
    encoder: Option<GzEncoder<Vec<u8>>>,
    is_unflushed: bool,
    trailers: Option<Frame<Bytes>>,
}

impl hyper::body::Body for Compressed {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let this = self.get_mut();
        while let Some(encoder) = &mut this.encoder {
            let is_over = match Pin::new(&mut this.plain).poll_frame(context)? {
                // Flush while the backend is idle, so that a streamed response is not delayed.
                Poll::Pending if std::mem::take(&mut this.is_unflushed) => {
                    encoder.flush().map(|()| false)?
                }
                Poll::Pending => return Poll::Pending,
                Poll::Ready(frame) => match frame.map(Frame::into_data).transpose() {
                    Ok(Some(data)) => {
                        this.is_unflushed = true;
                        encoder.write_all(&data).map(|()| false)?
                    }
                    end => {
                        this.trailers = end.err();
                        encoder.try_finish().map(|()| true)?
                    }
                },
            };
            let output = std::mem::take(encoder.get_mut());
            if is_over {
                this.encoder = None;
            }
            if !output.is_empty() {
                return Poll::Ready(Some(Ok(Frame::data(output.into()))));
            }
        }
        Poll::Ready(this.trailers.take().map(Ok))
    }
}
