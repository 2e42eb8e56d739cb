//! Backends that speak HTTP/2.

use bytes::Bytes;
use http::Response;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::scene::*;

const EMPTY_SETTINGS: [u8; 9] = [0, 0, 0, 4, 0, 0, 0, 0, 0];

/// Responds to each request with its body.
async fn echo(socket: TcpStream) {
    let mut connection = h2::server::handshake(socket).await.unwrap();
    while let Some(Ok((request, mut respond))) = connection.accept().await {
        tokio::spawn(async move {
            let mut body = request.into_body();
            let mut out = respond.send_response(Response::new(()), false).unwrap();
            while let Some(Ok(data)) = body.data().await {
                out.send_data(data, false).unwrap();
            }
            out.send_data(Bytes::new(), true).unwrap();
        });
    }
}

/// Reads frames up to the first of this type.
async fn read_up_to(socket: &mut TcpStream, frame_type: u8) {
    socket.read_exact(&mut [0; 24]).await.unwrap();
    socket.write_all(&EMPTY_SETTINGS).await.unwrap();
    loop {
        let mut head = [0; 9];
        socket.read_exact(&mut head).await.unwrap();
        let length = u32::from_be_bytes([0, head[0], head[1], head[2]]);
        socket
            .read_exact(&mut vec![0; length as usize])
            .await
            .unwrap();
        if head[3] == frame_type {
            return;
        }
    }
}

#[tokio::test]
async fn a_call_past_the_backends_limit_on_streams_gets_another_connection() {
    let scene = Scene::start().await;
    let mut streaming = backend(async |_| Response::new(never_ending())).await;
    streaming.grpc = true;
    scene.route("shop", streaming, []);
    let mut open = Vec::new();
    for _ in 0..25 {
        open.push(scene.get("shop").await);
    }
    assert!(open.iter().all(|response| response.status() == 200));
}

#[tokio::test]
async fn a_call_that_a_closing_connection_refuses_is_sent_on_another() {
    const DATA: u8 = 0;
    /// With the last stream 0 and no error.
    const GOAWAY: [u8; 17] = [0, 0, 8, 7, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
    const REFUSED_STREAM: [u8; 13] = [0, 0, 4, 3, 0, 0, 0, 0, 1, 0, 0, 0, 7];
    let scene = Scene::start().await;
    for refusal in [&GOAWAY[..], &REFUSED_STREAM] {
        let (listener, mut backend) = listen().await;
        backend.grpc = true;
        scene.route("shop", backend, []);
        tokio::spawn(async move {
            let (mut first, _) = listener.accept().await.unwrap();
            read_up_to(&mut first, DATA).await;
            first.write_all(refusal).await.unwrap();
            echo(listener.accept().await.unwrap().0).await;
        });
        let response = scene.send(scene.request("POST", "shop"), "charge").await;
        assert_eq!(response.status(), 200);
        assert_eq!(text(response).await, "charge");
    }
}

#[tokio::test]
async fn a_connection_that_dies_silently_is_found_by_pings_and_dropped() {
    const HEADERS: u8 = 1;
    let scene = Scene::start().await;
    let (listener, mut backend) = listen().await;
    backend.endpoints[0].h2c = true;
    scene.route("shop", backend, []);
    tokio::spawn(async move {
        let (mut silent, _) = listener.accept().await.unwrap();
        read_up_to(&mut silent, HEADERS).await;
        echo(listener.accept().await.unwrap().0).await;
    });
    assert_eq!(
        scene.send(scene.request("POST", "shop"), ()).await.status(),
        502
    );
    assert_eq!(scene.get("shop").await.status(), 200);
}
