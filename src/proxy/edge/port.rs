//! A port that clients connect to.

use std::{
    io,
    net::SocketAddr,
    sync::Arc,
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    time::Duration,
};

use http::HeaderValue;
use socket2::{Domain, Socket, TcpKeepalive, Type};
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

const BACKLOG: i32 = 4096;
/// Finds the clients that have vanished under a silent WebSocket or stream.
const TCP_KEEPALIVE: Duration = Duration::from_secs(15);
/// The kernel may have any amount on its way to a distant client, but only this much waiting.
#[cfg(target_os = "linux")]
const MAX_UNSENT_BYTES: u32 = 64 * 1024;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Purpose {
    Ingress {
        secure: bool,
    },
    /// `port` is the one that the Gateway's clients see.
    Listener {
        port: u16,
        secure: bool,
    },
    /// It has no routes, and serves the agent's own proofs.
    Proofs {
        secure: bool,
    },
    Egress,
}

pub struct Port {
    pub purpose: Purpose,
    pub listener_port: Option<HeaderValue>,
    is_removed: AtomicBool,
}

/// Dropping it stops new connections, and leaves those that are open as they are.
pub struct OpenPort {
    pub address: SocketAddr,
    port: Arc<Port>,
    accepting: AbortOnDropHandle<()>,
}

impl Port {
    pub fn new(purpose: Purpose) -> Self {
        let listener_port = match purpose {
            Purpose::Listener { port, .. } => Some(port.into()),
            _ => None,
        };
        Self {
            purpose,
            listener_port,
            is_removed: AtomicBool::new(false),
        }
    }

    pub fn is_secure(&self) -> bool {
        match self.purpose {
            Purpose::Ingress { secure }
            | Purpose::Listener { secure, .. }
            | Purpose::Proofs { secure } => secure,
            Purpose::Egress => false,
        }
    }

    pub fn has_routes(&self) -> bool {
        !matches!(self.purpose, Purpose::Proofs { .. }) && !self.is_removed.load(SeqCst)
    }
}

impl OpenPort {
    pub(super) fn new(
        address: SocketAddr,
        port: Arc<Port>,
        accepting: AbortOnDropHandle<()>,
    ) -> Self {
        Self {
            address,
            port,
            accepting,
        }
    }

    pub fn purpose(&self) -> Purpose {
        self.port.purpose
    }

    /// Its open connections get no further request served, as the routes that are left belong to
    /// other listeners. Afterwards its address is free.
    pub async fn remove(self) {
        self.port.is_removed.store(true, SeqCst);
        self.accepting.abort();
        let _ = self.accepting.await;
    }
}

/// Accepted sockets inherit its options.
pub fn bind(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    let keepalive = TcpKeepalive::new()
        .with_time(TCP_KEEPALIVE)
        .with_interval(TCP_KEEPALIVE);
    socket.set_tcp_keepalive(&keepalive)?;
    #[cfg(target_os = "linux")]
    socket.set_tcp_notsent_lowat(MAX_UNSENT_BYTES)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    TcpListener::from_std(socket.into())
}
