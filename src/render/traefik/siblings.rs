//! Which rules can share a router.

use crate::model::{Forward, Rule};
use crate::render::{Sidecar, abilities::Abilities, is_tagged, siblings};

pub fn group<'a>(
    rules: &[&'a Rule],
    sidecar: Option<&Sidecar>,
    abilities: &Abilities<'_>,
) -> Vec<Vec<&'a Rule>> {
    siblings::group(rules, |group, rule| {
        let first = group[0];
        if abilities.needs_agent(&first.action) || abilities.needs_agent(&rule.action) {
            return abilities.relays(&first.action) && abilities.relays(&rule.action);
        }
        let Some(forward) = rule.action.forward() else {
            return false;
        };
        let is_alike = |other: &Forward| {
            other.backend == forward.backend && siblings::change_alike(other, forward)
        };
        let mut others = group.iter().filter_map(|other| other.action.forward());
        first.action.forward().is_some_and(|other| is_alike(other))
            && !is_tagged(first, sidecar)
            && !is_tagged(rule, sidecar)
            && others.all(|other| can_share_a_strip(other, forward))
    })
}

/// stripPrefix takes off the first of its prefixes that the path starts with, in whole segments or not.
fn can_share_a_strip(a: &Forward, b: &Forward) -> bool {
    let a = a.path.strip.as_str();
    let b = b.path.strip.as_str();
    a == b || (a.is_ascii() && b.is_ascii() && !a.starts_with(b) && !b.starts_with(a))
}
