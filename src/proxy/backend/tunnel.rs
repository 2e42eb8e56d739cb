//! Joins two connections after an upgrade, as for a WebSocket.

use std::{
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::proxy::budgets::{StallCharge, Tenant};

/// On a response that takes over its connection. It is cancelled when that closes.
#[derive(Clone)]
pub struct TunnelEnd(pub CancellationToken);

/// `stalled_bytes` is what one direction holds while its receiver does not read.
pub async fn join(
    client: OnUpgrade,
    backend: OnUpgrade,
    tenant: Tenant,
    stalled_bytes: usize,
    _end: DropGuard,
) {
    let Ok((client, backend)) = tokio::try_join!(client, backend) else {
        return;
    };
    let direction = || Arc::new(Mutex::new(StallCharge::new(tenant.clone(), stalled_bytes)));
    let upward = direction();
    let downward = direction();
    let mut client = Charged {
        stream: TokioIo::new(client),
        incoming: upward.clone(),
        outgoing: downward.clone(),
    };
    let mut backend = Charged {
        stream: TokioIo::new(backend),
        incoming: downward,
        outgoing: upward,
    };
    let _ = tokio::io::copy_bidirectional(&mut client, &mut backend).await;
}

struct Charged<S> {
    stream: S,
    incoming: Arc<Mutex<StallCharge>>,
    outgoing: Arc<Mutex<StallCharge>>,
}

impl<S: AsyncRead + Unpin> AsyncRead for Charged<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        // While a write is blocked, the copy reads on into what is left of its buffer.
        let has_backlog = !buffer.filled().is_empty();
        let read = Pin::new(&mut self.stream).poll_read(context, buffer);
        if read.is_pending() && !has_backlog {
            self.incoming.lock().drained();
        }
        read
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Charged<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write(context, bytes);
        let mut stall = self.outgoing.lock();
        if written.is_pending() {
            return stall
                .poll_blocked(context)
                .map(|error| Err(io::Error::other(error)));
        }
        stall.moved();
        written
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
