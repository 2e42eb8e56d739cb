//! Exchanges a request with one of a backend's endpoints.

use std::{error::Error, future::pending, io, sync::Arc, time::Duration};

use axum::body::Body;
use http::{HeaderMap, HeaderName, Response, StatusCode, header, request::Parts};
use http_body_util::BodyExt;
use hyper::body::{Body as _, Incoming};
use hyper::upgrade::OnUpgrade;
use thread_local::ThreadLocal;
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::dial::{self, Connection, Dialer};
use super::pool::{ConnectionAge, Key, Lease, Pool, Upload};
use super::sign_in::{Challenged, Handshakes, Message};
use super::tunnel::{self, TunnelEnd};
use crate::model::{Name, Refusal, ResolvedEndpoint, dial_order};
use crate::plugin::{Denial, FailureLog};
use crate::proxy::body::{Paced, RequestBody};
use crate::proxy::budgets::{Overloaded, StallCharge};
use crate::proxy::request::{self, AdmittedRequest, HttpVersion};

/// How much of a body is kept in case an HTTP/2 backend refuses its stream.
const KEPT_FOR_REFUSAL: usize = 16 * 1024;

pub struct BackendClient {
    dialer: Arc<Dialer>,
    /// Each worker has its own, with the connections that run on it.
    pools: ThreadLocal<Arc<Pool>>,
    handshakes: Arc<Handshakes>,
    tunnels: TaskTracker,
    failure_log: FailureLog,
}

/// How a request to a backend went.
pub struct Exchange {
    /// The last that was tried.
    pub endpoint: ResolvedEndpoint,
    pub response: Result<Response<Body>, Denial>,
    /// The addresses that did not take the request.
    pub unreached: Vec<Name>,
}

/// On a backend's response: what its sockets hold if its client does not read.
#[derive(Clone, Copy)]
pub struct Buffers(pub usize);

/// Which connection a request is to have.
enum Reuse {
    Pooled,
    /// One that no other client gets: this one, or else a new one.
    Exclusive(Option<Connection<Upload>>),
}

struct Received {
    response: Response<Incoming>,
    lease: Lease,
    buffers: Buffers,
}

enum Failure {
    /// The backend has not acted on it, so another endpoint may have the request.
    Unsent(io::Error, RequestBody),
    Sent(io::Error),
}

impl BackendClient {
    /// Must be called within the runtime.
    pub fn start(dialer: Arc<Dialer>, tunnels: TaskTracker) -> Self {
        Self {
            dialer,
            pools: ThreadLocal::new(),
            handshakes: Handshakes::start(),
            tunnels,
            failure_log: FailureLog::default(),
        }
    }

    /// Starts with the endpoint at `first`, and goes on to others while none takes the request.
    pub async fn send(
        &self,
        head: &mut Parts,
        admitted: &AdmittedRequest,
        endpoints: &[ResolvedEndpoint],
        first: usize,
        mut body: RequestBody,
    ) -> Exchange {
        let sign_in = Message::of(admitted);
        let challenged = sign_in
            .as_ref()
            .and_then(|message| self.handshakes.take(message));
        let (challenger, mut own_connection) =
            challenged.map(|it| (it.endpoint, it.connection)).unzip();
        let order = challenger.iter().chain(dial_order(endpoints, first));
        let mut denial = None;
        let mut unreached = Vec::new();
        for endpoint in order {
            let reuse = match sign_in {
                Some(_) => Reuse::Exclusive(own_connection.take()),
                None => Reuse::Pooled,
            };
            let response = match self.send_to(head, admitted, endpoint, reuse, body).await {
                Ok(mut received) => {
                    if let Some(message) = sign_in
                        && message.is_challenged_by(&received.response)
                        && let Some(connection) = received.lease.connection.take()
                    {
                        self.handshakes.keep(
                            message,
                            Challenged {
                                endpoint: endpoint.clone(),
                                connection,
                            },
                        );
                    }
                    self.pass_back(head, admitted, received)
                }
                Err(Failure::Sent(error)) => Err(self.failed(admitted, endpoint, &error)),
                Err(Failure::Unsent(error, unsent)) => {
                    denial = Some(self.failed(admitted, endpoint, &error));
                    unreached.push(endpoint.address.clone());
                    body = unsent;
                    continue;
                }
            };
            return Exchange {
                endpoint: endpoint.clone(),
                response,
                unreached,
            };
        }
        Exchange {
            endpoint: endpoints[first].clone(),
            response: Err(denial.unwrap_or_else(|| Refusal::NoReadyEndpoints.into())),
            unreached,
        }
    }

