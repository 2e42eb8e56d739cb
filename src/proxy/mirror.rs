//! Sends copies of requests. A mirror that cannot keep up loses copies, and never holds a request
//! back.

use std::{sync::Arc, time::Duration};

use axum::{BoxError, body::Body};
use bytes::Bytes;
use futures::stream;
use http::request::Parts;
use http_body_util::BodyExt;
use hyper::body::Body as _;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use super::body::{RequestBody, Tap};
use super::budgets::{Reservation, Tenant, Ticket};
use super::forwarder::Forwarder;
use super::request::{self, AdmittedRequest};
use crate::model::{Forward, Table};
use crate::plugin::Call;

/// What a copy holds before its body.
const COPY_BYTES: usize = 64 << 10;
/// How far a copy may fall behind its request.
const MAX_BACKLOG_BYTES: usize = 16 << 20;
/// What a chunk holds besides its bytes.
const CHUNK_OVERHEAD: usize = 128;
const PATIENCE: Duration = Duration::from_secs(30);

/// A request that has passed its route's plugins.
pub struct Original<'a> {
    pub table: &'a Arc<Table>,
    pub forward: &'a Forward,
    pub head: &'a Parts,
    pub call: &'a Call,
    pub body: &'a RequestBody,
    pub tenant: &'a Tenant,
}

struct Copy {
    table: Arc<Table>,
    forward: Arc<Forward>,
    head: Parts,
    call: Call,
    body: RequestBody,
    ticket: Ticket,
}

enum Piece {
    Data(Chunk),
    End,
}

struct Chunk {
    data: Bytes,
    _backlog: OwnedSemaphorePermit,
    _memory: Reservation,
}

struct Feed {
    pieces: mpsc::UnboundedSender<Piece>,
    backlog: Arc<Semaphore>,
    tenant: Tenant,
}

pub fn send_copies(forwarder: &Arc<Forwarder>, original: Original<'_>) {
    let caller = original.call.service_account.as_deref();
    for mirror in &original.forward.mirrors {
        if fastrand::u32(..1_000_000) >= mirror.per_million
            || request::upgrade(&original.head.headers).is_some()
            || !mirror.forward.allows_caller(caller)
        {
            continue;
        }
        if let Ok(ticket) = original.tenant.admit_copy(COPY_BYTES) {
            let copy = original.copy(mirror.forward.clone(), ticket);
            tokio::spawn(tokio::time::timeout(PATIENCE, copy.send(forwarder.clone())));
        }
    }
}

impl Original<'_> {
    fn copy(&self, forward: Arc<Forward>, ticket: Ticket) -> Copy {
        let mut head = self.head.clone();
        head.extensions.clear();
        let mut call = self.call.clone();
        call.headers.remove(http::header::EXPECT);
        // What the plugins have set may be a credential.
        for name in std::mem::take(&mut call.changes).keys() {
            call.headers.remove(name);
        }
        let mut body = Body::empty();
        if !self.body.is_end_stream() {
            let (pieces, fed) = mpsc::unbounded_channel();
            self.body.tap(Box::new(Feed {
                pieces,
                backlog: Arc::new(Semaphore::new(MAX_BACKLOG_BYTES)),
                tenant: self.tenant.clone(),
            }));
            body = fed_body(fed);
        }
        Copy {
            table: self.table.clone(),
            forward,
            head,
            call,
            body: RequestBody::new(body),
            ticket,
        }
    }
}

impl Copy {
    async fn send(mut self, forwarder: Arc<Forwarder>) -> Option<()> {
        let target = self
            .forward
            .rewrite(&self.call.method, &self.call.target)
            .ok()?;
        forwarder
            .checker
            .run(&self.table, &self.forward.chain, &mut self.call)
            .await
            .ok()?;
        let tenant = self.ticket.tenant().clone();
        let admitted =
            AdmittedRequest::new(&self.table, tenant, self.forward, target, self.call).ok()?;
        let response = forwarder
            .forward(&mut self.head, &admitted, self.body, &mut None)
            .await;
        // Read to its end, so that the connection can be used again.
        let mut body = response.ok()?.into_body();
        while body.frame().await?.is_ok() {}
        None
    }
}

impl Feed {
    fn chunk(&self, data: &Bytes) -> Option<Chunk> {
        let bytes = data.len() + CHUNK_OVERHEAD;
        Some(Chunk {
            _backlog: self
                .backlog
                .clone()
                .try_acquire_many_owned(bytes.try_into().ok()?)
                .ok()?,
            _memory: self.tenant.reserve(bytes).ok()?,
            // A slice would keep the whole buffer that it was read into.
            data: Bytes::copy_from_slice(data),
        })
    }
}

impl Tap for Feed {
    fn take(&mut self, data: &Bytes) -> bool {
        self.chunk(data)
            .is_some_and(|chunk| self.pieces.send(Piece::Data(chunk)).is_ok())
    }

    fn end(self: Box<Self>) {
        let _ = self.pieces.send(Piece::End);
    }
}

/// It fails if the feed is cut, so that the mirror never takes part of a body for the whole.
fn fed_body(pieces: mpsc::UnboundedReceiver<Piece>) -> Body {
    Body::from_stream(stream::try_unfold(
        pieces,
        async |mut pieces| match pieces.recv().await {
            Some(Piece::Data(chunk)) => Ok(Some((chunk.data, pieces))),
            Some(Piece::End) => Ok(None),
            None => Err(BoxError::from("the copy was cut short")),
        },
    ))
}
