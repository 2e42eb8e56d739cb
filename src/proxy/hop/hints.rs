//! Passes a backend's 1xx responses, such as 103 Early Hints, to the proxy. hyper's server cannot send them.

use std::{
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, Waker, ready},
};

use bytes::{Buf, BytesMut};
use http::{HeaderMap, StatusCode};
use parking_lot::Mutex;
use tokio::io::AsyncWrite;

/// Past this limit, further hints are dropped until the proxy has read the queued ones.
const MAX_QUEUED_BYTES: usize = 64 * 1024;

/// The queued hints of one HTTP/1.1 connection.
#[derive(Clone, Default)]
pub struct HintQueue(Arc<Mutex<Queue>>);

#[derive(Default)]
struct Queue {
    bytes: BytesMut,
    /// Changes with each final response, so that a late hint cannot land in it or in the next.
    round: u64,
    writer: Option<Waker>,
}

/// Adds to the queue for one request.
#[derive(Clone)]
pub struct Hints {
    queue: HintQueue,
    round: u64,
}

impl HintQueue {
    pub fn open(&self) -> Hints {
        Hints {
            queue: self.clone(),
            round: self.0.lock().round,
        }
    }

    pub fn close(&self) {
        self.0.lock().round += 1;
    }

    /// Ready once all that is queued is written.
    pub fn poll_write(
        &self,
        context: &mut Context<'_>,
        socket: &mut (impl AsyncWrite + Unpin),
    ) -> Poll<io::Result<()>> {
        let mut queue = self.0.lock();
        queue.writer = Some(context.waker().clone());
        while !queue.bytes.is_empty() {
            match ready!(Pin::new(&mut *socket).poll_write(context, &queue.bytes))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => queue.bytes.advance(written),
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl Hints {
    pub fn send(&self, status: StatusCode, headers: &HeaderMap) {
        let mut queue = self.queue.0.lock();
        // hyper sends 100 by itself, when the body is first read.
        if status == StatusCode::CONTINUE
            || queue.round != self.round
            || queue.bytes.len() > MAX_QUEUED_BYTES
        {
            return;
        }
        queue
            .bytes
            .extend_from_slice(format!("HTTP/1.1 {status}\r\n").as_bytes());
        for (name, value) in headers {
            queue.bytes.extend_from_slice(
                &[name.as_ref(), &b": "[..], value.as_bytes(), b"\r\n"].concat(),
            );
        }
        queue.bytes.extend_from_slice(b"\r\n");
        if let Some(writer) = queue.writer.take() {
            writer.wake();
        }
    }
}
