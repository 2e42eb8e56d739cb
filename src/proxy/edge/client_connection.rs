//! One client's connection, from its first byte to its requests.

use std::sync::Arc;

use axum::{body::Body, response::IntoResponse};
use futures::future::BoxFuture;
use http::{Response, StatusCode, Version, header, request::Parts};
use hyper::body::Body as _;

use super::forwarding::{self, Peer};
use super::port::{Port, Purpose};
use super::proxy_protocol;
use super::shared::Shared;
use super::stream_listener::StreamListener;
use super::tls::{Session, Verified};
use crate::model::{Refusal, Streams, bare_host};
use crate::proxy::arrival::{Arrival, ClientConnection, Downstream, Entrance};
use crate::proxy::body::RequestBody;
use crate::proxy::direct;
use crate::proxy::server::{Accepted, Activity, Handler, Hints, HttpSettings, Stream, serve_http};
use crate::render::{PROOF_DOMAIN, PROOF_STATUS};

const HTTP: HttpSettings = HttpSettings {
    // With the one that `server` adds.
    max_headers: 501,
    max_header_bytes: 64 * 1024,
    max_streams: 100,
    // An upload from 100 ms away then has 10 Mbit/s.
    stream_window: 128 * 1024,
};

struct Client {
    shared: Arc<Shared>,
    port: Arc<Port>,
    activity: Arc<Activity>,
    peer: Peer,
    session: Option<Session>,
    /// Only on a Gateway.
    server_name: Option<Box<str>>,
}

/// A request that the edge responds to by itself.
enum Stop {
    Refused(Refusal),
    Status(StatusCode),
}

pub async fn serve(accepted: Accepted, shared: Arc<Shared>, port: Arc<Port>) {
    // Boxed, so that the connection does not keep the room of its handshake.
    if let Some((stream, client)) = Box::pin(open(accepted, shared, port)).await {
        let activity = client.activity.clone();
        serve_http(stream, activity, &HTTP, client).await;
    }
}

async fn open(
    mut accepted: Accepted,
    shared: Arc<Shared>,
    port: Arc<Port>,
) -> Option<(Stream, Arc<Client>)> {
    let activity = accepted.activity.clone();
    let trusted = match port.purpose {
        Purpose::Egress => &[],
        _ => shared.trusted_proxies.as_slice(),
    };
    let mut proxied = None;
    let address = accepted.peer.ip().to_canonical();
    if shared.proxy_protocol && trusted.iter().any(|range| range.contains(&address)) {
        proxied = proxy_protocol::read(&mut accepted).await.ok()?;
    }
    let address = proxied.map_or(address, |it| it.source.ip().to_canonical());
    let peer = Peer::new(address, trusted);
    let listener_port = port.purpose.listener_port();
    let is_https_of_chart = port.purpose == Purpose::Ingress { secure: true };
    if let Some(number) = listener_port.or(is_https_of_chart.then_some(Streams::HTTPS_PORT)) {
        let listener = StreamListener {
            shared: &shared,
            port: &port,
            number,
            proxied,
        };
        accepted = listener.take_unless_http(accepted).await?;
    }
    let mut session = None;
    let mut server_name = None;
    let stream = if port.purpose.is_secure() {
        let stream = shared.tls.accept(accepted, listener_port).await.ok()?;
        let (_, connection) = stream.socket.get_ref();
        let name = connection.server_name().filter(|_| listener_port.is_some());
        server_name = name.map(|name| bare_host(name).into());
        session = Some(stream.session);
        Stream::Right(stream.socket)
    } else {
        Stream::Left(accepted)
    };
    let client = Client {
        shared,
        port,
        activity,
        peer,
        session,
        server_name,
    };
    Some((stream, Arc::new(client)))
}

impl Handler for Client {
    fn respond(
        self: Arc<Self>,
        mut head: Parts,
        body: RequestBody,
        hints: Option<Hints>,
    ) -> BoxFuture<'static, Response<Body>> {
        let response = match self.arrival(&mut head, &body, hints) {
            Ok(arrival) => {
                return Box::pin(async move {
                    let mut response = self.shared.relay.respond(head, body, arrival).await;
                    response.headers_mut().remove(header::VIA);
                    response
                });
            }
            Err(Stop::Refused(refusal)) => direct::denial(refusal.into(), &head.headers),
            Err(Stop::Status(status)) => status.into_response(),
        };
        Box::pin(std::future::ready(response))
    }
}

impl Client {
    fn arrival(
        &self,
        head: &mut Parts,
        body: &RequestBody,
        hints: Option<Hints>,
    ) -> Result<Arrival, Stop> {
        let host = forwarding::settle_host(head).map_err(Stop::Refused)?;
        let name = host.to_str().unwrap_or_default();
        self.prove(name)?;
        if !self.port.has_routes() {
            return Err(self.last(Refusal::RouteNotFound));
        }
        if self.is_misdirected(name) {
            return Err(Stop::Refused(Refusal::MisdirectedRequest));
        }
        let verified = match &self.session {
            Some(session) => self
                .shared
                .tls
                .client_certificate(session, self.port.purpose.listener_port(), name)
                .map_err(|refusal| self.last(refusal))?,
            None => Verified::default(),
        };
        let headers = &mut head.headers;
        forwarding::drop_hop_headers(headers);
        let is_looping = forwarding::count_hop(headers);
        let scheme = if self.port.purpose.is_secure() {
            "https"
        } else {
            "http"
        };
        let trusted = &self.shared.trusted_proxies;
        let client = forwarding::set_forwarding_headers(headers, &self.peer, host, scheme, trusted);
        let window = match head.version {
            Version::HTTP_2 => u64::from(HTTP.stream_window),
            _ => 0,
        };
        Ok(Arrival {
            entrance: match self.port.purpose {
                Purpose::Egress => Entrance::Egress,
                _ => Entrance::Ingress,
            },
            client,
            listener_port: self.port.listener_port.clone(),
            certificate: verified.by_host,
            listener_certificate: verified.by_port,
            is_looping,
            window_bytes: body.size_hint().exact().unwrap_or(window).min(window) as usize,
            downstream: Downstream {
                connection: Some(ClientConnection::Accepted(self.activity.number)),
                hints,
            },
        })
    }

    /// A browser sends a request on any connection whose certificate has its host.
    fn is_misdirected(&self, host: &str) -> bool {
        let Some((name, port)) = self
            .server_name
            .as_ref()
            .zip(self.port.purpose.listener_port())
        else {
            return false;
        };
        let table = self.shared.relay.table();
        table.as_deref().is_some_and(|table| {
            table
                .streams()
                .is_misdirected(table, port.into(), name, &bare_host(host))
        })
    }

    /// No other host under the gateway's own name is routed, so that no wildcard gives a false proof.
    fn prove(&self, host: &str) -> Result<(), Stop> {
        let label = host.strip_suffix(PROOF_DOMAIN);
        let Some(label) = label.and_then(|rest| rest.strip_suffix('.')) else {
            return Ok(());
        };
        let proof = self.shared.proof.load();
        let proven = StatusCode::from_u16(PROOF_STATUS)
            .ok()
            .filter(|_| proof.as_deref().is_some_and(|proof| proof == label));
        Err(Stop::Status(proven.unwrap_or(StatusCode::NOT_FOUND)))
    }

    /// For a refusal that only another connection can help.
    fn last(&self, refusal: Refusal) -> Stop {
        self.activity.close();
        Stop::Refused(refusal)
    }
}
