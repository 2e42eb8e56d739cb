//! Follows a request to its end, however it ends: to report it, and to give back what it holds.

use std::{
    net::IpAddr,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Instant,
};

use axum::body::Body;
use bytes::Bytes;
use http::{HeaderMap, HeaderName, Response, request::Parts};
use hyper::body::{Body as _, Frame, SizeHint};

use super::backend::{Buffers, TunnelEnd};
use super::body::Paced;
use super::budgets::{Reservation, StallCharge, Ticket};
use super::{Finished, SpanIds, request};

/// Counts, logs and traces requests.
pub trait Recorder: Send + Sync {
    fn record(&self, request: &mut Finished);

    /// Puts the relay before the backend in a request's trace, if there is one.
    fn join_trace(&self, headers: &mut HeaderMap) -> Option<SpanIds>;

    /// Takes a batch of the proxy's own spans, and says whether it could be read. It may block.
    fn receive_spans(&self, batch: &[u8]) -> bool;
}

pub struct Recording {
    pub request: Finished,
    /// Once the request is admitted.
    pub ticket: Option<Ticket>,
    pub encoder_memory: Option<Reservation>,
    /// For the part of its body that may come before it is asked for.
    pub window_memory: Option<Reservation>,
    /// A load balancer's health check is not.
    pub is_reported: bool,
    started: Instant,
    recorder: Arc<dyn Recorder>,
}

impl Recording {
    pub fn begin(recorder: Arc<dyn Recorder>, head: &Parts, client: IpAddr) -> Self {
        let request = Finished {
            client: Some(client),
            ..Finished::begin(head.method.as_str(), request::host(head), head.uri.path())
        };
        Self::of(recorder, request)
    }

    pub fn of(recorder: Arc<dyn Recorder>, request: Finished) -> Self {
        Self {
            request,
            window_memory: None,
            is_reported: true,
            ticket: None,
            encoder_memory: None,
            started: Instant::now(),
            recorder,
        }
    }

    /// The recording lasts until `response` has been sent.
    pub fn follow(mut self, mut response: Response<Body>) -> Response<Body> {
        self.request.status = response.status().as_u16();
        self.request.grpc_status = grpc_status(response.headers());
        if let Some(TunnelEnd(end)) = response.extensions_mut().remove() {
            tokio::spawn(async move {
                end.cancelled().await;
                drop(self);
            });
            return response;
        }
        // From here on, a body that is not read is charged as a stalled one.
        self.window_memory = None;
        let buffers = response.extensions_mut().remove::<Buffers>();
        if response.body().is_end_stream() {
            return response;
        }
        let stall = self.ticket.as_ref().zip(buffers);
        let stall =
            stall.map(|(ticket, Buffers(bytes))| StallCharge::new(ticket.tenant().clone(), bytes));
        let (mut head, body) = response.into_parts();
        let recorded = Recorded {
            body,
            recording: self,
        };
        let Some(stall) = stall else {
            return Response::from_parts(head, Body::new(recorded));
        };
        let mut paced = Paced::new(recorded, stall);
        head.extensions.insert(paced.pacing());
        Response::from_parts(head, Body::new(paced))
    }
}

impl Drop for Recording {
    fn drop(&mut self) {
        if self.is_reported {
            self.request.duration = self.started.elapsed();
            self.recorder.record(&mut self.request);
        }
    }
}

fn grpc_status(fields: &HeaderMap) -> Option<u8> {
    const GRPC_STATUS: HeaderName = HeaderName::from_static("grpc-status");
    fields.get(GRPC_STATUS)?.to_str().ok()?.parse().ok()
}

struct Recorded {
    body: Body,
    recording: Recording,
}

impl hyper::body::Body for Recorded {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(context));
        if let Some(Ok(frame)) = &frame {
            let request = &mut self.recording.request;
            request.bytes += frame.data_ref().map_or(0, |data| data.len() as u64);
            request.grpc_status = frame
                .trailers_ref()
                .and_then(grpc_status)
                .or(request.grpc_status);
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
