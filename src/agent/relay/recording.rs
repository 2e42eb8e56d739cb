//! Reports a relayed request when it has ended, however it ends.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Instant,
};

use axum::body::Body;
use bytes::Bytes;
use http::{Response, request::Parts};
use hyper::body::{Frame, SizeHint};
use tokio_util::sync::CancellationToken;

use super::request;
use crate::agent::traffic::{Finished, Traffic};

/// On a response that takes over its connection. It is cancelled when that closes.
#[derive(Clone)]
pub struct TunnelEnd(pub CancellationToken);

pub struct Recording {
    pub request: Finished,
    started: Instant,
    traffic: Arc<Traffic>,
}

impl Recording {
    pub fn begin(traffic: Arc<Traffic>, head: &Parts) -> Self {
        let request = Finished::begin(head.method.as_str(), request::host(head), head.uri.path());
        Self {
            request,
            started: Instant::now(),
            traffic,
        }
    }

    /// The recording lasts until `response` has been sent.
    pub fn follow(mut self, mut response: Response<Body>) -> Response<Body> {
        self.request.status = response.status().as_u16();
        if let Some(TunnelEnd(end)) = response.extensions_mut().remove() {
            tokio::spawn(async move {
                end.cancelled().await;
                drop(self);
            });
            return response;
        }
        if self.traffic.is_wanted() {
            response.map(|body| {
                Body::new(Counted {
                    body,
                    recording: self,
                })
            })
        } else {
            response
        }
    }
}

impl Drop for Recording {
    fn drop(&mut self) {
        let request = std::mem::replace(&mut self.request, Finished::begin("", "", ""));
        self.traffic.record(Finished {
            duration: self.started.elapsed(),
            ..request
        });
    }
}

struct Counted {
    body: Body,
    recording: Recording,
}

impl hyper::body::Body for Counted {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(context));
        if let Some(data) = frame
            .as_ref()
            .and_then(|frame| frame.as_ref().ok()?.data_ref())
        {
            self.recording.request.bytes += data.len() as u64;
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
