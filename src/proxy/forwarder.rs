//! Runs the filters that stand between a route's plugins and its backend.

use std::{sync::Arc, time::Duration};

use axum::body::Body;
use http::{Response, StatusCode, header, request::Parts};
use http_body_util::BodyExt;
use hyper::body::Body as _;
use tokio::time::{Instant, timeout_at};

use super::State;
use super::backend::{BackendClient, Exchange, gateway_timeout};
use super::balancing::{Balancer, Choice, ConcurrencyLimits};
use super::body::{RequestBody, deadline};
use super::emulation::Tries;
use super::filters::{Checker, affinity, buffer, locations};
use super::request::{self, AdmittedRequest};
use crate::model::{
    Filter, FilterKind, Forward, Name, Refusal, ResolvedEndpoint, Retry, find_filter,
};
use crate::plugin::Denial;

/// A request with a larger body is sent only once.
const MAX_REPLAY_BYTES: usize = 64 * 1024;
/// A retry waits for its backoff, and at random for up to this share more.
const JITTER: f64 = 0.5;

/// What the gateway says when a backend has not responded.
const NO_RESPONSE: [StatusCode; 2] = [StatusCode::BAD_GATEWAY, StatusCode::GATEWAY_TIMEOUT];

pub struct Forwarder {
    pub state: Arc<State>,
    pub checker: Arc<Checker>,
    pub client: BackendClient,
    pub balancer: Balancer,
    pub concurrency: ConcurrencyLimits,
}

/// Whether the request says that its body is over the route's limit.
pub fn is_too_large(forward: &Forward, head: &Parts) -> bool {
    let length = head.headers.get(header::CONTENT_LENGTH);
    let length = length.and_then(|length| length.to_str().ok()?.parse::<u64>().ok());
    find_filter!(forward.filters(), MaxRequestBody).is_some_and(|limit| length > Some(*limit))
}

impl Forwarder {
    /// `dialled` is kept up to date with the address that has the request.
    pub async fn forward(
        &self,
        head: &mut Parts,
        admitted: &AdmittedRequest,
        body: RequestBody,
        dialled: &mut Option<Name>,
    ) -> Result<Response<Body>, Denial> {
        let sending = self.send(head, admitted, body, dialled);
        let Some(limit) = find_filter!(admitted.forward.filters(), Deadline) else {
            return sending.await;
        };
        let end = Instant::now() + *limit;
        let response = timeout_at(end, sending)
            .await
            .map_err(|_| gateway_timeout())??;
        Ok(response.map(|body| deadline::until(end, body)))
    }

    async fn try_once(
        &self,
        head: &mut Parts,
        admitted: &AdmittedRequest,
        endpoints: &[ResolvedEndpoint],
        first: usize,
        body: RequestBody,
    ) -> Exchange {
        let sending = self.client.send(head, admitted, endpoints, first, body);
        let Some(limit) = find_filter!(admitted.forward.filters(), TryDeadline) else {
            return sending.await;
        };
        let end = Instant::now() + *limit;
        let Ok(mut exchange) = timeout_at(end, sending).await else {
            return Exchange {
                endpoint: endpoints[first].clone(),
                response: Err(gateway_timeout()),
                unreached: Vec::new(),
            };
        };
        let limited = |response: Response<Body>| response.map(|body| deadline::until(end, body));
        exchange.response = exchange.response.map(limited);
        exchange
    }

    async fn send(
        &self,
        head: &mut Parts,
        admitted: &AdmittedRequest,
        mut body: RequestBody,
        dialled: &mut Option<Name>,
    ) -> Result<Response<Body>, Denial> {
        let forward = &*admitted.forward;
        let filters = forward.filters();
        if let Some(bytes) = find_filter!(filters, MaxRequestBody) {
            body.limit(*bytes);
        }
        let received = body.progress();
        if filters.has(FilterKind::BufferRequest) {
            body = Box::pin(buffer::apply(head, body, &admitted.tenant)).await?;
        } else if !body.is_end_stream()
            && find_filter!(filters, Emulation).is_some_and(|it| it.measures_body)
        {
            body = Box::pin(buffer::measure(head, body, &admitted.tenant)).await?;
        }
        let tries = Tries::of(filters, &head.method);
        let emulated_retry = tries.as_ref().map(Tries::retry);
        let retry = find_filter!(filters, Retry)
            .filter(|_| head.method.is_idempotent())
            .or(emulated_retry.as_ref());
        let mut _replay_memory = None;
        if retry.is_some() {
            if !body.is_end_stream() {
                _replay_memory = Some(admitted.tenant.reserve(MAX_REPLAY_BYTES)?);
                body.keep(MAX_REPLAY_BYTES);
            }
            admitted.tenant.earn_retry();
        }
        let mut permit = None;
        if forward.filters().has(FilterKind::Concurrency) {
            permit = Box::pin(self.concurrency.admit(forward)).await?;
        }

        let progress = body.progress();
        let choice = self.balancer.for_request(admitted);
        let endpoints = choice.available(self.state.endpoints(&forward.backend));
        let remembered = affinity::remembered(forward, &endpoints, &admitted.headers);
        let first = remembered
            .or_else(|| choice.choose(&endpoints))
            .ok_or(Refusal::NoReadyEndpoints)?;
        *dialled = Some(endpoints[first].address.clone());
        let mut under_way = choice.begin(&endpoints[first]);
        let mut exchange = self.try_once(head, admitted, &endpoints, first, body).await;
        if !progress.has_failed() {
            self.note_result(&choice, forward, &exchange);
        }

        if let Some(retry) = retry {
            for _ in 0..retry.attempts {
                let is_called_for = match &tries {
                    Some(tries) => tries.call_for_another(&exchange),
                    None => calls_for_retry(retry, &exchange),
                };
                if !is_called_for || !progress.is_kept_whole() || !admitted.tenant.may_retry() {
                    break;
                }
                tokio::time::sleep(with_jitter(retry.backoff)).await;
                let endpoints = choice.available(self.state.endpoints(&forward.backend));
                let Some(next) = choose_another(&choice, &endpoints, &exchange.endpoint) else {
                    break;
                };
                if !self.checker.allows_retry(&admitted.retry_charges).await {
                    break;
                }
                let Some(body) = progress.rewind() else {
                    break;
                };
                drop(exchange);
                under_way = choice.begin(&endpoints[next]);
                exchange = self.try_once(head, admitted, &endpoints, next, body).await;
                self.note_result(&choice, forward, &exchange);
            }
        }

        let Exchange {
            endpoint,
            response,
            unreached,
        } = exchange;
        if !unreached.is_empty() {
            under_way = choice.begin(&endpoint);
        }
        *dialled = Some(endpoint.address.clone());
        if received.is_too_large() {
            return Err(Refusal::BodyTooLarge.into());
        }
        // A client must not be able to make errors that count against the backend.
        if response.is_err() && received.has_failed() {
            return Err(buffer::cut_short());
        }
        let mut response = response?;
        on_response(head, admitted, &endpoint, &mut response);
        let is_remembered =
            remembered.is_some_and(|place| endpoints[place].address == endpoint.address);
        if !is_remembered
            && let Some(cookie) = affinity::cookie(forward, &endpoint, admitted.secure)
        {
            response.headers_mut().append(header::SET_COOKIE, cookie);
        }
        if permit.is_none() && under_way.is_none() {
            return Ok(response);
        }
        // The request counts until its response has been passed on.
        let holding = move |error| {
            let _held = (&permit, &under_way);
            error
        };
        Ok(response.map(|body| Body::new(body.map_err(holding))))
    }

