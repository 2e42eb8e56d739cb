//! Rules that match on a prefix alone, which most do.
//!
//! A reload costs Caddy about as much for each matcher and handler, and more for a pattern. So the start of the path is
//! put in variables once, and a host's rules that differ only in their prefixes and pods share one route.

use super::Builder;
use super::balancer::{dial_alike, resolved_endpoints_placeholder};
use super::config::{Handler, Mapping, Route, Test};
use crate::model::{Forward, Rule, fingerprint};
use crate::render::siblings::{self, path};
use crate::render::{feasible, is_tagged};

/// The variables that hold the first one, two and more segments of the path, by their names and placeholders.
const STARTS: [(&str, &str); 4] = [
    ("start_1", "{http.vars.start_1}"),
    ("start_2", "{http.vars.start_2}"),
    ("start_3", "{http.vars.start_3}"),
    ("start_4", "{http.vars.start_4}"),
];
const MEMBERS: &str = "{backend_resolved_endpoints}";
/// Finding a rule's group scans all the groups before it.
const RULES_PER_RUN: usize = 64;

/// What stands for the parts in which a route's rules differ.
#[derive(Clone, Copy)]
pub struct Placeholders {
    pub prefix: &'static str,
    pub resolved_endpoints: &'static str,
}

impl Builder<'_> {
    /// For the requests of `rules`, in their order.
    pub fn rules(&mut self, rules: &[&Rule]) -> Vec<Route> {
        let group = |run| siblings::group(run, |group, rule| self.may_join(group, rule));
        let groups: Vec<_> = rules.chunks(RULES_PER_RUN).flat_map(group).collect();
        let route = |alike: &Vec<&Rule>| match self.segments(alike[0]) {
            Some(segments) => self.by_prefix(alike, segments),
            None => self.by_pattern(alike[0]),
        };
        groups.iter().map(route).collect()
    }

    /// Sets the variables that [`Self::rules`] has matched on. A path that is too short leaves too few segments in one.
    pub fn note_starts(&self) -> Option<Route> {
        let pattern = format!(
            "^(/[^/]+){}",
            "(/[^/]+)?".repeat(self.most_segments.checked_sub(1)?)
        );
        let start = |segments: usize| {
            (1..=segments)
                .map(|group| format!("{{http.regexp.{group}}}"))
                .collect()
        };
        let variables =
            (1..=self.most_segments).map(|segments| (STARTS[segments - 1].0, start(segments)));
        Some(Route::when(
            [Test::Path(pattern).into()],
            Handler::Vars(variables.collect()),
        ))
    }

    /// The number of segments in the rule's prefix, if it can be matched through a variable.
    fn segments(&self, rule: &Rule) -> Option<usize> {
        let matcher = &rule.route.matcher;
        let is_plain =
            !matcher.path.exact && matcher.methods.is_empty() && matcher.conditions.is_empty();
        let strip = rule.action.forward().map(|forward| &forward.path.strip);
        let strips_no_other =
            strip.is_none_or(|strip| strip.is_root() || *strip == matcher.path.prefix);
        if !is_plain || !strips_no_other || is_tagged(rule, self.sidecar) {
            return None;
        }
        let segments = matcher.path.prefix.segments().count();
        (1..=STARTS.len()).contains(&segments).then_some(segments)
    }

    /// Where Caddy itself sends the rule's requests.
    fn target<'r>(&self, rule: &'r Rule) -> Option<&'r Forward> {
        let is_direct = !self.abilities.relays(&rule.action)
            && feasible(&rule.action, self.sidecar).forward().is_some();
        if !is_direct {
            return None;
        }
        rule.action.forward().map(|forward| &**forward)
    }

    fn may_join(&self, group: &[&Rule], rule: &Rule) -> bool {
        let first = group[0];
        let are_relayed =
            || self.abilities.relays(&first.action) && self.abilities.relays(&rule.action);
        let are_alike = |(a, b): (&Forward, &Forward)| {
            let are_balanced = || {
                self.assignments.contains_key(&a.backend)
                    && self.assignments.contains_key(&b.backend)
            };
            a.path.strip.is_root() == b.path.strip.is_root()
                && siblings::change_alike(a, b)
                && (a.backend == b.backend
                    || (are_balanced() && dial_alike(&a.backend, &b.backend)))
        };
        self.segments(first)
            .is_some_and(|segments| self.segments(rule) == Some(segments))
            && first.protocols == rule.protocols
            && group.iter().all(|other| path(other) != path(rule))
            && (are_relayed()
                || self
                    .target(first)
                    .zip(self.target(rule))
                    .is_some_and(are_alike))
    }

    fn by_prefix(&mut self, alike: &[&Rule], segments: usize) -> Route {
        self.most_segments = self.most_segments.max(segments);
        let (variable, prefix) = STARTS[segments - 1];
        let mappings = alike.iter().filter_map(|rule| {
            let backend = self
                .target(rule)
                .map(|target| &target.backend)
                .filter(|it| self.assignments.contains_key(*it));
            Some(Mapping::Exact {
                input: path(rule).into(),
                outputs: [resolved_endpoints_placeholder(self.sidecar?, backend?)],
            })
        });
        let mappings: Vec<_> = mappings.collect();
        let map = (!mappings.is_empty()).then_some(Handler::Map {
            source: prefix,
            destinations: [MEMBERS],
            mappings,
        });

        let mut steps = self.handlers(
            alike[0],
            Some(Placeholders {
                prefix,
                resolved_endpoints: MEMBERS,
            }),
        );
        // The last names the backend. The others are the same on many hosts.
        let last = steps.pop();
        let name = format!("steps_{}", fingerprint(&steps));
        let steps = self.invoke(name, |_| Route {
            when: Vec::new(),
            handle: steps,
        });
        let when = Test::OneOf(
            variable,
            alike.iter().map(|rule| path(rule).into()).collect(),
        );
        Route {
            when: vec![when.into()],
            handle: map.into_iter().chain([steps]).chain(last).collect(),
        }
    }
}
