//! The servers behind both controllers. They reply as an exchange's script says, and record what they were sent.

use std::{
    collections::{BTreeMap, HashMap},
    convert::Infallible,
    net::SocketAddr,
    sync::{Arc, Mutex},
};

use axum::body::Body;
use http::request::Parts;
use hyper::{body::Incoming, service::service_fn};
use hyper_util::{
    rt::{TokioExecutor, TokioIo},
    server::conn::auto,
};
use rustls::ServerConfig;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::TcpListener,
    sync::watch,
    task::JoinSet,
};
use tokio_rustls::TlsAcceptor;

use super::script::{Reply, Script, filler};
use crate::harness::*;

/// The request header that says which exchange it belongs to.
pub const EXCHANGE: &str = "x-exchange";
/// Of a response, which tells it from one of the gateway's own.
pub const SERVED_BY: &str = "x-served-by";
/// In the certificate of the servers with TLS.
const TLS_NAME: &str = "backend.test";

/// One request, as a server got it.
pub struct Hit {
    pub server: &'static str,
    pub sni: Option<String>,
    pub head: Parts,
    pub body: Vec<u8>,
}

struct Exchange {
    script: Script,
    hits: Vec<Hit>,
    /// Dropping it lets the held responses go.
    held: Option<watch::Sender<()>>,
}

/// What a server is to do about one request.
#[derive(Default)]
struct Cue {
    reply: Reply,
    held: Option<watch::Receiver<()>>,
}

type Exchanges = Arc<Mutex<HashMap<String, Exchange>>>;

pub struct Servers {
    pub addresses: BTreeMap<&'static str, SocketAddr>,
    exchanges: Exchanges,
    _tasks: JoinSet<()>,
}

impl Servers {
    /// `authority` vouches for those with TLS, and for the clients of `mutual`.
    pub async fn start(authority: &Authority) -> Self {
        let certificate = authority.issue(&[TLS_NAME]);
        let plain = ["web", "second", "third", "grpc", "auth", "mirror"].map(|name| (name, None));
        let secure = [
            ("secure-auth", Some(certificate.server_config())),
            ("secure", Some(certificate.server_config())),
            (
                "mutual",
                Some(certificate.server_config_for(Some(authority))),
            ),
        ];
        let exchanges = Exchanges::default();
        let mut addresses = BTreeMap::new();
        let mut tasks = JoinSet::new();
        for (name, tls) in plain.into_iter().chain(secure) {
            let listener = TcpListener::bind(free_address()).await.unwrap();
            addresses.insert(name, listener.local_addr().unwrap());
            tasks.spawn(accept(listener, name, tls, exchanges.clone()));
        }
        Self {
            addresses,
            exchanges,
            _tasks: tasks,
        }
    }

    pub fn begin(&self, id: &str, script: &Script) {
        let is_held = script.reply.stalls || script.meanwhile.is_some();
        let exchange = Exchange {
            script: script.clone(),
            hits: Vec::new(),
            held: is_held.then(|| watch::Sender::new(())),
        };
        self.exchanges.lock().unwrap().insert(id.into(), exchange);
    }

    pub fn has_hit(&self, id: &str, server: &str) -> bool {
        let exchanges = self.exchanges.lock().unwrap();
        exchanges[id].hits.iter().any(|hit| hit.server == server)
    }

    pub fn release(&self, id: &str) {
        self.exchanges.lock().unwrap().get_mut(id).unwrap().held = None;
    }

    pub fn end(&self, id: &str) -> Vec<Hit> {
        self.exchanges.lock().unwrap().remove(id).unwrap().hits
    }
}

async fn accept(
    listener: TcpListener,
    server: &'static str,
    tls: Option<Arc<ServerConfig>>,
    exchanges: Exchanges,
) {
    let mut connections = JoinSet::new();
    while let Ok((socket, _)) = listener.accept().await {
        socket.set_nodelay(true).unwrap();
        while connections.try_join_next().is_some() {}
        let exchanges = exchanges.clone();
        match tls.clone().map(TlsAcceptor::from) {
            None => connections.spawn(serve(socket, server, None, exchanges)),
            Some(tls) => connections.spawn(async move {
                if let Ok(socket) = tls.accept(socket).await {
                    let sni = socket.get_ref().1.server_name().map(String::from);
                    serve(socket, server, sni, exchanges).await;
                }
            }),
        };
    }
}

async fn serve(
    socket: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    server: &'static str,
    sni: Option<String>,
    exchanges: Exchanges,
) {
    let service = service_fn(move |request: http::Request<Incoming>| {
        let sni = sni.clone();
        let exchanges = exchanges.clone();
        async move {
            let (head, body) = request.into_parts();
            let body = axum::body::to_bytes(Body::new(body), usize::MAX).await?;
            let hit = Hit {
                server,
                sni,
                head,
                body: body.into(),
            };
            Ok::<_, axum::Error>(respond(hit, &exchanges).await)
        }
    });
    let builder = auto::Builder::new(TokioExecutor::new());
    let connection = builder.serve_connection_with_upgrades(TokioIo::new(socket), service);
    let _ = connection.await;
}

/// `None` for a request of no exchange, such as one that waits for a controller to be ready.
fn record(hit: Hit, exchanges: &Exchanges) -> Option<Cue> {
    let mut exchanges = exchanges.lock().unwrap();
    let exchange = exchanges.get_mut(hit.head.headers.get(EXCHANGE)?.to_str().ok()?)?;
    let cue = match hit.server {
        "auth" | "secure-auth" => Cue {
            reply: exchange.script.auth.clone(),
            held: None,
        },
        _ => Cue {
            reply: exchange.script.reply.clone(),
            held: exchange.held.as_ref().map(watch::Sender::subscribe),
        },
    };
    exchange.hits.push(hit);
    Some(cue)
}

async fn respond(hit: Hit, exchanges: &Exchanges) -> http::Response<Body> {
    let server = hit.server;
    let response = http::Response::builder().header(SERVED_BY, server);
    let upgrade = hit.head.headers.get("upgrade").cloned();
    let Cue { reply, held } = record(hit, exchanges).unwrap_or_default();
    if let Some(mut held) = held {
        let _ = held.changed().await;
    }
    if let Some(upgrade) = upgrade.filter(|_| !server.ends_with("auth") && reply.status == 200) {
        let response = response.status(101).header("connection", "Upgrade");
        return response
            .header("upgrade", upgrade)
            .body(Body::empty())
            .unwrap();
    }
    let lines = reply.headers.iter().filter_map(|line| line.split_once(':'));
    let response = lines.fold(response.status(reply.status), |response, (name, value)| {
        response.header(name, value.trim())
    });
    let text = filler(reply.body);
    let body = match reply.status {
        204 | 304 => Body::empty(),
        _ if reply.chunked => Body::from_stream(futures::stream::iter([Ok::<_, Infallible>(text)])),
        _ => text.into(),
    };
    response.body(body).unwrap()
}
