//! Clients and a backend that stall. They end when they are dropped.

use std::{
    io,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpSocket, TcpStream},
    task::JoinSet,
    time::sleep,
};
use tokio_util::task::AbortOnDropHandle;

use crate::harness::free_address;

/// Our own sockets take little of the kernel's memory, which all processes share.
const SOCKET_BUFFER: u32 = 4096;
const CHUNK: [u8; 16 * 1024] = [b'a'; 16 * 1024];
/// More than all buffers on the way can hold.
const MAX_CHUNKS: usize = 4096;
const MAX_LIFETIME: Duration = Duration::from_secs(120);
const OPENED_AT_ONCE: usize = 50;

#[derive(Clone, Copy)]
pub enum Stall {
    /// The client does not read an endless response.
    Download,
    /// The backend does not read an endless request.
    Upload,
    /// The client never ends its 60 KB of headers.
    Headers,
}

fn small_socket() -> io::Result<TcpSocket> {
    let socket = TcpSocket::new_v4()?;
    socket.set_recv_buffer_size(SOCKET_BUFFER)?;
    socket.set_send_buffer_size(SOCKET_BUFFER)?;
    Ok(socket)
}

async fn write_endlessly(socket: &mut TcpStream) -> io::Result<()> {
    for _ in 0..MAX_CHUNKS {
        socket.write_all(&CHUNK).await?;
    }
    Ok(())
}

pub struct StallingBackend {
    pub port: u16,
    accepted: Arc<AtomicUsize>,
    _server: AbortOnDropHandle<()>,
}

impl StallingBackend {
    pub fn start() -> Self {
        let address = free_address();
        let socket = small_socket().unwrap();
        socket.bind(address).unwrap();
        let listener = socket.listen(4096).unwrap();
        let accepted = Arc::new(AtomicUsize::new(0));
        let count = accepted.clone();
        let server = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((socket, _)) = listener.accept().await {
                count.fetch_add(1, Relaxed);
                connections.spawn(respond(socket));
            }
            sleep(MAX_LIFETIME).await;
        });
        Self {
            port: address.port(),
            accepted,
            _server: AbortOnDropHandle::new(server),
        }
    }

    pub fn accepted(&self) -> usize {
        self.accepted.load(Relaxed)
    }
}

async fn respond(mut socket: TcpStream) -> io::Result<()> {
    let mut method = [0; 4];
    socket.read_exact(&mut method).await?;
    if &method == b"GET " {
        socket
            .write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 1000000000\r\n\r\n")
            .await?;
        write_endlessly(&mut socket).await?;
    }
    sleep(MAX_LIFETIME).await;
    Ok(())
}

/// Opens `count` connections, which take turns at the ways to stall.
pub async fn open(
    gateway: SocketAddr,
    host: &str,
    stalls: &[Stall],
    count: usize,
) -> JoinSet<io::Result<()>> {
    let mut clients = JoinSet::new();
    for (number, stall) in stalls.iter().cycle().take(count).enumerate() {
        clients.spawn(client(gateway, host.to_owned(), *stall));
        if number % OPENED_AT_ONCE == 0 {
            sleep(Duration::from_millis(30)).await;
        }
    }
    clients
}

async fn client(gateway: SocketAddr, host: String, stall: Stall) -> io::Result<()> {
    let mut socket = small_socket()?.connect(gateway).await?;
    let head = match stall {
        Stall::Download => format!("GET / HTTP/1.1\r\nHost: {host}\r\n\r\n"),
        Stall::Upload => format!(
            "POST / HTTP/1.1\r\nHost: {host}\r\nContent-Length: {}\r\n\r\n",
            MAX_CHUNKS * CHUNK.len()
        ),
        Stall::Headers => format!(
            "GET / HTTP/1.1\r\nHost: {host}\r\nX-Large: {}",
            "a".repeat(60_000)
        ),
    };
    socket.write_all(head.as_bytes()).await?;
    if matches!(stall, Stall::Upload) {
        write_endlessly(&mut socket).await?;
    }
    sleep(MAX_LIFETIME).await;
    Ok(())
}
