//! Closes the matches of guards that are not in force, whatever kept them out.
//!
//! This goes by what is missing from the table, and not by the reason, so that a new way to be refused is covered too.

mod bound;
mod closer;
mod neighbours;

pub(super) use super::output::GuardedRoute;
pub(super) use closer::Closer;

use std::{collections::BTreeMap, sync::Arc};

use super::lookups::Lookup;
use super::{Object, Reason, Serving, Verdict};
use crate::compiler::validate::Outline;
use crate::model::{
    ClosedHosts, ClosedPlace, Closure, Destination, Entry, Host, Kind, Name, ObjectKey, Precision,
};
use crate::model::{Refusal, Route, RouteSet, Sharing, Table};
use bound::Wanted;
use neighbours::Neighbours;

impl Closer<'_> {
    /// Returns `table` with the closures of `objects`, which are all the routes of some namespaces.
    pub fn close(
        &self,
        objects: &[&Arc<Object>],
        table: Table,
        verdicts: &mut BTreeMap<ObjectKey, Verdict>,
    ) -> Table {
        let has_problem = |object: &Object| {
            let is_faulty = |verdict: &Verdict| verdict.problems().next().is_some();
            verdicts
                .get(&object.key)
                .is_some_and(|verdict| is_faulty(verdict) || !object.key.kind.is_own())
        };
        let mut by_namespace: BTreeMap<&Name, Vec<Wanted<'_>>> = BTreeMap::new();
        for &object in objects.iter().filter(|object| has_problem(object)) {
            self.resolver.input.lookups.read_for(&object.key.namespace);
            #[cfg(test)]
            if !object.has_failed {
                super::panics::in_tests("closing", &object.key);
            }
            let closures = if object.key.kind.is_own() {
                self.of_own_kind(object, &table, &verdicts[&object.key])
            } else {
                self.of_other_kind(&object.key, &table)
            };
            if !closures.is_empty() {
                by_namespace
                    .entry(&object.key.namespace)
                    .or_default()
                    .push(Wanted { object, closures });
            }
        }
        if by_namespace.is_empty() {
            return table;
        }

        let neighbours = Neighbours::of(self, &table, |namespace| {
            by_namespace.contains_key(namespace)
        });
        let mut entries = table.entries().clone();
        for mut wanted in by_namespace.into_values() {
            wanted.sort_by(|a, b| a.object.seniority().cmp(&b.object.seniority()));
            for Wanted { object, closures } in &mut wanted {
                self.resolver.input.lookups.read_for(&object.key.namespace);
                closures.iter_mut().for_each(bound::simplify_if_costly);
                *closures = closures
                    .drain(..)
                    .flat_map(|closure| neighbours.fit(object, closure))
                    .collect();
                if let Some(verdict) = verdicts.get_mut(&object.key)
                    && verdict.serving == Serving::Nothing
                    && closures
                        .iter()
                        .any(|closure| !matches!(closure.place, ClosedPlace::Descendants { .. }))
                {
                    verdict.serving = Serving::Closed;
                }
            }
            bound::apply(&mut wanted, &neighbours, verdicts);
            for Wanted { object, closures } in wanted
                .into_iter()
                .filter(|wanted| !wanted.closures.is_empty())
            {
                let entry = entries.remove(&object.key);
                let routes = entry.iter().flat_map(Entry::routes).cloned().collect();
                let upstreams = entry.iter().flat_map(Entry::upstreams).cloned().collect();
                entries.insert(
                    object.key.clone(),
                    Entry::RouteSet(Arc::new(RouteSet {
                        routes,
                        upstreams,
                        closures,
                    })),
                );
            }
        }
        table.with_entries(entries)
    }

    /// A refused edit closes nothing, as the last accepted spec is the one that counts.
    fn of_own_kind(&self, object: &Arc<Object>, table: &Table, verdict: &Verdict) -> Vec<Closure> {
        let key = &object.key;
        let in_force = self
            .memory
            .get(key)
            .map_or(object, |accepted| &accepted.object);
        let of_route;
        let outline = match (in_force.route(), &in_force.outline) {
            (Some(checked), _) if checked.enabled && key.kind != Kind::EnvironmentBackend => {
                of_route = Outline::of_route(checked);
                &of_route
            }
            (_, Some(outline)) => outline,
            _ => return Vec::new(),
        };
        for alias in &outline.aliases {
            self.resolver.record_alias(&key.namespace, alias);
        }
        if let Some(gateway) = &outline.gateway {
            self.resolver
                .input
                .lookups
                .record(Lookup::Gateway(gateway.clone()));
        }
        let served = table.entries().get(key);
        let served_hosts = served.map(Entry::hosts).unwrap_or_default();
        let mut places = Vec::new();
        match &outline.hosts {
            Some(hosts) => {
                let hosts: Vec<_> = hosts
                    .iter()
                    .filter(|host| !served_hosts.contains(host))
                    .cloned()
                    .collect();
                places.extend(
                    self.on_hosts(key, hosts, outline.gateway.as_ref())
                        .map(ClosedPlace::Hosts),
                );
            }
            None if served.is_none() => {
                places.extend(outline.aliases.iter().cloned().map(ClosedPlace::Egress))
            }
            None => {}
        }
        let has_own_guard = self.resolver.may_guard(&key.namespace, &outline.plugins);
        if served.is_none() && has_own_guard && outline.plugin_sharing != Sharing::Private {
            let below = |alias: &Name| ClosedPlace::Descendants {
                alias: alias.clone(),
                sharing: outline.plugin_sharing,
            };
            places.extend(outline.aliases.iter().map(below));
        }

        // A plugin that is written wrongly may have been meant to guard, whatever its type.
        let mut refused = verdict.refused.iter();
        let of_plugin = refused.find(|problem| problem.fault.field.starts_with("spec.plugin"));
        let plugin_fault = of_plugin.map(|problem| match problem.reason {
            Reason::DestinationDenied => Refusal::DestinationDenied,
            _ => Refusal::PluginNotFound,
        });
        let inherits_guard = || {
            let to = |alias: &Name| {
                Route::new(
                    outline.matcher.clone(),
                    Destination::Alias(alias.clone()),
                    crate::model::Filters::default(),
                )
            };
            self.resolver.input.policy_guards(key, None)
                || outline
                    .aliases
                    .iter()
                    .any(|alias| table.is_guarded(key, &to(alias)))
        };
        if places.is_empty()
            || !(has_own_guard
                || outline.has_other_guard
                || plugin_fault.is_some()
                || inherits_guard())
        {
            return Vec::new();
        }
        let closure = |place| Closure {
            plugin_fault,
            ..Closure::new(place, outline.matcher.clone(), outline.precision)
        };
        places.into_iter().map(closure).collect()
    }

    /// `None` if there are no hosts, or the Gateway has no listener for the namespace.
    fn on_hosts(
        &self,
        key: &ObjectKey,
        hosts: Vec<Host>,
        gateway: Option<&ObjectKey>,
    ) -> Option<ClosedHosts> {
        let snapshot = self.resolver.input.snapshot;
        let listeners = gateway.map(|gateway| self.gateways.open_to(snapshot, key, gateway));
        if hosts.is_empty() || listeners.as_ref().is_some_and(Vec::is_empty) {
            return None;
        }
        let listeners = listeners.unwrap_or_default();
        Some(ClosedHosts {
            hosts,
            gateway: gateway.cloned(),
            listeners,
            takes_unserved: false,
        })
    }

    #[expect(
        clippy::mutable_key_type,
        reason = "a pattern is hashed by its text, not by its cached program"
    )]
    fn of_other_kind(&self, key: &ObjectKey, table: &Table) -> Vec<Closure> {
        let Some(guarded) = self.guarded.get(key) else {
            return Vec::new();
        };
        let served = table.entries().get(key).map_or(&[][..], Entry::routes);
        let served: std::collections::HashSet<_> = served
            .iter()
            .flat_map(|route| {
                route
                    .hosts
                    .iter()
                    .map(move |host| (&route.matcher, listeners_of(route), host))
            })
            .collect();
        let closure = |GuardedRoute { route, precision }: &GuardedRoute| {
            let is_served = |host: &Host| {
                *precision == Precision::AsWritten
                    && served.contains(&(&route.matcher, listeners_of(route), host))
            };
            let hosts: Vec<_> = route
                .hosts
                .iter()
                .filter(|host| !is_served(host))
                .cloned()
                .collect();
            let listeners = route
                .placement
                .as_ref()
                .map(|placement| placement.listeners.clone());
            if hosts.is_empty() || listeners.as_ref().is_some_and(Vec::is_empty) {
                return None;
            }
            let gateway = route.gateway().cloned();
            let place = ClosedHosts {
                hosts,
                gateway,
                listeners: listeners.unwrap_or_default(),
                takes_unserved: false,
            };
            let matcher = route.matcher.clone();
            Some(Closure::new(ClosedPlace::Hosts(place), matcher, *precision))
        };
        guarded.iter().filter_map(closure).collect()
    }
}

fn listeners_of(route: &Route) -> Option<(&ObjectKey, &[crate::model::ListenerId])> {
    route
        .placement
        .as_ref()
        .map(|placement| (&placement.gateway, &placement.listeners[..]))
}