    async fn send_to(
        &self,
        head: &Parts,
        admitted: &AdmittedRequest,
        resolved: &ResolvedEndpoint,
        reuse: Reuse,
        mut body: RequestBody,
    ) -> Result<Received, Failure> {
        let backend = &admitted.forward.backend;
        let tenant = &admitted.tenant;
        let endpoint = &backend.endpoints[resolved.endpoint];
        let http2 = backend.speaks_http2(endpoint) && request::upgrade(&head.headers).is_none();
        let peer = match self
            .dialer
            .peer(backend, endpoint, &resolved.address, http2, admitted.rules)
            .await
        {
            Ok(peer) => peer,
            Err(error) => return Err(Failure::Unsent(error, body)),
        };
        let buffers = Buffers(peer.stalled_bytes());
        let key = Key {
            peer,
            idle_timeout: Duration::from_millis(backend.connection.idle_ms()),
        };
        if http2 {
            body.keep(KEPT_FOR_REFUSAL);
        }
        let is_repeatable = body.is_end_stream() && head.method.is_safe();
        let progress = body.progress();

        let pool = self.pools.get_or(Pool::start);
        let is_pooled = matches!(reuse, Reuse::Pooled);
        let mut kept = match reuse {
            Reuse::Pooled => pool.reuse(&key, tenant),
            Reuse::Exclusive(Some(mut connection)) => Box::pin(connection.ready())
                .await
                .then(|| Lease::exclusive(connection, ConnectionAge::Reused)),
            Reuse::Exclusive(None) => None,
        };
        let mut may_redial = true;
        loop {
            let lease = match kept.take() {
                Some(lease) => Ok(lease),
                // Boxed, as most requests need neither.
                None if is_pooled => Box::pin(pool.dial(&key, tenant)).await,
                None => Box::pin(dial::connect(&key.peer))
                    .await
                    .map(|connection| Lease::exclusive(connection, ConnectionAge::New)),
            };
            let mut lease = match lease {
                Ok(lease) => lease,
                Err(error) => return Err(Failure::Unsent(error, body)),
            };
            let Some(connection) = &mut lease.connection else {
                return Err(Failure::Unsent(io::ErrorKind::NotConnected.into(), body));
            };
            let version = match connection {
                Connection::Http1(_) => HttpVersion::Http1,
                Connection::Http2(..) => HttpVersion::Http2,
            };
            let timeout = response_timeout(backend.connection.timeout_ms, body.end());
            let upload = Paced::new(body, StallCharge::new(tenant.clone(), buffers.0));
            let request = admitted.outgoing(head, endpoint, version, upload);
            let mut error = tokio::select! {
                biased;
                sent = connection.send(request) => match sent {
                    Ok(response) => return Ok(Received { response, lease, buffers }),
                    Err(error) => error,
                },
                () = timeout => {
                    // Its connection may be dead, and would hold up the next request as well.
                    lease.discard();
                    return Err(Failure::Sent(io::ErrorKind::TimedOut.into()));
                }
            };
            let was_reused = lease.age == ConnectionAge::Reused;
            lease.discard();
            let returned = error
                .take_message()
                .map(|request| request.into_body().into_inner());
            let error = error.into_error();
            // A kept connection may have been closed just now.
            let may_repeat = was_refused(&error) || (was_reused && is_repeatable);
            let unsent = match returned {
                None if may_repeat => progress.rewind(),
                returned => returned,
            };
            match unsent {
                // A new connection is tried once.
                Some(unsent) if (was_reused || was_refused(&error)) && may_redial => {
                    may_redial = false;
                    body = unsent;
                }
                Some(unsent) => return Err(Failure::Unsent(io::Error::other(error), unsent)),
                None => return Err(Failure::Sent(io::Error::other(error))),
            }
        }
    }

