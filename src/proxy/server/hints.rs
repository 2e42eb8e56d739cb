//! Passes on a backend's 1xx responses, such as 103 Early Hints. hyper's server cannot send them.

use std::{
    io,
    pin::Pin,
    sync::Arc,
    sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    task::{Context, Poll, ready},
};

use bytes::{Buf, BytesMut};
use futures::task::AtomicWaker;
use http::{HeaderMap, StatusCode};
use parking_lot::Mutex;
use tokio::io::AsyncWrite;

/// Past this limit, further hints are dropped until the client has read the queued ones.
const MAX_QUEUED_BYTES: usize = 64 * 1024;

/// The queued hints of one HTTP/1.1 connection. They are written from the connection's own worker.
#[derive(Clone, Default)]
pub struct HintQueue(Arc<Queue>);

#[derive(Default)]
struct Queue {
    bytes: Mutex<BytesMut>,
    /// Spares most writes the lock.
    has_bytes: AtomicBool,
    /// Changes with each final response, so that a late hint cannot land in it or in the next.
    round: AtomicU64,
    writer: AtomicWaker,
}

/// Adds to the queue for one request.
#[derive(Clone)]
pub struct Hints {
    queue: HintQueue,
    round: u64,
}

impl HintQueue {
    /// `context` is that of the task which writes to the connection.
    pub fn register(&self, context: &Context<'_>) {
        self.0.writer.register(context.waker());
    }

    pub fn open(&self) -> Hints {
        Hints {
            queue: self.clone(),
            round: self.0.round.load(SeqCst),
        }
    }

    pub fn close(&self) {
        self.0.round.fetch_add(1, SeqCst);
    }

    /// Ready once all that is queued is written.
    pub fn poll_write(
        &self,
        context: &mut Context<'_>,
        socket: &mut (impl AsyncWrite + Unpin),
    ) -> Poll<io::Result<()>> {
        if self.0.has_bytes.load(SeqCst) {
            let mut bytes = self.0.bytes.lock();
            while !bytes.is_empty() {
                match ready!(Pin::new(&mut *socket).poll_write(context, &bytes))? {
                    0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                    written => bytes.advance(written),
                }
            }
            self.0.has_bytes.store(false, SeqCst);
        }
        Poll::Ready(Ok(()))
    }
}

impl Hints {
    pub fn send(&self, status: StatusCode, headers: &HeaderMap) {
        let queue = &*self.queue.0;
        let mut bytes = queue.bytes.lock();
        // hyper sends 100 by itself, when the body is first read.
        if status == StatusCode::CONTINUE
            || queue.round.load(SeqCst) != self.round
            || bytes.len() > MAX_QUEUED_BYTES
        {
            return;
        }
        bytes.extend_from_slice(format!("HTTP/1.1 {status}\r\n").as_bytes());
        for (name, value) in headers {
            for part in [name.as_ref(), &b": "[..], value.as_bytes(), b"\r\n"] {
                bytes.extend_from_slice(part);
            }
        }
        bytes.extend_from_slice(b"\r\n");
        queue.has_bytes.store(true, SeqCst);
        queue.writer.wake();
    }
}
