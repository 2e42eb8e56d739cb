//! One target's recent requests, and the edits of it that are being watched.

use std::collections::{HashSet, VecDeque};

use super::edits::ServedEdit;
use super::judge::{self, Limits, Sample};

/// How long ago a request may be, and still show what is usual.
const USUAL_SECONDS: f64 = 600.0;
/// Errors that begin this soon after pods have changed may be theirs.
const ROLLOUT_SECONDS: f64 = 10.0;

/// How long a rollback may take to reach the gateway pods.
const ROLLBACK_SECONDS: f64 = 8.0;

/// Edits that went live together.
pub struct Edits {
    pub edits: Vec<ServedEdit>,
    /// Since the first of them was written.
    pub seconds_ago: f64,
    pub revision_before: i64,
    /// A gateway pod that serves one of these does not have the edits yet.
    pub checksums_before: HashSet<String>,
}

/// What one round has shown of a target.
pub struct Observation<'a> {
    pub sample: Sample,
    pub lacks_counts: bool,
    pub has_rollout: bool,
    pub edits: Option<Edits>,
    /// The checksums that gateway pods serve.
    pub serving: &'a HashSet<&'a str>,
}

/// Edits that have broken a target.
#[derive(Debug)]
pub struct Breakage {
    pub edits: Vec<ServedEdit>,
    pub revision_before: i64,
    pub before: Sample,
    pub after: Sample,
}

struct Watch {
    edits: Edits,
    /// Whether a gateway pod lacked the edits at the last round.
    is_loading: bool,
    seconds: f64,
    after: Vec<Sample>,
}

pub struct Target {
    pub limits: Limits,
    /// Oldest first. It stands still while edits are watched.
    usual: VecDeque<Sample>,
    seconds_since_rollout: f64,
    watch: Option<Watch>,
    /// For this many seconds, requests may still meet an edit that is being undone.
    awaits_rollback_for: f64,
}

impl Target {
    pub fn new(limits: Limits) -> Self {
        Self {
            limits,
            usual: VecDeque::new(),
            seconds_since_rollout: f64::INFINITY,
            watch: None,
            awaits_rollback_for: 0.0,
        }
    }

    pub fn observe(&mut self, observation: Observation<'_>) -> Option<Breakage> {
        let Observation {
            sample,
            lacks_counts,
            has_rollout,
            edits,
            serving,
        } = observation;
        self.seconds_since_rollout = if has_rollout {
            0.0
        } else {
            self.seconds_since_rollout + sample.seconds
        };
        if let Some(edits) = &edits {
            self.forget_last(edits.seconds_ago - sample.seconds);
        }
        if edits.is_some() || self.watch.is_some() {
            tracing::debug!(?sample, lacks_counts, has_rollout, is_edited = edits.is_some(), usual = ?self.usual.back(), "watching an edit");
        }
        // Errors that are plain already did not begin with what happens now.
        let is_suspect = self.watch.as_ref().is_some_and(|watch| {
            judge::is_raised(
                Sample::sum(&self.usual),
                Sample::sum(&watch.after),
                self.limits,
            )
        });
        if lacks_counts || (!is_suspect && (has_rollout || edits.is_some())) {
            self.stop_watching();
        }
        if let Some(edits) = edits {
            // The round in which an edit goes live counts for neither side.
            self.begin_watching(edits, lacks_counts);
            self.note_loading(serving);
            return None;
        }

        let Some(watch) = &mut self.watch else {
            self.awaits_rollback_for = (self.awaits_rollback_for - sample.seconds).max(0.0);
            if !lacks_counts && self.awaits_rollback_for == 0.0 {
                self.remember([sample]);
            }
            return None;
        };
        watch.seconds += sample.seconds;
        if !watch.is_loading {
            watch.after.push(sample);
        }
        if judge::is_broken(self.usual.make_contiguous(), &watch.after, self.limits) {
            let Watch { edits, after, .. } = self.watch.take()?;
            self.awaits_rollback_for = ROLLBACK_SECONDS;
            return Some(Breakage {
                edits: edits.edits,
                revision_before: edits.revision_before,
                before: Sample::sum(&self.usual),
                after: Sample::sum(&after),
            });
        }
        if watch.seconds >= self.limits.window_seconds {
            self.stop_watching();
        }
        self.note_loading(serving);
        None
    }

    /// If earlier edits are still under suspicion, these are undone with them.
    fn begin_watching(&mut self, mut new: Edits, lacks_counts: bool) {
        let is_exempt = new.edits.iter().any(|edit| edit.undoable.is_none());
        let has_rollout = self.watch.is_none() && self.seconds_since_rollout < ROLLOUT_SECONDS;
        if is_exempt || has_rollout || lacks_counts {
            return self.stop_watching();
        }
        if let Some(Watch { edits: earlier, .. }) = self.watch.take() {
            new.revision_before = earlier.revision_before;
            for first in earlier.edits {
                match new
                    .edits
                    .iter_mut()
                    .find(|edit| edit.object == first.object)
                {
                    Some(edit) => edit.before = first.before,
                    None => new.edits.push(first),
                }
            }
        }
        self.watch = Some(Watch {
            edits: new,
            is_loading: true,
            seconds: 0.0,
            after: Vec::new(),
        });
    }

    /// The requests since an edit was written say nothing of the time before it.
    fn forget_last(&mut self, mut seconds: f64) {
        while seconds > 0.0 {
            let watched = self.watch.as_mut().and_then(|watch| watch.after.pop());
            let Some(last) = watched.or_else(|| self.usual.pop_back()) else {
                return;
            };
            seconds -= last.seconds;
        }
    }

    fn note_loading(&mut self, serving: &HashSet<&str>) {
        if let Some(watch) = &mut self.watch {
            watch.is_loading &= watch
                .edits
                .checksums_before
                .iter()
                .any(|old| serving.contains(old.as_str()));
        }
    }

    fn stop_watching(&mut self) {
        if let Some(watch) = self.watch.take() {
            self.remember(watch.after);
        }
    }

    fn remember(&mut self, samples: impl IntoIterator<Item = Sample>) {
        for sample in samples {
            match self.usual.back_mut() {
                // Most targets are idle, and need one sample for that.
                Some(last) if last.requests == 0 && sample.requests == 0 => {
                    last.seconds += sample.seconds
                }
                _ => self.usual.push_back(sample),
            }
        }
        let mut seconds = Sample::sum(&self.usual).seconds;
        while let Some(oldest) = self.usual.pop_front_if(|_| seconds > USUAL_SECONDS) {
            seconds -= oldest.seconds;
        }
    }
}

#[cfg(test)]
mod tests;
