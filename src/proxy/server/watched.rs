//! Bodies that tell their connection when they wait for the client.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use bytes::Bytes;
use http::Response;
use hyper::body::{Body, Frame, Incoming, SizeHint};

use super::activity::{Activity, UnderWay};
use crate::proxy::body::Pacing;

pub struct RequestFrames {
    body: Incoming,
    /// `None` for a stream that may well be silent.
    wait: Option<Wait>,
}

pub struct ResponseFrames {
    body: axum::body::Body,
    wait: Wait,
    /// Set if the body holds its chunks back while the client does not read.
    pacing: Option<Pacing>,
    _request: UnderWay,
}

struct Wait {
    activity: Arc<Activity>,
    is_blocked: bool,
}

impl Wait {
    fn new(activity: &Arc<Activity>) -> Self {
        Self {
            activity: activity.clone(),
            is_blocked: false,
        }
    }

    fn set_blocked(&mut self, is_blocked: bool) {
        match (self.is_blocked, is_blocked) {
            (false, true) => self.activity.note_blocked(),
            (true, false) => self.activity.note_unblocked(),
            _ => {}
        }
        self.is_blocked = is_blocked;
    }
}

impl Drop for Wait {
    fn drop(&mut self) {
        self.set_blocked(false);
    }
}

impl RequestFrames {
    pub fn new(body: Incoming, activity: Option<&Arc<Activity>>) -> Self {
        Self {
            body,
            wait: activity.map(Wait::new),
        }
    }
}

impl ResponseFrames {
    pub fn wrap(mut response: Response<axum::body::Body>, request: UnderWay) -> Response<Self> {
        let mut wait = Wait::new(request.activity());
        // In HTTP/2, a client can keep even the first frame from being asked for.
        wait.set_blocked(true);
        let pacing = response.extensions_mut().remove();
        response.map(|body| Self {
            body,
            wait,
            pacing,
            _request: request,
        })
    }
}

impl Body for RequestFrames {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        let frame = Pin::new(&mut self.body).poll_frame(context);
        if let Some(wait) = &mut self.wait {
            wait.set_blocked(frame.is_pending());
        }
        match frame {
            // No guard has seen them.
            Poll::Ready(Some(Ok(frame))) if frame.is_trailers() => Poll::Ready(None),
            frame => frame,
        }
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Body for ResponseFrames {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        let frame = Pin::new(&mut self.body).poll_frame(context);
        if frame.is_ready() {
            self.wait.activity.note_progress();
        }
        // It waits for the client until the chunk that it has given out is written.
        let is_blocked = frame.is_ready() || self.pacing.as_ref().is_some_and(Pacing::is_held_back);
        self.wait.set_blocked(is_blocked);
        frame
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
