//! Chooses a backend's resolved endpoint, and exchanges a request with it.

use std::{
    future::pending,
    io,
    sync::Arc,
    sync::atomic::{AtomicU64, Ordering},
    time::Duration,
};

use axum::body::Body;
use http::{HeaderValue, Request, Response, StatusCode, header, request::Parts};
use http_body_util::BodyExt;
use hyper::body::{Body as _, Incoming};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio_util::sync::{CancellationToken, DropGuard};
use tokio_util::task::TaskTracker;

use super::pool::{ConnectionAge, Lease, Pool};
use super::sign_in::{Challenged, Handshakes, Message};
use super::{
    body::RequestBody, hints::Hints, recording::TunnelEnd, request, request::AdmittedRequest,
    response,
};
use crate::agent::dial::{self, Connection, Peers};
use crate::agent::endpoints::Endpoints;
use crate::model::{DestinationRules, Endpoint, Forward, Refusal, ResolvedEndpoint, dial_order};
use crate::plugin::Denial;

/// 2⁶⁴ divided by the golden ratio. Its multiples spread evenly, also for a backend that gets only some of them.
const STRIDE: u64 = 0x9E37_79B9_7F4A_7C15;

pub struct Outbound {
    endpoints: Arc<Endpoints>,
    peers: Peers,
    pool: Arc<Pool>,
    handshakes: Arc<Handshakes>,
    turn: AtomicU64,
    tasks: TaskTracker,
}

/// Which connection a request is to have.
enum Sharing {
    Pooled,
    /// One that no other client gets: this one, or else a new one.
    Exclusive(Option<Connection<RequestBody>>),
}

enum Failure {
    /// Nothing was sent, so another resolved endpoint may have the request.
    Dial(io::Error, Box<RequestBody>),
    Exchange(io::Error),
}

impl Outbound {
    pub fn start(endpoints: Arc<Endpoints>, peers: Peers, tasks: TaskTracker) -> Self {
        Self {
            endpoints,
            peers,
            pool: Pool::start(),
            handshakes: Handshakes::start(),
            turn: AtomicU64::new(0),
            tasks,
        }
    }

    pub fn resolved_endpoints(&self, forward: &Forward) -> Arc<[ResolvedEndpoint]> {
        self.endpoints.resolved_endpoints(&forward.backend)
    }

    /// Starts with the resolved endpoint at `first`. Gives the last one that was tried too.
    pub async fn send(
        &self,
        head: &mut Parts,
        admitted: &AdmittedRequest,
        resolved_endpoints: &[ResolvedEndpoint],
        first: usize,
        mut body: RequestBody,
        rules: DestinationRules,
    ) -> (ResolvedEndpoint, Result<Response<Body>, Denial>) {
        let mut failure = None;
        let sign_in = Message::of(head, admitted);
        let challenged = sign_in
            .as_ref()
            .and_then(|message| self.handshakes.take(message));
        let (challenger, mut own_connection) = challenged
            .map(|it| (it.resolved_endpoint, it.connection))
            .unzip();
        let order: Vec<_> = challenger
            .iter()
            .chain(dial_order(resolved_endpoints, first))
            .collect();
        for resolved_endpoint in order {
            let sharing = if sign_in.is_some() {
                Sharing::Exclusive(own_connection.take())
            } else {
                Sharing::Pooled
            };
            match self
                .exchange(head, admitted, resolved_endpoint, sharing, body, rules)
                .await
            {
                Ok((response, mut lease)) => {
                    if let Some(message) =
                        sign_in.filter(|message| message.is_challenged_by(&response))
                        && let Some(connection) = lease.connection.take()
                    {
                        self.handshakes.keep(
                            message,
                            Challenged {
                                resolved_endpoint: resolved_endpoint.clone(),
                                connection,
                            },
                        );
                    }
                    return (
                        resolved_endpoint.clone(),
                        self.pass_back(head, response, lease),
                    );
                }
                Err(Failure::Dial(error, unsent)) => {
                    (failure, body) = (Some(failed(admitted, resolved_endpoint, &error)), *unsent)
                }
                Err(Failure::Exchange(error)) => {
                    return (
                        resolved_endpoint.clone(),
                        Err(failed(admitted, resolved_endpoint, &error)),
                    );
                }
            }
        }
        (
            resolved_endpoints[first].clone(),
            Err(failure.unwrap_or_else(|| Refusal::NoReadyEndpoints.into())),
        )
    }

