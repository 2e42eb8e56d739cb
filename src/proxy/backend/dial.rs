//! Opens connections to backends.

use std::{
    convert::Infallible,
    error::Error,
    io,
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use futures::FutureExt;
use http::{Request, Response, Uri, Version, header, uri::Authority, uri::Scheme};
use hyper::body::{Body, Incoming};
use hyper::client::conn::{TrySendError, http1, http2};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpStream, UdpSocket};
use tokio_rustls::{TlsConnector, client::TlsStream};
use tokio_util::either::Either;
use tower::ServiceExt;

use super::tls::{TlsConfig, TlsConfigs};
use crate::model::{Backend, DestinationRules, Endpoint, Name, Origin, Resolver, Unreachable};
use crate::proxy::State;
use crate::proxy::socket::{AfterReset, HOP_BUFFER_BYTES, Socket};

/// The same value as the proxies use.
const TIMEOUT: Duration = Duration::from_secs(10);
/// For each address of a name that has several.
const TIMEOUT_PER_ADDRESS: Duration = Duration::from_secs(3);
pub const MAX_HEADERS: usize = 512;
pub const MAX_HEADER_BYTES: u32 = 256 * 1024;
/// On one HTTP/2 connection. Its window holds all their windows, so that a stalled stream holds up
/// no other.
pub const MAX_STREAMS: u32 = 100;
pub const STREAM_WINDOW: u32 = 32 * 1024;

/// What is asked of the kernel for each direction. A distant backend needs more to fill its line.
const NEAR_BUFFER_BYTES: usize = 64 * 1024;
const DISTANT_BUFFER_BYTES: usize = 192 * 1024;
const TLS_BUFFER_BYTES: usize = 16 * 1024;

const TCP_KEEPALIVE: Duration = Duration::from_secs(15);
/// An HTTP/2 peer always reads its socket, so data that stays unacknowledged means that it is gone.
const UNACKNOWLEDGED_TIMEOUT: Duration = Duration::from_secs(30);
const PING_INTERVAL: Duration = Duration::from_secs(15);
/// gRPC servers close a connection that pings more often than every 5 minutes.
const GRPC_PING_INTERVAL: Duration = Duration::from_secs(310);
const PING_TIMEOUT: Duration = Duration::from_secs(15);

/// All that tells one kind of connection from another.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Peer {
    /// These addresses have passed the destination rules, and are tried in turn.
    addresses: Vec<SocketAddr>,
    tls: Option<PeerTls>,
    protocol: Protocol,
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct PeerTls {
    /// The name that its certificate must have.
    name: Name,
    config: TlsConfig,
}

/// Over TLS, HTTP/2 is only offered.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Protocol {
    Http1,
    Http2,
    Grpc,
}

/// The only source of [`Peer`]s. It is asked for each request, so a kept connection is used only by
/// those who may dial its address just then.
pub struct Dialer {
    resolver: Arc<dyn Resolver>,
    tls: TlsConfigs,
}

impl Dialer {
    pub fn new(resolver: Arc<dyn Resolver>, state: Arc<State>) -> Self {
        Self {
            resolver,
            tls: TlsConfigs::new(state),
        }
    }

    /// `address` is one of those that `endpoint` is resolved to.
    pub async fn peer(
        &self,
        backend: &Backend,
        endpoint: &Endpoint,
        address: &Name,
        http2: bool,
        rules: DestinationRules,
    ) -> io::Result<Peer> {
        let addresses = match address.parse() {
            // A pod or a cluster IP, which was checked when it was assigned.
            Ok(assigned) if !endpoint.is_written_as(address) => vec![assigned],
            _ => {
                let origin = Origin::of(endpoint, rules);
                let found = self.resolver.addresses(&endpoint.host, &origin).await;
                let found = found.map_err(io::Error::other)?.into_iter();
                found
                    .map(|address| SocketAddr::new(address, endpoint.port))
                    .collect()
            }
        };
        let mut tls = None;
        if endpoint.tls {
            let named = backend
                .tls
                .as_ref()
                .and_then(|tls| tls.server_name.as_ref());
            tls = Some(PeerTls {
                name: named
                    .map_or(endpoint.server_name(), |name| name.as_str())
                    .into(),
                config: self.tls.get(backend.tls.as_ref(), http2)?,
            });
        }
        let protocol = match http2 {
            false => Protocol::Http1,
            true if backend.grpc => Protocol::Grpc,
            true => Protocol::Http2,
        };
        Ok(Peer {
            addresses,
            tls,
            protocol,
        })
    }
}

