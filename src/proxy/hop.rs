//! Takes the requests that Caddy or Traefik hands over. `render::wire` says what it sends.

use std::{net::SocketAddr, sync::Arc};

use axum::{body::Body, response::IntoResponse};
use futures::future::BoxFuture;
use http::{HeaderMap, Response, StatusCode, request::Parts};
use ipnet::IpNet;
use socket2::SockRef;
use subtle::ConstantTimeEq;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use super::arrival::{Arrival, ClientConnection, Downstream, Entrance};
use super::backend::{MAX_HEADER_BYTES, MAX_HEADERS, MAX_STREAMS, STREAM_WINDOW};
use super::body::RequestBody;
use super::server::{
    Accepted, Bounds, Connections, Handler, Hints, HttpSettings, Stream, accept_all, serve_http,
};
use super::socket::HOP_BUFFER_BYTES;
use super::{Relay, client, direct};
use crate::model::{PORT_HEADER, Refusal};
use crate::render::wire;

const MAX_SPAN_BATCH_BYTES: usize = 32 * 1024 * 1024;
const HTTP: HttpSettings = HttpSettings {
    max_headers: MAX_HEADERS,
    max_header_bytes: MAX_HEADER_BYTES,
    max_streams: MAX_STREAMS,
    stream_window: STREAM_WINDOW,
};

/// It has no `Debug`, so that the secret cannot reach a log.
pub struct Settings {
    /// What the proxy sends with each request.
    pub secret: String,
    pub trusted_proxies: Vec<IpNet>,
    /// The proxy serves a Gateway, and says which listener a request came to.
    pub has_listeners: bool,
}

/// One connection from the proxy.
struct Hop {
    relay: Arc<Relay>,
    settings: Arc<Settings>,
    peer: SocketAddr,
}

/// Ends once `stop` is cancelled and the requests under way have ended.
pub async fn serve(
    listener: TcpListener,
    relay: Arc<Relay>,
    settings: Settings,
    stop: CancellationToken,
) {
    // Accepted sockets inherit these.
    let socket = SockRef::from(&listener);
    let bounded = socket
        .set_recv_buffer_size(HOP_BUFFER_BYTES)
        .and_then(|()| socket.set_send_buffer_size(HOP_BUFFER_BYTES));
    if let Err(error) = bounded {
        tracing::warn!(%error, "cannot limit the sockets' buffers");
    }
    let connections = Connections::start(Bounds::NONE);
    let settings = Arc::new(settings);
    let shared = relay.clone();
    let serve = move |accepted: Accepted| {
        let hop = Arc::new(Hop {
            relay: shared.clone(),
            settings: settings.clone(),
            peer: accepted.peer,
        });
        let activity = accepted.activity.clone();
        serve_http(Stream::Left(accepted), activity, &HTTP, hop)
    };
    let accepting = accept_all(listener, &connections, &relay.workers, &relay.tasks, serve);
    stop.run_until_cancelled(accepting).await;
    connections.drain();
    relay.until_idle().await;
}

impl Handler for Hop {
    fn respond(
        self: Arc<Self>,
        head: Parts,
        body: RequestBody,
        hints: Option<Hints>,
    ) -> BoxFuture<'static, Response<Body>> {
        let port = head.headers.get(wire::PORT);
        let direct = if !self.is_from_proxy(&head.headers) {
            self.relay.respond_to_anyone(&head)
        } else if port.is_some_and(|port| port == wire::TRACES) {
            return Box::pin(async move { self.receive_spans(body).await.into_response() });
        } else {
            match self.arrival(&head.headers, hints) {
                Ok(arrival) => {
                    return Box::pin(async move { self.relay.respond(head, body, arrival).await });
                }
                Err(refusal) => Err(refusal),
            }
        };
        let refuse = |refusal: Refusal| direct::denial(refusal.into(), &head.headers);
        Box::pin(std::future::ready(direct.unwrap_or_else(refuse)))
    }
}

impl Hop {
    fn is_from_proxy(&self, headers: &HeaderMap) -> bool {
        let secret = self.settings.secret.as_bytes();
        let sent = headers.get(wire::SECRET);
        !secret.is_empty() && sent.is_some_and(|sent| sent.as_bytes().ct_eq(secret).into())
    }

    fn arrival(&self, headers: &HeaderMap, hints: Option<Hints>) -> Result<Arrival, Refusal> {
        let entrance = match headers.get(wire::PORT) {
            Some(port) if port == wire::INGRESS => Entrance::Ingress,
            Some(port) if port == wire::EGRESS => Entrance::Egress,
            _ => return Err(Refusal::Forbidden),
        };
        let connection = match headers.get(wire::PEER) {
            Some(peer) => ClientConnection::Peer(peer.clone()),
            None => ClientConnection::Hop(self.peer),
        };
        let listener_port = match self.settings.has_listeners {
            true => headers.get(PORT_HEADER).cloned(),
            false => None,
        };
        Ok(Arrival {
            listener_certificate: None,
            entrance,
            client: client::address(headers, &self.settings.trusted_proxies)
                .ok_or(Refusal::Unavailable)?,
            listener_port,
            certificate: client::certificate(headers).map(Into::into),
            // The proxy has counted the hops.
            is_looping: false,
            window_bytes: 0,
            downstream: Downstream {
                connection: Some(connection),
                hints,
            },
        })
    }

    async fn receive_spans(&self, body: RequestBody) -> StatusCode {
        let batch = axum::body::to_bytes(Body::new(body), MAX_SPAN_BATCH_BYTES).await;
        let recorder = self.relay.recorder.clone();
        let receiving = move || batch.is_ok_and(|batch| recorder.receive_spans(&batch));
        match tokio::task::spawn_blocking(receiving).await {
            Ok(true) => StatusCode::OK,
            _ => StatusCode::BAD_REQUEST,
        }
    }
}