    pub fn choose(&self, resolved_endpoints: &[ResolvedEndpoint]) -> Option<usize> {
        let total: u128 = resolved_endpoints
            .iter()
            .map(|resolved_endpoint| u128::from(resolved_endpoint.weight))
            .sum();
        let point =
            (u128::from(self.turn.fetch_add(STRIDE, Ordering::Relaxed)) * total) >> u64::BITS;
        let mut so_far = 0;
        resolved_endpoints.iter().position(|resolved_endpoint| {
            so_far += u128::from(resolved_endpoint.weight);
            so_far > point
        })
    }

    async fn exchange(
        &self,
        head: &Parts,
        admitted: &AdmittedRequest,
        resolved_endpoint: &ResolvedEndpoint,
        sharing: Sharing,
        mut body: RequestBody,
        rules: DestinationRules,
    ) -> Result<(Response<Incoming>, Lease), Failure> {
        let backend = &admitted.forward.backend;
        let endpoint = &backend.endpoints[resolved_endpoint.endpoint];
        let http2 = backend.speaks_http2(endpoint) && request::upgrade(&head.headers).is_none();
        let peer = match self
            .peers
            .find(backend, endpoint, &resolved_endpoint.address, http2, rules)
            .await
        {
            Ok(peer) => peer,
            Err(error) => return Err(Failure::Dial(error, body.into())),
        };
        let key = (peer, Duration::from_millis(backend.connection.idle_ms()));
        let is_repeatable = body.is_end_stream() && head.method.is_safe();

        let is_pooled = matches!(sharing, Sharing::Pooled);
        let mut kept = match sharing {
            Sharing::Pooled => self.pool.reuse(&key),
            Sharing::Exclusive(Some(mut connection)) => connection
                .ready()
                .await
                .then(|| Lease::exclusive(connection, ConnectionAge::Reused)),
            Sharing::Exclusive(None) => None,
        };
        let dial = async || {
            if is_pooled {
                self.pool.dial(&key).await
            } else {
                Ok(Lease::exclusive(
                    dial::connect(&key.0).await?,
                    ConnectionAge::New,
                ))
            }
        };
        loop {
            let mut lease = match kept.take() {
                Some(lease) => lease,
                None => match dial().await {
                    Ok(lease) => lease,
                    Err(error) => return Err(Failure::Dial(error, body.into())),
                },
            };
            let Some(connection) = &mut lease.connection else {
                return Err(Failure::Dial(
                    io::ErrorKind::NotConnected.into(),
                    body.into(),
                ));
            };
            let body_end = body.ended.clone();
            let too_late = async {
                let Some(timeout) = backend.connection.timeout_ms else {
                    return pending().await;
                };
                body_end.cancelled().await;
                tokio::time::sleep(Duration::from_millis(timeout)).await;
            };
            let request = outgoing(
                head,
                admitted,
                endpoint,
                matches!(connection, Connection::Http2(..)),
                body,
            );
            let mut error = tokio::select! {
                sent = connection.send(request) => match sent {
                    Ok(response) => return Ok((response, lease)),
                    Err(error) => error,
                },
                () = too_late => return Err(Failure::Exchange(io::ErrorKind::TimedOut.into())),
            };
            let was_reused = lease.is_reused;
            lease.discard();
            // A kept connection may have been closed just now. A new one is tried once.
            body = match error.take_message() {
                Some(unsent) if was_reused => unsent.into_body(),
                Some(unsent) => {
                    return Err(Failure::Dial(
                        io::Error::other(error.into_error()),
                        unsent.into_body().into(),
                    ));
                }
                None if was_reused && is_repeatable => RequestBody::new(None),
                None => return Err(Failure::Exchange(io::Error::other(error.into_error()))),
            };
        }
    }

