//! Ways for many requests to share slow work.

use std::{
    collections::HashMap,
    hash::Hash,
    sync::{Arc, Weak},
};

use futures::future::{BoxFuture, FutureExt, Shared};
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// Stands for a secret in a cache, which then holds nothing that could be replayed.
pub type Hashed = [u8; 32];

pub fn hashed(parts: &[&[u8]]) -> Hashed {
    let mut context = ring::digest::Context::new(&ring::digest::SHA256);
    for part in parts {
        context.update(&part.len().to_le_bytes());
        context.update(part);
    }
    let mut hash = Hashed::default();
    hash.copy_from_slice(context.finish().as_ref());
    hash
}

/// Its output is `None` if the work panicked.
type Flight<V> = Shared<BoxFuture<'static, Option<V>>>;

/// Does the work for a key once, however many wait for it.
pub struct SingleFlight<V>(Arc<Mutex<HashMap<Hashed, Flight<V>>>>);

impl<V> Default for SingleFlight<V> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

impl<V: Clone + Send + Sync + 'static> SingleFlight<V> {
    /// Starts `work` unless that of `key` is under way. It ends even if every caller leaves, so hanging up and calling
    /// again starts no more.
    pub fn join(&self, key: Hashed, work: impl Future<Output = V> + Send + 'static) -> Flight<V> {
        let flights = self.0.clone();
        let start = || {
            let task = tokio::spawn(async move {
                let result = std::panic::AssertUnwindSafe(work).catch_unwind().await;
                flights.lock().remove(&key);
                result.ok()
            });
            task.map(|ended| ended.ok().flatten()).boxed().shared()
        };
        self.0.lock().entry(key).or_insert_with(start).clone()
    }
}

/// A queue for each key. Taking a permit here first keeps a busy key from filling a shared queue.
pub struct ConcurrencyLimit<K> {
    at_once: usize,
    longest: usize,
    queues: Mutex<HashMap<K, Weak<Semaphore>>>,
}

impl<K: Hash + Eq> ConcurrencyLimit<K> {
    pub fn new(at_once: usize, longest: usize) -> Self {
        Self {
            at_once,
            longest,
            queues: Mutex::default(),
        }
    }

    /// `None` if the queue is at its longest.
    pub async fn take(&self, key: K) -> Option<OwnedSemaphorePermit> {
        Some(self.queue(key))
            .filter(|queue| Arc::strong_count(queue) <= self.longest)?
            .acquire_owned()
            .await
            .ok()
    }

    fn queue(&self, key: K) -> Arc<Semaphore> {
        let mut queues = self.queues.lock();
        if let Some(queue) = queues.get(&key).and_then(Weak::upgrade) {
            return queue;
        }
        if queues.len() == queues.capacity() {
            queues.retain(|_, queue| queue.strong_count() > 0);
        }
        let queue = Arc::new(Semaphore::new(self.at_once));
        queues.insert(key, Arc::downgrade(&queue));
        queue
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_full_queue_turns_away_only_its_own_key_and_only_while_it_is_full() {
        let turns = ConcurrencyLimit::new(2, 2);
        let held = [
            turns.take("a").await.unwrap(),
            turns.take("a").await.unwrap(),
        ];
        assert!(turns.take("a").await.is_none());
        assert!(turns.take("b").await.is_some());
        drop(held);
        assert!(turns.take("a").await.is_some());
    }

    #[tokio::test]
    async fn idle_queues_do_not_pile_up() {
        let turns = ConcurrencyLimit::new(1, 1);
        for key in 0..10_000 {
            drop(turns.take(key).await);
        }
        assert!(turns.queues.lock().len() < 100);
    }
}
