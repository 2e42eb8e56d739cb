//! Which route takes a request on a host that has several kinds: the longest path, then a guarded route, then the oldest.
//!
//! The routes of each precedence first choose among themselves, and those choices are then compared.

use std::cmp::Reverse;

use super::overlap::Overlap;
use super::{Matcher, Precedence, Rule};

/// Each narrowed rule costs the proxies a route. Past this many on a host, only guarded rules are put first, whole.
const MAX_NARROWED: usize = 1024;

/// Sorts the rules of our own kinds and of Ingresses. Ties were conflicts, which the oldest route has already won.
pub(super) fn sort(mut rules: Vec<Rule>) -> Vec<Rule> {
    rules.sort_by_key(|rule| Reverse(rule.ranked().rank()));
    let is_ingress = |rule: &Rule| rule.owner.precedence() == Precedence::Ingress;
    if rules.iter().all(is_ingress)
        || !rules.iter().any(is_ingress)
        || !rules.iter().any(Rule::is_guarded)
    {
        return rules;
    }
    let order = |rule: &Rule| (rule.ranked().rank_across_kinds(), rule.ranked().rank());
    let length = |rule: &Rule| rule.route.matcher.path.length();
    let outranks = |own: &Rule, ingress: &Rule| order(own) > order(ingress);
    // Only a guarded expression outranks a longer path, and never on a host that namespaces share.
    let namespace = &rules[0].owner.namespace;
    let has_expression = rules.iter().all(|rule| rule.owner.namespace == *namespace)
        && rules.iter().any(|rule| {
            let conditions = &rule.route.matcher.conditions;
            is_ingress(rule) && rule.is_guarded && conditions.path_regex.is_some()
        });
    let mut sorted = Vec::with_capacity(rules.len());
    for level in rules.chunk_by(|a, b| has_expression || length(a) == length(b)) {
        let (ingresses, own) = level.iter().cloned().partition(is_ingress);
        sorted.extend(merge(ingresses, own, outranks));
    }
    sorted
}

/// The rules of Gateway API's routes with those of the other kinds, each list in its own order.
pub(super) fn with_attached(attached: Vec<Rule>, others: Vec<Rule>) -> Vec<Rule> {
    let order = |rule: &Rule| (rule.ranked().rank_across_kinds(), Reverse(rule.created()));
    merge(attached, others, |other, attached| {
        if other.owner.namespace != attached.owner.namespace {
            // On a shared host, a path belongs to the namespace that has claimed it.
            return other.written.matcher.path.length() >= attached.written.matcher.path.length();
        }
        order(other) >= order(attached)
    })
}

/// A request goes to the first of `rules` that takes it, unless one of `rivals` that takes it too outranks that one.
fn merge(
    rules: Vec<Rule>,
    mut rivals: Vec<Rule>,
    outranks: impl Fn(&Rule, &Rule) -> bool,
) -> Vec<Rule> {
    let mut merged = Vec::with_capacity(rules.len() + rivals.len());
    let mut narrowed = 0;
    for rule in rules {
        // The rivals keep their order, so those before the last that outranks the rule go first with it.
        let overlaps = |rival: &Rule| {
            !matches!(
                rival.route.matcher.overlap(&rule.route.matcher),
                Overlap::None
            )
        };
        let winners = rivals
            .iter()
            .rposition(|rival| outranks(rival, &rule) && overlaps(rival))
            .map_or(0, |last| last + 1);
        let mut place = 0;
        rivals.retain(|rival| {
            place += 1;
            if place > winners {
                return true;
            }
            let shared: Matcher = match rival.route.matcher.overlap(&rule.route.matcher) {
                Overlap::None => return true,
                Overlap::Exactly(shared)
                    if narrowed < MAX_NARROWED || shared.covers(&rival.route.matcher) =>
                {
                    shared
                }
                _ if rival.is_guarded => rival.route.matcher.clone(),
                _ => return true,
            };
            let is_spent = shared.covers(&rival.route.matcher);
            narrowed += usize::from(!is_spent);
            merged.push(if is_spent {
                rival.clone()
            } else {
                rival.matching(shared)
            });
            !is_spent
        });
        merged.push(rule);
    }
    merged.extend(rivals);
    merged
}
