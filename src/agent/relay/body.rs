//! A request's body on its way from the proxy to a backend.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use tokio_util::sync::CancellationToken;

pub struct RequestBody {
    /// `None` once all of it is read.
    rest: Option<Incoming>,
    /// Cancelled then too.
    pub ended: CancellationToken,
}

impl RequestBody {
    pub fn new(body: Option<Incoming>) -> Self {
        let mut body = Self { rest: body, ended: CancellationToken::new() };
        if body.rest.as_ref().is_none_or(Incoming::is_end_stream) {
            body.end();
        }
        body
    }

    fn end(&mut self) {
        self.rest = None;
        self.ended.cancel();
    }
}

impl Body for RequestBody {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        let Some(rest) = &mut self.rest else { return Poll::Ready(None) };
        let frame = ready!(Pin::new(&mut *rest).poll_frame(context));
        if rest.is_end_stream() || !frame.as_ref().is_some_and(|frame| frame.as_ref().is_ok_and(Frame::is_data)) {
            self.end();
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.rest.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        self.rest.as_ref().map_or(SizeHint::with_exact(0), Incoming::size_hint)
    }
}

/// A proxy whose upload is cut off may report that in place of the answer. It stops sending once it has the answer.
impl Drop for RequestBody {
    fn drop(&mut self) {
        let Some(mut rest) = self.rest.take() else { return };
        let Ok(runtime) = tokio::runtime::Handle::try_current() else { return };
        let ended = self.ended.clone();
        runtime.spawn(async move {
            while let Some(Ok(_)) = rest.frame().await {}
            ended.cancel();
        });
    }
}
