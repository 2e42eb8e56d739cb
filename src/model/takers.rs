//! Routes and closures in one form, for reports.

use std::sync::Arc;

use super::{Action, Closure, Name, ObjectKey, RequestHead, Route, Table};

/// What takes an egress call.
pub struct EgressTaker<'a> {
    pub key: &'a ObjectKey,
    pub route: &'a Route,
    pub action: Action,
}

impl Table {
    /// As [`Self::egress`], with the route, which may be one that stands for a closure.
    pub fn egress_taker(&self, caller: &Name, head: RequestHead<'_>) -> Option<EgressTaker<'_>> {
        let candidates = self.match_egress(caller, head)?;
        let &(key, route) = candidates.matching.first()?;
        Some(EgressTaker {
            key,
            route,
            action: candidates.action?,
        })
    }

    /// The closures of egress calls and of descendants' routes, each with its alias and as a route that only refuses.
    pub fn alias_closures(&self) -> impl Iterator<Item = (&Name, &ObjectKey, &Route)> {
        let by_alias = self.index().closures.iter();
        by_alias.flat_map(|((_, alias), all)| {
            all.iter()
                .map(move |closed| (alias, &closed.key, &*closed.route))
        })
    }
}

impl Closure {
    /// A route that only refuses, if it closes paths of hosts.
    pub fn route_on_hosts(&self) -> Option<Arc<Route>> {
        self.hosts().map(|_| self.route())
    }
}
