//! Keeps connections to backends between requests. hyper-util's pool has one idle time for all,
//! and puts any number of streams on one HTTP/2 connection.

use std::{
    io,
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use foldhash::HashMap;
use hyper::client::conn::http1;
use parking_lot::Mutex;

use super::dial::{self, Connection, Http2Connection, Peer};
use crate::proxy::body::{Paced, RequestBody};
use crate::proxy::budgets::{Reservation, Tenant};

const SWEEP_INTERVAL: Duration = Duration::from_millis(500);
/// The limit for one peer in one worker, the same as the proxies use.
const MAX_IDLE: usize = 200;
/// What a kept connection holds. Whoever has used it last, or has opened it, pays for that.
const HTTP1_BYTES: usize = 32 * 1024;
const HTTP2_BYTES: usize = 64 * 1024;

pub type Upload = Paced<RequestBody>;

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Key {
    pub peer: Peer,
    pub idle_timeout: Duration,
}

#[derive(Default)]
pub struct Pool(Mutex<HashMap<Key, Kept>>);

#[derive(Default)]
struct Kept {
    /// Oldest first.
    http1: Vec<Idle>,
    /// Each lease holds one more reference.
    http2: Vec<Arc<Multiplexed>>,
}

struct Idle {
    sender: http1::SendRequest<Upload>,
    since: Instant,
    _memory: Reservation,
}

struct Multiplexed {
    connection: Http2Connection<Upload>,
    last_used: Mutex<Instant>,
    _memory: Reservation,
}

/// A connection for one request. It goes back to the pool when this is dropped.
pub struct Lease {
    pub connection: Option<Connection<Upload>>,
    pub age: ConnectionAge,
    multiplexed: Option<Arc<Multiplexed>>,
    /// `None` if no other request may have the connection.
    home: Option<Home>,
}

struct Home {
    pool: Arc<Pool>,
    key: Key,
    tenant: Tenant,
}

#[derive(Clone, Copy, PartialEq)]
pub enum ConnectionAge {
    New,
    Reused,
}

impl Pool {
    /// Must be called within the runtime.
    pub fn start() -> Arc<Self> {
        let pool = Arc::default();
        tokio::spawn(sweep(Arc::downgrade(&pool)));
        pool
    }

    pub fn reuse(self: &Arc<Self>, key: &Key, tenant: &Tenant) -> Option<Lease> {
        let mut all = self.0.lock();
        let kept = all.get_mut(key)?;
        let has_room = |shared: &&Arc<Multiplexed>| {
            let max_streams = shared.connection.max_streams();
            is_usable(shared, key.idle_timeout) && Arc::strong_count(shared) <= max_streams
        };
        let multiplexed = kept.http2.iter().find(has_room).cloned();
        let connection = match &multiplexed {
            Some(shared) => Connection::Http2(shared.connection.clone()),
            None => {
                let is_fresh =
                    |idle: &Idle| idle.sender.is_ready() && idle.since.elapsed() < key.idle_timeout;
                let place = kept.http1.iter().rposition(is_fresh)?;
                Connection::Http1(kept.http1.remove(place).sender)
            }
        };
        Some(Lease {
            connection: Some(connection),
            age: ConnectionAge::Reused,
            multiplexed,
            home: Some(self.home(key, tenant)),
        })
    }

    pub async fn dial(self: &Arc<Self>, key: &Key, tenant: &Tenant) -> io::Result<Lease> {
        let connection = dial::connect(&key.peer).await?;
        let mut multiplexed = None;
        if let Connection::Http2(http2) = &connection
            && let Ok(memory) = tenant.reserve(HTTP2_BYTES)
        {
            let shared = Arc::new(Multiplexed {
                connection: http2.clone(),
                last_used: Mutex::new(Instant::now()),
                _memory: memory,
            });
            self.0
                .lock()
                .entry(key.clone())
                .or_default()
                .http2
                .push(shared.clone());
            multiplexed = Some(shared);
        }
        Ok(Lease {
            connection: Some(connection),
            age: ConnectionAge::New,
            multiplexed,
            home: Some(self.home(key, tenant)),
        })
    }

    fn home(self: &Arc<Self>, key: &Key, tenant: &Tenant) -> Home {
        Home {
            pool: self.clone(),
            key: key.clone(),
            tenant: tenant.clone(),
        }
    }
}

fn is_usable(shared: &Arc<Multiplexed>, idle_timeout: Duration) -> bool {
    let is_in_use = Arc::strong_count(shared) > 1;
    !shared.connection.is_closed()
        && (is_in_use || shared.last_used.lock().elapsed() < idle_timeout)
}

impl Lease {
    /// For a connection that is closed after this request.
    pub fn exclusive(connection: Connection<Upload>, age: ConnectionAge) -> Self {
        Self {
            connection: Some(connection),
            age,
            multiplexed: None,
            home: None,
        }
    }

    /// Keeps other requests off a connection that has failed.
    pub fn discard(mut self) {
        self.connection = None;
        if let Some(Home { pool, key, .. }) = &self.home
            && let Some(failed) = &self.multiplexed
            && let Some(kept) = pool.0.lock().get_mut(key)
        {
            kept.http2.retain(|shared| !Arc::ptr_eq(shared, failed));
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let Some(shared) = &self.multiplexed {
            *shared.last_used.lock() = Instant::now();
        }
        if let Some(Connection::Http1(sender)) = self.connection.take()
            && let Some(Home { pool, key, tenant }) = self.home.take()
            && !sender.is_closed()
            && let Ok(memory) = tenant.reserve(HTTP1_BYTES)
        {
            let mut all = pool.0.lock();
            let kept = all.entry(key).or_default();
            if kept.http1.len() < MAX_IDLE {
                kept.http1.push(Idle {
                    sender,
                    since: Instant::now(),
                    _memory: memory,
                });
            }
        }
    }
}

async fn sweep(pool: Weak<Pool>) {
    loop {
        tokio::time::sleep(SWEEP_INTERVAL).await;
        let Some(pool) = pool.upgrade() else { return };
        pool.0.lock().retain(|key, kept| {
            kept.http1
                .retain(|idle| !idle.sender.is_closed() && idle.since.elapsed() < key.idle_timeout);
            kept.http2
                .retain(|shared| is_usable(shared, key.idle_timeout));
            !kept.http1.is_empty() || !kept.http2.is_empty()
        });
    }
}
