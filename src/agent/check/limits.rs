//! Rate limits, as leaky buckets. A bucket records what was used and not what is left, so it outlives both reloads
//! and edits of its limit.

use std::{
    collections::HashMap,
    hash::BuildHasher,
    net::{IpAddr, Ipv6Addr},
    sync::Mutex,
    time::{Duration, Instant},
};

use crate::model::{Check, LimitScope, Name, ObjectKey, RateLimit};
use crate::plugin::lock;

/// The keys of one limit that get a bucket of their own.
const MAX_KEYS: usize = 50_000;
/// Further keys share this many by hash. That can only make a limit stricter, where evicting would forgive.
const SHARED_BUCKETS: u64 = 4096;
/// The least time between two searches of a full key space for drained buckets.
const SWEEP_PAUSE: Duration = Duration::from_secs(1);

#[derive(Clone, PartialEq, Eq, Hash)]
enum Key {
    Everyone,
    Tenant(Name),
    Route(ObjectKey),
    Address(IpAddr),
    Shared(u64),
}

impl Key {
    fn of(scope: LimitScope, check: &Check, client: IpAddr) -> Self {
        match (scope, client) {
            (LimitScope::Global, _) => Self::Everyone,
            (LimitScope::Tenant, _) => Self::Tenant(check.tenant.clone()),
            (LimitScope::Route, _) => Self::Route(check.route.clone()),
            (LimitScope::Ip, IpAddr::V4(_)) => Self::Address(client),
            // One subscriber has a whole /64.
            (LimitScope::Ip, IpAddr::V6(v6)) => Self::Address(Ipv6Addr::from(v6.to_bits() >> 64 << 64).into()),
        }
    }
}

#[derive(Clone, Copy)]
struct Bucket {
    used: f64,
    at: Instant,
}

impl Bucket {
    fn level(self, limit: RateLimit, now: Instant) -> f64 {
        let drained = now.saturating_duration_since(self.at).as_secs_f64() * per_second(limit);
        (self.used.min(limit.burst.into()) - drained).max(0.0)
    }
}

fn per_second(limit: RateLimit) -> f64 {
    f64::from(limit.rate.max(1)) / f64::from(limit.window_seconds.max(1))
}

/// The buckets of one declared limit.
struct Space {
    limit: RateLimit,
    buckets: HashMap<Key, Bucket>,
    swept: Instant,
}

impl Space {
    /// Where `key` is counted, and how much is used there.
    fn find(&mut self, key: Key, now: Instant) -> (Key, f64) {
        if let Some(bucket) = self.buckets.get(&key) {
            return (key, bucket.level(self.limit, now));
        }
        if self.buckets.len() >= MAX_KEYS && now >= self.swept + SWEEP_PAUSE {
            self.sweep(now);
        }
        // A key that gets a bucket of its own takes along what it may have used of the shared one.
        let shared = Key::Shared(self.buckets.hasher().hash_one(&key) % SHARED_BUCKETS);
        let level = self.buckets.get(&shared).map_or(0.0, |bucket| bucket.level(self.limit, now));
        (if self.buckets.len() < MAX_KEYS { key } else { shared }, level)
    }

    fn sweep(&mut self, now: Instant) {
        self.buckets.retain(|_, bucket| bucket.level(self.limit, now) > 0.0);
        self.swept = now;
    }
}

#[derive(Default)]
pub struct Limits(Mutex<HashMap<ObjectKey, Space>>);

impl Limits {
    /// Counts a request against all of the check's limits or, if one is used up, against none: a tenant that is over
    /// its own limit must not drain one that it shares. The error is the time until a request would pass.
    pub fn take(&self, check: &Check, client: IpAddr, now: Instant) -> Result<(), Duration> {
        if check.limits.is_empty() {
            return Ok(());
        }
        let mut spaces = lock(&self.0);
        let mut wait = 0.0_f64;
        let mut found = Vec::with_capacity(check.limits.len());
        for declared in &check.limits {
            let limit = declared.limit;
            let fresh = || Space { limit, buckets: HashMap::new(), swept: now };
            let space = spaces.entry(declared.declared_by.clone()).or_insert_with(fresh);
            space.limit = limit;
            let (key, level) = space.find(Key::of(limit.scope, check, client), now);
            wait = wait.max((level + 1.0 - f64::from(limit.burst)) / per_second(limit));
            found.push((&declared.declared_by, key, level));
        }
        if wait > 0.0 {
            return Err(Duration::try_from_secs_f64(wait).unwrap_or(Duration::MAX));
        }
        for (owner, key, level) in found {
            if let Some(space) = spaces.get_mut(owner) {
                space.buckets.insert(key, Bucket { used: level + 1.0, at: now });
            }
        }
        Ok(())
    }

    /// Frees drained buckets, letting requests in between key spaces.
    pub fn sweep(&self, now: Instant) {
        let owners: Vec<_> = lock(&self.0).keys().cloned().collect();
        for owner in owners {
            let mut spaces = lock(&self.0);
            let Some(space) = spaces.get_mut(&owner) else { continue };
            space.sweep(now);
            space.buckets.shrink_to(space.buckets.len() * 2);
            if space.buckets.is_empty() {
                spaces.remove(&owner);
            }
        }
    }
}
