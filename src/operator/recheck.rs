//! When to find out whether a whole config that was too large fits again. That takes a render, so it waits for a lull.

use std::time::Duration;

use tokio::time::Instant;

const LULL: Duration = Duration::from_secs(2);
/// Steady edits leave no lull, and a proxy with no agent has no config until then.
const LONGEST_WAIT: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Recheck {
    /// The first and the last change since the size was measured.
    changes: Option<(Instant, Instant)>,
}

impl Recheck {
    pub fn note_change(&mut self, now: Instant) {
        self.changes.get_or_insert((now, now)).1 = now;
    }

    pub fn due(&self) -> Option<Instant> {
        self.changes
            .map(|(first, last)| (last + LULL).min(first + LONGEST_WAIT))
    }

    /// Returns true once for each time that a recheck comes due.
    pub fn take(&mut self, now: Instant) -> bool {
        self.due().is_some_and(|due| due <= now) && self.changes.take().is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The seconds at which it comes due, with a change in each of the first `busy`.
    fn rechecks(busy: u64) -> Vec<u64> {
        let start = Instant::now();
        let mut recheck = Recheck::default();
        let is_due = |&second: &u64| {
            let now = start + Duration::from_secs(second);
            let is_due = recheck.take(now);
            if second < busy {
                recheck.note_change(now);
            }
            is_due
        };
        (0..100).filter(is_due).collect()
    }

    #[test]
    fn it_waits_for_a_lull_but_not_for_ever() {
        assert_eq!(rechecks(0), [0; 0]);
        assert_eq!(rechecks(5), [6]);
        assert_eq!(rechecks(70), [30, 60, 71]);
    }
}
