//! Clients that take connections and never finish a request.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use tokio::task::JoinSet;

use super::*;

const SLOW_CLIENTS: usize = 20_000;

#[tokio::test]
async fn twenty_thousand_unfinished_heads_fail_no_other_clients_request() {
    rlimit::increase_nofile_limit(u64::MAX).unwrap();
    let served = Served::start().await;
    let mut paused = Connection::open(&served.https("/")).await.unwrap();
    assert_eq!(paused.send(&served.https("/")).await.unwrap().status, 200);
    let is_over = AtomicBool::new(false);
    let mut slow = JoinSet::new();
    let flood = async {
        for number in 0..SLOW_CLIENTS {
            let (address, start) = match number % 4 {
                0 => (served.https, &b"\x16\x03\x01\x02\x00\x01"[..]),
                1 => (served.http, &b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"[..]),
                _ => (
                    served.http,
                    &b"GET / HTTP/1.1\r\nHost: app.localhost\r\nA: "[..],
                ),
            };
            let mut socket = TcpStream::connect(address).await.unwrap();
            socket.write_all(start).await.unwrap();
            // It stays until the gateway closes it.
            slow.spawn(async move { socket.read_to_end(&mut Vec::new()).await.ok() });
        }
        is_over.store(true, SeqCst);
    };
    let others = async {
        let mut kept = Connection::open(&served.http("/")).await.unwrap();
        while !is_over.load(SeqCst) {
            assert_eq!(kept.send(&served.http("/")).await.unwrap().status, 200);
            assert_eq!(served.http("/").send().await.status, 200);
            assert_eq!(served.https("/").send().await.status, 200);
        }
    };
    tokio::join!(flood, others);
    assert_eq!(paused.send(&served.https("/")).await.unwrap().status, 200);
    assert_eq!(served.https("/").send().await.status, 200);
    served.process.assert_running();
}
