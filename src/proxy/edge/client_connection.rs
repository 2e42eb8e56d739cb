//! One client's connection, from its first byte to its requests.

use std::sync::Arc;

use arc_swap::ArcSwapOption;
use axum::{body::Body, response::IntoResponse};
use futures::future::BoxFuture;
use http::{Response, StatusCode, Version, header, request::Parts};
use hyper::body::Body as _;
use ipnet::IpNet;

use super::forwarding::{self, Peer};
use super::port::{Port, Purpose};
use super::proxy_protocol;
use super::tls::{Session, Tls};
use crate::model::Refusal;
use crate::proxy::arrival::{Arrival, ClientConnection, Downstream, Entrance};
use crate::proxy::body::RequestBody;
use crate::proxy::server::{Accepted, Activity, Handler, Hints, HttpSettings, Stream, serve_http};
use crate::proxy::{Relay, direct};
use crate::render::{PROOF_DOMAIN, PROOF_STATUS};

const HTTP: HttpSettings = HttpSettings {
    // With the one that `server` adds.
    max_headers: 501,
    max_header_bytes: 64 * 1024,
    max_streams: 100,
    // An upload from 100 ms away then has 10 Mbit/s.
    stream_window: 128 * 1024,
};

/// What all connections have in common.
pub struct Shared {
    pub relay: Arc<Relay>,
    pub tls: Tls,
    pub trusted_proxies: Vec<IpNet>,
    pub proxy_protocol: bool,
    pub proof: ArcSwapOption<String>,
}

struct Client {
    shared: Arc<Shared>,
    port: Arc<Port>,
    activity: Arc<Activity>,
    peer: Peer,
    session: Option<Session>,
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
    let mut address = accepted.peer.ip().to_canonical();
    if shared.proxy_protocol && trusted.iter().any(|range| range.contains(&address)) {
        address = proxy_protocol::read(&mut accepted)
            .await
            .ok()?
            .unwrap_or(address);
    }
    let peer = Peer::new(address, trusted);
    let mut session = None;
    let stream = if port.is_secure() {
        let stream = shared.tls.accept(accepted).await.ok()?;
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
        let certificate = match &self.session {
            Some(session) => self
                .shared
                .tls
                .client_certificate(session, name)
                .map_err(|refusal| self.last(refusal))?,
            None => None,
        };
        let headers = &mut head.headers;
        forwarding::drop_hop_headers(headers);
        let is_looping = forwarding::count_hop(headers);
        let scheme = if self.port.is_secure() {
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
            certificate,
            is_looping,
            window_bytes: body.size_hint().exact().unwrap_or(window).min(window) as usize,
            downstream: Downstream {
                connection: Some(ClientConnection::Accepted(self.activity.number)),
                hints,
            },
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
