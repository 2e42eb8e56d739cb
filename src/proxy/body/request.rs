//! A request's body on its way to a backend. It can be limited, copied and sent again.

use std::{
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use axum::BoxError;
use bytes::Bytes;
use http_body_util::BodyExt;
use hyper::body::{Body, Frame, SizeHint};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use crate::proxy::budgets::Tenant;

/// How long the rest of a body is read once nobody wants it, if its tenant has room for that.
const DRAIN_TIME: Duration = Duration::from_secs(30);
const BRIEF_DRAIN_TIME: Duration = Duration::from_secs(1);
const DRAIN_BYTES: usize = 32 * 1024;

/// Sees a body as it passes. One that is dropped before `end` has not seen all of it.
pub trait Tap: Send {
    /// Says whether it wants more.
    fn take(&mut self, data: &Bytes) -> bool;

    fn end(self: Box<Self>);
}

/// One try at sending the body. The default is an empty one.
#[derive(Default)]
pub struct RequestBody {
    /// `None` for an empty body.
    source: Option<Arc<Mutex<Source>>>,
    /// What an earlier try has read, and this one has yet to send.
    replay: Bytes,
    attempt: u32,
}

/// Follows a body that has been handed over.
pub struct Progress(RequestBody);

struct Source {
    /// `None` once all of it is read.
    rest: Option<axum::body::Body>,
    ended: CancellationToken,
    /// Only the latest try may read.
    attempt: u32,
    /// All that has been read, while that is kept and fits in `max_kept`.
    kept: Option<Vec<u8>>,
    max_kept: usize,
    read: u64,
    max_bytes: u64,
    is_broken: bool,
    taps: Vec<Box<dyn Tap>>,
    /// Who pays for reading the rest.
    tenant: Option<Tenant>,
}

impl RequestBody {
    pub fn new(body: axum::body::Body) -> Self {
        if body.is_end_stream() {
            return Self::default();
        }
        let source = Source {
            rest: Some(body),
            ended: CancellationToken::new(),
            attempt: 0,
            kept: Some(Vec::new()),
            max_kept: 0,
            read: 0,
            max_bytes: u64::MAX,
            is_broken: false,
            taps: Vec::new(),
            tenant: None,
        };
        Self {
            source: Some(Arc::new(Mutex::new(source))),
            ..Self::default()
        }
    }

    /// It is cancelled once the whole body is read. An empty body has none.
    pub fn end(&self) -> Option<CancellationToken> {
        self.with_source(|source| source.ended.clone())
    }

    pub fn charge_to(&self, tenant: &Tenant) {
        self.with_source(|source| source.tenant = Some(tenant.clone()));
    }

    /// The body fails past `bytes`.
    pub fn limit(&self, bytes: u64) {
        self.with_source(|source| source.max_bytes = bytes);
    }

    /// Keeps up to `bytes` of what is read, so that it can be sent again.
    pub fn keep(&self, bytes: usize) {
        self.with_source(|source| source.max_kept = source.max_kept.max(bytes));
    }

    pub fn tap(&self, tap: Box<dyn Tap>) {
        match &self.source {
            Some(source) => source.lock().taps.push(tap),
            None => tap.end(),
        }
    }

    pub fn progress(&self) -> Progress {
        Progress(Self {
            source: self.source.clone(),
            replay: Bytes::new(),
            attempt: self.attempt,
        })
    }

    fn with_source<T>(&self, work: impl FnOnce(&mut Source) -> T) -> Option<T> {
        self.source.as_ref().map(|source| work(&mut source.lock()))
    }
}

impl Progress {
    pub fn is_too_large(&self) -> bool {
        self.0.with_source(|source| source.read > source.max_bytes) == Some(true)
    }

    /// Whether the client has broken it off or sent too much, which is no fault of the backend.
    pub fn has_failed(&self) -> bool {
        self.is_too_large() || self.0.with_source(|source| source.is_broken) == Some(true)
    }

    /// Whether all of it has been read and kept.
    pub fn is_kept_whole(&self) -> bool {
        // In HTTP/2 the end may come after the last byte of a body with a length.
        let is_read = |rest: &axum::body::Body| rest.size_hint().exact() == Some(0);
        self.0
            .with_source(|source| source.rest.as_ref().is_none_or(is_read) && source.kept.is_some())
            != Some(false)
    }

    /// The body from its start, if all that has been read is kept. Earlier tries then fail.
    pub fn rewind(&self) -> Option<RequestBody> {
        let Progress(mut again) = self.0.progress();
        if let Some(source) = &self.0.source {
            let mut source = source.lock();
            again.replay = Bytes::copy_from_slice(source.kept.as_ref()?);
            source.attempt += 1;
            again.attempt = source.attempt;
        }
        Some(again)
    }
}

impl Source {
    fn poll_frame(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let Some(rest) = &mut self.rest else {
            return Poll::Ready(None);
        };
        let frame = ready!(Pin::new(&mut *rest).poll_frame(context));
        let mut is_last = rest.is_end_stream();
        match frame
            .as_ref()
            .map(|frame| frame.as_ref().map(Frame::data_ref))
        {
            Some(Ok(Some(data))) => {
                if !self.take(data) {
                    return Poll::Ready(Some(Err("the request's body is too large".into())));
                }
            }
            // Trailers are not kept.
            Some(Ok(None)) => {
                self.kept = None;
                is_last = true;
            }
            Some(Err(_)) => {
                self.is_broken = true;
                self.kept = None;
                self.taps.clear();
                is_last = true;
            }
            None => is_last = true,
        }
        if is_last {
            self.rest = None;
            self.taps.drain(..).for_each(Tap::end);
            self.ended.cancel();
        }
        Poll::Ready(frame.map(|frame| frame.map_err(Into::into)))
    }

    /// Says whether the body is still within its limit.
    fn take(&mut self, data: &Bytes) -> bool {
        self.read = self.read.saturating_add(data.len() as u64);
        if self.read > self.max_bytes {
            self.kept = None;
            self.taps.clear();
            return false;
        }
        match &mut self.kept {
            Some(kept) if kept.len() + data.len() <= self.max_kept => kept.extend_from_slice(data),
            _ => self.kept = None,
        }
        self.taps.retain_mut(|tap| tap.take(data));
        true
    }
}

impl Body for RequestBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        if !self.replay.is_empty() {
            return Poll::Ready(Some(Ok(Frame::data(std::mem::take(&mut self.replay)))));
        }
        let frame = self.with_source(|source| {
            if source.attempt != self.attempt {
                return Poll::Ready(Some(Err("the request is being sent again".into())));
            }
            source.poll_frame(context)
        });
        frame.unwrap_or(Poll::Ready(None))
    }

    fn is_end_stream(&self) -> bool {
        // An earlier try must not take its part of the body for the whole.
        let is_read = |source: &mut Source| source.rest.is_none() && source.attempt == self.attempt;
        self.replay.is_empty() && self.with_source(is_read).unwrap_or(true)
    }

    fn size_hint(&self) -> SizeHint {
        let rest = self.with_source(|source| Some(source.rest.as_ref()?.size_hint().exact()));
        match rest.flatten().unwrap_or(Some(0)) {
            Some(rest) => SizeHint::with_exact(rest + self.replay.len() as u64),
            None => SizeHint::default(),
        }
    }
}

/// A client whose upload is cut off may report that in place of the response. It stops sending once
/// it has the response.
impl Drop for Source {
    fn drop(&mut self) {
        let Some(mut rest) = self.rest.take() else {
            return;
        };
        let Ok(runtime) = tokio::runtime::Handle::try_current() else {
            return;
        };
        let memory = self
            .tenant
            .as_ref()
            .and_then(|tenant| tenant.reserve(DRAIN_BYTES).ok());
        let patience = if memory.is_some() {
            DRAIN_TIME
        } else {
            BRIEF_DRAIN_TIME
        };
        let ended = self.ended.clone();
        runtime.spawn(tokio::time::timeout(patience, async move {
            let _memory = memory;
            while let Some(Ok(_)) = rest.frame().await {}
            ended.cancel();
        }));
    }
}
