//! Rate limits, as leaky buckets. A bucket records what was used and not what is left, so it outlives both reloads
//! and edits of its limit. `governor` does not fit: its state is tied to one quota, its keys are not bounded, and it
//! cannot take from several limits or none.

use std::{
    collections::HashMap,
    hash::BuildHasher,
    net::{IpAddr, Ipv6Addr},
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use crate::model::{BoundLimit, FilterChain, LimitScope, Name, ObjectKey, RateLimit};

/// The keys of one limit that get a bucket of their own.
const MAX_KEYS: usize = 50_000;
/// Further keys share this many by hash. That can only make a limit stricter, whereas eviction would reset it.
const SHARED_BUCKETS: u64 = 4096;
/// The least time between two searches of a full key space for drained buckets.
const SWEEP_PAUSE: Duration = Duration::from_secs(1);

#[derive(Clone, PartialEq, Eq, Hash, serde::Serialize)]
pub enum Key {
    Everyone,
    Tenant(Name),
    Route(ObjectKey),
    Address(IpAddr),
    Shared(u64),
}

impl Key {
    pub fn of(scope: LimitScope, chain: &FilterChain, client: IpAddr) -> Self {
        match (scope, client) {
            (LimitScope::Global, _) => Self::Everyone,
            (LimitScope::Tenant, _) => Self::Tenant(chain.tenant.namespace.clone()),
            (LimitScope::Route, _) => Self::Route(chain.route.clone()),
            (LimitScope::Ip, IpAddr::V4(_)) => Self::Address(client),
            // One subscriber has a whole /64.
            (LimitScope::Ip, IpAddr::V6(v6)) => {
                Self::Address(Ipv6Addr::from(v6.to_bits() >> 64 << 64).into())
            }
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

pub fn per_second(limit: RateLimit) -> f64 {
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
        let level = self
            .buckets
            .get(&shared)
            .map_or(0.0, |bucket| bucket.level(self.limit, now));
        (
            if self.buckets.len() < MAX_KEYS {
                key
            } else {
                shared
            },
            level,
        )
    }

    fn sweep(&mut self, now: Instant) {
        self.buckets
            .retain(|_, bucket| bucket.level(self.limit, now) > 0.0);
        self.swept = now;
    }
}

#[derive(Default)]
pub struct Limits(Mutex<HashMap<ObjectKey, Space>>);

impl Limits {
    /// Counts a request against all of `limits` or, if one is used up, against none: a tenant that is over
    /// its own limit must not drain one that it shares. The error is the time until a request would pass.
    pub fn take(
        &self,
        limits: &[BoundLimit],
        chain: &FilterChain,
        client: IpAddr,
        now: Instant,
    ) -> Result<(), Duration> {
        let mut spaces = self.0.lock();
        let mut wait = 0.0_f64;
        let mut found = Vec::with_capacity(limits.len());
        for declared in limits {
            let limit = declared.limit;
            let fresh = || Space {
                limit,
                buckets: HashMap::new(),
                swept: now,
            };
            let space = spaces
                .entry(declared.declared_by.clone())
                .or_insert_with(fresh);
            space.limit = limit;
            let (key, level) = space.find(Key::of(limit.scope, chain, client), now);
            wait = wait.max((level + 1.0 - f64::from(limit.burst)) / per_second(limit));
            found.push((&declared.declared_by, key, level));
        }
        if wait > 0.0 {
            return Err(Duration::try_from_secs_f64(wait).unwrap_or(Duration::MAX));
        }
        for (owner, key, level) in found {
            if let Some(space) = spaces.get_mut(owner) {
                space.buckets.insert(
                    key,
                    Bucket {
                        used: level + 1.0,
                        at: now,
                    },
                );
            }
        }
        Ok(())
    }

    /// Frees drained buckets, letting requests in between key spaces.
    pub fn sweep(&self, now: Instant) {
        let owners: Vec<_> = self.0.lock().keys().cloned().collect();
        for owner in owners {
            let mut spaces = self.0.lock();
            let Some(space) = spaces.get_mut(&owner) else {
                continue;
            };
            space.sweep(now);
            space.buckets.shrink_to(space.buckets.len() * 2);
            if space.buckets.is_empty() {
                spaces.remove(&owner);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use super::*;
    use crate::model::{Kind, Sharing};
    use crate::plugin::testing::chain;

    const CLIENT: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1));

    /// One request a minute, after the burst.
    fn limited(mut chain: FilterChain, owner: &str, burst: u32, scope: LimitScope) -> FilterChain {
        let limit = RateLimit {
            sharing: Sharing::Enforce,
            rate: 1,
            window_seconds: 60,
            burst,
            scope,
        };
        chain.limits.push(BoundLimit {
            declared_by: ObjectKey::new(Kind::Upstream, owner, "billing"),
            limit,
        });
        chain
    }

    fn passes(limits: &Limits, chain: &FilterChain, client: IpAddr, now: Instant) -> usize {
        (0..20)
            .filter(|_| limits.take(&chain.limits, chain, client, now).is_ok())
            .count()
    }

    #[test]
    fn a_burst_passes_and_then_the_rate_holds() {
        let limits = Limits::default();
        let now = Instant::now();
        let chain = limited(chain("a", "r"), "a", 3, LimitScope::Global);
        assert_eq!(passes(&limits, &chain, CLIENT, now), 3);
        let wait = limits
            .take(&chain.limits, &chain, CLIENT, now + Duration::from_secs(15))
            .unwrap_err();
        assert_eq!(wait.as_secs_f64().round(), 45.0);
        assert_eq!(
            passes(&limits, &chain, CLIENT, now + Duration::from_secs(61)),
            1
        );
        assert_eq!(
            passes(&limits, &chain, CLIENT, now + Duration::from_secs(9999)),
            3
        );
    }

    #[test]
    fn the_scope_decides_who_shares_a_bucket() {
        let calls = [
            ("a", "r", "2001:db8::1"),
            ("b", "r", "2001:db8::2"),
            ("c", "s", "2001:db8:0:1::1"),
            ("d", "t", "2001:db8::3"),
        ];
        for (scope, buckets) in [
            (LimitScope::Global, 1),
            (LimitScope::Ip, 2),
            (LimitScope::Route, 3),
            (LimitScope::Tenant, 4),
        ] {
            let limits = Limits::default();
            let now = Instant::now();
            let admitted = calls.map(|(tenant, route, client)| {
                passes(
                    &limits,
                    &limited(chain(tenant, route), "root", 1, scope),
                    client.parse().unwrap(),
                    now,
                )
            });
            assert_eq!(admitted.iter().sum::<usize>(), buckets, "{scope:?}");
        }
    }

    #[test]
    fn a_refused_request_uses_nothing_of_the_other_limits() {
        let limits = Limits::default();
        let now = Instant::now();
        let shared = limited(chain("a", "r"), "root", 5, LimitScope::Global);
        assert_eq!(
            passes(
                &limits,
                &limited(shared.clone(), "a", 1, LimitScope::Global),
                CLIENT,
                now
            ),
            1
        );
        assert_eq!(passes(&limits, &shared, CLIENT, now), 4);
    }

    #[test]
    fn an_edited_limit_keeps_its_count() {
        let limits = Limits::default();
        let now = Instant::now();
        assert_eq!(
            passes(
                &limits,
                &limited(chain("a", "r"), "a", 3, LimitScope::Global),
                CLIENT,
                now
            ),
            3
        );
        assert_eq!(
            passes(
                &limits,
                &limited(chain("a", "r"), "a", 5, LimitScope::Global),
                CLIENT,
                now
            ),
            2
        );
    }

    #[test]
    fn a_flood_of_new_keys_is_bounded_forgives_nobody_and_is_freed() {
        let limits = Limits::default();
        let now = Instant::now();
        let chain = limited(chain("a", "r"), "a", 1, LimitScope::Ip);
        let flood =
            || (0..MAX_KEYS as u32 + 30_000).map(|n| IpAddr::V4(Ipv4Addr::from(10 << 24 | n)));
        let admitted = || {
            flood()
                .chain([CLIENT])
                .filter(|client| limits.take(&chain.limits, &chain, *client, now).is_ok())
                .count()
        };
        assert_eq!(passes(&limits, &chain, CLIENT, now), 1);
        assert!(admitted() > MAX_KEYS);
        assert_eq!(admitted(), 0);
        let buckets = || {
            limits
                .0
                .lock()
                .values()
                .map(|space| space.buckets.len())
                .sum::<usize>()
        };
        assert!(buckets() <= MAX_KEYS + SHARED_BUCKETS as usize);
        limits.sweep(now + Duration::from_secs(61));
        assert_eq!(buckets(), 0);
    }
}
