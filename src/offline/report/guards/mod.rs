//! The guards that requests pass in one table, and not in another that still serves them.
//!
//! It errs on the safe side. Two patterns are taken to have a text in common, and requests that are too many to try
//! count as having lost their guards.

mod egress;
mod ingress;
mod losses;

use super::place::Place;
use super::{Visible, describe, plugins};
use crate::model::{BoundPlugin, ObjectKey, Table};

/// How often a route may be matched against a request, for one host or alias and in all. Each takes some nanoseconds.
const LIMITS: Limits = Limits {
    each: 20_000_000,
    total: 200_000_000,
};

/// A guard that some requests no longer pass as it was.
#[derive(Clone, Debug, PartialEq)]
pub struct DroppedGuard {
    pub loss: Loss,
    /// The route that guarded them.
    pub before: Place,
    /// The route that serves them afterwards.
    pub after: Place,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Loss {
    Plugin(BoundPlugin),
    /// The same object's guard. `how` completes "the guard NAME ...".
    PluginChanged {
        step: BoundPlugin,
        how: &'static str,
    },
    QueryAllowlist,
    QueryAllowlistChanged,
    ClientCa,
    ClientCaOptional,
    ClientCaChanged,
    /// They were refused in place of a guard that could not run.
    Closure,
    /// The comparison was cut short.
    Undecided,
}

/// Empty if every request that `old` guards and `new` serves keeps all of its guards unchanged. Requests to the
/// chart's own pods, to each Gateway and to the egress port all count.
pub fn dropped_guards(old: &Table, new: &Table) -> Vec<DroppedGuard> {
    search(old, new, LIMITS)
}

fn search(old: &Table, new: &Table, limits: Limits) -> Vec<DroppedGuard> {
    let edited = old.differences(new);
    let mut search = Search {
        limits,
        left_here: 0,
        found: Vec::new(),
    };
    if !edited.is_empty() {
        ingress::search(&mut search, old, new, &edited);
        egress::search(&mut search, old, new, &edited);
    }
    search.found
}

impl DroppedGuard {
    /// Whether the guard is still there, with another config, script or CA.
    pub fn is_change(&self) -> bool {
        matches!(
            self.loss,
            Loss::PluginChanged { .. } | Loss::QueryAllowlistChanged | Loss::ClientCaChanged
        )
    }

    /// Whether the reader may know of these requests.
    pub fn concerns(&self, visible: Visible<'_>) -> bool {
        visible(self.before.tenant())
    }

    /// The object that names the guard.
    pub fn declared_by(&self) -> &ObjectKey {
        match &self.loss {
            Loss::Plugin(step) | Loss::PluginChanged { step, .. } => &step.declared_by,
            _ => &self.before.object,
        }
    }

    /// Such as `shop.example.com/admin`.
    pub fn requests(&self, visible: Visible<'_>) -> String {
        self.before.describe(&self.after, visible)
    }

    /// What becomes of them.
    pub fn sentence(&self, visible: Visible<'_>) -> String {
        let what = match &self.loss {
            Loss::Plugin(step) => format!("loses {}", plugins::name(step, visible)),
            Loss::PluginChanged { step, how } => format!("{} {how}", plugins::name(step, visible)),
            Loss::QueryAllowlist => "loses its query allowlist".into(),
            Loss::QueryAllowlistChanged => "has a changed query allowlist".into(),
            Loss::ClientCa => "no longer asks for client certificates".into(),
            Loss::ClientCaOptional => "no longer needs a client certificate".into(),
            Loss::ClientCaChanged => "takes client certificates from other CAs".into(),
            Loss::Closure => "was closed, and opens with fewer guards than it named".into(),
            Loss::Undecided => {
                return "may lose a guard, as there are too many routes and conditions to compare"
                    .into();
            }
        };
        if self.before.object == self.after.object {
            return what;
        }
        format!(
            "{what}, as its requests go to {}",
            describe::object(&self.after.object, visible)
        )
    }
}

#[derive(Clone, Copy)]
struct Limits {
    /// For one host or alias, so that one tenant's routes leave the others' to be compared.
    each: usize,
    total: usize,
}

struct Search {
    limits: Limits,
    left_here: usize,
    found: Vec<DroppedGuard>,
}

/// The work for a host or an alias is used up.
struct CutShort;

impl Search {
    /// What working out an action or pairing two lists of plugins costs.
    const COMPARISON: usize = 50;
    /// What a finding costs, which bounds their memory.
    const FINDING: usize = 1000;
    const RECENT: usize = 16;

    /// Searches one host or alias. `guarded` is a route that is guarded there.
    fn within_limits(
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

    fn spend(&mut self, work: usize) -> Result<(), CutShort> {
        self.left_here = self.left_here.checked_sub(work).ok_or(CutShort)?;
        Ok(())
    }

    fn report(&mut self, losses: Vec<Loss>, before: &Place, after: &Place) -> Result<(), CutShort> {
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

#[cfg(test)]
mod tests;