    fn pass_back(
        &self,
        head: &mut Parts,
        admitted: &AdmittedRequest,
        received: Received,
    ) -> Result<Response<Body>, Denial> {
        let Received {
            mut response,
            lease,
            buffers,
        } = received;
        if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            lease.discard();
            let client = head
                .extensions
                .remove::<OnUpgrade>()
                .ok_or_else(bad_gateway)?;
            let backend = hyper::upgrade::on(&mut response);
            let end = CancellationToken::new();
            let tenant = admitted.tenant.clone();
            self.tunnels.spawn(tunnel::join(
                client,
                backend,
                tenant,
                buffers.0,
                end.clone().drop_guard(),
            ));
            response.extensions_mut().insert(TunnelEnd(end));
            return Ok(response.map(|_| Body::empty()));
        }
        drop_hop_headers(response.headers_mut());
        *response.version_mut() = head.version;
        if response.body().is_end_stream() {
            return Ok(response.map(|_| Body::empty()));
        }
        response.extensions_mut().insert(buffers);
        // The body holds the lease until it has been passed on.
        let holding_lease = move |error| {
            let _held = &lease;
            error
        };
        Ok(response.map(|body| Body::new(body.map_err(holding_lease))))
    }

    fn failed(
        &self,
        admitted: &AdmittedRequest,
        endpoint: &ResolvedEndpoint,
        error: &io::Error,
    ) -> Denial {
        let chain = &admitted.forward.chain;
        if self.failure_log.allows(&chain.tenant) {
            tracing::warn!(route = %chain.route, address = &*endpoint.address, %error, "a backend gave no answer");
        }
        if error.kind() == io::ErrorKind::TimedOut {
            gateway_timeout()
        } else if dial::is_denial(error) {
            Refusal::DestinationDenied.into()
        } else if causes(error).any(|cause| cause.is::<Overloaded>()) {
            Overloaded.into()
        } else {
            bad_gateway()
        }
    }
}

/// The wait for the response starts once the whole request has been read.
async fn response_timeout(milliseconds: Option<u64>, body_end: Option<CancellationToken>) {
    let Some(milliseconds) = milliseconds else {
        return pending().await;
    };
    if let Some(body_end) = body_end {
        body_end.cancelled().await;
    }
    tokio::time::sleep(Duration::from_millis(milliseconds)).await;
}

fn causes<'a>(error: &'a (dyn Error + 'static)) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    std::iter::successors(Some(error), |&error| error.source())
}

/// Whether an HTTP/2 backend has said that it did not act on the request.
fn was_refused(error: &hyper::Error) -> bool {
    causes(error)
        .filter_map(|cause| cause.downcast_ref::<h2::Error>())
        .any(|error| {
            let is_graceful_close =
                error.is_go_away() && error.reason() == Some(h2::Reason::NO_ERROR);
            error.is_remote()
                && (is_graceful_close || error.reason() == Some(h2::Reason::REFUSED_STREAM))
        })
}

pub fn gateway_timeout() -> Denial {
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

/// Takes off what describes the connection to the backend.
fn drop_hop_headers(headers: &mut HeaderMap) {
    let is_of_the_hop = |name: &HeaderName| {
        let always = [
            "connection",
            "keep-alive",
            "proxy-connection",
            "transfer-encoding",
            "upgrade",
        ];
        always.contains(&name.as_str())
    };
    let mut names: Vec<_> = headers
        .keys()
        .filter(|it| is_of_the_hop(it))
        .cloned()
        .collect();
    if names.is_empty() {
        return;
    }
    // With chunked encoding, Content-Length is not the body's length.
    if names.contains(&header::TRANSFER_ENCODING) {
        names.push(header::CONTENT_LENGTH);
    }
    let lines = headers.get_all(header::CONNECTION).iter();
    let listed = lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b','));
    names.extend(listed.filter_map(|name| HeaderName::from_bytes(name.trim_ascii()).ok()));
    for name in names {
        headers.remove(name);
    }
}
