//! Sends a request that has passed its check, with the route's body limit, retries and affinity.

use std::sync::{Arc, OnceLock};

use axum::body::Body;
use bytes::Bytes;
use http::{Response, header, request::Parts};

use super::body::{RequestBody, Tap};
use super::{Relay, affinity, locations, request, request::AdmittedRequest};
use crate::model::{FilterKind, Forward, Name, Refusal, Table, find_filter};
use crate::plugin::Denial;

/// A request with a larger body is sent only once.
const MAX_REPLAY_BYTES: usize = 64 * 1024;

/// Keeps a body while it is sent.
struct Recorder {
    so_far: Vec<u8>,
    whole: Arc<OnceLock<Bytes>>,
}

impl Tap for Recorder {
    fn take(&mut self, data: &Bytes) -> bool {
        let fits = self.so_far.len() + data.len() <= MAX_REPLAY_BYTES;
        if fits {
            self.so_far.extend_from_slice(data);
        }
        fits
    }

    fn end(self: Box<Self>) {
        let Self { so_far, whole } = *self;
        whole.get_or_init(|| so_far.into());
    }
}

/// Whether the request says that its body is over the route's limit.
pub fn is_too_large(forward: &Forward, head: &Parts) -> bool {
    let Some(&limit) = find_filter!(forward.filters(), MaxRequestBody) else {
        return false;
    };
    head.headers
        .get(header::CONTENT_LENGTH)
        .and_then(|length| length.to_str().ok()?.parse::<u64>().ok())
        > Some(limit)
}

impl Relay {
    /// `dialled` is kept up to date with the address that has the request.
    pub(super) async fn send(
        &self,
        table: &Table,
        head: &mut Parts,
        admitted: &AdmittedRequest,
        mut body: RequestBody,
        dialled: &mut Option<Name>,
    ) -> Result<Response<Body>, Denial> {
        let forward = &*admitted.forward;
        let rules = table.gateway.destinations;
        let filters = forward.filters();
        let exceeded = find_filter!(filters, MaxRequestBody).map(|limit| body.limit(*limit));
        let retry = if head.method.is_idempotent() {
            find_filter!(filters, Retry)
        } else {
            None
        };
        let retry = retry.map(|retry| {
            let whole = Arc::new(OnceLock::new());
            body.tap(Box::new(Recorder {
                so_far: Vec::new(),
                whole: whole.clone(),
            }));
            (retry, whole)
        });

        let mut resolved_endpoints = self.outbound.resolved_endpoints(forward);
        let remembered = affinity::remembered(forward, &resolved_endpoints, &admitted.headers);
        let mut first = remembered
            .or_else(|| self.outbound.choose(&resolved_endpoints))
            .ok_or(Refusal::NoReadyEndpoints)?;
        *dialled = Some(resolved_endpoints[first].address.clone());
        let (mut resolved_endpoint, mut response) = self
            .outbound
            .send(head, admitted, &resolved_endpoints, first, body, rules)
            .await;
        let remembered = remembered.map(|place| resolved_endpoints[place].address.clone());
        for _ in 0..retry.as_ref().map_or(0, |(retry, _)| retry.attempts) {
            let Some((retry, whole)) = &retry else {
                break;
            };
            let status = response
                .as_ref()
                .map_or_else(|denial| denial.0.status(), Response::status);
            if !retry.on_status.contains(&status.as_u16()) {
                break;
            }
            let Some(whole) = whole.get() else {
                break;
            };
            tokio::time::sleep(retry.backoff).await;
            resolved_endpoints = self.outbound.resolved_endpoints(forward);
            let Some(next) = self.outbound.choose(&resolved_endpoints) else {
                break;
            };
            if !self
                .checker
                .allows_retry(&forward.chain, admitted.client)
                .await
            {
                break;
            }
            first = (next
                + usize::from(resolved_endpoints[next].address == resolved_endpoint.address))
                % resolved_endpoints.len();
            drop(response);
            (resolved_endpoint, response) = self
                .outbound
                .send(
                    head,
                    admitted,
                    &resolved_endpoints,
                    first,
                    RequestBody::copy(whole.clone().into()),
                    rules,
                )
                .await;
        }
        *dialled = Some(resolved_endpoint.address.clone());
        if exceeded.is_some_and(|exceeded| exceeded.get().is_some()) {
            return Err(Refusal::BodyTooLarge.into());
        }

        let mut response = response?;
        if filters.has(FilterKind::RewriteResponses) {
            let backend = &forward.backend;
            let sent_host = backend.host_for(
                &backend.endpoints[resolved_endpoint.endpoint],
                request::host(head),
            );
            let origin = format!(
                "{}://{}",
                if admitted.secure { "https" } else { "http" },
                admitted.public_host
            );
            locations::rewrite(forward, &origin, &sent_host, response.headers_mut());
        }
        request::add_lines(
            response.headers_mut(),
            find_filter!(filters, AppendResponseHeaders).map_or(&[], Vec::as_slice),
        );
        let is_new = remembered.as_ref() != Some(&resolved_endpoint.address);
        if let Some(cookie) = is_new
            .then(|| affinity::cookie(forward, &resolved_endpoint, admitted.secure))
            .flatten()
        {
            response.headers_mut().append(header::SET_COOKIE, cookie);
        }
        Ok(response)
    }
}
