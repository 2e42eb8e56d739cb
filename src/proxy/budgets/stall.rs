//! Charges a stream for its sockets' buffers while they are full.
//!
//! An idle or a flowing stream has next to nothing in them, so charging every request for the worst
//! case would refuse most long polls and WebSockets for no reason.

use std::{
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use tokio::time::{Sleep, sleep};

use super::{Overloaded, Reservation, Tenant};

/// Too few streams fit through a pod at a chunk in this time to matter.
const STALLED_AFTER: Duration = Duration::from_millis(20);

pub struct StallCharge {
    tenant: Tenant,
    bytes: usize,
    state: State,
}

enum State {
    Flowing,
    Waiting(Pin<Box<Sleep>>),
    Stalled { _buffers: Reservation },
}

impl StallCharge {
    /// `bytes` is what the stream's sockets can hold.
    pub fn new(tenant: Tenant, bytes: usize) -> Self {
        Self {
            tenant,
            bytes,
            state: State::Flowing,
        }
    }

    /// Called while the receiver takes nothing. After an error the stream must be ended.
    pub fn poll_blocked(&mut self, context: &mut Context<'_>) -> Poll<Overloaded> {
        if matches!(self.state, State::Flowing) {
            self.state = State::Waiting(Box::pin(sleep(STALLED_AFTER)));
        }
        if let State::Waiting(timer) = &mut self.state
            && timer.as_mut().poll(context).is_ready()
        {
            match self.tenant.reserve(self.bytes) {
                Ok(buffers) => self.state = State::Stalled { _buffers: buffers },
                Err(overloaded) => return Poll::Ready(overloaded),
            }
        }
        Poll::Pending
    }

    /// The receiver has taken some. The buffers of a stalled stream are still full.
    pub fn moved(&mut self) {
        if matches!(self.state, State::Waiting(_)) {
            self.state = State::Flowing;
        }
    }

    /// The sender has nothing more for now.
    pub fn drained(&mut self) {
        self.state = State::Flowing;
    }
}
