//! Takes connections from the proxy in front, in HTTP/1.1 and in HTTP/2 without TLS.

use std::{convert::Infallible, pin::pin, sync::Arc, time::Duration};

use http::{Request, Version};
use hyper::{body::Incoming, service::service_fn};
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use socket2::SockRef;
use tokio::net::{TcpListener, TcpStream};
use tokio_util::sync::CancellationToken;

use super::backend::{MAX_HEADER_BYTES, MAX_HEADERS, MAX_STREAMS, STREAM_WINDOW};
use super::hop::{BodyEnd, HintQueue, Hop, HopSocket};
use super::socket::{AfterReset, HOP_BUFFER_BYTES, Socket};
use super::{Relay, body::RequestBody, request};

/// A pause after a failed accept, so that a shortage of file descriptors can pass.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);

/// Ends once `stop` is cancelled and the requests under way have ended.
pub async fn serve(listener: TcpListener, relay: Arc<Relay>, stop: CancellationToken) {
    // Each request under way holds two sockets, and some container runtimes start a process with
    // 1,024 descriptors.
    if let Err(error) = rlimit::increase_nofile_limit(u64::MAX) {
        tracing::warn!(%error, "cannot raise the limit on open files");
    }
    // Accepted sockets inherit these.
    let socket = SockRef::from(&listener);
    let bounded = socket
        .set_recv_buffer_size(HOP_BUFFER_BYTES)
        .and_then(|()| socket.set_send_buffer_size(HOP_BUFFER_BYTES));
    if let Err(error) = bounded {
        tracing::warn!(%error, "cannot limit the sockets' buffers");
    }
    while let Some(accepted) = stop.run_until_cancelled(listener.accept()).await {
        match accepted {
            Ok((stream, peer)) => {
                relay.tasks.spawn(serve_connection(
                    stream,
                    Hop(peer),
                    relay.clone(),
                    stop.clone(),
                ));
            }
            Err(_) => tokio::time::sleep(ACCEPT_PAUSE).await,
        }
    }
    drop(listener);
    relay.tasks.close();
    relay.tasks.wait().await;
}

async fn serve_connection(stream: TcpStream, hop: Hop, relay: Arc<Relay>, stop: CancellationToken) {
    let _ = stream.set_nodelay(true);
    let body_end = BodyEnd::default();
    let hints = HintQueue::default();
    let socket = HopSocket::new(
        Socket::new(stream, AfterReset::Fail),
        body_end.clone(),
        hints.clone(),
    );
    let service = service_fn(move |request: Request<Incoming>| {
        let (mut head, body) = request.into_parts();
        let body = RequestBody::new(axum::body::Body::new(body));
        head.extensions.insert(hop);
        if head.version != Version::HTTP_2 {
            // What follows an upgrade is no request line.
            *body_end.lock() = request::upgrade(&head.headers)
                .is_none()
                .then(|| body.ended.clone());
            head.extensions.insert(hints.open());
        }
        let relay = relay.clone();
        let hints = hints.clone();
        // Boxed, so that a connection does not keep its room while a response streams.
        Box::pin(async move {
            let response = relay.respond(head, body).await;
            hints.close();
            Ok::<_, Infallible>(response)
        })
    });
    let mut builder = auto::Builder::new(TokioExecutor::new());
    builder.http1().max_headers(MAX_HEADERS);
    builder
        .http2()
        .initial_stream_window_size(STREAM_WINDOW)
        .initial_connection_window_size(STREAM_WINDOW * MAX_STREAMS)
        .max_concurrent_streams(MAX_STREAMS)
        .max_header_list_size(MAX_HEADER_BYTES);
    let mut connection =
        pin!(builder.serve_connection_with_upgrades(TokioIo::new(socket), service));
    if stop
        .run_until_cancelled(connection.as_mut())
        .await
        .is_none()
    {
        connection.as_mut().graceful_shutdown();
        let _ = connection.await;
    }
}
