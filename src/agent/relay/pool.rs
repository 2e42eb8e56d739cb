//! Keeps connections to backends between requests. hyper-util's pool has one idle time for all, and puts any number
//! of streams on one HTTP/2 connection.

use std::{
    collections::HashMap,
    io,
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use http::uri::Scheme;
use hyper::client::conn::{http1, http2};
use parking_lot::Mutex;

use super::body::RequestBody;
use crate::agent::dial::{self, Connection, MAX_STREAMS, Peer};

const SWEEP_INTERVAL: Duration = Duration::from_millis(500);
/// The limit for one peer, the same as the proxies use.
const MAX_IDLE: usize = 200;

/// A peer, and for how long a connection to it may be idle.
pub type Key = (Peer, Duration);

#[derive(Default)]
pub struct Pool(Mutex<HashMap<Key, Kept>>);

#[derive(Default)]
struct Kept {
    /// Each with the time of its last use, oldest first.
    http1: Vec<(http1::SendRequest<RequestBody>, Instant)>,
    /// Each lease holds one more reference.
    http2: Vec<Arc<Multiplexed>>,
}

struct Multiplexed {
    sender: http2::SendRequest<RequestBody>,
    scheme: Scheme,
    last_used: Mutex<Instant>,
}

/// A connection for one request. It goes back to the pool when this is dropped.
pub struct Lease {
    pub connection: Option<Connection<RequestBody>>,
    pub is_reused: bool,
    multiplexed: Option<Arc<Multiplexed>>,
    /// `None` if no other request may have the connection.
    home: Option<(Arc<Pool>, Key)>,
}

impl Pool {
    /// Must be called within the runtime.
    pub fn start() -> Arc<Self> {
        let pool = Arc::default();
        tokio::spawn(sweep(Arc::downgrade(&pool)));
        pool
    }

    pub fn reuse(self: &Arc<Self>, key: &Key) -> Option<Lease> {
        let mut all = self.0.lock();
        let kept = all.get_mut(key)?;
        let has_room = |shared: &&Arc<_>| {
            is_usable(shared, key.1) && Arc::strong_count(shared) <= MAX_STREAMS as usize
        };
        let multiplexed = kept.http2.iter().find(has_room).cloned();
        let connection = match &multiplexed {
            Some(shared) => Connection::Http2(shared.sender.clone(), shared.scheme.clone()),
            None => {
                let place = kept
                    .http1
                    .iter()
                    .rposition(|(sender, since)| sender.is_ready() && since.elapsed() < key.1)?;
                Connection::Http1(kept.http1.remove(place).0)
            }
        };
        Some(Lease {
            connection: Some(connection),
            is_reused: true,
            multiplexed,
            home: Some((self.clone(), key.clone())),
        })
    }

    pub async fn dial(self: &Arc<Self>, key: &Key) -> io::Result<Lease> {
        let connection = dial::connect(&key.0).await?;
        let multiplexed = match &connection {
            Connection::Http1(_) => None,
            Connection::Http2(sender, scheme) => {
                let last_used = Mutex::new(Instant::now());
                let shared = Arc::new(Multiplexed {
                    sender: sender.clone(),
                    scheme: scheme.clone(),
                    last_used,
                });
                self.0
                    .lock()
                    .entry(key.clone())
                    .or_default()
                    .http2
                    .push(shared.clone());
                Some(shared)
            }
        };
        Ok(Lease {
            connection: Some(connection),
            is_reused: false,
            multiplexed,
            home: Some((self.clone(), key.clone())),
        })
    }
}

fn is_usable(shared: &Arc<Multiplexed>, idle: Duration) -> bool {
    !shared.sender.is_closed()
        && (Arc::strong_count(shared) > 1 || shared.last_used.lock().elapsed() < idle)
}

pub enum ConnectionAge {
    New,
    Reused,
}

impl Lease {
    /// For a connection that is closed after this request.
    pub fn exclusive(connection: Connection<RequestBody>, age: ConnectionAge) -> Self {
        Self {
            connection: Some(connection),
            is_reused: matches!(age, ConnectionAge::Reused),
            multiplexed: None,
            home: None,
        }
    }

    /// Keeps other requests off a connection that has failed.
    pub fn discard(mut self) {
        self.connection = None;
        let Some((pool, key)) = &self.home else {
            return;
        };
        if let (Some(failed), Some(kept)) = (&self.multiplexed, pool.0.lock().get_mut(key)) {
            kept.http2.retain(|shared| !Arc::ptr_eq(shared, failed));
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let Some(shared) = &self.multiplexed {
            *shared.last_used.lock() = Instant::now();
        }
        let Some(Connection::Http1(sender)) = self.connection.take() else {
            return;
        };
        let Some((pool, key)) = &self.home else {
            return;
        };
        let mut all = pool.0.lock();
        let kept = all.entry(key.clone()).or_default();
        if kept.http1.len() < MAX_IDLE && !sender.is_closed() {
            kept.http1.push((sender, Instant::now()));
        }
    }
}

async fn sweep(pool: Weak<Pool>) {
    loop {
        tokio::time::sleep(SWEEP_INTERVAL).await;
        let Some(pool) = pool.upgrade() else { return };
        pool.0.lock().retain(|(_, idle), kept| {
            kept.http1
                .retain(|(sender, since)| !sender.is_closed() && since.elapsed() < *idle);
            kept.http2.retain(|shared| is_usable(shared, *idle));
            !kept.http1.is_empty() || !kept.http2.is_empty()
        });
    }
}
