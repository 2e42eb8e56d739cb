//! Finds the requests to hosts that lose a guard.
//!
//! A further header or parameter never keeps a route from matching. So if any request passes from one rule to another,
//! the one that meets just the conditions of those two does.

use std::collections::{BTreeSet, HashSet};

use super::losses::{self, Taken};
use super::search::{CutShort, Search};
use crate::model::{
    Conditions, Details, Entry, HeaderMatch, Kind, ObjectKey, PORT_HEADER, RequestHead, Rule,
};
use crate::model::{Table, ValueMatch, VirtualHost};
use crate::offline::report::place::Place;
use crate::offline::report::probes::{self, ByPrefix};

pub fn search(search: &mut Search, old: &Table, new: &Table, edited: &[&ObjectKey]) {
    let scripts_changed = edited
        .iter()
        .any(|key| old.script(key).is_some() && new.script(key).is_some());
    Pods {
        old,
        new,
        ports: vec![None],
        scripts_changed,
    }
    .search(search);

    let entries = || {
        edited
            .iter()
            .flat_map(|key| [old.entries().get(key), new.entries().get(key)])
            .flatten()
    };
    for gateway in old.gateways().intersection(&new.gateways()) {
        if !entries().any(|entry| bears_on(entry, gateway)) {
            continue;
        }
        let ports_of = |table: &Table| {
            BTreeSet::from_iter(
                table
                    .http_listeners(gateway)
                    .map(|listener| listener.id.port),
            )
        };
        let ports = ports_of(old)
            .intersection(&ports_of(new))
            .copied()
            .map(Some)
            .collect();
        let old = &old.in_scope(Some(gateway));
        let new = &new.in_scope(Some(gateway));
        Pods {
            old,
            new,
            ports,
            scripts_changed,
        }
        .search(search);
    }
}

/// Whether the entry can have a say in what the Gateway serves.
pub fn bears_on(entry: &Entry, gateway: &ObjectKey) -> bool {
    entry.routes().is_empty()
        || !entry.closures().is_empty()
        || entry
            .routes()
            .iter()
            .any(|route| route.gateway() == Some(gateway) || route.filters.is_shared())
}

/// The chart's own pods, or a Gateway's.
struct Pods<'a> {
    old: &'a Table,
    new: &'a Table,
    /// `None` on the chart's own pods, whose rules know no port.
    ports: Vec<Option<u16>>,
    /// Equal rules may then do different things.
    scripts_changed: bool,
}

impl Pods<'_> {
    fn search(&self, search: &mut Search) {
        for host in self.hosts() {
            let Some(before) = self.old.virtual_host_for(&host) else {
                continue;
            };
            let Some(after) = self.new.virtual_host_for(&host) else {
                continue;
            };
            let is_closed = after
                .client_ca
                .as_ref()
                .is_some_and(|authority| authority.fault.is_some());
            if is_closed || (!self.scripts_changed && before == after) {
                continue;
            }
            let is_guarded =
                |rule: &&Rule| rule.route.client_ca.is_some() || taken(self.old, rule).is_guarded();
            let Some(guarded) = before.rules.iter().find(is_guarded) else {
                continue;
            };
            let comparison = HostComparison {
                pods: self,
                host: &host,
                before,
                after,
            };
            search.within_limits(comparison.place(guarded), |search| {
                comparison.client_ca(search)?;
                comparison.rules(search)
            });
        }
    }

    /// One name for each sort of host.
    fn hosts(&self) -> BTreeSet<String> {
        let mut hosts = BTreeSet::new();
        for host in self
            .old
            .virtual_hosts()
            .keys()
            .chain(self.new.virtual_hosts().keys())
        {
            hosts.insert(host.to_string());
            // On a Gateway, some wildcards stand for any number of labels and some for one.
            if self.old.scope().is_some() && host.is_wildcard() {
                hosts.insert(format!("_.{}", host.as_str().replace('*', "_")));
            }
        }
        hosts
    }
}

