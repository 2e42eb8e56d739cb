//! Finds the policies that apply to a route.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
};

use super::applied_policies::{AppliedPolicies, AppliedPolicy, Reach};
use super::{Entry, Kind, ListenerId, Name, ObjectKey, Placement, Policy, PolicyTarget, Route};

/// Each list has the oldest first.
#[derive(Debug, Default)]
pub struct PolicyIndex {
    by_key: HashMap<ObjectKey, Arc<Policy>>,
    on_everything: Vec<Indexed>,
    by_namespace: HashMap<Name, Vec<Indexed>>,
    /// What each namespace passes down.
    by_ancestor: HashMap<Name, Vec<Indexed>>,
    by_gateway: HashMap<ObjectKey, Vec<OnListeners>>,
    by_object: HashMap<ObjectKey, Vec<OnSection>>,
}

#[derive(Clone, Debug)]
struct Indexed {
    key: ObjectKey,
    policy: Arc<Policy>,
}

#[derive(Debug)]
struct OnListeners {
    indexed: Indexed,
    level: ListenerLevel,
    /// Empty for the whole Gateway.
    listeners: Vec<ListenerId>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum ListenerLevel {
    Gateway,
    ListenerSet,
    Listener,
}

#[derive(Debug)]
struct OnSection {
    indexed: Indexed,
    section: Option<Name>,
}

impl PolicyIndex {
    /// Of `entries`, only policies and listeners count.
    pub fn of<'a>(entries: impl Iterator<Item = (&'a ObjectKey, &'a Entry)>) -> Self {
        let mut policies = Vec::new();
        let mut parents = HashMap::new();
        for (key, entry) in entries {
            match entry {
                Entry::Policy(policy) => policies.push(Indexed {
                    key: key.clone(),
                    policy: policy.clone(),
                }),
                Entry::Listeners(listeners) => drop(parents.insert(key, listeners)),
                _ => {}
            }
        }
        policies.sort_by(|a, b| (a.policy.created, &a.key).cmp(&(b.policy.created, &b.key)));

        let mut index = Self::default();
        for indexed in policies {
            for target in &indexed.policy.targets {
                let indexed = indexed.clone();
                match target {
                    PolicyTarget::Everything => index.on_everything.push(indexed),
                    PolicyTarget::Namespace => index.add_on_namespace(indexed),
                    PolicyTarget::Listeners { parent, only } => {
                        let Some(owned) = parents.get(parent) else {
                            continue;
                        };
                        let mut listeners: Vec<_> =
                            owned.listeners.iter().map(|it| it.id.clone()).collect();
                        let level = match only {
                            Some(only) => {
                                listeners.retain(|listener| listener == only);
                                ListenerLevel::Listener
                            }
                            None if parent.kind == Kind::ListenerSet => ListenerLevel::ListenerSet,
                            None => ListenerLevel::Gateway,
                        };
                        let on_gateway = index.by_gateway.entry(owned.gateway.clone()).or_default();
                        on_gateway.push(OnListeners {
                            indexed,
                            level,
                            listeners,
                        });
                    }
                    PolicyTarget::Routes { object, section } => {
                        let on_object = index.by_object.entry(object.clone()).or_default();
                        on_object.push(OnSection {
                            indexed,
                            section: section.clone(),
                        });
                    }
                }
            }
            index.by_key.insert(indexed.key, indexed.policy);
        }
        index
    }

    fn add_on_namespace(&mut self, indexed: Indexed) {
        let namespace = &indexed.key.namespace;
        if let Some(passed) = indexed.policy.passed_down() {
            self.by_ancestor
                .entry(namespace.clone())
                .or_default()
                .push(Indexed {
                    key: indexed.key.clone(),
                    policy: Arc::new(passed),
                });
        }
        self.by_namespace
            .entry(namespace.clone())
            .or_default()
            .push(indexed);
    }

    pub fn is_empty(&self) -> bool {
        self.by_key.is_empty()
    }

    /// Whether a policy with a guard targets the object itself, or its rule `section`.
    pub fn guards(&self, object: &ObjectKey, section: Option<&Name>) -> bool {
        self.by_object.get(object).into_iter().flatten().any(|on| {
            (on.section.is_none() || on.section.as_ref() == section)
                && on.indexed.policy.filters.has_guard()
        })
    }

