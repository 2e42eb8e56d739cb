//! The guards that requests pass in one table, and not in another that still serves them.
//!
//! It errs on the safe side. Two patterns are taken to have a text in common, and requests that are too many to try
//! count as having lost their guards.

mod dropped;
mod egress;
mod ingress;
mod losses;
mod one_request;
mod search;
mod streams;

pub use dropped::{DroppedGuard, Loss};
pub use ingress::bears_on;
pub use losses::Taken;
pub use one_request::{Guarded, lost_guard};

use crate::model::Table;
use search::{Limits, Search};

/// How often a route may be matched against a request, for one host or alias and in all. Each takes some nanoseconds.
const LIMITS: Limits = Limits {
    each: 20_000_000,
    total: 200_000_000,
};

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
        streams::search(&mut search, old, new);
    }
    search.found
}

#[cfg(test)]
mod tests;
