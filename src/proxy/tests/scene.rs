//! A relay on loopback, and a client that asks as the proxy in front does.

use std::{
    collections::HashMap,
    convert::Infallible,
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use axum::body::Body;
use futures::future::BoxFuture;
use http::{HeaderMap, Request, Response};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use parking_lot::Mutex;
use prometheus_client::registry::Registry;
use tokio::net::{TcpListener, TcpStream};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::model::{
    Backend, Destination, DestinationRules, Endpoint, Entry, Filter, GlobalSettings, Host, Kind,
    Matcher, Name, ObjectKey, Origin, Protocols, Refusal, Resolver, Route, Table, Unreachable,
};
use crate::proxy::{
    Callers, Dependencies, Finished, Recorder, Relay, Settings, SpanIds, State, hop,
};
use crate::render::wire;

const SECRET: &str = "secret";
/// For what must happen at once, on a machine that may be busy.
pub const PATIENCE: Duration = Duration::from_secs(60);

pub struct Scene {
    pub address: SocketAddr,
    pub world: Arc<World>,
    pub relay: Arc<Relay>,
    state: Arc<State>,
    registry: Registry,
    _stop: DropGuard,
}

/// Stands for all that is outside the data plane.
#[derive(Default)]
pub struct World {
    pub names: Mutex<HashMap<String, Vec<IpAddr>>>,
    pub finished: Mutex<Vec<Finished>>,
}

impl Scene {
    pub async fn start() -> Self {
        Self::with_memory(512 << 20).await
    }

    pub async fn with_memory(memory_for_requests: usize) -> Self {
        let _ = crate::crypto::provider().install_default();
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let hop = hop::Settings {
            secret: SECRET.into(),
            trusted_proxies: Vec::new(),
            has_listeners: false,
        };
        let settings = Settings {
            public_https_port: 443,
            kept_headers: Default::default(),
            memory_for_requests,
            rate_limit_server: None,
        };
        let state = Arc::new(State::default());
        let world = Arc::new(World::default());
        let dependencies = Dependencies {
            state: state.clone(),
            resolver: world.clone(),
            callers: world.clone(),
            recorder: world.clone(),
        };
        let mut registry = Registry::default();
        let stop = CancellationToken::new();
        let relay = Relay::start(settings, dependencies, &mut registry).unwrap();
        tokio::spawn(hop::serve(listener, relay.clone(), hop, stop.clone()));
        Self {
            relay,
            address,
            world,
            state,
            registry,
            _stop: stop.drop_guard(),
        }
    }

    /// Serves `backend` on the host `NAMESPACE.test`.
    pub fn route(
        &self,
        namespace: &str,
        backend: Backend,
        filters: impl IntoIterator<Item = Filter>,
    ) {
        let route = Route {
            hosts: vec![Host::parse(&format!("{namespace}.test")).unwrap()],
            protocols: Protocols::Both,
            ..Route::new(
                Matcher::default(),
                Destination::Backend(backend.into()),
                filters.into_iter().collect(),
            )
        };
        let mut entries = self
            .state
            .table
            .load()
            .as_ref()
            .map(|it| it.entries().clone())
            .unwrap_or_default();
        entries.insert(
            ObjectKey::new(Kind::Route, namespace, "web"),
            Entry::Route(route.into()),
        );
        let settings = GlobalSettings {
            destinations: DestinationRules {
                allow_loopback: true,
                allow_cross_namespace: false,
            },
            ..GlobalSettings::default()
        };
        self.state
            .table
            .store(Some(Table::new(settings, entries).into()));
    }

    pub fn request(&self, method: &str, namespace: &str) -> http::request::Builder {
        Request::builder()
            .method(method)
            .uri("/")
            .header("host", format!("{namespace}.test"))
            .header(wire::SECRET, SECRET)
            .header(wire::PORT, wire::INGRESS)
            .header("x-forwarded-for", "192.0.2.1")
    }

    /// On a connection of its own. The response's body is still to be read.
    pub async fn send(
        &self,
        request: http::request::Builder,
        body: impl Into<Body>,
    ) -> Response<Incoming> {
        let socket = TokioIo::new(TcpStream::connect(self.address).await.unwrap());
        let (mut sender, connection) = hyper::client::conn::http1::handshake(socket).await.unwrap();
        tokio::spawn(connection.with_upgrades());
        let sending = sender.send_request(request.body(body.into()).unwrap());
        tokio::time::timeout(PATIENCE, sending)
            .await
            .unwrap()
            .unwrap()
    }

    pub async fn get(&self, namespace: &str) -> Response<Incoming> {
        self.send(self.request("GET", namespace), ()).await
    }

    pub fn held_bytes(&self) -> usize {
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &self.registry).unwrap();
        let value = text
            .lines()
            .find_map(|line| line.strip_prefix("pointsman_agent_request_memory_bytes "));
        value.unwrap().parse().unwrap()
    }
}