    /// Tells the circuit breaker, if there is one.
    fn note_result(&self, choice: &Choice<'_>, forward: &Forward, exchange: &Exchange) {
        if !forward.filters().has(FilterKind::CircuitBreaker) {
            return;
        }
        let endpoints = self.state.endpoints(&forward.backend);
        for address in &exchange.unreached {
            choice.note_failure(address, &endpoints);
        }
        let address = &exchange.endpoint.address;
        match &exchange.response {
            Ok(response) if is_failure(response) => choice.note_failure(address, &endpoints),
            Ok(_) => choice.note_success(address),
            Err(_) if exchange.unreached.contains(address) => {}
            Err(denial) if NO_RESPONSE.contains(&denial.0.status()) => {
                choice.note_failure(address, &endpoints)
            }
            // The gateway's own refusal says nothing of the pod.
            Err(_) => {}
        }
    }
}

/// A gRPC call that fails at once has its status among the headers.
fn is_failure(response: &Response<Body>) -> bool {
    const UNKNOWN_INTERNAL_UNAVAILABLE: [&str; 3] = ["2", "13", "14"];
    let grpc_status = response.headers().get("grpc-status");
    response.status().is_server_error()
        || grpc_status
            .is_some_and(|status| UNKNOWN_INTERNAL_UNAVAILABLE.iter().any(|it| status == it))
}

fn choose_another(
    choice: &Choice<'_>,
    endpoints: &[ResolvedEndpoint],
    failed: &ResolvedEndpoint,
) -> Option<usize> {
    let next = choice.choose(endpoints)?;
    if endpoints[next].address == failed.address {
        return Some((next + 1) % endpoints.len());
    }
    Some(next)
}

fn calls_for_retry(retry: &Retry, exchange: &Exchange) -> bool {
    let status = match &exchange.response {
        Ok(response) => response.status(),
        Err(denial) => denial.0.status(),
    };
    let has_no_response = exchange.response.is_err() && NO_RESPONSE.contains(&status);
    let is_listed = retry.on_status.contains(&status.as_u16());
    // Each hop of a loop would multiply the requests.
    status != StatusCode::LOOP_DETECTED && (is_listed || (retry.on_no_response && has_no_response))
}

/// So that requests which failed together do not all come back together.
fn with_jitter(backoff: Duration) -> Duration {
    backoff.mul_f64(1.0 + fastrand::f64() * JITTER)
}

/// The filters that change only what a backend has sent.
fn on_response(
    head: &Parts,
    admitted: &AdmittedRequest,
    endpoint: &ResolvedEndpoint,
    response: &mut Response<Body>,
) {
    let forward = &*admitted.forward;
    for filter in forward.filters().iter() {
        match filter {
            Filter::RewriteResponses(_) => {
                let backend = &forward.backend;
                let sent_host =
                    backend.host_for(&backend.endpoints[endpoint.endpoint], request::host(head));
                let scheme = if admitted.secure { "https" } else { "http" };
                let origin = format!("{scheme}://{}", admitted.public_host);
                locations::rewrite(forward, &origin, &sent_host, response.headers_mut());
            }
            Filter::AppendResponseHeaders(lines) => {
                request::add_lines(response.headers_mut(), lines)
            }
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_retry_waits_at_least_its_backoff_and_not_always_as_long() {
        let backoff = Duration::from_millis(100);
        let waits: std::collections::BTreeSet<_> = (0..100).map(|_| with_jitter(backoff)).collect();
        assert!(waits.len() > 90);
        assert!(
            waits
                .iter()
                .all(|wait| (backoff..=backoff * 3 / 2).contains(wait))
        );
    }
}
