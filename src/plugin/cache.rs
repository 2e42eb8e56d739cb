//! Values that are fetched once for many requests, and again before they run out.

use std::{
    num::NonZeroUsize,
    sync::Arc,
    time::{Duration, Instant},
};

use lru::LruCache;
use parking_lot::Mutex;

use super::{Hashed, SingleFlight};

const MAX_VALUES: NonZeroUsize = NonZeroUsize::new(4096).unwrap();
/// The least time between a failed or unasked-for fetch and the next.
const PAUSE: Duration = Duration::from_secs(2);

pub struct Expiring<V> {
    pub value: V,
    /// From then on it is used while the next is fetched.
    pub fresh_for: Duration,
    pub usable_for: Duration,
}

#[derive(Clone)]
struct Held<V> {
    /// The value and when it runs out, or why there is none.
    value: Result<(V, Instant), String>,
    fetched_at: Instant,
    next_fetch: Instant,
}

pub struct Fetched<V> {
    held: Arc<Mutex<LruCache<Hashed, Held<V>>>>,
    flights: SingleFlight<Result<V, String>>,
}

impl<V> Default for Fetched<V> {
    fn default() -> Self {
        Self::holding(MAX_VALUES)
    }
}

impl<V> Fetched<V> {
    pub fn holding(most: NonZeroUsize) -> Self {
        Self {
            held: Arc::new(Mutex::new(LruCache::sparse(most))),
            flights: SingleFlight::default(),
        }
    }
}

impl<V: Clone + Send + Sync + 'static> Fetched<V> {
    /// `fetch` is called only if the value is due, or if what is held does not `suffice`.
    pub async fn get<F>(
        &self,
        key: Hashed,
        suffices: impl Fn(&V) -> bool,
        fetch: impl FnOnce() -> F,
    ) -> Result<V, String>
    where
        F: Future<Output = Result<Expiring<V>, String>> + Send + 'static,
    {
        let now = Instant::now();
        let flight = {
            // Held until the flight is joined, so that one that ends meanwhile is not repeated.
            let mut all = self.held.lock();
            let join = || {
                self.flights
                    .join(key, keep(self.held.clone(), key, fetch()))
            };
            match all.get(&key) {
                Some(Held {
                    value: Ok((value, end)),
                    fetched_at,
                    next_fetch,
                }) if now < *end && (suffices(value) || now < *fetched_at + PAUSE) => {
                    if now >= *next_fetch {
                        drop(join());
                    }
                    return Ok(value.clone());
                }
                Some(Held {
                    value: Err(cause),
                    next_fetch,
                    ..
                }) if now < *next_fetch => return Err(cause.clone()),
                _ => join(),
            }
        };
        flight.await.unwrap_or_else(|| Err("it crashed".into()))
    }
}

async fn keep<V: Clone>(
    all: Arc<Mutex<LruCache<Hashed, Held<V>>>>,
    key: Hashed,
    fetch: impl Future<Output = Result<Expiring<V>, String>>,
) -> Result<V, String> {
    let asked_at = Instant::now();
    let fetched = fetch.await;
    let now = Instant::now();
    let mut all = all.lock();
    let (value, next_fetch) = match fetched {
        Ok(lease) => (
            Ok((lease.value, asked_at + lease.usable_for)),
            asked_at + lease.fresh_for,
        ),
        Err(cause) => {
            let earlier = all
                .pop(&key)
                .and_then(|held| held.value.ok())
                .filter(|(_, end)| now < *end);
            (earlier.ok_or(cause), now + PAUSE)
        }
    };
    all.put(
        key,
        Held {
            value: value.clone(),
            fetched_at: now,
            next_fetch,
        },
    );
    value.map(|(value, _)| value)
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

    use super::*;

    /// Each fetch gives its own number, fresh for a minute and usable for two.
    #[derive(Default)]
    struct Source {
        fetched: Fetched<u32>,
        fetches: AtomicU32,
    }

    #[derive(Clone, Copy, PartialEq)]
    enum Server {
        Up,
        Down,
    }

    impl Source {
        async fn get(&self, at_least: u32, server: Server) -> Result<u32, String> {
            let is_up = server == Server::Up;
            let fetch = || {
                let value = self.fetches.fetch_add(1, SeqCst) + 1;
                let lease = Expiring {
                    value,
                    fresh_for: Duration::from_secs(60),
                    usable_for: Duration::from_secs(120),
                };
                std::future::ready(is_up.then_some(lease).ok_or_else(|| "down".to_owned()))
            };
            let value = self
                .fetched
                .get(Hashed::default(), |value| *value >= at_least, fetch)
                .await;
            tokio::task::yield_now().await;
            value
        }

        fn age(&self, seconds: u64) {
            let mut all = self.fetched.held.lock();
            let held = all.get_mut(&Hashed::default()).unwrap();
            let end = held.value.as_mut().ok().map(|(_, end)| end);
            for time in [&mut held.fetched_at, &mut held.next_fetch]
                .into_iter()
                .chain(end)
            {
                *time -= Duration::from_secs(seconds);
            }
        }
    }

    #[tokio::test]
    async fn a_value_that_is_due_serves_while_the_next_is_fetched() {
        let source = Source::default();
        assert_eq!(source.get(0, Server::Up).await, Ok(1));
        source.age(61);
        assert_eq!(source.get(0, Server::Up).await, Ok(1));
        assert_eq!(source.get(0, Server::Up).await, Ok(2));
    }

    #[tokio::test]
    async fn a_value_outlasts_an_outage_until_it_runs_out_and_failures_are_not_repeated_at_once() {
        let source = Source::default();
        assert_eq!(source.get(0, Server::Up).await, Ok(1));
        source.age(61);
        assert_eq!(
            (
                source.get(0, Server::Down).await,
                source.get(0, Server::Down).await
            ),
            (Ok(1), Ok(1))
        );
        source.age(60);
        assert_eq!(
            (
                source.get(0, Server::Down).await,
                source.get(0, Server::Up).await
            ),
            (Err("down".into()), Err("down".into()))
        );
        source.age(3);
        assert_eq!(source.get(0, Server::Up).await, Ok(4));
    }

    #[tokio::test]
    async fn a_value_that_does_not_suffice_is_fetched_again_only_after_a_pause() {
        let source = Source::default();
        assert_eq!(
            (
                source.get(9, Server::Up).await,
                source.get(9, Server::Up).await
            ),
            (Ok(1), Ok(1))
        );
        source.age(3);
        assert_eq!(source.get(9, Server::Up).await, Ok(2));
    }
}
