//! Threads for work that keeps a CPU busy, shared fairly between tenants and between a tenant's routes.

use std::{
    sync::{Arc, LazyLock},
    time::Duration,
};

use tokio::{runtime, sync::Semaphore, time::timeout};

use super::ConcurrencyLimit;
use crate::model::{FilterChain, Name, ObjectKey};

/// The interpreter recurses, and an overflow would end the process. Pages that are never touched cost nothing.
pub const STACK_BYTES: usize = 256 << 20;
const LONGEST_QUEUE: usize = 4096;
const LONGEST_WAIT: Duration = Duration::from_secs(5);

/// Used only for its blocking pool, whose threads come and go with the load.
static THREADS: LazyLock<Option<runtime::Runtime>> = LazyLock::new(|| {
    runtime::Builder::new_current_thread()
        .thread_name("plugin")
        .thread_stack_size(STACK_BYTES)
        .build()
        .ok()
});

/// A route can fill only half of its tenant's places, and a tenant only a quarter of all. Each queue is first come,
/// first served, so a request waits behind at most a few of each other route, however many those have waiting.
pub struct Workers {
    by_route: ConcurrencyLimit<(Name, ObjectKey)>,
    by_tenant: ConcurrencyLimit<Name>,
    all: Arc<Semaphore>,
}

impl Default for Workers {
    fn default() -> Self {
        let for_a_route =
            std::thread::available_parallelism().map_or(1, |cores| (cores.get() / 4).clamp(1, 4));
        Self {
            by_route: ConcurrencyLimit::new(for_a_route, LONGEST_QUEUE),
            by_tenant: ConcurrencyLimit::new(for_a_route * 2, LONGEST_QUEUE),
            all: Arc::new(Semaphore::new(for_a_route * 8)),
        }
    }
}

impl Workers {
    pub async fn run<T: Send + 'static>(
        &self,
        chain: &FilterChain,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, &'static str> {
        let turn = async {
            let route = self
                .by_route
                .take((chain.tenant.clone(), chain.route.clone()))
                .await?;
            let tenant = self.by_tenant.take(chain.tenant.clone()).await?;
            Some((route, tenant, self.all.clone().acquire_owned().await.ok()?))
        };
        let turn = timeout(LONGEST_WAIT, turn)
            .await
            .ok()
            .flatten()
            .ok_or("too many requests are waiting for it")?;
        let task = THREADS
            .as_ref()
            .ok_or("no thread could be started")?
            .spawn_blocking(move || {
                // The permit is released when the work ends, and not when a client hangs up.
                let _turn = turn;
                work()
            });
        task.await.map_err(|_| "it crashed")
    }
}

#[cfg(test)]
mod tests {
    use futures::{StreamExt, poll, stream::FuturesUnordered};

    use super::*;
    use crate::plugin::testing::chain;

    #[tokio::test]
    async fn a_stuck_route_or_tenant_leaves_room_for_the_others() {
        let workers = Workers::default();
        let gate = Arc::new(parking_lot::RwLock::new(()));
        let close = gate.clone();
        let (open, opened) = std::sync::mpsc::channel::<()>();
        let (closed, is_closed) = tokio::sync::oneshot::channel();
        std::thread::spawn(move || {
            let _closed = close.write();
            (closed.send(()), opened.recv())
        });
        is_closed.await.unwrap();

        let one_route = (0..100).map(|_| chain("a", "stuck"));
        let stuck: Vec<_> = one_route
            .chain((0..100).map(|route| chain("b", &route.to_string())))
            .collect();
        let wait = |chain| {
            let gate = gate.clone();
            workers.run(chain, move || {
                drop(gate.read());
                true
            })
        };
        let mut waiting: FuturesUnordered<_> = stuck.iter().map(wait).collect();
        for _ in 0..stuck.len() {
            assert!(poll!(tokio::task::unconstrained(waiting.next())).is_pending());
        }
        assert_eq!(workers.run(&chain("a", "other"), || 1).await, Ok(1));
        assert_eq!(workers.run(&chain("c", "other"), || 2).await, Ok(2));
        drop(open);
        assert_eq!(waiting.next().await, Some(Ok(true)));
    }
}
