//! Compiles Gateway API's routes within their namespaces' budgets.

use std::{collections::HashMap, sync::Arc};

use super::Gateways;
use super::routes::{CompiledRoute, compile, refuse};
use super::wildcards::{Placed, Wildcards};
use crate::compiler::validate::Checked;
use crate::compiler::{Grants, Object, Output, Problem, Resolver, Serving, failures, panics};
use crate::model::{Cost, Entry, Name};

pub(in crate::compiler) fn pass(
    resolver: &Resolver<'_>,
    objects: &[&Arc<Object>],
    grants: &Grants,
    gateways: &Gateways,
    output: &mut Output,
) {
    let mut objects = objects.to_vec();
    objects.sort_by(|a, b| a.seniority().cmp(&b.seniority()));
    let mut wildcards: HashMap<&Name, Wildcards> = HashMap::new();
    for object in &objects {
        wildcards.entry(&object.key.namespace).or_default();
    }
    for (key, entry) in &output.entries {
        if let Some(own) = wildcards.get_mut(&key.namespace) {
            own.add(&Placed::of(key, entry));
        }
    }
    for object in objects {
        let namespace = &object.key.namespace;
        resolver.input.lookups.read_for(namespace);
        let mut admission = Admission {
            resolver,
            grants,
            gateways,
            wildcards: wildcards.entry(namespace).or_default(),
            output,
        };
        admission.admit(object);
    }
}

struct Admission<'p, 'a> {
    resolver: &'p Resolver<'a>,
    grants: &'p Grants,
    gateways: &'p Gateways,
    /// Those of the namespace's older routes.
    wildcards: &'p mut Wildcards,
    output: &'p mut Output,
}

/// A compiled spec with its cost.
struct Priced {
    route: CompiledRoute,
    placed: Placed,
    cost: Cost,
}

impl Admission<'_, '_> {
    fn admit(&mut self, object: &Arc<Object>) {
        let budgets = self.resolver.budgets;
        let mut failure = None;
        if budgets.may_compile(object) {
            match panics::catch(|| self.price(object)) {
                Ok(None) => return,
                Ok(Some(priced)) if budgets.fits(object, priced.cost) => {
                    return self.serve(object, priced);
                }
                Ok(Some(_)) => {}
                Err(cause) => failure = Some(Problem::internal(&cause)),
            }
        }
        self.fall_back(object, failure);
    }

    /// `None` if no parent is ours.
    fn price(&self, object: &Object) -> Option<Priced> {
        #[cfg(test)]
        panics::in_tests("resolution", &object.key);
        let Ok(Checked::GatewayRoute(spec)) = &object.checked else {
            return None;
        };
        let route = compile(self.resolver, object, spec, self.grants, self.gateways)?;
        let entry = route.entry.as_ref();
        let placed = entry
            .map(|entry| Placed::of(&object.key, entry))
            .unwrap_or_default();
        let own = entry
            .map(Entry::cost)
            .unwrap_or_default()
            .max(placed.cost());
        let routes = entry.into_iter().flat_map(Entry::routes);
        let of_policies: Cost = routes
            .map(|route| self.resolver.policy_cost(&object.key, route))
            .sum();
        let mut cost =
            own.max(object.least_cost()) + of_policies + self.wildcards.cost_of_adding(&placed);
        if route.verdict.problems().next().is_some() {
            cost = cost.max(self.resolver.input.credit_for_same_spec(object));
        }
        Some(Priced {
            route,
            placed,
            cost,
        })
    }

    fn serve(&mut self, spec: &Arc<Object>, priced: Priced) {
        let Priced {
            route,
            placed,
            cost,
        } = priced;
        self.resolver.budgets.charge(spec, cost);
        self.wildcards.add(&placed);
        if route.entry.is_some() || self.resolver.input.last_accepted(spec).is_some() {
            self.output.remember(spec, cost);
        }
        self.record(spec, route);
    }

    /// Serves the last accepted spec of a route that has failed or does not fit, if there is one.
    fn fall_back(&mut self, object: &Arc<Object>, failure: Option<Problem>) {
        let Resolver { input, budgets, .. } = *self.resolver;
        let Ok(Checked::GatewayRoute(spec)) = &object.checked else {
            return;
        };
        let has_failed = failure.is_some();
        let problem = || failure.unwrap_or_else(|| budgets.refuse(object));
        let Some(mut refused) = refuse(input, object, spec, self.gateways, problem) else {
            return;
        };
        if let Some(last) = input.last_accepted(object)
            && !input.is_unchanged(object)
            && let Ok(Some(mut earlier)) = panics::catch(|| self.price(&last.object))
            && earlier.route.entry.is_some()
            && budgets.can_keep(object, earlier.cost)
        {
            refused.verdict.serving = Serving::Previous(last.object.generation);
            earlier.route.verdict = refused.verdict;
            return self.serve(&last.object, earlier);
        }
        if has_failed {
            refused.guarded = failures::guarded_hosts(input, object, self.gateways);
        }
        budgets.charge(object, Cost::ZERO);
        self.record(object, refused);
    }

    fn record(&mut self, object: &Object, route: CompiledRoute) {
        self.output.add(&object.key, route.verdict, route.entry);
        if !route.guarded.is_empty() {
            self.output
                .guarded
                .insert(object.key.clone(), route.guarded);
        }
    }
}
