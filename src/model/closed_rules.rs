//! Puts closures among the rules of a host.

use std::collections::{BTreeSet, HashMap, HashSet};

use super::overlap::Overlap;
use super::precedence::HostRank;
use super::{Closure, Host, Matcher, Name, ObjectKey, Precision, Rule, Table, route_rules};

/// A closure needs a rule before each one that it takes requests from. Past this many on a host, those close whole.
const MAX_NARROWED: usize = 1024;

/// A closure on one host.
#[derive(Clone)]
pub(super) struct ClosedRule<'a> {
    pub closure: &'a Closure,
    pub rule: Rule,
    /// Whether it also takes the requests that no rule does.
    pub takes_unserved: bool,
}

/// The closures that the table's scope serves.
#[derive(Default)]
pub(super) struct ClosedRules<'a> {
    by_host: HashMap<Host, Vec<ClosedRule<'a>>>,
    /// The closures that apply to every host of a namespace.
    everywhere: HashMap<&'a Name, Vec<ClosedRule<'a>>>,
}

impl<'a> ClosedRules<'a> {
    pub fn of(table: &'a Table) -> Self {
        let mut all = Self::default();
        for (key, closure) in table.closures() {
            let Some(closed) = closure
                .hosts()
                .filter(|closed| closed.gateway.as_ref() == table.scope())
            else {
                continue;
            };
            let rule = route_rules::rule(table, key, &closure.route());
            let on = |host: &Host| ClosedRule {
                closure,
                rule: Rule {
                    host_rank: HostRank::of(host),
                    ..rule.clone()
                },
                takes_unserved: closed.takes_unserved,
            };
            for host in &closed.hosts {
                all.by_host.entry(host.clone()).or_default().push(on(host));
            }
            if closed.hosts.is_empty() {
                all.everywhere
                    .entry(&key.namespace)
                    .or_default()
                    .push(on(&Host::any()));
            }
        }
        all
    }

    pub fn hosts(&self) -> impl Iterator<Item = &Host> {
        self.by_host.keys()
    }

    /// Whether a namespace that has a closure on `host` has one of `rules`.
    pub fn bear_on(&self, host: &Host, rules: &[Rule]) -> bool {
        let closing: HashSet<_> = self
            .on(host.as_str())
            .iter()
            .map(|closed| &closed.rule.owner.namespace)
            .collect();
        rules
            .iter()
            .any(|rule| closing.contains(&rule.owner.namespace))
    }

    pub fn take_unserved(&self, host: &Host) -> bool {
        self.on(host.as_str())
            .iter()
            .any(|closed| closed.takes_unserved)
    }

    /// The closures that affect the `rules` of `host`. `wildcards` are the other names that its requests are matched
    /// under.
    pub fn for_virtual_host<'n>(
        &self,
        host: &Host,
        wildcards: impl Iterator<Item = &'n str>,
        rules: &[Rule],
    ) -> Vec<ClosedRule<'a>> {
        if self.by_host.is_empty() && self.everywhere.is_empty() {
            return Vec::new();
        }
        let present: BTreeSet<_> = rules.iter().map(|rule| &rule.owner.namespace).collect();
        let mut found = self.on(host.as_str()).to_vec();
        // A wildcard's closure must add no rules to the hosts of other namespaces.
        let wider = wildcards
            .filter(|name| *name != host.as_str())
            .flat_map(|name| self.on(name));
        found.extend(
            wider
                .filter(|closed| present.contains(&closed.rule.owner.namespace))
                .cloned(),
        );
        found.extend(
            present
                .iter()
                .filter_map(|namespace| self.everywhere.get(namespace))
                .flatten()
                .cloned(),
        );
        found
    }

    fn on(&self, name: &str) -> &[ClosedRule<'a>] {
        self.by_host.get(name).map_or(&[], Vec::as_slice)
    }
}

impl ClosedRule<'_> {
    fn owner(&self) -> &ObjectKey {
        &self.rule.owner
    }

    fn matcher(&self) -> &Matcher {
        &self.rule.route.matcher
    }

    fn outranks(&self, other: &Rule) -> bool {
        let is_in_force = *self.owner() == other.owner && other.is_guarded;
        if is_in_force || self.owner().namespace != other.owner.namespace {
            return false;
        }
        let traits = self.owner().route_traits();
        let goes_by_host = traits.shares_hosts == other.owner.route_traits().shares_hosts;
        if goes_by_host
            && self.closure.precision != Precision::Summary
            && self.rule.host_rank != other.host_rank
        {
            return self.rule.host_rank > other.host_rank;
        }
        self.closure.outranks(traits.precedence, other.ranked())
    }
}

/// `rules` in their order, with each closure before those that it outranks, for just the requests that both match.
/// So it never takes those of another namespace's rule, wherever that stands.
pub(super) fn close(rules: Vec<Rule>, mut closures: Vec<ClosedRule<'_>>) -> Vec<Rule> {
    if closures.is_empty() {
        return rules;
    }
    let mut closed = Vec::with_capacity(rules.len() + closures.len());
    let mut narrowed = 0;
    for rule in rules {
        let mut is_hidden = false;
        closures.retain(|closure| {
            if is_hidden || !closure.outranks(&rule) {
                return true;
            }
            let shared = match closure.matcher().overlap(&rule.route.matcher) {
                Overlap::None => return true,
                _ if narrowed >= MAX_NARROWED => rule.route.matcher.clone(),
                Overlap::Exactly(shared) => shared,
                Overlap::Within(shared) => Matcher {
                    conditions: rule.route.matcher.conditions.clone(),
                    ..shared
                },
            };
            narrowed += 1;
            is_hidden = shared.covers(&rule.route.matcher);
            let is_spent = shared.covers(closure.matcher());
            closed.push(closure.rule.matching(shared));
            !is_spent
        });
        closed.push(rule);
    }
    closed.extend(
        closures
            .into_iter()
            .filter(|closure| closure.takes_unserved)
            .map(|closure| closure.rule),
    );
    closed
}
