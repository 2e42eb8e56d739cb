//! Takes connections, and hands each to a worker.

use std::{
    future::poll_fn,
    io::{self, IoSlice},
    net::SocketAddr,
    pin::{Pin, pin},
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio_util::task::TaskTracker;

use super::activity::Activity;
use super::connections::Connections;
use super::workers::Workers;
use crate::proxy::socket::{AfterReset, Socket, hand_over};

/// A pause after a failed accept, so that a shortage of file descriptors can pass.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

pub struct Accepted {
    pub peer: SocketAddr,
    pub activity: Arc<Activity>,
    /// What has been read too early, and is to be read again.
    pub unread: Bytes,
    socket: Socket,
}

/// It never ends. Dropping it closes the listener, and leaves the connections open.
pub async fn accept_all<F: Future<Output = ()> + Send + 'static>(
    listener: TcpListener,
    connections: &Arc<Connections>,
    workers: &Workers,
    tasks: &TaskTracker,
    serve: impl Fn(Accepted) -> F + Clone + Send + 'static,
) {
    loop {
        let Ok((stream, peer)) = listener.accept().await else {
            tokio::time::sleep(ACCEPT_PAUSE).await;
            continue;
        };
        // The worker's own runtime is to watch it.
        let Ok(stream) = stream.into_std() else {
            continue;
        };
        let activity = connections.add();
        let serve = serve.clone();
        let task = tasks.token();
        workers.spawn(async move {
            let Ok(stream) = TcpStream::from_std(stream) else {
                return;
            };
            let _ = stream.set_nodelay(true);
            let mut serving = pin!(serve(Accepted {
                peer,
                activity: activity.clone(),
                unread: Bytes::new(),
                socket: Socket::new(stream, AfterReset::Fail),
            }));
            poll_fn(|context| match activity.poll_aborted(context) {
                Poll::Pending => serving.as_mut().poll(context),
                aborted => aborted,
            })
            .await;
            // After an upgrade the socket lives on, and its tenant pays for it.
            activity.abort();
            drop(task);
        });
    }
}

impl Accepted {
    pub fn local_address(&self) -> io::Result<SocketAddr> {
        self.socket.local_address()
    }
}

impl AsyncRead for Accepted {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if !self.unread.is_empty() {
            hand_over(&mut self.unread, buffer);
            return Poll::Ready(Ok(()));
        }
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.socket).poll_read(context, buffer))?;
        self.activity.note_read(buffer.filled().len() - before);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Accepted {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write_vectored(context, parts)
    }

    fn is_write_vectored(&self) -> bool {
        self.socket.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_shutdown(context)
    }
}
