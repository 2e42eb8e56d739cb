//! The findings of a search for dropped guards, and the bound on its work.

use super::{DroppedGuard, Loss};
use crate::offline::report::place::Place;

#[derive(Clone, Copy)]
pub(super) struct Limits {
    /// For one host or alias, so that one tenant's routes leave the others' to be compared.
    pub each: usize,
    pub total: usize,
}

pub(super) struct Search {
    pub limits: Limits,
    pub left_here: usize,
    pub found: Vec<DroppedGuard>,
}

/// The work for a host or an alias is used up.
pub(super) struct CutShort;

impl Search {
    /// What working out an action or pairing two lists of plugins costs.
    pub const COMPARISON: usize = 50;
    /// What a finding costs, which bounds their memory.
    const FINDING: usize = 1000;
    const RECENT: usize = 16;

    /// Searches one host or alias. `guarded` is a route that is guarded there.
    pub fn within_limits(
        &mut self,
        guarded: Place,
        work: impl FnOnce(&mut Self) -> Result<(), CutShort>,
    ) {
        let allowed = self.limits.each.min(self.limits.total);
        self.left_here = allowed;
        if work(self).is_err() {
            self.found.push(DroppedGuard {
                loss: Loss::Undecided,
                before: guarded.clone(),
                after: guarded,
            });
        }
        self.limits.total -= allowed - self.left_here;
    }

    pub fn spend(&mut self, work: usize) -> Result<(), CutShort> {
        self.left_here = self.left_here.checked_sub(work).ok_or(CutShort)?;
        Ok(())
    }

    pub fn report(
        &mut self,
        losses: Vec<Loss>,
        before: &Place,
        after: &Place,
    ) -> Result<(), CutShort> {
        for loss in losses {
            let dropped = DroppedGuard {
                loss,
                before: before.clone(),
                after: after.clone(),
            };
            // Several sorts of request in a row often give the same finding.
            if !self
                .found
                .iter()
                .rev()
                .take(Self::RECENT)
                .any(|known| *known == dropped)
            {
                self.spend(Self::FINDING)?;
                self.found.push(dropped);
            }
        }
        Ok(())
    }
}
