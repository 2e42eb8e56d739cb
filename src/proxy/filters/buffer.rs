//! Reads a request's whole body before its backend is asked.

use std::{
    collections::VecDeque,
    convert::Infallible,
    pin::Pin,
    task::{Context, Poll},
};

use axum::body::Body;
use bytes::Bytes;
use futures::StreamExt;
use http::{StatusCode, header, request::Parts};
use http_body_util::BodyExt;
use hyper::body::{Body as _, Frame};

use crate::model::Refusal;
use crate::plugin::Denial;
use crate::proxy::body::RequestBody;
use crate::proxy::budgets::{Reservation, Tenant};
use crate::proxy::request;
use crate::render::wire;

/// A larger body that comes with its length is passed on as it arrives.
const MAX_BUFFERED_WITH_LENGTH: u64 = 8 << 20;
/// A longer body goes on in chunks, so that an upload of any size passes.
const MAX_MEASURED_BYTES: usize = 32 << 20;
/// Memory is reserved in these steps, so that a slow upload holds little more than it has sent.
const BLOCK_BYTES: usize = 16 * 1024;

struct Block {
    data: Vec<u8>,
    _memory: Reservation,
}

impl AsRef<[u8]> for Block {
    fn as_ref(&self) -> &[u8] {
        &self.data
    }
}

/// It tells its end with its last block, as nobody asks a body for more than its length.
struct Buffered(VecDeque<Block>);

impl hyper::body::Body for Buffered {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        let next = self.0.pop_front().map(Bytes::from_owner);
        Poll::Ready(next.map(|data| Ok(Frame::data(data))))
    }

    fn is_end_stream(&self) -> bool {
        self.0.is_empty()
    }
}

/// Gives the body, now with its length in `head`. Each part of it is held until it has been sent.
pub async fn apply(
    head: &mut Parts,
    body: RequestBody,
    tenant: &Tenant,
) -> Result<RequestBody, Denial> {
    read(head, body, tenant, usize::MAX).await
}

/// The same, only for a body that came without a length. WSGI servers and PHP read no such body.
pub async fn measure(
    head: &mut Parts,
    body: RequestBody,
    tenant: &Tenant,
) -> Result<RequestBody, Denial> {
    if head.headers.contains_key(header::CONTENT_LENGTH) {
        return Ok(body);
    }
    read(head, body, tenant, MAX_MEASURED_BYTES).await
}

/// A body of over `max_bytes` gets no length.
async fn read(
    head: &mut Parts,
    mut body: RequestBody,
    tenant: &Tenant,
    max_bytes: usize,
) -> Result<RequestBody, Denial> {
    let is_stream = request::upgrade(&head.headers).is_some()
        || head
            .headers
            .get(header::CONTENT_TYPE)
            .is_some_and(|kind| is_grpc_stream(kind.as_bytes()));
    if is_stream
        || body.is_end_stream()
        || body.size_hint().exact() > Some(MAX_BUFFERED_WITH_LENGTH)
    {
        return Ok(body);
    }
    let progress = body.progress();
    let mut blocks = VecDeque::new();
    let mut length = 0;
    while let Some(frame) = body.frame().await {
        let frame = frame.map_err(|_| {
            if progress.is_too_large() {
                Refusal::BodyTooLarge.into()
            } else {
                cut_short()
            }
        })?;
        // A message with a length has no trailers.
        if let Some(data) = frame.data_ref() {
            length += data.len();
            append(&mut blocks, data, tenant)?;
        }
        if length > max_bytes {
            let read = futures::stream::iter(blocks).map(|block| Ok(Bytes::from_owner(block)));
            return Ok(RequestBody::new(Body::from_stream(
                read.chain(body.into_data_stream()),
            )));
        }
    }
    head.headers.insert(header::CONTENT_LENGTH, length.into());
    Ok(RequestBody::new(Body::new(Buffered(blocks))))
}

/// gRPC-Web has no streams from the client.
fn is_grpc_stream(content_type: &[u8]) -> bool {
    content_type
        .strip_prefix(wire::GRPC.as_bytes())
        .is_some_and(|rest| !rest.starts_with(b"-web"))
}

fn append(blocks: &mut VecDeque<Block>, mut data: &[u8], tenant: &Tenant) -> Result<(), Denial> {
    while !data.is_empty() {
        match blocks
            .back_mut()
            .filter(|last| last.data.len() < BLOCK_BYTES)
        {
            Some(last) => {
                let (fitting, rest) = data.split_at(data.len().min(BLOCK_BYTES - last.data.len()));
                last.data.extend_from_slice(fitting);
                data = rest;
            }
            None => blocks.push_back(Block {
                _memory: tenant.reserve(BLOCK_BYTES)?,
                data: Vec::with_capacity(BLOCK_BYTES),
            }),
        }
    }
    Ok(())
}

pub fn cut_short() -> Denial {
    Denial::problem(
        StatusCode::BAD_REQUEST,
        "incomplete_body",
        "The request's body broke off.",
    )
}