impl Peer {
    /// The most that a stalled stream to or from it holds in buffers, beyond what any request does.
    pub fn stalled_bytes(&self) -> usize {
        // The kernel doubles what it is asked for.
        let sockets = 2 * (self.socket_buffer_bytes() + HOP_BUFFER_BYTES);
        sockets + self.tls.as_ref().map_or(0, |_| 2 * TLS_BUFFER_BYTES)
    }

    /// For a client that speaks TLS with the backend itself.
    pub fn without_tls(self) -> Self {
        Self { tls: None, ..self }
    }

    fn socket_buffer_bytes(&self) -> usize {
        let is_near = |address: &SocketAddr| match address.ip() {
            IpAddr::V4(address) => address.is_private() || address.is_loopback(),
            IpAddr::V6(address) => address.is_unique_local() || address.is_loopback(),
        };
        if self.addresses.iter().all(is_near) {
            NEAR_BUFFER_BYTES
        } else {
            DISTANT_BUFFER_BYTES
        }
    }

    async fn dial(&self) -> io::Result<TcpStream> {
        let addresses = self.addresses.clone();
        let checked = tower::service_fn(move |_| {
            std::future::ready(Ok::<_, Infallible>(addresses.clone().into_iter()))
        });
        let mut connector = HttpConnector::new_with_resolver(checked);
        if let Ok(count @ 2..) = u32::try_from(self.addresses.len()) {
            // The connector divides this among the addresses.
            connector.set_connect_timeout(Some(TIMEOUT_PER_ADDRESS * count));
        }
        connector.set_nodelay(true);
        connector.set_keepalive(Some(TCP_KEEPALIVE));
        connector.set_keepalive_interval(Some(TCP_KEEPALIVE));
        connector.set_recv_buffer_size(Some(self.socket_buffer_bytes()));
        connector.set_send_buffer_size(Some(self.socket_buffer_bytes()));
        #[cfg(target_os = "linux")]
        if self.protocol == Protocol::Grpc {
            connector.set_tcp_user_timeout(Some(UNACKNOWLEDGED_TIMEOUT));
        }
        // With no port in it, those of the addresses hold.
        let connected = connector.oneshot(Uri::from_static("http://backend")).await;
        connected.map(TokioIo::into_inner).map_err(|error| {
            match error
                .source()
                .and_then(|cause| cause.downcast_ref::<io::Error>())
            {
                Some(cause) => io::Error::new(cause.kind(), cause.to_string()),
                None => io::Error::other(error),
            }
        })
    }
}

impl PeerTls {
    async fn secure(&self, socket: Socket) -> io::Result<TlsStream<Socket>> {
        let name = ServerName::try_from(self.name.to_string()).map_err(io::Error::other)?;
        let connector = TlsConnector::from(self.config.config.clone());
        let mut socket = connector.connect(name, socket).await?;
        let (_, session) = socket.get_mut();
        session.set_buffer_limit(Some(TLS_BUFFER_BYTES));
        Ok(socket)
    }
}

/// For bytes that are passed on unread. `prelude` is sent before anything else.
pub async fn connect_stream(
    peer: &Peer,
    prelude: &[u8],
) -> io::Result<Either<Socket, Box<TlsStream<Socket>>>> {
    let connecting = Box::pin(async {
        let mut socket = Socket::new(peer.dial().await?, AfterReset::Fail);
        socket.write_all(prelude).await?;
        Ok(match &peer.tls {
            Some(tls) => Either::Right(Box::new(tls.secure(socket).await?)),
            None => Either::Left(socket),
        })
    });
    tokio::time::timeout(TIMEOUT, connecting).await?
}

/// `buffer_bytes` is what the kernel is asked to hold of the replies.
pub fn connect_datagrams(peer: &Peer, buffer_bytes: usize) -> io::Result<UdpSocket> {
    let address = *peer.addresses.first().ok_or(io::ErrorKind::NotFound)?;
    let domain = socket2::Domain::for_address(address);
    let socket = socket2::Socket::new(domain, socket2::Type::DGRAM, None)?;
    socket.set_nonblocking(true)?;
    socket.set_recv_buffer_size(buffer_bytes)?;
    socket.connect(&address.into())?;
    UdpSocket::from_std(socket.into())
}

/// Whether the destination rules are why there is no peer.
pub fn is_denial(error: &io::Error) -> bool {
    let cause = error.get_ref().and_then(|cause| cause.downcast_ref());
    matches!(cause, Some(Unreachable::Denied(_)))
}

pub enum Connection<B> {
    Http1(http1::SendRequest<B>),
    Http2(Http2Connection<B>),
}

pub struct Http2Connection<B> {
    sender: http2::SendRequest<B>,
    scheme: Scheme,
    /// How many streams the backend takes just now.
    max_streams: Arc<dyn Fn() -> usize + Send + Sync>,
}

