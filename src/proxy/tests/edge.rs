//! The bounds on clients' connections, with short times in place of the real ones.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use axum::body::Body;
use http::Response;
use http_body_util::BodyExt;
use prometheus_client::registry::Registry;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::{net::TcpStream, sync::Semaphore, time::timeout};

use super::scene::{PATIENCE, Scene, backend, flood, until};
use crate::model::TlsVersion;
use crate::proxy::edge::{self, Certificate, Certificates, Edge, OpenPort, Purpose, Timeouts, Tls};
use crate::render::KeyPair;

const SHORT: Duration = Duration::from_millis(500);
const GET: &str = "GET / HTTP/1.1\r\nHost: a.test\r\n\r\n";

struct Front {
    scene: Scene,
    registry: Registry,
    http: OpenPort,
    https: OpenPort,
    _edge: Edge,
}

impl Front {
    async fn start(timeouts: Timeouts, memory_for_connections: usize) -> Self {
        let scene = Scene::start().await;
        let issued = rcgen::generate_simple_self_signed(["a.test".into()]).unwrap();
        let pair = KeyPair {
            certificate: issued.cert.pem().into(),
            key: issued.signing_key.serialize_pem().into(),
        };
        let certificates =
            Certificates::new([].into_iter(), Certificate::parse(&pair).unwrap().into());
        let tls = Tls::new(TlsVersion::V1_2, certificates).unwrap();
        let settings = edge::Settings {
            trusted_proxies: Vec::new(),
            proxy_protocol: false,
            memory_for_connections,
            timeouts,
        };
        let mut registry = Registry::default();
        let edge = Edge::start(scene.relay.clone(), tls, settings, &mut registry);
        let open = |secure| {
            edge.open(([127, 0, 0, 1], 0).into(), Purpose::Ingress { secure })
                .unwrap()
        };
        Self {
            scene,
            registry,
            http: open(false),
            https: open(true),
            _edge: edge,
        }
    }

    fn closed(&self, reason: &str) -> usize {
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &self.registry).unwrap();
        let series = format!("pointsman_agent_connections_closed_total{{reason=\"{reason}\"}} ");
        let value = text.lines().find_map(|line| line.strip_prefix(&series));
        value.map_or(0, |value| value.parse().unwrap())
    }
}

async fn sent(address: SocketAddr, text: &str) -> TcpStream {
    let mut socket = TcpStream::connect(address).await.unwrap();
    socket.write_all(text.as_bytes()).await.unwrap();
    socket
}

async fn until_closed(mut socket: TcpStream) -> String {
    let mut read = Vec::new();
    let _ = timeout(PATIENCE, socket.read_to_end(&mut read))
        .await
        .unwrap();
    String::from_utf8_lossy(&read).into_owned()
}

#[tokio::test]
async fn a_handshake_or_head_that_does_not_end_is_closed() {
    let front = Front::start(
        Timeouts {
            head: SHORT,
            ..Timeouts::default()
        },
        1 << 30,
    )
    .await;
    let sockets = [
        sent(front.https.address, "").await,
        sent(front.https.address, "\x16\x03\x01").await,
        sent(front.http.address, "").await,
        sent(front.http.address, "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n").await,
        sent(front.http.address, "GET / HTTP/1.1\r\nHost: a").await,
    ];
    for socket in sockets {
        until_closed(socket).await;
    }
    assert_eq!(front.closed("header_timeout"), 5);
}

#[tokio::test]
async fn an_idle_connection_is_closed_but_not_one_that_waits_for_its_backend() {
    let front = Front::start(
        Timeouts {
            idle: SHORT,
            blocked: SHORT,
            ..Timeouts::default()
        },
        1 << 30,
    )
    .await;
    let gate = Arc::new(Semaphore::new(0));
    let held = gate.clone();
    let slow = backend(move |_| {
        let held = held.clone();
        async move {
            held.acquire().await.unwrap().forget();
            Response::new(Body::empty())
        }
    });
    front.scene.route("a", slow.await, []);
    let waiting = sent(front.http.address, GET).await;
    let idle = sent(front.http.address, &GET.replace("a.test", "b.test")).await;
    assert!(until_closed(idle).await.starts_with("HTTP/1.1 404"));
    gate.add_permits(1);
    assert!(until_closed(waiting).await.starts_with("HTTP/1.1 200"));
    assert_eq!(front.closed("idle_timeout"), 2);
}

#[tokio::test]
async fn a_client_that_stops_reading_or_sending_is_closed_and_its_memory_freed() {
    let front = Front::start(
        Timeouts {
            blocked: SHORT,
            ..Timeouts::default()
        },
        1 << 30,
    )
    .await;
    let large = backend(|request| async {
        let _ = request.into_body().collect().await;
        Response::new(flood())
    });
    front.scene.route("a", large.await, []);
    let _download = sent(front.http.address, GET).await;
    let _upload = sent(
        front.http.address,
        "POST / HTTP/1.1\r\nHost: a.test\r\nContent-Length: 2\r\n\r\na",
    )
    .await;
    until("both to be closed", || front.closed("stalled") == 2).await;
    until("their memory", || front.scene.held_bytes() == 0).await;
}

#[tokio::test]
async fn past_the_memory_limit_the_oldest_slow_connections_go_and_an_idle_one_stays() {
    let front = Front::start(Timeouts::default(), 1 << 20).await;
    let mut idle = sent(front.http.address, GET).await;
    idle.read_u8().await.unwrap();
    let oldest = sent(front.http.address, "GET").await;
    let mut others = Vec::new();
    for _ in 0..100 {
        others.push(sent(front.http.address, "GET").await);
    }
    until_closed(oldest).await;
    until("80 to be closed", || front.closed("overloaded") == 80).await;
    idle.write_all(b"GET / HTTP/1.0\r\n\r\n").await.unwrap();
    assert!(until_closed(idle).await.contains("HTTP/1.0 503"));
}
