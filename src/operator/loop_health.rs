//! Whether the reconcile loop still turns. It does so at least once a second, unless it is at work.

use std::{sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::{task::block_in_place, time::Instant};

/// A whole compile of 100,000 routes takes a few seconds.
const UNREADY_AFTER_COMPUTING: Duration = Duration::from_secs(30);
const DEAD_AFTER_COMPUTING: Duration = Duration::from_secs(120);
/// A pass may make many requests to a slow API server, which no restart would speed up.
const UNREADY_AFTER_WAITING: Duration = Duration::from_secs(300);

#[derive(Clone, Debug, Default)]
pub struct LoopHealth(Arc<Mutex<State>>);

#[derive(Debug, Default)]
struct State {
    /// `None` until the loop starts.
    last_turn: Option<Instant>,
    computing_since: Option<Instant>,
}

impl LoopHealth {
    pub fn note_turn(&self) {
        self.0.lock().last_turn = Some(Instant::now());
    }

    /// Runs work that needs nothing but the CPU.
    pub fn compute<T>(&self, work: impl FnOnce() -> T) -> T {
        self.0.lock().computing_since = Some(Instant::now());
        let result = block_in_place(work);
        self.0.lock().computing_since = None;
        result
    }

    /// For how long the loop has taken in no change.
    pub fn busy_for(&self, now: Instant) -> Duration {
        self.0
            .lock()
            .last_turn
            .map_or(Duration::ZERO, |turn| now - turn)
    }

    pub fn is_stuck(&self, now: Instant) -> bool {
        self.computing_for(now) > UNREADY_AFTER_COMPUTING
            || self.busy_for(now) > UNREADY_AFTER_WAITING
    }

    /// Whether only a restart will help.
    pub fn is_dead(&self, now: Instant) -> bool {
        self.computing_for(now) > DEAD_AFTER_COMPUTING
    }

    fn computing_for(&self, now: Instant) -> Duration {
        self.0
            .lock()
            .computing_since
            .map_or(Duration::ZERO, |since| now - since)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(seconds: u64) -> Instant {
        Instant::now() + Duration::from_secs(seconds)
    }

    #[test]
    fn a_computation_that_does_not_end_makes_the_loop_stuck_and_then_dead() {
        let health = LoopHealth::default();
        health.note_turn();
        health.compute(|| {
            assert!(!health.is_stuck(after(5)));
            assert!(health.is_stuck(after(31)));
            assert!(!health.is_dead(after(31)));
            assert!(health.is_dead(after(121)));
        });
        assert!(!health.is_stuck(after(121)));
    }

    #[test]
    fn a_wait_that_does_not_end_makes_the_loop_stuck_but_never_dead() {
        let health = LoopHealth::default();
        assert!(!health.is_stuck(after(3600)), "it has not started");
        health.note_turn();
        assert!(health.is_stuck(after(301)));
        assert!(!health.is_dead(after(3600)));
    }
}
