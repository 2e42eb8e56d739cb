//! Tries one request of each sort that either table tells apart, and hands on what each table does with it.

use std::collections::{BTreeSet, HashSet};

use super::compare::{Comparison, Served};
use crate::model::{Conditions, Details, EGRESS_ROOT, EgressTaker, Name, ObjectKey, Protocols};
use crate::model::{RequestHead, Route, Rule, Table};
use crate::offline::report::probes::{self, ByPrefix, Calls};

/// Calls `each` with requests at or under `prefix`, which `routes` may take. `mount` goes in front of each path.
fn each_request(
    routes: &[&Route],
    mount: &str,
    prefix: &str,
    mut each: impl FnMut(RequestHead<'_>),
) {
    let no_conditions = Conditions::default();
    let methods = probes::methods(routes.iter().copied());
    let mut conditions = vec![&no_conditions];
    conditions.extend(routes.iter().map(|route| &route.matcher.conditions));
    #[expect(
        clippy::mutable_key_type,
        reason = "a pattern is hashed by its text, not by its cached program"
    )]
    let mut seen = HashSet::new();
    conditions.retain(|met| seen.insert(*met));
    for target in probes::targets(mount, prefix) {
        for (method, met) in methods
            .iter()
            .flat_map(|method| conditions.iter().map(move |met| (method, met)))
        {
            each(RequestHead {
                method,
                target: &target,
                details: Details::Meeting(&[met]),
            });
        }
    }
}

pub fn streams(comparison: &mut Comparison<'_>) {
    probes::each_changed_stream([comparison.old, comparison.new], |_, rules| {
        let [before, after] = rules.map(|rule| {
            rule.map(|rule| Served {
                key: &rule.owner,
                route: &rule.route,
                protocols: Protocols::Both,
                action: rule.action.clone(),
                response: None,
            })
        });
        comparison.requests(None, before, after);
    });
}

pub fn ingress(comparison: &mut Comparison<'_>, edited: &[&ObjectKey]) {
    let tables = [comparison.old, comparison.new];
    let is_script = |key: &ObjectKey| tables.iter().all(|table| table.script(key).is_some());
    let scripts_changed = edited.iter().any(|key| is_script(key));
    let is_same = |(a, b): (&Rule, &Rule)| {
        (&a.owner, a.protocols, &a.route, &a.action) == (&b.owner, b.protocols, &b.route, &b.action)
    };
    for host in tables
        .iter()
        .flat_map(|table| table.virtual_hosts().keys())
        .collect::<BTreeSet<_>>()
    {
        let [before, after] = tables.map(|table| {
            table
                .virtual_host_for(host.as_str())
                .map_or(&[][..], |virtual_host| &virtual_host.rules)
        });
        if !scripts_changed && before.len() == after.len() && before.iter().zip(after).all(is_same)
        {
            continue;
        }
        comparison.owners(host, before, after);
        let sides = [before, after]
            .map(|rules| (rules, ByPrefix::new(rules.iter().map(|rule| &*rule.route))));
        let mut seen = HashSet::new();
        for prefix in
            BTreeSet::from_iter(sides.iter().flat_map(|(_, by_prefix)| by_prefix.prefixes()))
        {
            let candidates = sides.each_ref().map(|(rules, by_prefix)| {
                Vec::from_iter(by_prefix.above(prefix).into_iter().map(|at| &rules[at]))
            });
            let routes: Vec<_> = candidates
                .iter()
                .flatten()
                .map(|rule| &*rule.route)
                .collect();
            each_request(&routes, "", prefix, |head| {
                let winners = candidates.each_ref().map(|rules| {
                    rules
                        .iter()
                        .copied()
                        .find(|it| it.route.matcher.matches(head))
                });
                // Another project's object has many routes, each with a policy of its own.
                let identities = winners.map(|rule| {
                    rule.map(|rule| {
                        (
                            &rule.owner,
                            (!rule.owner.kind.is_own()).then(|| std::ptr::from_ref(rule)),
                        )
                    })
                });
                if seen.insert(identities) {
                    let [before, after] = winners.map(|rule| rule.map(served));
                    comparison.requests(None, before, after);
                }
            });
        }
    }
}

fn served(rule: &Rule) -> Served<'_> {
    let Rule {
        owner,
        route,
        protocols,
        action,
        ..
    } = rule;
    Served {
        key: owner,
        route,
        protocols: *protocols,
        action: action.clone(),
        response: Some(rule.response()),
    }
}

pub fn egress(comparison: &mut Comparison<'_>, edited: &[&ObjectKey]) {
    let tables = [comparison.old, comparison.new];
    probes::each_affected_egress(
        tables,
        edited,
        |Calls {
             caller,
             alias,
             routes,
         }| {
            if !(comparison.visible)(caller) {
                return;
            }
            let by_prefix = ByPrefix::new(routes.iter().map(|(_, route)| *route));
            for prefix in BTreeSet::from_iter(by_prefix.prefixes()) {
                let above: Vec<_> = by_prefix
                    .above(prefix)
                    .into_iter()
                    .map(|place| routes[place].1)
                    .collect();
                each_request(&above, &format!("{EGRESS_ROOT}/{alias}"), prefix, |head| {
                    let [before, after] = tables.map(|table| called(table, caller, head));
                    comparison.requests(Some(caller), before, after);
                });
            }
        },
    );
}

fn called<'a>(table: &'a Table, caller: &Name, head: RequestHead<'_>) -> Option<Served<'a>> {
    let EgressTaker { key, route, action } = table.egress_taker(caller, head)?;
    Some(Served {
        key,
        route,
        protocols: Protocols::default(),
        action,
        response: None,
    })
}
