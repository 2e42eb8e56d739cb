//! Follows a request to its end, however it ends: to report it, and to give back what it holds.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Instant,
};

use axum::body::Body;
use bytes::Bytes;
use http::{HeaderMap, Response, request::Parts};
use hyper::body::{Frame, SizeHint};

use super::backend::{Buffers, TunnelEnd};
use super::body::Paced;
use super::budgets::{Reservation, StallCharge, Ticket};
use super::{Finished, SpanIds, request};

/// Counts, logs and traces requests.
pub trait Recorder: Send + Sync {
    fn record(&self, request: Finished);

    /// Puts the relay between the proxy and the backend in a request's trace, if there is one.
    fn join_trace(&self, headers: &mut HeaderMap) -> Option<SpanIds>;

    /// Takes a batch of the proxy's own spans, and says whether it could be read. It may block.
    fn receive_spans(&self, batch: &[u8]) -> bool;
}

pub struct Recording {
    pub request: Finished,
    /// Once the request is admitted.
    pub ticket: Option<Ticket>,
    pub encoder_memory: Option<Reservation>,
    started: Instant,
    recorder: Arc<dyn Recorder>,
}

impl Recording {
    pub fn begin(recorder: Arc<dyn Recorder>, head: &Parts) -> Self {
        Self {
            request: Finished::begin(head.method.as_str(), request::host(head), head.uri.path()),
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
        let buffers = response.extensions_mut().remove::<Buffers>();
        let stall = self.ticket.as_ref().zip(buffers);
        let stall =
            stall.map(|(ticket, Buffers(bytes))| StallCharge::new(ticket.tenant().clone(), bytes));
        response.map(|body| {
            let recorded = Recorded {
                body,
                recording: self,
            };
            match stall {
                Some(stall) => Body::new(Paced::new(recorded, stall)),
                None => Body::new(recorded),
            }
        })
    }
}

impl Drop for Recording {
    fn drop(&mut self) {
        let request = std::mem::replace(&mut self.request, Finished::begin("", "", ""));
        self.recorder.record(Finished {
            duration: self.started.elapsed(),
            ..request
        });
    }
}

fn grpc_status(fields: &HeaderMap) -> Option<u8> {
    fields.get("grpc-status")?.to_str().ok()?.parse().ok()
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