pub async fn text(response: Response<Incoming>) -> String {
    String::from_utf8(
        response
            .into_body()
            .collect()
            .await
            .unwrap()
            .to_bytes()
            .into(),
    )
    .unwrap()
}

pub async fn until(what: &str, holds: impl Fn() -> bool) {
    let mut ticks = tokio::time::interval(Duration::from_millis(5));
    let waiting = async {
        while !holds() {
            ticks.tick().await;
        }
    };
    tokio::time::timeout(PATIENCE, waiting).await.expect(what);
}

pub fn backend_at(host: &str, port: u16) -> Backend {
    let endpoint = Endpoint {
        tls: false,
        host: host.into(),
        port,
        port_name: None,
        weight: 1,
        keep_host: false,
        h2c: false,
        transport: Default::default(),
        namespace: None,
    };
    Backend {
        endpoints: vec![endpoint],
        ..Backend::default()
    }
}

/// A listener on loopback, and the backend that leads to it.
pub async fn listen() -> (TcpListener, Backend) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let backend = backend_at("127.0.0.1", listener.local_addr().unwrap().port());
    (listener, backend)
}

/// Serves HTTP/1.1 and HTTP/2, the latter with at most 10 streams on a connection.
pub fn serve_on<F>(
    listener: TcpListener,
    respond: impl Fn(Request<Incoming>) -> F + Clone + Send + 'static,
) where
    F: Future<Output = Response<Body>> + Send + 'static,
{
    tokio::spawn(async move {
        while let Ok((socket, _)) = listener.accept().await {
            let respond = respond.clone();
            let service = hyper::service::service_fn(move |request| {
                let response = respond(request);
                async { Ok::<_, Infallible>(response.await) }
            });
            tokio::spawn(async move {
                let mut builder = auto::Builder::new(TokioExecutor::new());
                builder.http2().max_concurrent_streams(10);
                let _ = builder
                    .serve_connection_with_upgrades(TokioIo::new(socket), service)
                    .await;
            });
        }
    });
}

pub async fn backend<F>(
    respond: impl Fn(Request<Incoming>) -> F + Clone + Send + 'static,
) -> Backend
where
    F: Future<Output = Response<Body>> + Send + 'static,
{
    let (listener, backend) = listen().await;
    serve_on(listener, respond);
    backend
}

pub fn never_ending() -> Body {
    Body::from_stream(futures::stream::pending::<Result<Vec<u8>, Infallible>>())
}

/// A body that is sent as fast as it is taken, for 1 GiB at most.
pub fn flood() -> Body {
    let chunk = Ok::<_, Infallible>(bytes::Bytes::from_static(&[b'x'; 16 * 1024]));
    Body::from_stream(futures::stream::iter(std::iter::repeat_n(chunk, 64 * 1024)))
}

impl Resolver for World {
    fn addresses<'a>(
        &'a self,
        host: &'a str,
        _: &'a Origin,
    ) -> BoxFuture<'a, Result<Vec<IpAddr>, Unreachable>> {
        let found = host
            .parse()
            .ok()
            .map(|address| vec![address])
            .or_else(|| self.names.lock().get(host).cloned());
        Box::pin(async { found.ok_or(Unreachable::NoAddress("unknown".into())) })
    }

    fn service_addresses(
        &self,
        _: &str,
        _: u16,
        _: &Origin,
        _: &GlobalSettings,
    ) -> Result<Vec<SocketAddr>, String> {
        Ok(Vec::new())
    }
}

impl Callers for World {
    fn service_account<'a>(
        &'a self,
        _: &'a str,
        _: IpAddr,
    ) -> BoxFuture<'a, Result<Name, Refusal>> {
        Box::pin(async { Err(Refusal::Unauthenticated) })
    }
}

impl Recorder for World {
    fn record(&self, request: &mut Finished) {
        self.finished.lock().push(request.clone());
    }

    fn join_trace(&self, _: &mut HeaderMap) -> Option<SpanIds> {
        None
    }

    fn receive_spans(&self, _: &[u8]) -> bool {
        false
    }
}