    /// `lineage` is the route's namespace and its ancestors, nearest first.
    pub fn applying(&self, key: &ObjectKey, route: &Route, lineage: &[&Name]) -> AppliedPolicies {
        let mut found = Search {
            route_key: key,
            route,
            lineage,
            applied: AppliedPolicies::default(),
            seen: HashSet::new(),
            level: 0,
        };
        if !route.hosts.is_empty() {
            self.find_wide(&mut found);
        }
        let on_object = self.by_object.get(key).map_or(&[][..], Vec::as_slice);
        let whole = on_object.iter().filter(|on| on.section.is_none());
        found.add(Reach::Direct, whole.map(|on| &on.indexed));
        let Some(links) = &route.policy_links else {
            return found.applied;
        };
        let on_rule = on_object
            .iter()
            .filter(|on| on.section.is_some() && on.section == links.section);
        found.add(Reach::Direct, on_rule.map(|on| &on.indexed));
        for name in &links.named {
            let named = ObjectKey::new(Kind::TrafficPolicy, &key.namespace, name);
            match self.by_key.get(&named) {
                Some(policy) => found.add(
                    Reach::Direct,
                    [&Indexed {
                        key: named,
                        policy: policy.clone(),
                    }],
                ),
                None => found.applied.missing = Some(name.clone()),
            }
        }
        found.applied
    }

    /// A Gateway's policies stand right below those of its own namespace, so that a tenant cannot
    /// use a Gateway of its own to outrank its ancestors.
    fn find_wide(&self, found: &mut Search<'_>) {
        found.add(Reach::Wide, &self.on_everything);
        let lineage = found.lineage;
        let gateway = found.route.gateway();
        if gateway.is_some_and(|gateway| !lineage.contains(&&gateway.namespace)) {
            self.find_on_listeners(found);
        }
        for namespace in lineage.iter().rev().copied() {
            let is_own = *namespace == found.route_key.namespace;
            let by_namespace = if is_own {
                &self.by_namespace
            } else {
                &self.by_ancestor
            };
            found.add(
                Reach::Wide,
                by_namespace.get(namespace).into_iter().flatten(),
            );
            if gateway.is_some_and(|gateway| gateway.namespace == *namespace) {
                self.find_on_listeners(found);
            }
        }
    }

    fn find_on_listeners(&self, found: &mut Search<'_>) {
        let Some(placement) = found.route.placement.as_deref() else {
            return;
        };
        let Some(on_gateway) = self.by_gateway.get(&placement.gateway) else {
            return;
        };
        for level in [
            ListenerLevel::Gateway,
            ListenerLevel::ListenerSet,
            ListenerLevel::Listener,
        ] {
            let applying = on_gateway.iter().filter(|on| {
                on.level == level
                    && (level == ListenerLevel::Gateway
                        || placement
                            .listeners
                            .iter()
                            .any(|it| on.listeners.contains(it)))
            });
            found.add(Reach::Wide, applying.map(|on| &on.indexed));
        }
    }

    /// The route, once for each group of its listeners that have the same policies.
    pub(super) fn by_listeners(&self, route: &Arc<Route>) -> Vec<Arc<Route>> {
        let placed = route
            .placement
            .as_deref()
            .and_then(|placement| Some((placement, self.by_gateway.get(&placement.gateway)?)));
        let Some((placement, on_gateway)) = placed else {
            return vec![route.clone()];
        };
        let mut groups: std::collections::BTreeMap<Vec<&ObjectKey>, Vec<ListenerId>> =
            Default::default();
        for listener in &placement.listeners {
            let own = on_gateway
                .iter()
                .filter(|on| on.level != ListenerLevel::Gateway && on.listeners.contains(listener));
            groups
                .entry(own.map(|on| &on.indexed.key).collect())
                .or_default()
                .push(listener.clone());
        }
        if groups.len() <= 1 {
            return vec![route.clone()];
        }
        let on = |listeners| {
            let placement = Some(Arc::new(Placement {
                listeners,
                ..placement.clone()
            }));
            Arc::new(Route {
                placement,
                ..Route::clone(route)
            })
        };
        groups.into_values().map(on).collect()
    }
}

/// Collects one route's policies, from the outermost level in.
struct Search<'a> {
    route_key: &'a ObjectKey,
    route: &'a Route,
    lineage: &'a [&'a Name],
    applied: AppliedPolicies,
    seen: HashSet<ObjectKey>,
    level: usize,
}

impl Search<'_> {
    /// Adds those of one level.
    fn add<'i>(&mut self, reach: Reach, equals: impl IntoIterator<Item = &'i Indexed>) {
        self.level += 1;
        for Indexed { key, policy } in equals {
            let is_own = key.namespace == self.route_key.namespace;
            // A namespace's own guards must not keep the ACME server from its solver.
            let spares_solver = reach == Reach::Wide
                && is_own
                && self.route.matcher.path.prefix.is_for_challenges();
            if spares_solver || !self.seen.insert(key.clone()) {
                continue;
            }
            let depth = self
                .lineage
                .iter()
                .rev()
                .position(|namespace| **namespace == key.namespace);
            self.applied.all.push(AppliedPolicy {
                key: key.clone(),
                policy: policy.clone(),
                reach,
                level: self.level,
                depth: depth.unwrap_or_default(),
                is_own,
            });
        }
    }
}
