//! Closes the connections that take too long or hold too much, and drains all of them at the end.
//!
//! A request's tenant pays for a connection while it is busy. All others share one limit, of which
//! the slow ones get half. So no number of slow clients costs a quick one its connection.

use std::{
    cmp::Reverse,
    sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed},
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use prometheus_client::metrics::{counter::Counter, family::Family, gauge::Gauge};
use prometheus_client::registry::Registry;

use super::activity::{Activity, HTTP1_BYTES, Phase, Supervisor};

const LOOK_INTERVAL: Duration = Duration::from_millis(250);
/// A body that waits this long for its client makes the connection a slow one.
const SLOW_AFTER: Duration = Duration::from_secs(2);
/// For a client to take note that its idle connection is closed.
const CLOSE_PATIENCE: Duration = Duration::from_secs(5);
/// Growth by this part of the limit is looked at at once.
const UNSEEN_GROWTH_DIVISOR: usize = 16;

#[derive(Clone, Copy)]
pub struct Bounds {
    pub bytes: usize,
    /// For the handshake and the first head together, and for each later head.
    pub head: Duration,
    pub idle: Duration,
    /// For a client that neither reads a response nor sends the rest of a body.
    pub blocked: Duration,
    /// In a drain, a client of HTTP/1.1 that pauses for less than this is told with its next
    /// response. Closing under it could cost it a request.
    pub drain_grace: Duration,
}

impl Bounds {
    /// For a proxy in front, which has bounds of its own.
    pub const NONE: Self = Self {
        bytes: usize::MAX,
        head: Duration::MAX,
        idle: Duration::MAX,
        blocked: Duration::MAX,
        drain_grace: Duration::ZERO,
    };
}

pub struct Connections {
    bounds: Bounds,
    started: Instant,
    now: AtomicU64,
    all: Mutex<Vec<Weak<Activity>>>,
    accepted: AtomicU64,
    unseen_growth: AtomicUsize,
    is_draining: AtomicBool,
    open: Gauge,
    closed: Family<[(&'static str, &'static str); 1], Counter>,
}

#[derive(Clone, Copy, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
enum Reason {
    HeaderTimeout,
    IdleTimeout,
    Stalled,
    Overloaded,
}

struct Seen {
    activity: Arc<Activity>,
    bytes: usize,
    age: Duration,
}

impl Connections {
    /// Must be called within the runtime.
    pub fn start(mut bounds: Bounds) -> Arc<Self> {
        // Some container runtimes start a process with 1,024 descriptors.
        match rlimit::increase_nofile_limit(u64::MAX) {
            // The other half is for busy connections and their backends.
            Ok(files) if bounds.bytes < usize::MAX => {
                let half = usize::try_from(files / 2).unwrap_or(usize::MAX);
                bounds.bytes = bounds.bytes.min(half.saturating_mul(HTTP1_BYTES));
            }
            Ok(_) => {}
            Err(error) => tracing::warn!(%error, "cannot raise the limit on open files"),
        }
        let connections = Arc::new(Self {
            bounds,
            started: Instant::now(),
            now: AtomicU64::default(),
            all: Mutex::default(),
            accepted: AtomicU64::default(),
            unseen_growth: AtomicUsize::default(),
            is_draining: AtomicBool::default(),
            open: Gauge::default(),
            closed: Family::default(),
        });
        tokio::spawn(keep_looking(Arc::downgrade(&connections)));
        connections
    }

    pub fn register_metrics(&self, registry: &mut Registry) {
        let help = "Clients' open connections, without those that were upgraded";
        registry.register("pointsman_agent_connections", help, self.open.clone());
        let help = "Clients' connections that were closed for passing a bound";
        let name = "pointsman_agent_connections_closed";
        registry.register(name, help, self.closed.clone());
    }

