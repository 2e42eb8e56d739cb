//! Serves the check port, in HTTP/1.1 and in HTTP/2 without TLS.

use std::{convert::Infallible, pin::pin, sync::Arc, time::Duration};

use http::Request;
use hyper::server::conn::{http1, http2};
use hyper::{body::Incoming, service::service_fn};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::net::{TcpListener, TcpStream};
use tokio_util::sync::CancellationToken;

use super::socket::{BodyEnd, HopSocket};
use super::{Relay, body::RequestBody, hints::HintQueue, request, sign_in::Hop};
use crate::agent::dial::{MAX_HEADER_BYTES, MAX_HEADERS, MAX_STREAMS, STREAM_WINDOW};

/// A pause after a failed accept, so that a shortage of file descriptors can pass.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
const HTTP2_START: [u8; 6] = *b"PRI * ";

/// Ends once `stop` is cancelled and the requests under way have ended.
pub async fn serve(listener: TcpListener, relay: Arc<Relay>, stop: CancellationToken) {
    // Each request under way holds two sockets, and some container runtimes start a process with 1,024 descriptors.
    if let Err(error) = rlimit::increase_nofile_limit(u64::MAX) {
        tracing::warn!(%error, "cannot raise the limit on open files");
    }
    while let Some(accepted) = stop.run_until_cancelled(listener.accept()).await {
        match accepted {
            Ok((socket, peer)) => drop(relay.tasks.spawn(serve_connection(
                socket,
                Hop(peer),
                relay.clone(),
                stop.clone(),
            ))),
            Err(_) => tokio::time::sleep(ACCEPT_PAUSE).await,
        }
    }
    drop(listener);
    relay.tasks.close();
    relay.tasks.wait().await;
}

async fn serve_connection(socket: TcpStream, hop: Hop, relay: Arc<Relay>, stop: CancellationToken) {
    let _ = socket.set_nodelay(true);
    let mut start = [0; HTTP2_START.len()];
    let Some(Ok(_)) = stop.run_until_cancelled(socket.peek(&mut start)).await else {
        return;
    };

    let is_http2 = start == HTTP2_START;
    let body_end = BodyEnd::default();
    let hints = HintQueue::default();
    let latest = body_end.clone();
    let queue = hints.clone();
    let service = service_fn(move |request: Request<Incoming>| {
        let (mut head, body) = request.into_parts();
        let relay = relay.clone();
        let queue = queue.clone();
        let body = RequestBody::new(Some(body));
        head.extensions.insert(hop);
        if !is_http2 {
            // What follows an upgrade is no request line.
            *latest.lock() = request::upgrade(&head.headers)
                .is_none()
                .then(|| body.ended.clone());
            head.extensions.insert(queue.open());
        }
        async move {
            let response = relay.answer(head, body).await;
            queue.close();
            Ok::<_, Infallible>(response)
        }
    });

    if is_http2 {
        let mut builder = http2::Builder::new(TokioExecutor::new());
        builder
            .initial_stream_window_size(STREAM_WINDOW)
            .initial_connection_window_size(STREAM_WINDOW * MAX_STREAMS);
        builder
            .max_concurrent_streams(MAX_STREAMS)
            .max_header_list_size(MAX_HEADER_BYTES);
        let mut connection = pin!(builder.serve_connection(TokioIo::new(socket), service));
        if stop
            .run_until_cancelled(connection.as_mut())
            .await
            .is_none()
        {
            connection.as_mut().graceful_shutdown();
            let _ = connection.await;
        }
    } else {
        let socket = TokioIo::new(HopSocket::new(socket, body_end, hints));
        let connection = http1::Builder::new()
            .max_headers(MAX_HEADERS)
            .serve_connection(socket, service);
        let mut connection = pin!(connection.with_upgrades());
        if stop
            .run_until_cancelled(connection.as_mut())
            .await
            .is_none()
        {
            connection.as_mut().graceful_shutdown();
            let _ = connection.await;
        }
    }
}
