//! Threads for work that keeps a CPU busy, shared fairly between tenants and between a tenant's routes.

use std::{
    sync::{Arc, LazyLock},
    time::Duration,
};

use tokio::{runtime, sync::Semaphore, time::timeout};

use super::call::Stop;
use super::{ConcurrencyLimit, TREE_FACTOR, TenantPace};
use crate::model::{FilterChain, Name, ObjectKey, Refusal};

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

/// The share of the pod's cores that one namespace may keep busy.
const SHARE_OF_CORES: f64 = 0.25;
/// For this long a namespace may use more, as when many users sign in at once.
const BURST: Duration = Duration::from_secs(10);

/// A route can fill only half of its namespace's places, a namespace half of its tenant tree's, and
/// a tree a quarter of all. Each queue is first come, first served, so a request waits behind at
/// most a few of each other route, however many those have waiting.
pub struct Workers {
    by_route: ConcurrencyLimit<(Name, ObjectKey)>,
    by_namespace: ConcurrencyLimit<Name>,
    by_tree: ConcurrencyLimit<Name>,
    all: Arc<Semaphore>,
    /// In seconds of work.
    busy_time: Arc<TenantPace>,
}

#[derive(Debug, PartialEq)]
pub enum WorkError {
    Overloaded,
    Failed(&'static str),
}

impl From<WorkError> for Stop {
    fn from(error: WorkError) -> Self {
        match error {
            WorkError::Overloaded => Self::Failed(
                Refusal::Overloaded,
                "too many requests are waiting for it".into(),
            ),
            WorkError::Failed(cause) => Self::broken(cause),
        }
    }
}

impl Default for Workers {
    fn default() -> Self {
        let cores = std::thread::available_parallelism().map_or(1, |cores| cores.get());
        let for_a_route = (cores / 4).clamp(1, 4);
        let for_a_tree = for_a_route * 2 * TREE_FACTOR as usize;
        Self {
            by_route: ConcurrencyLimit::new(for_a_route, LONGEST_QUEUE),
            by_namespace: ConcurrencyLimit::new(for_a_route * 2, LONGEST_QUEUE),
            by_tree: ConcurrencyLimit::new(for_a_tree, LONGEST_QUEUE),
            all: Arc::new(Semaphore::new(for_a_tree * 4)),
            busy_time: Arc::new(TenantPace::new(cores as f64 * SHARE_OF_CORES, BURST)),
        }
    }
}

impl Workers {
    pub async fn run<T: Send + 'static>(
        &self,
        chain: &FilterChain,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, WorkError> {
        let tenant = chain.tenant.clone();
        let turn = async {
            let route = (tenant.namespace.clone(), chain.route.clone());
            let route = self.by_route.take(route).await?;
            let namespace = self.by_namespace.take(tenant.namespace.clone()).await?;
            self.busy_time.wait(&tenant, 0.0).await;
            let tree = self.by_tree.take(tenant.root.clone()).await?;
            let any = self.all.clone().acquire_owned().await.ok()?;
            Some([route, namespace, tree, any])
        };
        let turn = timeout(LONGEST_WAIT, turn)
            .await
            .ok()
            .flatten()
            .ok_or(WorkError::Overloaded)?;
        let threads = THREADS
            .as_ref()
            .ok_or(WorkError::Failed("no thread could be started"))?;
        let busy_time = self.busy_time.clone();
        let task = threads.spawn_blocking(move || {
            // The permits are released when the work ends, and not when a client hangs up.
            let _turn = turn;
            let started = std::time::Instant::now();
            let result = work();
            busy_time.charge(&tenant, started.elapsed().as_secs_f64());
            result
        });
        task.await.map_err(|_| WorkError::Failed("it crashed"))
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
