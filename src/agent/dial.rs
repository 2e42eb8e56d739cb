//! Opens the agent's own connections to backends.

use std::{error::Error, io, net::SocketAddr, sync::Arc, time::Duration};

use http::{Request, Response, Uri, Version, header, uri::Authority, uri::Scheme};
use hyper::body::{Body, Incoming};
use hyper::client::conn::{TrySendError, http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;

use super::backend_tls::{TlsConfig, TlsConfigs};
use crate::cluster::discovery::{self, Origin, Unreachable};
use crate::model::{Backend, DestinationRules, Endpoint, Name};

/// The same value as the proxies use.
const TIMEOUT: Duration = Duration::from_secs(10);
pub const MAX_HEADERS: usize = 512;
pub const MAX_HEADER_BYTES: u32 = 256 * 1024;
/// On one HTTP/2 connection. Its window holds all their windows, so that a stalled stream holds up no other.
pub const MAX_STREAMS: u32 = 100;
pub const STREAM_WINDOW: u32 = 256 * 1024;

/// All that tells one kind of connection from another.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Peer {
    /// These addresses have passed the destination rules, and are tried in turn.
    addresses: Vec<SocketAddr>,
    /// With the name that its certificate must have.
    tls: Option<(Name, TlsConfig)>,
    http2: bool,
}

/// The only source of [`Peer`]s. It is asked for each request, so a kept connection is used only by those who may
/// dial its address just then.
#[derive(Clone)]
pub struct Peers {
    pub directory: discovery::Shared,
    pub tls: Arc<TlsConfigs>,
}

impl Peers {
    /// `address` is that of one of the endpoint's resolved endpoints.
    pub async fn find(
        &self,
        backend: &Backend,
        endpoint: &Endpoint,
        address: &Name,
        http2: bool,
        rules: DestinationRules,
    ) -> io::Result<Peer> {
        let addresses = match address.parse() {
            // A pod or a cluster IP, which was checked when it became a resolved endpoint.
            Ok(assigned) if **address != *endpoint.address() => vec![assigned],
            _ => {
                let found = self
                    .directory
                    .resolve(&endpoint.host, &Origin::of(endpoint, rules))
                    .await;
                found
                    .map_err(io::Error::other)?
                    .into_iter()
                    .map(|it| SocketAddr::new(it, endpoint.port))
                    .collect()
            }
        };
        let named = backend
            .tls
            .as_ref()
            .and_then(|tls| tls.server_name.as_ref());
        let name = || Name::from(named.map_or(endpoint.server_name(), |name| name.as_str()));
        let tls = if endpoint.tls {
            Some((name(), self.tls.get(backend.tls.as_ref(), http2)?))
        } else {
            None
        };
        Ok(Peer {
            addresses,
            tls,
            http2,
        })
    }
}

/// Whether the destination rules are why there is no peer.
pub fn is_denial(error: &io::Error) -> bool {
    matches!(
        error.get_ref().and_then(|cause| cause.downcast_ref()),
        Some(Unreachable::Denied(_))
    )
}

pub enum Connection<B> {
    Http1(http1::SendRequest<B>),
    Http2(http2::SendRequest<B>, Scheme),
}

pub trait RequestBody:
    Body<Data: Send, Error: Into<Box<dyn Error + Send + Sync>>> + Send + Unpin + 'static
{
}
impl<B: Body<Data: Send, Error: Into<Box<dyn Error + Send + Sync>>> + Send + Unpin + 'static>
    RequestBody for B
{
}

pub async fn connect<B: RequestBody>(peer: &Peer) -> io::Result<Connection<B>> {
    let connecting = async {
        let socket = TcpStream::connect(peer.addresses.as_slice()).await?;
        socket.set_nodelay(true)?;
        let Some((name, tls)) = &peer.tls else {
            return handshake(socket, peer.http2, Scheme::HTTP).await;
        };
        let name = ServerName::try_from(name.to_string()).map_err(io::Error::other)?;
        let socket = TlsConnector::from(tls.config.clone())
            .connect(name, socket)
            .await?;
        let http2 = socket.get_ref().1.alpn_protocol() == Some(b"h2");
        handshake(socket, http2, Scheme::HTTPS).await
    };
    tokio::time::timeout(TIMEOUT, connecting).await?
}

async fn handshake<B: RequestBody>(
    socket: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    http2: bool,
    scheme: Scheme,
) -> io::Result<Connection<B>> {
    let socket = TokioIo::new(socket);
    if http2 {
        let mut builder = http2::Builder::new(TokioExecutor::new());
        builder
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(STREAM_WINDOW * MAX_STREAMS);
        builder.max_header_list_size(MAX_HEADER_BYTES);
        let (sender, connection) = builder.handshake(socket).await.map_err(io::Error::other)?;
        tokio::spawn(connection);
        return Ok(Connection::Http2(sender, scheme));
    }
    let mut builder = http1::Builder::new();
    builder.max_headers(MAX_HEADERS).title_case_headers(true);
    let (sender, connection) = builder.handshake(socket).await.map_err(io::Error::other)?;
    tokio::spawn(connection.with_upgrades());
    Ok(Connection::Http1(sender))
}

impl<B: RequestBody> Connection<B> {
    /// Waits for the last response to end. `false` if the connection takes no further request.
    pub async fn ready(&mut self) -> bool {
        match self {
            Self::Http1(sender) => matches!(
                tokio::time::timeout(TIMEOUT, sender.ready()).await,
                Ok(Ok(()))
            ),
            Self::Http2(sender, _) => !sender.is_closed(),
        }
    }

    /// `request` has a path and a Host header, whichever version is spoken.
    pub async fn send(
        &mut self,
        mut request: Request<B>,
    ) -> Result<Response<Incoming>, TrySendError<Request<B>>> {
        match self {
            Self::Http1(sender) => sender.try_send_request(request).await,
            Self::Http2(sender, scheme) => {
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
