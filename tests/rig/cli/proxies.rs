//! `HTTPS_PROXY` and `NO_PROXY`, for a command that reaches the API server.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

use super::*;

#[tokio::test]
async fn a_proxy_in_the_environment_is_used_unless_the_server_is_exempt() {
    static TUNNELS: AtomicUsize = AtomicUsize::new(0);
    let cluster = Cluster::shared().await;
    let address = free_address();
    let listener = TcpListener::bind(address).await.unwrap();
    let server = cluster.address();
    tokio::spawn(async move {
        while let Ok((client, _)) = listener.accept().await {
            tokio::spawn(async move {
                let mut client = BufReader::new(client);
                let mut head = String::new();
                while client.read_line(&mut head).await? > 2 {}
                TUNNELS.fetch_add(
                    head.starts_with(&format!("CONNECT {server} ")).into(),
                    SeqCst,
                );
                client.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await?;
                tokio::io::copy_bidirectional(&mut client, &mut TcpStream::connect(server).await?)
                    .await
            });
        }
    });
    for (exempt, is_proxied) in [
        ("127.0.0.1", false),
        ("other.test,127.0.0.0/8", false),
        ("other.test", true),
    ] {
        let verify = cli("verify absent -n default").env("KUBECONFIG", cluster.kubeconfig());
        let verify = verify
            .env("HTTPS_PROXY", format!("http://{address}"))
            .env("NO_PROXY", exempt);
        let ran = run(verify.env("no_proxy", exempt)).await;
        assert!(ran.err.contains("there is no Domain"), "{ran:?}");
        assert_eq!(TUNNELS.load(SeqCst) > 0, is_proxied, "{exempt}");
    }
}
