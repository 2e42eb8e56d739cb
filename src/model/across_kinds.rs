//! Which route takes a request on a host that has several kinds: the longest path, then a guarded route, then the oldest.
//!
//! Each family first chooses among its own routes by its own rules, and those choices are then compared.

use std::cmp::Reverse;

use super::closure::Served;
use super::overlap::Overlap;
use super::{Family, Matcher, Rule};

/// Each narrowed rule costs the proxies a route. Past this many on a host, only guarded rules are put first, whole.
const MAX_NARROWED: usize = 1024;

/// The route with the higher rank takes a request.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct RankAcrossKinds {
    length: usize,
    is_guarded: bool,
}

impl Served<'_> {
    pub(super) fn rank_across_kinds(&self) -> RankAcrossKinds {
        // An expression has no length to compare, and its guard must not fall to every prefix.
        let is_expression =
            self.kind.is_gateway_api() && self.matcher.conditions.path_regex.is_some();
        let length = if is_expression && self.is_guarded {
            usize::MAX
        } else {
            self.matcher.path.length()
        };
        RankAcrossKinds {
            length,
            is_guarded: self.is_guarded,
        }
    }
}

fn rank(rule: &Rule) -> RankAcrossKinds {
    Served {
        kind: rule.owner.kind,
        matcher: &rule.written.matcher,
        is_guarded: rule.is_guarded,
    }
    .rank_across_kinds()
}

/// Sorts the rules of our own kinds and of Ingresses. Ties were conflicts, which the oldest route has already won.
pub(super) fn sort(mut rules: Vec<Rule>) -> Vec<Rule> {
    rules.sort_by_key(|rule| rule.route.matcher.precedence());
    let is_ingress = |rule: &Rule| rule.owner.kind.family() == Family::Ingress;
    if rules.iter().all(is_ingress)
        || !rules.iter().any(is_ingress)
        || !rules.iter().any(Rule::is_guarded)
    {
        return rules;
    }
    let order = |rule: &Rule| (rank(rule), Reverse(rule.route.matcher.precedence()));
    let mut sorted = Vec::with_capacity(rules.len());
    for level in
        rules.chunk_by(|a, b| a.route.matcher.path.length() == b.route.matcher.path.length())
    {
        let (ingresses, own) = level.iter().cloned().partition(is_ingress);
        sorted.extend(merge(ingresses, own, |own, ingress| {
            order(own) > order(ingress)
        }));
    }
    sorted
}

/// The rules of Gateway API's routes with those of the other kinds, each list in its own order.
pub(super) fn with_attached(attached: Vec<Rule>, others: Vec<Rule>) -> Vec<Rule> {
    let created = |rule: &Rule| {
        rule.route
            .placement
            .as_ref()
            .map(|placement| placement.created)
    };
    merge(attached, others, |other, attached| {
        if other.owner.namespace != attached.owner.namespace {
            // On a shared host, a path belongs to the namespace that has claimed it.
            return other.written.matcher.path.length() >= attached.written.matcher.path.length();
        }
        (rank(other), Reverse(created(other))) >= (rank(attached), Reverse(created(attached)))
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