    fn pass_back(
        &self,
        head: &mut Parts,
        mut response: Response<Incoming>,
        lease: Lease,
    ) -> Result<Response<Body>, Denial> {
        if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            lease.discard();
            let near = head
                .extensions
                .remove::<OnUpgrade>()
                .ok_or_else(bad_gateway)?;
            let end = CancellationToken::new();
            self.tasks.spawn(tunnel(
                near,
                hyper::upgrade::on(&mut response),
                end.clone().drop_guard(),
            ));
            response.extensions_mut().insert(TunnelEnd(end));
            return Ok(response.map(|_| Body::empty()));
        }
        response::drop_hop_headers(response.headers_mut());
        *response.version_mut() = head.version;
        // The body holds the lease until it has been passed on.
        let holding_lease = move |error| {
            let _held = &lease;
            error
        };
        Ok(response.map(|body| Body::new(body.map_err(holding_lease))))
    }
}

fn outgoing(
    head: &Parts,
    admitted: &AdmittedRequest,
    endpoint: &Endpoint,
    http2: bool,
    body: RequestBody,
) -> Request<RequestBody> {
    let mut headers = admitted.headers.clone();
    let host = admitted
        .forward
        .backend
        .host_for(endpoint, request::host(head));
    request::change(&mut headers, "host", Some(&host));
    if let Some(length) = head.headers.get(header::CONTENT_LENGTH) {
        headers.insert(header::CONTENT_LENGTH, length.clone());
    } else if !http2 && !body.is_end_stream() {
        // hyper would take a GET of unknown length to have no body.
        headers.insert(
            header::TRANSFER_ENCODING,
            HeaderValue::from_static("chunked"),
        );
    }
    if http2 {
        headers.insert(header::TE, HeaderValue::from_static("trailers"));
    } else if let Some(protocol) = request::upgrade(&head.headers) {
        headers.insert(header::CONNECTION, HeaderValue::from_static("Upgrade"));
        headers.insert(header::UPGRADE, protocol.clone());
    }
    let mut request = Request::new(body);
    *request.method_mut() = head.method.clone();
    *request.uri_mut() = admitted.target.clone();
    *request.headers_mut() = headers;
    if let Some(hints) = head.extensions.get::<Hints>().cloned() {
        hyper::ext::on_informational(&mut request, move |hint| {
            hints.send(hint.status(), hint.headers())
        });
    }
    request
}

async fn tunnel(near: OnUpgrade, far: OnUpgrade, _end: DropGuard) {
    let Ok((near, far)) = tokio::try_join!(near, far) else {
        return;
    };
    let _ = tokio::io::copy_bidirectional(&mut TokioIo::new(near), &mut TokioIo::new(far)).await;
}

fn failed(
    admitted: &AdmittedRequest,
    resolved_endpoint: &ResolvedEndpoint,
    error: &io::Error,
) -> Denial {
    let route = tracing::field::display(&admitted.forward.chain.route);
    tracing::warn!(route, address = &*resolved_endpoint.address, %error, "a backend gave no answer");
    match error.kind() {
        io::ErrorKind::TimedOut => too_late(),
        _ if dial::is_denial(error) => Refusal::DestinationDenied.into(),
        _ => bad_gateway(),
    }
}

pub fn too_late() -> Denial {
    Denial::problem(
        StatusCode::GATEWAY_TIMEOUT,
        "gateway_timeout",
        "The backend did not answer in time.",
    )
}

fn bad_gateway() -> Denial {
    Denial::problem(
        StatusCode::BAD_GATEWAY,
        "bad_gateway",
        "The backend cannot be reached, or gave no valid answer.",
    )
}
