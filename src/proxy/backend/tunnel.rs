//! Joins two connections, as for a WebSocket or a TCPRoute.

use std::{
    io,
    pin::Pin,
    sync::Arc,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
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
    let [client, backend] = [client, backend].map(TokioIo::new);
    copy_charged(
        client,
        backend,
        tenant,
        stalled_bytes,
        &Transferred::default(),
    )
    .await;
}

/// The bytes that have been written so far.
#[derive(Default)]
pub struct Transferred {
    to_client: AtomicU64,
    to_backend: AtomicU64,
}

impl Transferred {
    pub fn to_client(&self) -> u64 {
        self.to_client.load(Relaxed)
    }

    pub fn in_all(&self) -> u64 {
        self.to_client() + self.to_backend.load(Relaxed)
    }
}

/// It ends once both sides have, or one has failed.
pub async fn copy_charged(
    client: impl AsyncRead + AsyncWrite + Unpin,
    backend: impl AsyncRead + AsyncWrite + Unpin,
    tenant: Tenant,
    stalled_bytes: usize,
    transferred: &Transferred,
) {
    let direction = || Arc::new(Mutex::new(StallCharge::new(tenant.clone(), stalled_bytes)));
    let upward = direction();
    let downward = direction();
    let mut client = Charged {
        stream: client,
        written: &transferred.to_client,
        incoming: upward.clone(),
        outgoing: downward.clone(),
    };
    let mut backend = Charged {
        stream: backend,
        written: &transferred.to_backend,
        incoming: downward,
        outgoing: upward,
    };
    let _ = tokio::io::copy_bidirectional(&mut client, &mut backend).await;
}

struct Charged<'a, S> {
    stream: S,
    written: &'a AtomicU64,
    incoming: Arc<Mutex<StallCharge>>,
    outgoing: Arc<Mutex<StallCharge>>,
}

impl<S: AsyncRead + Unpin> AsyncRead for Charged<'_, S> {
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

impl<S: AsyncWrite + Unpin> AsyncWrite for Charged<'_, S> {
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
        if let Poll::Ready(Ok(length)) = written {
            self.written.fetch_add(length as u64, Relaxed);
        }
        written
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
