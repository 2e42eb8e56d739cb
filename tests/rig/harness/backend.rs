//! A backend that answers with what it was sent. It speaks HTTP/1 and HTTP/2, and echoes WebSockets.
//!
//! | request | answer |
//! | --- | --- |
//! | `x-echo-status: 418` | has that status |
//! | `x-echo-header: Name: value` | has that header |
//! | `x-echo-delay: 500` | comes after that many milliseconds |
//! | `x-echo-stream: yes` | is `first\n`, and `last\n` once [`Backend::release`] is called |
//! | a path that ends in `/healthz` | is 200, or 503 after `set_healthy(false)`; counts as a probe, not a hit |

use std::{
    collections::BTreeMap,
    convert::Infallible,
    net::SocketAddr,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
    },
    time::Duration,
};

use axum::body::Body;
use futures::{StreamExt, TryStreamExt, future, stream};
use http::{Request, Response, header};
use hyper::{body::Incoming, service::service_fn};
use hyper_util::{
    rt::{TokioExecutor, TokioIo},
    server::conn::auto,
};
use serde::{Deserialize, Serialize};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    sync::Notify,
    task::{JoinHandle, JoinSet},
};
use tokio_rustls::TlsAcceptor;
use tokio_tungstenite::{
    WebSocketStream,
    tungstenite::{handshake::derive_accept_key, protocol::Role},
};

use super::{Authority, Certificate, background, free_address};

/// A request as the backend saw it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Echo {
    /// The backend's.
    pub name: String,
    pub method: String,
    /// Path and query, not decoded.
    pub target: String,
    pub host: String,
    /// `HTTP/1.1` or `HTTP/2.0`.
    pub version: String,
    pub sni: Option<String>,
    /// By names in lower case.
    pub headers: BTreeMap<String, Vec<String>>,
    pub body: String,
}

impl Echo {
    /// The first value.
    pub fn header(&self, name: &str) -> Option<&str> {
        Some(self.headers.get(&name.to_ascii_lowercase())?.first()?)
    }
}

/// Dropping it closes its port and its connections.
pub struct Backend {
    pub port: u16,
    pub address: SocketAddr,
    /// `http://localhost:PORT`, or `https://`.
    pub url: String,
    state: Arc<State>,
    server: JoinHandle<()>,
}

#[derive(Default)]
struct State {
    name: String,
    hits: AtomicUsize,
    probes: AtomicUsize,
    last: Mutex<Option<Echo>>,
    unhealthy: AtomicBool,
    only_host: Mutex<Option<String>>,
    release: Notify,
}

impl Backend {
    pub fn start(name: &str) -> Self {
        Self::listen(name, None)
    }

    /// With a certificate for `localhost` and 127.0.0.1 that the proxies trust.
    pub fn start_tls(name: &str) -> Self {
        Self::listen(
            name,
            Some(&Authority::trusted().issue(&["localhost", "127.0.0.1"])),
        )
    }

    pub fn listen(name: &str, certificate: Option<&Certificate>) -> Self {
        Self::with_tls(name, certificate.map(Certificate::server_config))
    }

    pub fn with_tls(name: &str, config: Option<Arc<rustls::ServerConfig>>) -> Self {
        let address = free_address();
        let listener = std::net::TcpListener::bind(address).unwrap();
        listener.set_nonblocking(true).unwrap();
        let tls = config.map(TlsAcceptor::from);
        let url = format!(
            "{}://localhost:{}",
            if tls.is_some() { "https" } else { "http" },
            address.port()
        );
        let state = Arc::new(State {
            name: name.into(),
            ..State::default()
        });
        let server = background().spawn(accept(listener, tls, state.clone()));
        Self {
            port: address.port(),
            address,
            url,
            state,
            server,
        }
    }

    pub fn hits(&self) -> usize {
        self.state.hits.load(SeqCst)
    }

    pub fn probes(&self) -> usize {
        self.state.probes.load(SeqCst)
    }

    /// The latest hit.
    pub fn last(&self) -> Option<Echo> {
        self.state.last.lock().unwrap().clone()
    }

    pub fn set_healthy(&self, healthy: bool) {
        self.state.unhealthy.store(!healthy, SeqCst);
    }

    /// From now on, a probe with another Host gets 400.
    pub fn take_only(&self, host: &str) {
        *self.state.only_host.lock().unwrap() = Some(host.into());
    }

    /// Ends one streamed answer.
    pub fn release(&self) {
        self.state.release.notify_one();
    }
}

impl Drop for Backend {
    fn drop(&mut self) {
        self.server.abort();
    }
}

