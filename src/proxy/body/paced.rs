//! Gives out a body's next chunk only once the last one has been written.
//!
//! hyper would queue 16 chunks for a receiver that does not read.

use std::{
    pin::Pin,
    sync::Arc,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    task::{Context, Poll},
};

use axum::BoxError;
use bytes::Bytes;
use hyper::body::{Body, Frame, SizeHint};
use tokio::sync::oneshot;

use crate::proxy::budgets::StallCharge;

pub struct Paced<B> {
    body: B,
    /// Closes when the last chunk is dropped.
    in_flight: Option<oneshot::Receiver<()>>,
    stall: StallCharge,
    pacing: Option<Pacing>,
}

/// Tells whether a body that has no frame waits for its receiver, and not for its sender.
#[derive(Clone, Default)]
pub struct Pacing(Arc<AtomicBool>);

impl Pacing {
    pub fn is_held_back(&self) -> bool {
        self.0.load(Relaxed)
    }
}

struct Chunk {
    data: Bytes,
    _dropped: oneshot::Sender<()>,
}

impl AsRef<[u8]> for Chunk {
    fn as_ref(&self) -> &[u8] {
        &self.data
    }
}

impl<B> Paced<B> {
    pub fn new(body: B, stall: StallCharge) -> Self {
        Self {
            body,
            in_flight: None,
            stall,
            pacing: None,
        }
    }

    pub fn pacing(&mut self) -> Pacing {
        self.pacing.get_or_insert_default().clone()
    }

    pub fn into_inner(self) -> B {
        self.body
    }
}

impl<B: Body<Data = Bytes, Error: Into<BoxError>> + Unpin> Body for Paced<B> {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let this = self.get_mut();
        if let Some(in_flight) = &mut this.in_flight {
            let is_held_back = Pin::new(in_flight).poll(context).is_pending();
            if let Some(pacing) = &this.pacing {
                pacing.0.store(is_held_back, Relaxed);
            }
            if is_held_back {
                return this
                    .stall
                    .poll_blocked(context)
                    .map(|error| Some(Err(error.into())));
            }
            this.in_flight = None;
            this.stall.moved();
        }
        let frame = match Pin::new(&mut this.body).poll_frame(context) {
            Poll::Ready(Some(Ok(frame))) => frame,
            Poll::Ready(end) => return Poll::Ready(end.map(|error| error.map_err(Into::into))),
            Poll::Pending => {
                this.stall.drained();
                return Poll::Pending;
            }
        };
        if this.body.is_end_stream() {
            return Poll::Ready(Some(Ok(frame)));
        }
        Poll::Ready(Some(Ok(frame.map_data(|data| {
            let (dropped, in_flight) = oneshot::channel();
            this.in_flight = Some(in_flight);
            Bytes::from_owner(Chunk {
                data,
                _dropped: dropped,
            })
        }))))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}
