//! The uses of buckets that the ledger does not know yet.

use std::{
    collections::{HashMap, VecDeque},
    time::Duration,
};

use tokio::sync::oneshot;

use super::charge::{BucketId, Charge, Quota};
use crate::model::Name;

/// The ledger's verdict on a request that waits. The error is the time until one would pass.
pub type Verdict = Result<(), Duration>;

#[derive(Default)]
pub struct Uses {
    /// Less those that were given back.
    pub admitted: f64,
    /// Those that were admitted while the ledger could not be reached.
    pub alone: f64,
    /// What those have added to the bucket.
    pub cost_alone: f64,
    pub waiters: Vec<oneshot::Sender<Verdict>>,
}

impl Uses {
    /// What they have added to the bucket.
    pub fn cost(&self) -> f64 {
        self.admitted + self.cost_alone + self.waiters.len() as f64
    }
}

struct Entry {
    quota: Quota,
    uses: Uses,
}

/// Namespaces take turns, so one with many keys delays only its own reports.
#[derive(Default)]
pub struct Outbox {
    entries: HashMap<BucketId, Entry>,
    queues: HashMap<Name, VecDeque<BucketId>>,
    turns: VecDeque<Name>,
}

impl Outbox {
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    pub fn get(&self, id: &BucketId) -> Option<&Uses> {
        self.entries.get(id).map(|entry| &entry.uses)
    }

    pub fn entry(&mut self, charge: &Charge) -> &mut Uses {
        let Self {
            entries,
            queues,
            turns,
        } = self;
        let entry = entries.entry(charge.bucket.clone()).or_insert_with(|| {
            let namespace = &charge.bucket.owner.namespace;
            let queue = queues.entry(namespace.clone()).or_insert_with(|| {
                turns.push_back(namespace.clone());
                VecDeque::new()
            });
            queue.push_back(charge.bucket.clone());
            Entry {
                quota: charge.quota,
                uses: Uses::default(),
            }
        });
        entry.quota = charge.quota;
        &mut entry.uses
    }

    pub fn pop(&mut self) -> Option<(Charge, Uses)> {
        let namespace = self.turns.pop_front()?;
        let queue = self.queues.get_mut(&namespace)?;
        let bucket = queue.pop_front()?;
        if queue.is_empty() {
            self.queues.remove(&namespace);
        } else {
            self.turns.push_back(namespace);
        }
        let Entry { quota, uses } = self.entries.remove(&bucket)?;
        Some((Charge { bucket, quota }, uses))
    }

    pub fn count(&self) -> usize {
        self.entries.len()
    }

    pub fn retain(&mut self, is_kept: impl Fn(&BucketId) -> bool) {
        self.entries.retain(|id, _| is_kept(id));
        self.entries.shrink_to(self.entries.len() * 2);
        self.queues.retain(|_, queue| {
            queue.retain(&is_kept);
            !queue.is_empty()
        });
        self.turns
            .retain(|namespace| self.queues.contains_key(namespace));
    }
}
