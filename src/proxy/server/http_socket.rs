//! A connection as hyper is to see it.
//!
//! Clients send queries with characters that no URI may hold, such as the quotes of `?q={"a":1}`.
//! hyper refuses those, so they are escaped before it reads them. It drops a response's trailers
//! unless the request has `TE: trailers`, so that is added. Queued 1xx responses are written between
//! whatever it writes.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};

use super::framing::{Followed, Framing};
use super::hints::HintQueue;
use crate::proxy::socket::{MAX_READ_BYTES, hand_over};

const TAKES_TRAILERS: &[u8] = b"te: trailers\r\n";

pub struct HttpSocket<S> {
    stream: S,
    framing: Arc<Mutex<Framing>>,
    hints: HintQueue,
    /// Followed and edited, but not yet passed on.
    ready: Bytes,
    /// Read past the end of a head.
    ahead: Bytes,
    /// hyper has written nothing since it last had nothing left, so a hint cannot land in a response.
    is_flushed: bool,
}

impl<S: AsyncWrite + Unpin> HttpSocket<S> {
    pub fn new(stream: S, framing: Arc<Mutex<Framing>>, hints: HintQueue) -> Self {
        Self {
            stream,
            framing,
            hints,
            ready: Bytes::new(),
            ahead: Bytes::new(),
            is_flushed: true,
        }
    }

    fn poll_before_write(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.is_flushed {
            ready!(self.hints.poll_write(context, &mut self.stream))?;
            self.is_flushed = false;
        }
        Poll::Ready(Ok(()))
    }
}

/// What was followed of `read`, or `None` if that can stay as it is.
fn edited(read: &[u8], followed: &Followed) -> Option<Bytes> {
    let place = followed.request_line.clone();
    if place.is_empty() {
        return None;
    }
    let line = &read[place.clone()];
    let is_text = line.is_ascii() || str::from_utf8(line).is_ok();
    let needs_escape =
        |byte: u8| matches!(byte, b'"' | b'#' | b'<' | b'>') || !(is_text || byte.is_ascii());
    let mut all = Vec::with_capacity(followed.bytes + TAKES_TRAILERS.len());
    all.extend(&read[..place.start]);
    for &byte in line {
        match needs_escape(byte) {
            true => all.extend(percent_encoding::percent_encode_byte(byte).bytes()),
            false => all.push(byte),
        }
    }
    if followed.ends_request_line {
        all.extend(TAKES_TRAILERS);
    }
    all.extend(&read[place.end..followed.bytes]);
    Some(all.into())
}

impl<S: AsyncRead + Unpin> AsyncRead for HttpSocket<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        if !this.ready.is_empty() {
            hand_over(&mut this.ready, buffer);
            return Poll::Ready(Ok(()));
        }
        let followed = if this.ahead.is_empty() {
            let start = buffer.filled().len();
            let mut limited = (&mut this.stream).take(MAX_READ_BYTES);
            ready!(Pin::new(&mut limited).poll_read(context, buffer))?;
            let read = &buffer.filled()[start..];
            if read.is_empty() {
                return Poll::Ready(Ok(()));
            }
            let followed = this.framing.lock().follow(read);
            if followed.bytes < read.len() {
                this.ahead = Bytes::copy_from_slice(&read[followed.bytes..]);
            }
            match edited(read, &followed) {
                Some(edited) => {
                    this.ready = edited;
                    buffer.set_filled(start);
                }
                None => buffer.set_filled(start + followed.bytes),
            }
            followed
        } else {
            let followed = this.framing.lock().follow(&this.ahead);
            let edited = edited(&this.ahead, &followed);
            this.ready = edited.unwrap_or_else(|| this.ahead.slice(..followed.bytes));
            this.ahead = this.ahead.slice(followed.bytes..);
            followed
        };
        if followed.bytes == 0 {
            let why = "hyper reads on past the end of a request's head";
            return Poll::Ready(Err(io::Error::new(io::ErrorKind::InvalidData, why)));
        }
        if !this.ready.is_empty() {
            hand_over(&mut this.ready, buffer);
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for HttpSocket<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        ready!(self.poll_before_write(context))?;
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        ready!(self.poll_before_write(context))?;
        Pin::new(&mut self.stream).poll_write_vectored(context, parts)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let this = self.get_mut();
        this.is_flushed = true;
        ready!(this.hints.poll_write(context, &mut this.stream))?;
        Pin::new(&mut this.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
