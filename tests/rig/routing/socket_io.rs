//! A real socket.io client and server. The server compares a request's Origin with the forwarding headers.

use super::*;

#[tokio::test]
async fn a_socket_io_client_reaches_uvicorn_by_polling_and_by_websocket() {
    // Its own, since a reload of Caddy would close the connections.
    let stack = Stack::builder().start().await;
    let ns = stack.namespace().await;
    let address = free_address();
    let packages = part("uvicorn")
        .parent()
        .unwrap()
        .parent()
        .unwrap()
        .to_owned();
    let python = || {
        Launch::new("socket-io", "python3")
            .env("PYTHONPATH", &packages)
            .arg(repository("tests/fixtures/socket_io.py"))
    };
    let _server = python()
        .args(["serve", &address.port().to_string()])
        .start();
    Request::new(address, "localhost", "/").until(404).await;

    for host in plain_and_guarded(&ns, address.port()).await {
        for gateway in &stack.gateways {
            gateway.serve_natively().await;
            for (scheme, address) in [
                ("http", gateway.http_address),
                ("https", gateway.https_address),
            ] {
                let said = python()
                    .args(["call", scheme, &host, &address.port().to_string()])
                    .run()
                    .await;
                let expected = ["polling hello", "websocket hello", "websocket hello"];
                assert_eq!(
                    Vec::from_iter(said.lines()),
                    expected,
                    "{gateway} {scheme}://{host}"
                );
            }
        }
    }
}
