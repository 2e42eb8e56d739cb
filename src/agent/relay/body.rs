//! A request's body on its way from the proxy to a backend.

use std::{
    pin::Pin,
    sync::{Arc, OnceLock},
    task::{Context, Poll, ready},
};

use axum::BoxError;
use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use tokio_util::sync::CancellationToken;

/// Sees a body as it passes. One that is dropped before `end` has not seen all of it.
pub trait Tap: Send {
    /// Says whether it wants more.
    fn take(&mut self, data: &Bytes) -> bool;

    fn end(self: Box<Self>);
}

enum Source {
    Proxy(Incoming),
    /// For a retry or a mirror.
    Copy(axum::body::Body),
}

pub struct RequestBody {
    /// `None` once all of it is read.
    rest: Option<Source>,
    /// Cancelled once the whole body is read.
    pub ended: CancellationToken,
    /// How many more bytes may come, and what is set when more do.
    limit: Option<(u64, Arc<OnceLock<()>>)>,
    taps: Vec<Box<dyn Tap>>,
}

impl RequestBody {
    pub fn new(body: Option<Incoming>) -> Self {
        Self::of(body.filter(|body| !body.is_end_stream()).map(Source::Proxy))
    }

    pub fn copy(body: axum::body::Body) -> Self {
        Self::of(
            Some(body)
                .filter(|body| !body.is_end_stream())
                .map(Source::Copy),
        )
    }

    fn of(rest: Option<Source>) -> Self {
        let body = Self {
            rest,
            ended: CancellationToken::new(),
            limit: None,
            taps: Vec::new(),
        };
        if body.rest.is_none() {
            body.ended.cancel();
        }
        body
    }

    /// The body fails past `bytes`, and the result is then set.
    pub fn limit(&mut self, bytes: u64) -> Arc<OnceLock<()>> {
        self.limit.insert((bytes, Arc::default())).1.clone()
    }

    pub fn tap(&mut self, tap: Box<dyn Tap>) {
        if self.rest.is_some() {
            self.taps.push(tap)
        } else {
            tap.end()
        }
    }
}

impl Body for RequestBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let (frame, is_last) = match &mut self.rest {
            None => return Poll::Ready(None),
            Some(Source::Proxy(rest)) => (
                ready!(Pin::new(&mut *rest).poll_frame(context).map_err(Into::into)),
                rest.is_end_stream(),
            ),
            Some(Source::Copy(rest)) => (
                ready!(Pin::new(&mut *rest).poll_frame(context).map_err(Into::into)),
                rest.is_end_stream(),
            ),
        };
        let data = frame
            .as_ref()
            .and_then(|frame: &Result<Frame<Bytes>, BoxError>| frame.as_ref().ok()?.data_ref());
        if let (Some(data), Some((left, exceeded))) = (data, &mut self.limit) {
            let Some(rest) = left.checked_sub(data.len() as u64) else {
                exceeded.get_or_init(|| ());
                self.taps.clear();
                return Poll::Ready(Some(Err("the request's body is too large".into())));
            };
            *left = rest;
        }
        self.taps
            .retain_mut(|tap| data.map_or(!matches!(frame, Some(Err(_))), |data| tap.take(data)));
        if is_last || data.is_none() {
            self.rest = None;
            self.taps.drain(..).for_each(Tap::end);
            self.ended.cancel();
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.rest.is_none()
    }

    fn size_hint(&self) -> SizeHint {
        match &self.rest {
            None => SizeHint::with_exact(0),
            Some(Source::Proxy(rest)) => rest.size_hint(),
            Some(Source::Copy(rest)) => rest.size_hint(),
        }
    }
}

/// A proxy whose upload is cut off may report that in place of the response. It stops sending once it has the response.
impl Drop for RequestBody {
    fn drop(&mut self) {
        let Some(Source::Proxy(mut rest)) = self.rest.take() else {
            return;
        };
        let Ok(runtime) = tokio::runtime::Handle::try_current() else {
            return;
        };
        let ended = self.ended.clone();
        runtime.spawn(async move {
            while let Some(Ok(_)) = rest.frame().await {}
            ended.cancel();
        });
    }
}