fn taken<'a>(table: &'a Table, rule: &'a Rule) -> Taken<'a> {
    Taken {
        table,
        key: &rule.owner,
        route: &rule.route,
        action: &rule.action,
        tenant: &rule.owner.namespace,
    }
}

struct HostComparison<'a> {
    pods: &'a Pods<'a>,
    host: &'a str,
    before: &'a VirtualHost,
    after: &'a VirtualHost,
}

/// The indexes of the rules that match a path, a method and a port, in the order in which they are tried.
#[derive(Clone, PartialEq, Eq, Hash)]
struct Candidates {
    before: Vec<usize>,
    after: Vec<usize>,
    port: Option<u16>,
}

/// The indexes of a rule in the old table and of a rule in the new one.
type Move = [usize; 2];

impl HostComparison<'_> {
    fn place(&self, rule: &Rule) -> Place {
        Place::on_host(&rule.owner, &rule.route, self.host)
    }

    /// A client CA guards the whole host.
    fn client_ca(&self, search: &mut Search) -> Result<(), CutShort> {
        let Some(authority) = &self.before.client_ca else {
            return Ok(());
        };
        let Some(loss) = losses::of_client_ca(authority, self.after.client_ca.as_deref()) else {
            return Ok(());
        };
        let served = || {
            self.after
                .rules
                .iter()
                .filter(|rule| taken(self.pods.new, rule).is_served())
        };
        let Some(first_served) = served().next() else {
            return Ok(());
        };
        let mut told = HashSet::new();
        for rule in self
            .before
            .rules
            .iter()
            .filter(|rule| rule.route.client_ca.is_some() && told.insert(&rule.owner))
        {
            search.spend(self.after.rules.len())?;
            let successor = served()
                .find(|served| served.owner == rule.owner)
                .unwrap_or(first_served);
            let whole_host = |rule| Place {
                path: Default::default(),
                ..self.place(rule)
            };
            search.report(
                vec![loss.clone()],
                &whole_host(rule),
                &whole_host(successor),
            )?;
        }
        Ok(())
    }

    fn rules(&self, search: &mut Search) -> Result<(), CutShort> {
        let before = ByPrefix::new(self.before.rules.iter().map(|rule| &*rule.route));
        let after = ByPrefix::new(self.after.rules.iter().map(|rule| &*rule.route));
        let mut tried = HashSet::new();
        let mut reported = HashSet::new();
        for prefix in BTreeSet::from_iter(before.prefixes().chain(after.prefixes())) {
            let above_before = before.above(prefix);
            let above_after = after.above(prefix);
            search.spend(above_before.len() + above_after.len())?;
            let rules =
                || rules_at(self.before, &above_before).chain(rules_at(self.after, &above_after));
            if !self.pods.scripts_changed
                && rules_at(self.before, &above_before).eq(rules_at(self.after, &above_after))
            {
                continue;
            }
            let methods = probes::methods(rules().map(|rule| &*rule.route));
            for target in probes::targets("", prefix) {
                for (method, &port) in methods
                    .iter()
                    .flat_map(|it| self.pods.ports.iter().map(move |port| (it, port)))
                {
                    search.spend(above_before.len() + above_after.len())?;
                    let may_take = |rule: &Rule| {
                        let matcher = &rule.route.matcher;
                        let details = Details::Meeting(&[&matcher.conditions]);
                        matcher.matches(RequestHead {
                            method,
                            target: &target,
                            details,
                        }) && listens_on(rule, port)
                    };
                    let matching = |virtual_host: &VirtualHost, places: &[usize]| {
                        places
                            .iter()
                            .copied()
                            .filter(|place| may_take(&virtual_host.rules[*place]))
                            .collect()
                    };
                    let before = matching(self.before, &above_before);
                    let after = matching(self.after, &above_after);
                    let candidates = Candidates {
                        before,
                        after,
                        port,
                    };
                    if tried.insert(candidates.clone()) {
                        self.candidates(search, &candidates, &mut reported)?;
                    }
                }
            }
        }
        Ok(())
    }

    /// `reported` holds the moves that have been reported already.
    fn candidates(
        &self,
        search: &mut Search,
        candidates: &Candidates,
        reported: &mut HashSet<Move>,
    ) -> Result<(), CutShort> {
        let on_port = on_port(candidates.port);
        let reachable_after = reachable(self.after, &candidates.after, &on_port);
        for (turn, &from) in reachable(self.before, &candidates.before, &on_port)
            .iter()
            .enumerate()
        {
            let was = &self.before.rules[from];
            let guarding = self.guarding(was, &candidates.before[turn..]);
            search.spend(Search::COMPARISON)?;
            if !taken(self.pods.old, guarding).is_guarded() {
                continue;
            }
            for &to in reachable_after {
                search.spend(Search::COMPARISON)?;
                if reported.contains(&[from, to]) {
                    continue;
                }
                let is = &self.after.rules[to];
                let lost =
                    losses::between(taken(self.pods.old, guarding), taken(self.pods.new, is));
                if lost.is_empty() {
                    continue;
                }
                search.spend(candidates.before.len() + candidates.after.len())?;
                let met = [
                    &was.route.matcher.conditions,
                    &is.route.matcher.conditions,
                    &on_port,
                ];
                if first_met(self.before, &candidates.before, &met) == Some(from)
                    && first_met(self.after, &candidates.after, &met) == Some(to)
                {
                    reported.insert([from, to]);
                    search.report(lost, &self.place(was), &self.place(is))?;
                }
            }
        }
        Ok(())
    }

    /// An EnvironmentBackend that refuses does not show the guards that it takes from the rule which it displaces.
    fn guarding<'a>(&'a self, rule: &'a Rule, from_it_on: &'a [usize]) -> &'a Rule {
        let is_backend = |rule: &Rule| rule.owner.kind == Kind::EnvironmentBackend;
        if !is_backend(rule) || taken(self.pods.old, rule).is_served() {
            return rule;
        }
        let is_displaced = |other: &&Rule| {
            !is_backend(other)
                && other
                    .route
                    .matcher
                    .conditions
                    .follow_from(&[&rule.route.matcher.conditions])
        };
        rules_at(self.before, from_it_on)
            .find(is_displaced)
            .unwrap_or(rule)
    }
}

