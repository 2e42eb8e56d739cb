//! The guard that one request loses.

use super::DroppedGuard;
use super::losses::{self, Taken};
use crate::model::ClientCa;
use crate::offline::report::place::Place;

/// All that checks one request.
#[derive(Clone, Copy)]
pub struct Guarded<'a> {
    pub taken: Taken<'a>,
    pub client_ca: Option<&'a ClientCa>,
}

/// The first that is gone. A guard whose config changes is not.
pub fn lost_guard(before: Guarded<'_>, after: Guarded<'_>, host: &str) -> Option<DroppedGuard> {
    let mut all = Vec::new();
    if let Some(authority) = before.client_ca {
        all.extend(losses::of_client_ca(authority, after.client_ca));
    }
    if before.taken.is_guarded() {
        all.extend(losses::between(before.taken, after.taken));
    }
    let place = |taken: Taken<'_>| Place::on_host(taken.key, taken.route, host);
    let mut dropped = all.into_iter().map(|loss| DroppedGuard {
        loss,
        before: place(before.taken),
        after: place(after.taken),
    });
    dropped.find(|guard| !guard.is_change())
}
