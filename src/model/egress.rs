//! Egress routes, which are resolved for each caller as it calls.

use std::{cmp::Reverse, collections::HashMap, sync::Arc};

use super::precedence::Ranked;
use super::resolve::RouteUse;
use super::table::AliasClosure;
use super::{
    Action, Backend, ClosedPlace, Closure, EGRESS_ROOT, Name, ObjectKey, Precision, RequestHead,
    Route, Table,
};

/// The egress routes that a caller has for the alias in a request.
pub(super) struct Candidates<'a> {
    /// Those that match, best first.
    pub matching: Vec<(&'a ObjectKey, &'a Arc<Route>)>,
    pub others: Vec<(&'a ObjectKey, &'a Arc<Route>)>,
    /// What the best one does.
    pub action: Option<Action>,
}

impl Table {
    pub(super) fn match_egress(
        &self,
        caller: &Name,
        head: RequestHead<'_>,
    ) -> Option<Candidates<'_>> {
        let (alias, rest) = head.target.split_alias()?;
        let routes =
            self.lineage(caller)
                .into_iter()
                .enumerate()
                .flat_map(|(distance, namespace)| {
                    let routes = self.index().egress.get(&(namespace.clone(), alias.clone()));
                    routes
                        .into_iter()
                        .flatten()
                        .map(move |(key, route)| (distance, key, route))
                });
        let (mut matching, others): (Vec<_>, Vec<_>) = routes.partition(|(.., route)| {
            route.matcher.matches(RequestHead {
                target: &rest,
                ..head
            })
        });
        matching.sort_by_key(|(distance, key, route)| {
            Reverse(key.precedence().rank(&route.matcher).at_distance(*distance))
        });
        let below_alias = RequestHead {
            target: &rest,
            ..head
        };
        if let Some(closed) =
            self.egress_closure(caller, &alias, below_alias, matching.first().copied())
        {
            matching.insert(0, (0, &closed.key, &closed.route));
        }
        let [matching, others]: [Vec<_>; 2] = [matching, others].map(|routes| {
            routes
                .into_iter()
                .map(|(_, key, route)| (key, route))
                .collect()
        });

        let action = matching.first().map(|(key, route)| {
            // A longer prefix must not be a way round what the ancestor's own route for this request enforces.
            let is_ancestors_best = |theirs: &ObjectKey| {
                matching
                    .iter()
                    .find(|(key, _)| key.namespace == theirs.namespace)
                    .is_some_and(|(best, _)| *best == theirs)
            };
            let gathered = self.gather(key, route, is_ancestors_best);
            self.action(RouteUse {
                key,
                route,
                tenant: self.tenant_id(caller),
                gathered,
                policies: self.policies(key, route),
                mount: Some(&format!("{EGRESS_ROOT}/{alias}")),
            })
        });
        Some(Candidates {
            matching,
            others,
            action,
        })
    }

    /// The closure that takes a call from `best`, the route that would get it, with that one's distance from the caller.
    fn egress_closure(
        &self,
        caller: &Name,
        alias: &Name,
        head: RequestHead<'_>,
        best: Option<(usize, &ObjectKey, &Arc<Route>)>,
    ) -> Option<&AliasClosure> {
        let closures = &self.index().closures;
        if closures.is_empty() {
            return None;
        }
        let outranks = |distance: usize, closure: &Closure| {
            let Some((best_distance, key, route)) = best else {
                return true;
            };
            if distance != best_distance
                && closure.matcher.path.length() == route.matcher.path.length()
            {
                return distance < best_distance || closure.precision == Precision::Summary;
            }
            let served = Ranked {
                precedence: key.precedence(),
                matcher: &route.matcher,
                is_guarded: self.is_guarded(key, route),
            };
            closure.outranks(key.precedence(), served)
        };
        self.lineage(caller)
            .into_iter()
            .enumerate()
            .find_map(|(distance, namespace)| {
                closures
                    .get(&(namespace.clone(), alias.clone()))?
                    .iter()
                    .find(|AliasClosure { closure, .. }| {
                        let is_for_egress = matches!(closure.place, ClosedPlace::Egress(_));
                        is_for_egress
                            && closure.matcher.matches(head)
                            && outranks(distance, closure)
                    })
            })
    }

    /// Every backend that an egress call can have. Tenants that only inherit add none.
    pub(super) fn egress_backends(&self) -> Vec<Arc<Backend>> {
        let index = self.index();
        let mut shadows: HashMap<_, Vec<&Name>> = HashMap::new();
        for (namespace, alias) in index.upstreams.keys() {
            for ancestor in self.lineage(namespace).into_iter().skip(1) {
                shadows
                    .entry((ancestor, alias))
                    .or_default()
                    .push(namespace);
            }
        }
        let mut backends = Vec::new();
        for ((namespace, alias), routes) in &index.egress {
            let below = shadows
                .get(&(namespace, alias))
                .into_iter()
                .flatten()
                .copied();
            for tenant in below.chain([namespace]) {
                backends.extend(
                    routes
                        .iter()
                        .filter_map(|(key, route)| self.egress_backend(key, route, tenant)),
                );
            }
        }
        backends
    }
}
