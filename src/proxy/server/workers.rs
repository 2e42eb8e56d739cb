//! A thread with a runtime of its own for each core. A connection, its requests and their
//! connections to backends all stay on one, so no request wakes another thread.

use std::{
    io,
    sync::Arc,
    sync::atomic::{AtomicUsize, Ordering},
};

use tokio::{runtime, sync::oneshot};

pub struct Workers(Vec<Worker>);

struct Worker {
    runtime: runtime::Handle,
    connections: Arc<AtomicUsize>,
    /// Its thread ends when this is dropped.
    _alive: oneshot::Sender<()>,
}

/// Counts a connection for as long as it lives.
struct Load(Arc<AtomicUsize>);

impl Workers {
    pub fn start() -> io::Result<Self> {
        let cores = std::thread::available_parallelism().map_or(1, |cores| cores.get());
        let all: io::Result<_> = (0..cores).map(|_| Worker::start()).collect();
        all.map(Self)
    }

    /// On the worker that has the fewest.
    pub fn spawn(&self, connection: impl Future<Output = ()> + Send + 'static) {
        let load_of = |worker: &&Worker| worker.connections.load(Ordering::Relaxed);
        let Some(worker) = self.0.iter().min_by_key(load_of) else {
            return;
        };
        worker.connections.fetch_add(1, Ordering::Relaxed);
        let load = Load(worker.connections.clone());
        // Boxed, or the task would hold it twice.
        let connection = Box::pin(connection);
        worker.runtime.spawn(async move {
            connection.await;
            drop(load);
        });
    }
}

impl Worker {
    fn start() -> io::Result<Self> {
        let runtime = runtime::Builder::new_current_thread()
            .enable_all()
            .build()?;
        let handle = runtime.handle().clone();
        let (alive, dropped) = oneshot::channel();
        std::thread::Builder::new()
            .name("worker".into())
            .spawn(move || runtime.block_on(dropped))?;
        Ok(Self {
            runtime: handle,
            connections: Arc::default(),
            _alive: alive,
        })
    }
}

impl Drop for Load {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}
