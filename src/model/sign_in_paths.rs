//! Leads a host's callback and sign-out paths to their guards, whatever else their routes match on.

use std::{collections::HashMap, sync::Arc};

use http::HeaderMap;
use percent_encoding::percent_decode_str;

use super::{
    Action, Conditions, FilterChain, PORT_HEADER, PathMatch, RequestTarget, Rule, SignIn,
    SignInStep,
};

/// The most rules that are asked whether a callback is theirs.
const MAX_CANDIDATES: usize = 64;

/// For each decoded path, the places of the rules that have it, in order.
#[derive(Clone, Debug, PartialEq)]
pub struct SignInPaths(HashMap<String, Vec<usize>>);

pub(super) struct Found<'a> {
    pub rule: &'a Rule,
    pub chain: &'a Arc<FilterChain>,
    pub step: SignInStep,
    guard: &'a SignIn,
}

impl Rule {
    /// Its guards that sign browsers in, each with its chain.
    pub fn sign_ins(&self) -> impl Iterator<Item = (&Arc<FilterChain>, &SignIn)> {
        let chains = self.action.legs().filter_map(Action::chain);
        chains.flat_map(|chain| chain.sign_ins().map(move |guard| (chain, guard)))
    }
}

impl SignInPaths {
    /// `None` if no rule signs browsers in.
    pub(super) fn of(rules: &[Rule]) -> Option<Self> {
        let mut paths: HashMap<String, Vec<usize>> = HashMap::new();
        for (place, rule) in rules.iter().enumerate() {
            for (chain, guard) in rule.sign_ins() {
                for step in SignInStep::ALL {
                    let path = guard.path(step, &chain.prefix);
                    let places = paths.entry(path.as_str().into()).or_default();
                    if places.last() != Some(&place) {
                        places.push(place);
                    }
                }
            }
        }
        (!paths.is_empty()).then_some(Self(paths))
    }

    /// The guard that responds to the request. `usual` is the place of the rule that matches it.
    pub(super) fn find<'a>(
        &self,
        rules: &'a [Rule],
        usual: Option<usize>,
        target: &RequestTarget,
        headers: &HeaderMap,
    ) -> Option<Found<'a>> {
        let path = percent_decode_str(&target.path).decode_utf8().ok()?;
        let places = self.0.get(&*path)?;
        // From another namespace it takes only what its route would, but for its other conditions.
        let may_take = |place: &usize| {
            let rule = &rules[*place];
            let prefix = PathMatch::below(rule.route.matcher.path.prefix.clone());
            let is_free = usual.is_none_or(|usual| {
                rules[usual].owner.namespace == rule.owner.namespace
                    || (*place < usual && target.matches(&prefix))
            });
            is_free && is_on_its_port(rule, target, headers)
        };
        let others = places.iter().copied().filter(may_take);
        let candidates = usual.into_iter().chain(others).take(MAX_CANDIDATES);
        let found = candidates.map(|place| &rules[place]).flat_map(|rule| {
            rule.sign_ins().filter_map(move |(chain, guard)| {
                Some(Found {
                    rule,
                    chain,
                    step: guard.step(&chain.prefix, target)?,
                    guard,
                })
            })
        });
        let state = target.parameter("state").unwrap_or_default();
        found.min_by_key(|found| !found.guard.is_named_in(&state))
    }
}

/// A rule of a Gateway may be for only some of its listeners.
fn is_on_its_port(rule: &Rule, target: &RequestTarget, headers: &HeaderMap) -> bool {
    let on_headers = rule.route.matcher.conditions.headers.iter();
    let on_port = Conditions {
        headers: on_headers
            .filter(|it| it.name == PORT_HEADER)
            .cloned()
            .collect(),
        ..Conditions::default()
    };
    on_port.hold_for(target, headers)
}
