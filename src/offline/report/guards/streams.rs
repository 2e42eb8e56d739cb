//! Finds the connections and flows that lose a guard.

use super::DroppedGuard;
use super::losses::{self, Taken};
use super::search::Search;
use crate::model::{ObjectKey, PathMatch, StreamPlace, StreamRule, Table};
use crate::offline::report::place::{Entrance, Place};
use crate::offline::report::probes;

pub fn search(search: &mut Search, old: &Table, new: &Table) {
    probes::each_changed_stream([old, new], |place, [before, after]| {
        let Some((before, after)) = before.zip(after) else {
            return;
        };
        for loss in losses::between(taken(old, before), taken(new, after)) {
            search.found.push(DroppedGuard {
                loss,
                before: named(&before.owner, place),
                after: named(&after.owner, place),
            });
        }
    });
}

fn taken<'a>(table: &'a Table, rule: &'a StreamRule) -> Taken<'a> {
    Taken {
        table,
        key: &rule.owner,
        route: &rule.route,
        action: &rule.action,
        tenant: &rule.owner.namespace,
    }
}

fn named(object: &ObjectKey, place: &StreamPlace) -> Place {
    Place {
        object: object.clone(),
        entrance: Entrance::Port(place.port),
        path: PathMatch::default(),
    }
}
