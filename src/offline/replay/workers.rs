//! Judges batches on several cores, and gives them back in their order.

use std::{
    num::NonZeroUsize,
    sync::mpsc::{Receiver, Sender, channel},
    thread::{Scope, available_parallelism},
};

use super::batch::{Batch, Judged};
use super::judge::Judge;

/// Each has a batch and caches of its own, so this bounds the memory.
const MAX_WORKERS: usize = 4;

struct Worker {
    batches: Sender<Batch>,
    results: Receiver<Judged>,
}

pub struct Workers {
    all: Vec<Worker>,
    sent: usize,
    received: usize,
}

impl Workers {
    pub fn start<'scope, 'a: 'scope>(
        scope: &'scope Scope<'scope, '_>,
        new_judge: &'scope (impl Fn() -> Judge<'a> + Sync),
    ) -> Self {
        let start = |_| {
            let (batches, inbox) = channel::<Batch>();
            let (outbox, results) = channel();
            scope.spawn(move || {
                let mut judge = None;
                for batch in inbox {
                    let _ = outbox.send(batch.judge(judge.get_or_insert_with(new_judge)));
                }
            });
            Worker { batches, results }
        };
        let cores = available_parallelism().map_or(1, NonZeroUsize::get);
        Self {
            all: (0..cores.min(MAX_WORKERS)).map(start).collect(),
            sent: 0,
            received: 0,
        }
    }

    /// Once every worker has a batch, it waits for the oldest and gives that.
    pub fn submit(&mut self, batch: Batch) -> Option<Judged> {
        let worker = &self.all[self.sent % self.all.len()];
        // A worker ends only by a panic, which its scope passes on.
        let _ = worker.batches.send(batch);
        self.sent += 1;
        let is_crowded = self.sent - self.received > self.all.len();
        is_crowded.then(|| self.oldest()).flatten()
    }

    /// `None` when all are back.
    pub fn oldest(&mut self) -> Option<Judged> {
        if self.received == self.sent {
            return None;
        }
        let worker = &self.all[self.received % self.all.len()];
        self.received += 1;
        worker.results.recv().ok()
    }
}
