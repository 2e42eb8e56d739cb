//! Which rules can share a router.

use crate::model::{Rule, Target};
use crate::render::{Sidecar, is_tagged, relayed::Relayed, siblings};

pub fn group<'a>(
    rules: &[&'a Rule],
    pod: Option<&Sidecar>,
    relayed: &Relayed<'_>,
) -> Vec<Vec<&'a Rule>> {
    siblings::group(rules, |group, rule| {
        let are_relayed = relayed.takes(&group[0].action) && relayed.takes(&rule.action);
        let may_share =
            || are_alike(group[0], rule) && !is_tagged(group[0], pod) && !is_tagged(rule, pod);
        are_relayed || (may_share() && group.iter().all(|it| can_share_a_strip(it, rule)))
    })
}

/// Unless the agent sends the request.
fn target(rule: &Rule) -> Option<&Target> {
    rule.action
        .forward()
        .filter(|forward| forward.check.is_none())
        .map(|forward| &forward.target)
}

fn are_alike(a: &Rule, b: &Rule) -> bool {
    target(a).zip(target(b)).is_some_and(|(a, b)| {
        let Target {
            backend,
            strip: _,
            add,
            request_headers,
            response,
        } = a;
        (backend, add, request_headers, response)
            == (&b.backend, &b.add, &b.request_headers, &b.response)
    })
}

/// stripPrefix takes off the first of its prefixes that the path starts with, in whole segments or not.
fn can_share_a_strip(a: &Rule, b: &Rule) -> bool {
    target(a).zip(target(b)).is_some_and(|(a, b)| {
        let a = a.strip.as_str();
        let b = b.strip.as_str();
        a == b || (a.is_ascii() && b.is_ascii() && !a.starts_with(b) && !b.starts_with(a))
    })
}