fn rules_at<'a>(
    virtual_host: &'a VirtualHost,
    places: &'a [usize],
) -> impl Iterator<Item = &'a Rule> {
    places.iter().map(|place| &virtual_host.rules[*place])
}

/// No request gets past a rule that has no conditions.
fn reachable<'a>(
    virtual_host: &VirtualHost,
    places: &'a [usize],
    on_port: &Conditions,
) -> &'a [usize] {
    let last = first_met(virtual_host, places, &[on_port]);
    places
        .split_inclusive(|place| Some(*place) == last)
        .next()
        .unwrap_or_default()
}

fn first_met(virtual_host: &VirtualHost, places: &[usize], met: &[&Conditions]) -> Option<usize> {
    places.iter().copied().find(|place| {
        virtual_host.rules[*place]
            .route
            .matcher
            .conditions
            .follow_from(met)
    })
}

fn on_port(port: Option<u16>) -> Conditions {
    let header = |port: u16| HeaderMatch {
        name: PORT_HEADER.into(),
        value: ValueMatch::OneOf(vec![port.to_string()]),
    };
    Conditions {
        headers: port.map(header).into_iter().collect(),
        ..Conditions::default()
    }
}

/// A request has one port, whatever else it meets.
fn listens_on(rule: &Rule, port: Option<u16>) -> bool {
    let Some(port) = port else { return true };
    rule.route
        .matcher
        .conditions
        .headers
        .iter()
        .all(|header| match &header.value {
            ValueMatch::OneOf(ports) if header.name == PORT_HEADER => {
                ports.contains(&port.to_string())
            }
            _ => true,
        })
}
