//! Finds the egress calls that lose a guard.

use std::collections::{BTreeSet, HashSet};

use super::losses::{self, Taken};
use super::search::{CutShort, Search};
use crate::model::{
    Conditions, Details, EGRESS_ROOT, EgressTaker, ObjectKey, RequestHead, Route, Table,
};
use crate::offline::report::place::{Entrance, Place};
use crate::offline::report::probes::{self, ByPrefix, Calls};

/// The conditions of the route that takes a call in each table decide what becomes of it.
const DECIDING_IN_A_NAMESPACE: usize = 2;
/// So do those of an ancestor's best route in each, whose guards may be enforced.
const DECIDING_IN_A_TREE: usize = 4;

pub fn search(search: &mut Search, old: &Table, new: &Table, edited: &[&ObjectKey]) {
    probes::each_affected_egress([old, new], edited, |calls| {
        let is_guarded = |(key, route): &&(&ObjectKey, &Route)| {
            route.filters.query_allowlist().is_some()
                || !old.named_guards(key, route, calls.caller).is_empty()
        };
        let Some((key, route)) = calls.routes.iter().find(is_guarded) else {
            return;
        };
        let comparison = AliasComparison {
            old,
            new,
            calls: &calls,
        };
        search.within_limits(comparison.place(key, route), |search| {
            comparison.routes(search)
        });
    });
}

struct AliasComparison<'a> {
    old: &'a Table,
    new: &'a Table,
    calls: &'a Calls<'a>,
}

impl AliasComparison<'_> {
    fn place(&self, key: &ObjectKey, route: &Route) -> Place {
        let entrance = Entrance::Egress {
            caller: self.calls.caller.clone(),
            alias: self.calls.alias.clone(),
        };
        Place {
            object: key.clone(),
            entrance,
            path: route.matcher.path.clone(),
        }
    }

    fn routes(&self, search: &mut Search) -> Result<(), CutShort> {
        let all = &self.calls.routes;
        let by_prefix = ByPrefix::new(all.iter().map(|(_, route)| *route));
        let mount = format!("{EGRESS_ROOT}/{}", self.calls.alias);
        for prefix in BTreeSet::from_iter(by_prefix.prefixes()) {
            let above: Vec<_> = by_prefix
                .above(prefix)
                .into_iter()
                .map(|place| all[place])
                .collect();
            let mut conditions: Vec<_> = above
                .iter()
                .map(|(_, route)| &route.matcher.conditions)
                .collect();
            #[expect(
                clippy::mutable_key_type,
                reason = "a pattern is hashed by its text, not by its cached program"
            )]
            let mut seen = HashSet::new();
            conditions.retain(|met| !met.is_empty() && seen.insert(*met));
            let is_one_namespace = above
                .windows(2)
                .all(|pair| pair[0].0.namespace == pair[1].0.namespace);
            let most = if is_one_namespace {
                DECIDING_IN_A_NAMESPACE
            } else {
                DECIDING_IN_A_TREE
            };
            let methods = probes::methods(above.iter().map(|(_, route)| *route));
            for target in probes::targets(&mount, prefix) {
                for method in &methods {
                    each_combination(&conditions, most, &mut Vec::new(), &mut |met| {
                        self.call(
                            search,
                            RequestHead {
                                method,
                                target: &target,
                                details: Details::Meeting(met),
                            },
                        )
                    })?;
                }
            }
        }
        Ok(())
    }

    fn call(&self, search: &mut Search, head: RequestHead<'_>) -> Result<(), CutShort> {
        search.spend(self.calls.routes.len() + 3 * Search::COMPARISON)?;
        let caller = self.calls.caller;
        let Some(old) = self.old.egress_taker(caller, head) else {
            return Ok(());
        };
        let Some(new) = self.new.egress_taker(caller, head) else {
            return Ok(());
        };
        let before = self.taken(self.old, &old);
        let after = self.taken(self.new, &new);
        let lost = losses::between(before, after);
        if lost.is_empty() {
            return Ok(());
        }
        search.report(
            lost,
            &self.place(before.key, before.route),
            &self.place(after.key, after.route),
        )
    }

    fn taken<'a>(&'a self, table: &'a Table, taker: &'a EgressTaker<'_>) -> Taken<'a> {
        Taken {
            table,
            key: taker.key,
            route: taker.route,
            action: &taker.action,
            tenant: self.calls.caller,
        }
    }
}

/// Calls `each` with `chosen`, and with each way to add up to `most` of `rest` to it.
fn each_combination<'a>(
    rest: &[&'a Conditions],
    most: usize,
    chosen: &mut Vec<&'a Conditions>,
    each: &mut impl FnMut(&[&Conditions]) -> Result<(), CutShort>,
) -> Result<(), CutShort> {
    each(chosen)?;
    if most == 0 {
        return Ok(());
    }
    for (place, conditions) in rest.iter().enumerate() {
        chosen.push(conditions);
        each_combination(&rest[place + 1..], most - 1, chosen, each)?;
        chosen.pop();
    }
    Ok(())
}
