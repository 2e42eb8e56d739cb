//! A TCP socket whose buffers stay small.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll},
};

use bytes::{Buf, Bytes};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

/// hyper doubles its buffer, up to 400 KiB, whenever a read fills it. One byte less than 16 KiB
/// never fills that.
pub const MAX_READ_BYTES: u64 = 16 * 1024 - 1;

/// What is asked of the kernel for each direction of a connection from the proxy in front.
pub const HOP_BUFFER_BYTES: usize = 32 * 1024;

pub struct Socket {
    stream: TcpStream,
    is_write_blocked: bool,
    after_reset: AfterReset,
}

/// What a write does once the other side has closed the connection.
#[derive(Clone, Copy, PartialEq)]
pub enum AfterReset {
    Fail,
    /// A backend may respond and close without reading an upload. Its response is still there to be
    /// read, but hyper would give up at the failed write.
    Discard,
}

/// Moves as much of `bytes` to `buffer` as fits.
pub fn hand_over(bytes: &mut Bytes, buffer: &mut ReadBuf<'_>) {
    let length = bytes.len().min(buffer.remaining());
    buffer.put_slice(&bytes[..length]);
    bytes.advance(length);
    if bytes.is_empty() {
        // An empty slice would keep the whole buffer.
        *bytes = Bytes::new();
    }
}

impl Socket {
    pub fn new(stream: TcpStream, after_reset: AfterReset) -> Self {
        Self {
            stream,
            is_write_blocked: false,
            after_reset,
        }
    }

    pub fn local_address(&self) -> io::Result<std::net::SocketAddr> {
        self.stream.local_addr()
    }

    fn after_write(
        &mut self,
        written: Poll<io::Result<usize>>,
        offered: usize,
    ) -> Poll<io::Result<usize>> {
        use io::ErrorKind::{BrokenPipe, ConnectionReset};
        self.is_write_blocked = written.is_pending();
        match written {
            Poll::Ready(Err(error))
                if self.after_reset == AfterReset::Discard
                    && matches!(error.kind(), BrokenPipe | ConnectionReset) =>
            {
                Poll::Ready(Ok(offered))
            }
            other => other,
        }
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut (&mut self.stream).take(MAX_READ_BYTES)).poll_read(context, buffer)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write(context, bytes);
        self.after_write(written, bytes.len())
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        // send(2) skips the file layer that writev(2) passes.
        if let [only] = parts {
            return self.poll_write(context, only);
        }
        let written = Pin::new(&mut self.stream).poll_write_vectored(context, parts);
        self.after_write(written, parts.iter().map(|part| part.len()).sum())
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

/// The kernel would keep a full buffer for minutes after the close, at nobody's charge.
impl Drop for Socket {
    fn drop(&mut self) {
        if self.is_write_blocked {
            let _ = self.stream.set_zero_linger();
        }
    }
}