impl<B> Clone for Http2Connection<B> {
    fn clone(&self) -> Self {
        Self {
            sender: self.sender.clone(),
            scheme: self.scheme.clone(),
            max_streams: self.max_streams.clone(),
        }
    }
}

impl<B> Http2Connection<B> {
    pub fn max_streams(&self) -> usize {
        (self.max_streams)().min(MAX_STREAMS as usize)
    }

    pub fn is_closed(&self) -> bool {
        self.sender.is_closed()
    }
}

pub trait SendBody:
    Body<Data: Send, Error: Into<Box<dyn Error + Send + Sync>>> + Send + Unpin + 'static
{
}

impl<B: Body<Data: Send, Error: Into<Box<dyn Error + Send + Sync>>> + Send + Unpin + 'static>
    SendBody for B
{
}

pub async fn connect<B: SendBody>(peer: &Peer) -> io::Result<Connection<B>> {
    // Boxed, as a handshake is large and most requests make none.
    let connecting = Box::pin(async {
        let socket = Socket::new(peer.dial().await?, AfterReset::Discard);
        let Some(tls) = &peer.tls else {
            return handshake(socket, peer.protocol, Scheme::HTTP).await;
        };
        let socket = tls.secure(socket).await?;
        let (_, session) = socket.get_ref();
        let protocol = match session.alpn_protocol() {
            Some(b"h2") => peer.protocol,
            _ => Protocol::Http1,
        };
        handshake(socket, protocol, Scheme::HTTPS).await
    });
    tokio::time::timeout(TIMEOUT, connecting).await?
}

async fn handshake<B: SendBody>(
    socket: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    protocol: Protocol,
    scheme: Scheme,
) -> io::Result<Connection<B>> {
    let socket = TokioIo::new(socket);
    let ping_interval = match protocol {
        Protocol::Http1 => {
            let mut builder = http1::Builder::new();
            builder.max_headers(MAX_HEADERS).title_case_headers(true);
            let (sender, connection) = builder.handshake(socket).await.map_err(io::Error::other)?;
            tokio::spawn(connection.with_upgrades());
            return Ok(Connection::Http1(sender));
        }
        Protocol::Http2 => PING_INTERVAL,
        Protocol::Grpc => GRPC_PING_INTERVAL,
    };
    let mut builder = http2::Builder::new(TokioExecutor::new());
    builder
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(STREAM_WINDOW * MAX_STREAMS)
        .max_header_list_size(MAX_HEADER_BYTES)
        // Until the backend has said how many it takes, so that none waits for a place.
        .initial_max_send_streams(1)
        .timer(TokioTimer::new())
        .keep_alive_interval(ping_interval)
        .keep_alive_timeout(PING_TIMEOUT);
    let (sender, connection) = builder.handshake(socket).await.map_err(io::Error::other)?;
    // Only the connection itself knows the backend's settings.
    let connection = Arc::new(parking_lot::Mutex::new(connection));
    let running = Arc::downgrade(&connection);
    tokio::spawn(std::future::poll_fn(move |context| {
        connection.lock().poll_unpin(context)
    }));
    let max_streams = move || {
        running
            .upgrade()
            .map_or(0, |it| it.lock().current_max_send_streams())
    };
    Ok(Connection::Http2(Http2Connection {
        sender,
        scheme,
        max_streams: Arc::new(max_streams),
    }))
}

impl<B: SendBody> Connection<B> {
    /// Waits for the last response to end. `false` if the connection takes no further request.
    pub async fn ready(&mut self) -> bool {
        match self {
            Self::Http1(sender) => matches!(
                tokio::time::timeout(TIMEOUT, sender.ready()).await,
                Ok(Ok(()))
            ),
            Self::Http2(connection) => !connection.is_closed(),
        }
    }

    /// `request` has a path and a Host header, whichever version is spoken.
    pub async fn send(
        &mut self,
        mut request: Request<B>,
    ) -> Result<Response<Incoming>, TrySendError<Request<B>>> {
        match self {
            Self::Http1(sender) => sender.try_send_request(request).await,
            Self::Http2(Http2Connection { sender, scheme, .. }) => {
                let host = request.headers_mut().remove(header::HOST);
                let mut parts = request.uri().clone().into_parts();
                parts.scheme = Some(scheme.clone());
                parts.authority = host
                    .and_then(|host| Authority::try_from(host.as_bytes()).ok())
                    .or(parts.authority);
                if let Ok(uri) = Uri::from_parts(parts) {
                    *request.uri_mut() = uri;
                }
                *request.version_mut() = Version::HTTP_2;
                sender.try_send_request(request).await
            }
        }
    }
}
