//! What one connection is doing. Its worker writes this with no lock and no timer, and
//! `connections` looks at all of them now and then.

use std::{
    sync::Arc,
    sync::atomic::{AtomicBool, AtomicU32, AtomicU64, AtomicUsize, Ordering::Relaxed},
    task::{Context, Poll},
    time::Duration,
};

use futures::task::AtomicWaker;

/// What a connection holds with its first buffers, TLS included.
pub const HTTP1_BYTES: usize = 24 * 1024;
const HTTP2_BYTES: usize = 48 * 1024;
/// What a request holds that no tenant pays for, as its response is the gateway's own.
const REQUEST_BYTES: usize = 4 * 1024;
/// A head of this size fits the first buffer. That grows by doubling.
const SMALL_HEAD_BYTES: usize = 8 * 1024;
const MAX_COUNTED_HEAD_BYTES: usize = 64 * 1024;

/// What an [`Activity`] needs of all connections together.
pub trait Supervisor: Send + Sync {
    /// Milliseconds since the start, as of the last look.
    fn now(&self) -> u64;

    fn note_growth(&self, bytes: usize);

    fn is_draining(&self) -> bool;
}

pub struct Activity {
    pub number: u64,
    supervisor: Arc<dyn Supervisor>,
    requests: AtomicU32,
    /// The bodies that cannot go on until the client reads or sends.
    blocked_bodies: AtomicU32,
    has_had_request: AtomicBool,
    is_http2: AtomicBool,
    /// Read since the last request ended.
    head_bytes: AtomicUsize,
    largest_head: AtomicUsize,
    /// When its phase began, or a body last moved.
    since: AtomicU64,
    is_closing: AtomicBool,
    is_aborted: AtomicBool,
    waker: AtomicWaker,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Phase {
    /// In its handshake, or before the end of a request's head.
    Unfinished,
    Idle,
    /// A body waits for the client.
    Blocked,
    Busy,
}

/// A request that is under way, until this is dropped.
pub struct UnderWay(Arc<Activity>);

impl Activity {
    pub fn new(number: u64, supervisor: Arc<dyn Supervisor>) -> Self {
        Self {
            number,
            since: supervisor.now().into(),
            supervisor,
            requests: AtomicU32::default(),
            blocked_bodies: AtomicU32::default(),
            has_had_request: AtomicBool::default(),
            is_http2: AtomicBool::default(),
            head_bytes: AtomicUsize::default(),
            largest_head: AtomicUsize::default(),
            is_closing: AtomicBool::default(),
            is_aborted: AtomicBool::default(),
            waker: AtomicWaker::new(),
        }
    }

    pub fn note_read(&self, bytes: usize) {
        if bytes == 0 || self.requests.load(Relaxed) > 0 || self.is_aborted() {
            return;
        }
        let before = self.head_bytes.fetch_add(bytes, Relaxed);
        // An idle connection in HTTP/2 still gets pings.
        if before == 0 && self.has_had_request.load(Relaxed) && !self.is_http2() {
            self.note_progress();
        }
        if before + bytes > SMALL_HEAD_BYTES {
            self.largest_head.fetch_max(before + bytes, Relaxed);
            self.supervisor.note_growth(2 * bytes);
        }
    }

    pub fn note_http2(&self) {
        self.is_http2.store(true, Relaxed);
    }

    pub fn note_progress(&self) {
        self.since.store(self.supervisor.now(), Relaxed);
    }

    pub fn note_blocked(&self) {
        if self.blocked_bodies.fetch_add(1, Relaxed) == 0 {
            self.note_progress();
        }
    }

    pub fn note_unblocked(&self) {
        self.blocked_bodies.fetch_sub(1, Relaxed);
        self.note_progress();
    }

    pub fn begin_request(self: &Arc<Self>) -> UnderWay {
        self.requests.fetch_add(1, Relaxed);
        self.has_had_request.store(true, Relaxed);
        self.head_bytes.store(0, Relaxed);
        UnderWay(self.clone())
    }

    pub fn phase(&self) -> Phase {
        let has_begun_head = !self.is_http2() && self.head_bytes.load(Relaxed) > 0;
        if self.requests.load(Relaxed) > 0 {
            match self.blocked_bodies.load(Relaxed) {
                0 => Phase::Busy,
                _ => Phase::Blocked,
            }
        } else if has_begun_head || !self.has_had_request.load(Relaxed) {
            Phase::Unfinished
        } else {
            Phase::Idle
        }
    }

    /// For how long it has been in its phase with nothing moving.
    pub fn age(&self) -> Duration {
        let since = self.since.load(Relaxed);
        Duration::from_millis(self.supervisor.now().saturating_sub(since))
    }

    pub fn bytes(&self) -> usize {
        let own = match self.is_http2() {
            true => HTTP2_BYTES,
            false => HTTP1_BYTES,
        };
        let head = self.largest_head.load(Relaxed).min(MAX_COUNTED_HEAD_BYTES);
        own + 2 * head + REQUEST_BYTES * self.requests.load(Relaxed) as usize
    }

    pub fn is_http2(&self) -> bool {
        self.is_http2.load(Relaxed)
    }

    pub fn is_draining(&self) -> bool {
        self.supervisor.is_draining()
    }

    /// It ends once its requests have.
    pub fn close(&self) {
        if !self.is_closing.swap(true, Relaxed) {
            self.note_progress();
            self.waker.wake();
        }
    }

    pub fn is_closing(&self) -> bool {
        self.is_closing.load(Relaxed)
    }

    /// It ends now.
    pub fn abort(&self) {
        self.is_aborted.store(true, Relaxed);
        self.waker.wake();
    }

    pub fn is_aborted(&self) -> bool {
        self.is_aborted.load(Relaxed)
    }

    /// The task is also woken by [`Self::close`].
    pub fn poll_aborted(&self, context: &mut Context<'_>) -> Poll<()> {
        self.waker.register(context.waker());
        match self.is_aborted() {
            true => Poll::Ready(()),
            false => Poll::Pending,
        }
    }
}

impl UnderWay {
    pub fn activity(&self) -> &Arc<Activity> {
        &self.0
    }
}

impl Drop for UnderWay {
    fn drop(&mut self) {
        self.0.note_progress();
        self.0.requests.fetch_sub(1, Relaxed);
    }
}
