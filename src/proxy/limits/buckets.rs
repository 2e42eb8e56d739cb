//! One pod's leaky buckets. A bucket records what was used and not what is left, so it outlives
//! both reloads and edits of its limit.

use std::{
    collections::HashMap,
    hash::BuildHasher,
    time::{Duration, Instant},
};

use super::census::{Census, Tally};
use super::charge::{BucketId, Charge, Key, Owner, Quota};

/// The keys of one limit that get a bucket of their own.
pub const MAX_KEYS: usize = 50_000;
/// Further keys share this many by hash. That can only make a limit stricter, whereas eviction
/// would reset it.
pub const OVERFLOW_BUCKETS: u64 = 4096;
/// What they share once their namespace may have no more of those.
const LAST_RESORT: Key = Key::Overflow(OVERFLOW_BUCKETS);
/// The least time between two searches of a full key space for drained buckets.
const SWEEP_PAUSE: Duration = Duration::from_secs(1);
/// How long a pod's share of a key is worth knowing.
pub const SHARE_LIFETIME: Duration = Duration::from_secs(30);

#[derive(Clone, Copy)]
pub struct Bucket {
    used: f64,
    at: Instant,
    /// The limit's burst at that time.
    burst: u32,
    pub share: Option<Share>,
}

/// The part of a key's requests that this pod has had of late.
#[derive(Clone, Copy)]
pub struct Share {
    pub fraction: f32,
    pub learned: Instant,
}

impl Bucket {
    /// Above the burst it is a debt, which a limit that has been edited since forgives.
    pub fn level(&self, quota: Quota, now: Instant) -> f64 {
        let used = if self.burst == quota.burst {
            self.used
        } else {
            self.used.min(quota.burst.into())
        };
        let drained = now.saturating_duration_since(self.at).as_secs_f64() * quota.per_second();
        (used - drained).max(0.0)
    }
}

/// The buckets of one declared limit.
struct Space {
    quota: Quota,
    buckets: HashMap<Key, Bucket>,
    swept: Instant,
}

impl Space {
    /// Frees the buckets that are not `kept`, and gives how many those were.
    fn retain(&mut self, is_kept: impl Fn(&Bucket, Quota) -> bool) -> Tally {
        let mut freed = Tally::default();
        for (key, _) in self
            .buckets
            .extract_if(|_, bucket| !is_kept(bucket, self.quota))
        {
            freed.add(&key);
        }
        freed
    }

    /// Where the key is counted, and how much is used there.
    fn find(&mut self, id: &BucketId, census: &mut Census, now: Instant) -> (Key, f64) {
        let BucketId { owner, key } = id;
        let level = |space: &Self, key: &Key| Some(space.buckets.get(key)?.level(space.quota, now));
        if let Some(level) = level(self, key) {
            return (key.clone(), level);
        }
        if !key.is_chosen_by_clients() {
            return (key.clone(), 0.0);
        }
        let has_room = |space: &Self, census: &Census| {
            space.buckets.len() < MAX_KEYS && census.has_room_for_key(&owner.namespace)
        };
        if !has_room(self, census) && now >= self.swept + SWEEP_PAUSE {
            let freed = self.retain(|bucket, quota| bucket.level(quota, now) > 0.0);
            census.remove(&owner.namespace, freed);
            self.swept = now;
        }
        // A key that gets another bucket takes along what it may have used of the shared one.
        let overflow = Key::Overflow(self.buckets.hasher().hash_one(key) % OVERFLOW_BUCKETS);
        let used = level(self, &overflow).or_else(|| level(self, &LAST_RESORT));
        let place = if has_room(self, census) {
            key.clone()
        } else if self.buckets.contains_key(&overflow)
            || census.has_room_for_overflow(&owner.namespace)
        {
            overflow
        } else {
            LAST_RESORT
        };
        (place, used.unwrap_or_default())
    }
}

#[derive(Default)]
pub struct Buckets {
    spaces: HashMap<Owner, Space>,
    census: Census,
}

impl Buckets {
    /// The level of the charge's bucket. If the limit has no room for its key, the charge is moved
    /// to an overflow bucket.
    pub fn find(&mut self, charge: &mut Charge, now: Instant) -> f64 {
        let quota = charge.quota;
        let new_space = || Space {
            quota,
            buckets: HashMap::new(),
            swept: now,
        };
        let space = self
            .spaces
            .entry(charge.bucket.owner.clone())
            .or_insert_with(new_space);
        space.quota = quota;
        let (key, level) = space.find(&charge.bucket, &mut self.census, now);
        charge.bucket.key = key;
        level
    }

    pub fn get(&self, id: &BucketId) -> Option<&Bucket> {
        self.spaces.get(&id.owner)?.buckets.get(&id.key)
    }

    pub fn level(&self, charge: &Charge, now: Instant) -> f64 {
        self.get(&charge.bucket)
            .map_or(0.0, |bucket| bucket.level(charge.quota, now))
    }

    /// `None` if the limit is not in use.
    pub fn fill(&mut self, charge: &Charge, level: f64, now: Instant) -> Option<&mut Bucket> {
        let filled = Bucket {
            used: level.max(0.0),
            at: now,
            burst: charge.quota.burst,
            share: None,
        };
        let BucketId { owner, key } = &charge.bucket;
        let space = self.spaces.get_mut(owner)?;
        let bucket = space.buckets.entry(key.clone()).or_insert_with(|| {
            self.census.add(&owner.namespace, key);
            filled
        });
        *bucket = Bucket {
            share: bucket.share,
            ..filled
        };
        Some(bucket)
    }

    /// Those that take longer than `time` to drain.
    pub fn lasting(&self, time: Duration, now: Instant) -> impl Iterator<Item = Charge> {
        self.spaces.iter().flat_map(move |(owner, space)| {
            let buckets = space.buckets.iter();
            let lasting =
                buckets.filter(move |(_, bucket)| bucket.level(space.quota, now + time) > 0.0);
            lasting.map(|(key, _)| Charge {
                bucket: BucketId {
                    owner: owner.clone(),
                    key: key.clone(),
                },
                quota: space.quota,
            })
        })
    }

    pub fn owners(&self) -> Vec<Owner> {
        self.spaces.keys().cloned().collect()
    }

    /// Frees the buckets of one limit that are drained and idle.
    pub fn sweep(&mut self, owner: &Owner, now: Instant) {
        let Some(space) = self.spaces.get_mut(owner) else {
            return;
        };
        let freed = space.retain(|bucket, quota| {
            now < bucket.at + SHARE_LIFETIME || bucket.level(quota, now) > 0.0
        });
        self.census.remove(&owner.namespace, freed);
        space.buckets.shrink_to(space.buckets.len() * 2);
        if space.buckets.is_empty() {
            self.spaces.remove(owner);
        }
    }

    #[cfg(test)]
    pub fn count(&self) -> usize {
        self.spaces.values().map(|space| space.buckets.len()).sum()
    }
}