    pub fn add(self: &Arc<Self>) -> Arc<Activity> {
        let number = self.accepted.fetch_add(1, Relaxed);
        let activity = Arc::new(Activity::new(number, self.clone()));
        self.all.lock().push(Arc::downgrade(&activity));
        self.note_growth(HTTP1_BYTES);
        activity
    }

    pub fn drain(&self) {
        self.is_draining.store(true, Relaxed);
        self.look();
    }

    fn look(&self) {
        let mut all = self.all.lock();
        self.now
            .store(self.started.elapsed().as_millis() as u64, Relaxed);
        self.unseen_growth.store(0, Relaxed);
        let mut slow = Vec::new();
        let mut idle = Vec::new();
        all.retain(|activity| {
            let Some(activity) = activity.upgrade().filter(|it| !it.is_aborted()) else {
                return false;
            };
            let phase = activity.phase();
            let age = activity.age();
            self.enforce_times(&activity, phase, age);
            let kind = match phase {
                _ if activity.is_aborted() => return false,
                Phase::Unfinished => &mut slow,
                Phase::Blocked if age >= SLOW_AFTER => &mut slow,
                Phase::Idle => &mut idle,
                Phase::Blocked | Phase::Busy => return true,
            };
            kind.push(Seen {
                bytes: activity.bytes(),
                activity,
                age,
            });
            true
        });
        self.open.set(all.len() as i64);
        let held = self.shed(slow, self.bounds.bytes / 2);
        self.shed(idle, self.bounds.bytes - held);
    }

    fn enforce_times(&self, activity: &Activity, phase: Phase, age: Duration) {
        let bounds = &self.bounds;
        let has_no_request = matches!(phase, Phase::Unfinished | Phase::Idle);
        if has_no_request && activity.is_closing() {
            if age > CLOSE_PATIENCE {
                activity.abort();
            }
            return;
        }
        match phase {
            Phase::Unfinished if age > bounds.head => self.abort(activity, Reason::HeaderTimeout),
            Phase::Blocked if age > bounds.blocked => self.abort(activity, Reason::Stalled),
            Phase::Idle if age > bounds.idle => {
                self.count(Reason::IdleTimeout);
                activity.close();
            }
            _ if self.is_draining() => {
                let has_paused = has_no_request && age >= bounds.drain_grace;
                if has_paused || activity.is_http2() {
                    activity.close();
                }
            }
            _ => {}
        }
    }

    /// Ends those that have held the most for the longest, and gives what the rest hold.
    fn shed(&self, mut seen: Vec<Seen>, limit: usize) -> usize {
        let mut held: usize = seen.iter().map(|it| it.bytes).sum();
        if held <= limit {
            return held;
        }
        // The sort is stable, and the oldest come first.
        seen.sort_by_key(|it| Reverse(it.bytes as u128 * (it.age + LOOK_INTERVAL).as_millis()));
        for connection in seen {
            if held <= limit {
                break;
            }
            held -= connection.bytes;
            self.abort(&connection.activity, Reason::Overloaded);
        }
        held
    }

    fn abort(&self, activity: &Activity, reason: Reason) {
        self.count(reason);
        activity.abort();
    }

    fn count(&self, reason: Reason) {
        self.closed
            .get_or_create(&[("reason", reason.into())])
            .inc();
    }
}

impl Supervisor for Connections {
    fn now(&self) -> u64 {
        self.now.load(Relaxed)
    }

    fn note_growth(&self, bytes: usize) {
        let unseen = self.unseen_growth.fetch_add(bytes, Relaxed);
        if unseen > self.bounds.bytes / UNSEEN_GROWTH_DIVISOR {
            self.look();
        }
    }

    fn is_draining(&self) -> bool {
        self.is_draining.load(Relaxed)
    }
}

async fn keep_looking(connections: Weak<Connections>) {
    loop {
        tokio::time::sleep(LOOK_INTERVAL).await;
        let Some(connections) = connections.upgrade() else {
            return;
        };
        connections.look();
    }
}
