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
use tokio::net::{TcpListener, UdpSocket};
use tokio::task::JoinHandle;
use tokio_util::{sync::DropGuard, task::AbortOnDropHandle};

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
    Tcp {
        port: u16,
    },
    Udp {
        port: u16,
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
    accepting: Accepting,
}

pub(super) enum Accepting {
    Connections(AbortOnDropHandle<()>),
    /// Flows need the port's socket, so its task lasts until they have ended.
    Datagrams {
        task: JoinHandle<()>,
        _draining: DropGuard,
    },
}

impl Purpose {
    pub fn is_secure(self) -> bool {
        match self {
            Self::Ingress { secure } | Self::Listener { secure, .. } | Self::Proofs { secure } => {
                secure
            }
            Self::Tcp { .. } | Self::Udp { .. } | Self::Egress => false,
        }
    }

    /// On a Gateway, the port that clients see.
    pub fn listener_port(self) -> Option<u16> {
        match self {
            Self::Listener { port, .. } | Self::Tcp { port } | Self::Udp { port } => Some(port),
            _ => None,
        }
    }
}

impl Port {
    pub fn new(purpose: Purpose) -> Self {
        let listener_port = purpose.listener_port().map(Into::into);
        Self {
            purpose,
            listener_port,
            is_removed: AtomicBool::new(false),
        }
    }

    pub fn has_routes(&self) -> bool {
        !matches!(self.purpose, Purpose::Proofs { .. }) && !self.is_removed.load(SeqCst)
    }
}

impl OpenPort {
    pub(super) fn new(address: SocketAddr, port: Arc<Port>, accepting: Accepting) -> Self {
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
        let task = match self.accepting {
            Accepting::Connections(task) => task.detach(),
            Accepting::Datagrams { task, .. } => task,
        };
        task.abort();
        let _ = task.await;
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

pub fn bind_udp(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    socket.set_nonblocking(true)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    socket.bind(&address.into())?;
    UdpSocket::from_std(socket.into())
}