async fn accept(listener: std::net::TcpListener, tls: Option<TlsAcceptor>, state: Arc<State>) {
    let listener = tokio::net::TcpListener::from_std(listener).unwrap();
    let mut connections = JoinSet::new();
    loop {
        let Ok((socket, _)) = listener.accept().await else {
            continue;
        };
        let _ = socket.set_nodelay(true);
        while connections.try_join_next().is_some() {}
        let tls = tls.clone();
        let state = state.clone();
        connections.spawn(async move {
            let Some(tls) = tls else {
                return serve(socket, None, state).await;
            };
            if let Ok(socket) = tls.accept(socket).await {
                let sni = socket.get_ref().1.server_name().map(String::from);
                serve(socket, sni, state).await;
            }
        });
    }
}

async fn serve(
    socket: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    sni: Option<String>,
    state: Arc<State>,
) {
    let service = service_fn(move |request| answer(request, sni.clone(), state.clone()));
    let mut server = auto::Builder::new(TokioExecutor::new());
    server.http1().max_headers(1024);
    let _ = server
        .serve_connection_with_upgrades(TokioIo::new(socket), service)
        .await;
}

async fn answer(
    mut request: Request<Incoming>,
    sni: Option<String>,
    state: Arc<State>,
) -> http::Result<Response<Body>> {
    let mut response = Response::builder().header("x-backend", &state.name);
    if request.uri().path().ends_with("/healthz") {
        state.probes.fetch_add(1, SeqCst);
        if state
            .only_host
            .lock()
            .unwrap()
            .as_ref()
            .is_some_and(|host| request.headers()[header::HOST] != host)
        {
            return response.status(400).body(Body::empty());
        }
        return response
            .status(if state.unhealthy.load(SeqCst) {
                503
            } else {
                200
            })
            .body(Body::empty());
    }
    let upgrade = hyper::upgrade::on(&mut request);
    let echo = describe(request, sni, &state.name).await;
    *state.last.lock().unwrap() = Some(echo.clone());
    state.hits.fetch_add(1, SeqCst);

    if let Some(key) = echo.header("sec-websocket-key") {
        tokio::spawn(async {
            let Ok(socket) = upgrade.await else { return };
            let (sink, messages) =
                WebSocketStream::from_raw_socket(TokioIo::new(socket), Role::Server, None)
                    .await
                    .split();
            let _ = messages
                .try_filter(|message| future::ready(message.is_text() || message.is_binary()))
                .forward(sink)
                .await;
        });
        let response = response
            .status(101)
            .header(header::CONNECTION, "Upgrade")
            .header(header::UPGRADE, "websocket");
        return response
            .header(
                header::SEC_WEBSOCKET_ACCEPT,
                derive_accept_key(key.as_bytes()),
            )
            .body(Body::empty());
    }
    if let Some(delay) = echo.header("x-echo-delay") {
        tokio::time::sleep(Duration::from_millis(delay.parse().unwrap())).await;
    }
    response = response.status(echo.header("x-echo-status").unwrap_or("200"));
    for (name, value) in echo
        .headers
        .get("x-echo-header")
        .into_iter()
        .flatten()
        .filter_map(|line| line.split_once(':'))
    {
        response = response.header(name, value.trim());
    }
    if echo.header("x-echo-stream").is_some() {
        let last = async move {
            state.release.notified().await;
            "last\n"
        };
        let lines = stream::iter(["first\n"])
            .chain(stream::once(last))
            .map(Ok::<_, Infallible>);
        return response
            .header(header::CONTENT_TYPE, "text/plain")
            .body(Body::from_stream(lines));
    }
    response
        .header(header::CONTENT_TYPE, "application/json")
        .body(serde_json::to_vec(&echo).unwrap().into())
}

async fn describe(request: Request<Incoming>, sni: Option<String>, name: &str) -> Echo {
    let (head, body) = request.into_parts();
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    let mut headers = BTreeMap::<_, Vec<_>>::new();
    for (name, value) in &head.headers {
        headers
            .entry(name.to_string())
            .or_default()
            .push(text(value.as_bytes()));
    }
    let host = head
        .headers
        .get(header::HOST)
        .map(|host| text(host.as_bytes()));
    Echo {
        name: name.into(),
        method: head.method.to_string(),
        target: head
            .uri
            .path_and_query()
            .map(ToString::to_string)
            .unwrap_or_default(),
        host: host
            .or(head.uri.authority().map(ToString::to_string))
            .unwrap_or_default(),
        version: format!("{:?}", head.version),
        sni,
        headers,
        body: text(
            &axum::body::to_bytes(Body::new(body), usize::MAX)
                .await
                .unwrap_or_default(),
        ),
    }
}
