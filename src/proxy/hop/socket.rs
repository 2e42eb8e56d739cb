//! A connection from the proxy, as hyper is to see it.
//!
//! The proxies pass on queries with characters that no URI may hold, such as the quotes of `?q={"a":1}`. hyper refuses
//! those, so they are escaped before it reads them. Queued 1xx responses are written ahead of whatever it writes.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use bytes::{Buf, Bytes};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use tokio_util::sync::CancellationToken;

use super::hints::HintQueue;
use crate::proxy::socket::Socket;

/// Holds the latest request's token, which is cancelled once its body is read. What is read next is a request line,
/// since the proxies send no request before the last is answered.
pub type BodyEnd = Arc<Mutex<Option<CancellationToken>>>;

pub struct HopSocket {
    socket: Socket,
    body_end: BodyEnd,
    hints: HintQueue,
    in_request_line: bool,
    /// Read and escaped, but not yet passed on.
    pending: Bytes,
}

impl HopSocket {
    pub fn new(socket: Socket, body_end: BodyEnd, hints: HintQueue) -> Self {
        Self {
            socket,
            body_end,
            hints,
            in_request_line: true,
            pending: Bytes::new(),
        }
    }

    fn poll_hints(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.hints.poll_write(context, &mut self.socket)
    }
}

/// `None` if `line` can stay as it is.
fn escaped(line: &[u8]) -> Option<Vec<u8>> {
    let is_text = str::from_utf8(line).is_ok();
    let needs_escape = |byte: &u8| b"\"#<>".contains(byte) || !(is_text || byte.is_ascii());
    let spelled = |byte: &u8| {
        if needs_escape(byte) {
            format!("%{byte:02X}").into_bytes()
        } else {
            vec![*byte]
        }
    };
    line.iter()
        .any(needs_escape)
        .then(|| line.iter().flat_map(spelled).collect())
}

impl AsyncRead for HopSocket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.pending.is_empty() {
            let start = buffer.filled().len();
            ready!(Pin::new(&mut self.socket).poll_read(context, buffer))?;
            if !self.in_request_line
                && self
                    .body_end
                    .lock()
                    .take_if(|end| end.is_cancelled())
                    .is_none()
            {
                return Poll::Ready(Ok(()));
            }
            let read = &buffer.filled()[start..];
            let line_end = read.iter().position(|byte| *byte == b'\n');
            self.in_request_line = line_end.is_none();
            let (line, rest) = read.split_at(line_end.unwrap_or(read.len()));
            let Some(line) = escaped(line) else {
                return Poll::Ready(Ok(()));
            };
            self.pending = [&line, rest].concat().into();
            buffer.set_filled(start);
        }
        let length = self.pending.len().min(buffer.remaining());
        buffer.put_slice(&self.pending[..length]);
        self.pending.advance(length);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for HopSocket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        ready!(self.poll_hints(context))?;
        Pin::new(&mut self.socket).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        ready!(self.poll_hints(context))?;
        Pin::new(&mut self.socket).poll_write_vectored(context, parts)
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_hints(context))?;
        Pin::new(&mut self.socket).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(context)
    }
}
