//! Counts requests against the limits that hold in each pod by itself.

use std::{
    collections::HashMap,
    hash::{BuildHasher, RandomState},
    num::NonZeroUsize,
    sync::Arc,
    time::{Duration, Instant},
};

use http::{StatusCode, header};
use lru::LruCache;
use parking_lot::Mutex;

use crate::model::{Allowance, Name, ObjectKey, PodLimit, Refusal};
use crate::plugin::Denial;

/// For each namespace, so that none pushes out another's. As in nginx, the oldest gives way.
const MAX_BUCKETS: NonZeroUsize = NonZeroUsize::new(16 * 1024).unwrap();

/// A limit that holds for one request.
pub struct Counted {
    /// Among the route's limits.
    pub position: usize,
    pub key: String,
}

type InFlight = Arc<Mutex<HashMap<u64, u32>>>;

#[derive(Default)]
pub struct PodLimits {
    hasher: RandomState,
    /// When each bucket will be empty again.
    buckets: Mutex<HashMap<Name, LruCache<u64, Instant>>>,
    in_flight: InFlight,
}

/// One request under way.
pub struct Permit {
    in_flight: InFlight,
    key: u64,
}

impl PodLimits {
    /// A request that one limit refuses is counted by none.
    pub fn take(
        &self,
        route: &ObjectKey,
        limits: &[PodLimit],
        counted: &[Counted],
    ) -> Result<Vec<Permit>, Denial> {
        if counted.is_empty() {
            return Ok(Vec::new());
        }
        let now = Instant::now();
        let mut all = self.buckets.lock();
        let buckets = all
            .entry(route.namespace.clone())
            .or_insert_with(|| LruCache::sparse(MAX_BUCKETS));
        let mut filled = Vec::new();
        let mut permits = Vec::new();
        for Counted { position, key } in counted {
            let limit = &limits[*position];
            let key = self.hasher.hash_one((route, &limit.zone, key));
            match limit.allowance {
                Allowance::InFlight(most) => {
                    permits.push(self.permit(key, most).ok_or_else(|| refusal(limit, None))?)
                }
                Allowance::Rate {
                    requests,
                    period_ms,
                    burst,
                } => {
                    let interval = Duration::from_millis(period_ms) / requests.max(1);
                    let backlog = buckets
                        .get(&key)
                        .map_or(Duration::ZERO, |empty| empty.saturating_duration_since(now));
                    let wait =
                        backlog.saturating_sub(interval.saturating_mul(burst.saturating_sub(1)));
                    if !wait.is_zero() {
                        return Err(refusal(limit, Some(wait)));
                    }
                    filled.push((key, now + backlog + interval));
                }
            }
        }
        for (key, empty) in filled {
            buckets.put(key, empty);
        }
        Ok(permits)
    }

    fn permit(&self, key: u64, most: u32) -> Option<Permit> {
        let mut in_flight = self.in_flight.lock();
        if in_flight.get(&key).copied().unwrap_or(0) >= most {
            return None;
        }
        *in_flight.entry(key).or_default() += 1;
        Some(Permit {
            in_flight: self.in_flight.clone(),
            key,
        })
    }

    /// Frees the buckets of the namespaces that have only empty ones.
    pub fn tidy(&self) {
        let now = Instant::now();
        self.buckets
            .lock()
            .retain(|_, buckets| buckets.iter().any(|(_, empty)| *empty > now));
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let mut in_flight = self.in_flight.lock();
        match in_flight.get_mut(&self.key) {
            Some(count) if *count > 1 => *count -= 1,
            _ => drop(in_flight.remove(&self.key)),
        }
    }
}

fn refusal(limit: &PodLimit, wait: Option<Duration>) -> Denial {
    let status = StatusCode::from_u16(limit.status).unwrap_or(StatusCode::TOO_MANY_REQUESTS);
    let denial = Denial::problem(
        status,
        &Refusal::RateLimited.code(),
        Refusal::RateLimited.detail(),
    );
    match wait {
        Some(wait) => denial.with(header::RETRY_AFTER, &wait.as_secs_f64().ceil().to_string()),
        None => denial,
    }
}
