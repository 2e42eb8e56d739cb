//! Large, paused and abandoned bodies, and requests that are under way when the agent stops.

use std::time::Duration;

use tokio::io::{
    AsyncBufRead, AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, copy_buf, repeat, sink,
};
use tokio::net::{TcpListener, TcpStream};

use super::*;

const GIB: u64 = 1 << 30;
const PATIENCE: Duration = Duration::from_secs(60);

/// A stack of its own, since a reload of Caddy would close the connections, and a backend that the test speaks for.
struct Scene {
    stack: Stack,
    _ns: Namespace,
    backend: TcpListener,
    plain: String,
    guarded: String,
}

impl Scene {
    async fn new() -> Self {
        let stack = Stack::builder().start().await;
        let ns = stack.namespace().await;
        let backend = TcpListener::bind(free_address()).await.unwrap();
        let [plain, guarded] = plain_and_guarded(&ns, backend.local_addr().unwrap().port()).await;
        Self {
            stack,
            _ns: ns,
            backend,
            plain,
            guarded,
        }
    }

    /// The client's and the backend's end of a POST whose head has arrived.
    async fn post(&self, gateway: &Gateway, host: &str, length: u64) -> [BufReader<TcpStream>; 2] {
        gateway.serve_natively().await;
        let mut client = TcpStream::connect(gateway.http_address).await.unwrap();
        let head = format!("POST / HTTP/1.1\r\nHost: {host}\r\nContent-Length: {length}\r\n\r\n");
        client.write_all(head.as_bytes()).await.unwrap();
        let (backend, _) = tokio::time::timeout(PATIENCE, self.backend.accept())
            .await
            .unwrap()
            .unwrap();
        let mut ends = [client, backend].map(|end| BufReader::with_capacity(1 << 16, end));
        assert_eq!(first_line_of_head(&mut ends[1]).await, "POST / HTTP/1.1");
        ends
    }
}

async fn first_line_of_head(socket: &mut (impl AsyncBufRead + Unpin)) -> String {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        assert!(
            socket.read_line(&mut head).await.unwrap() > 0,
            "closed after {head:?}"
        );
    }
    head.lines().next().unwrap().into()
}

async fn answer(backend: &mut BufReader<TcpStream>, length: u64) {
    let head = format!("HTTP/1.1 200 OK\r\nConnection: close\r\nContent-Length: {length}\r\n\r\n");
    backend.write_all(head.as_bytes()).await.unwrap();
    send(backend, length).await;
}

async fn send(to: &mut BufReader<TcpStream>, length: u64) {
    copy_buf(
        &mut BufReader::with_capacity(1 << 16, repeat(b'a').take(length)),
        to,
    )
    .await
    .unwrap();
}

async fn receive(from: &mut BufReader<TcpStream>, length: u64) {
    assert_eq!(
        copy_buf(&mut from.take(length), &mut sink()).await.unwrap(),
        length
    );
}

/// The most memory that it has held, without the pages of its own program, which is large in a debug build.
fn peak_mib(process: &Process) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", process.pid())).unwrap();
    let kib = |name: &str| -> u64 {
        status
            .lines()
            .find_map(|line| line.strip_prefix(name))
            .unwrap()
            .trim_end_matches("kB")
            .trim()
            .parse()
            .unwrap()
    };
    println!(
        "peak {} MiB, of which {} MiB are files",
        kib("VmHWM:") / 1024,
        kib("RssFile:") / 1024
    );
    kib("VmHWM:").saturating_sub(kib("RssFile:")) / 1024
}

#[tokio::test]
async fn a_gibibyte_passes_through_the_relay_each_way_and_is_never_held() {
    let scene = Scene::new().await;
    for gateway in &scene.stack.gateways {
        let [mut client, mut backend] = scene.post(gateway, &scene.guarded, GIB).await;
        tokio::join!(send(&mut client, GIB), receive(&mut backend, GIB));
        tokio::join!(answer(&mut backend, GIB), async {
            assert_eq!(first_line_of_head(&mut client).await, "HTTP/1.1 200 OK");
            receive(&mut client, GIB).await;
        });
        assert!(peak_mib(&gateway.agent) < 100, "{gateway}");
    }
}

#[tokio::test]
async fn the_backend_hears_when_the_client_leaves_and_a_stopping_agent_finishes_its_requests() {
    let scene = Scene::new().await;
    for gateway in &scene.stack.gateways {
        for host in [&scene.plain, &scene.guarded] {
            let [client, mut backend] = scene.post(gateway, host, 0).await;
            drop(client);
            let closed = tokio::time::timeout(PATIENCE, backend.read(&mut [0])).await;
            assert!(matches!(closed, Ok(Ok(0) | Err(_))), "{gateway} {host}");
        }
        let [mut client, mut backend] = scene.post(gateway, &scene.guarded, 0).await;
        gateway.agent.signal("TERM");
        let port = match gateway.has_proxy() {
            true => gateway.check_address,
            false => gateway.http_address,
        };
        eventually("the agent's port to close", async || {
            TcpStream::connect(port).await.is_err()
        })
        .await;
        answer(&mut backend, 5).await;
        assert_eq!(
            first_line_of_head(&mut client).await,
            "HTTP/1.1 200 OK",
            "{gateway}"
        );
        receive(&mut client, 5).await;
        assert!(gateway.agent.wait().await.success());
    }
}

#[tokio::test]
#[ignore = "a long mode: the time that passes is what is tested"]
async fn a_download_outlasts_a_pause_of_70_seconds() {
    let scene = Scene::new().await;
    let length = 64 << 20;
    let mut downloads = Vec::new();
    for gateway in &scene.stack.gateways {
        for host in [&scene.plain, &scene.guarded] {
            let [mut client, mut backend] = scene.post(gateway, host, 0).await;
            downloads.push(async move {
                tokio::join!(answer(&mut backend, length), async {
                    first_line_of_head(&mut client).await;
                    tokio::time::sleep(Duration::from_secs(70)).await;
                    receive(&mut client, length).await;
                })
            });
        }
    }
    futures::future::join_all(downloads).await;
}
