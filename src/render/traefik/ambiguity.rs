//! Traefik matches a path as it was sent. These rules find those that another route would take if it were normalised.

use std::collections::{BTreeMap, BTreeSet};

use super::config::quoted;
use super::matcher::{self, spellings};
use crate::model::{PathMatch, PathPrefix, Rule};

const SLASHES: &str = "(?:/|%2F)+";
const SEGMENT_END: &str = "(?:/|%2F|$)";

const MAX_EXACT_AT_ROOT: usize = 1;

/// The path is two or more slashes once it is decoded.
pub const ONLY_SLASHES: &str = "PathRegexp(`^(/|%2F)(/|%2F)+$`)";

/// The path has `//` once it is decoded.
pub const EMPTY_SEGMENT: &str = "PathRegexp(`(/|%2F)(/|%2F)`)";

/// Matches the requests that one of `rules` takes normalised, but not as sent. `None` if there can be none.
pub fn rule(rules: &[Rule]) -> Option<String> {
    // Each pattern is compiled at every reload. So prefixes that end alike and have the same other terms share one.
    let has_many_at_root = has_many_at_root(rules);
    let mut patterns: BTreeMap<_, Vec<String>> = BTreeMap::new();
    for (place, rule) in rules.iter().enumerate() {
        let PathMatch {
            prefix,
            exact,
            trailing_slash,
        } = &rule.route.matcher.path;
        let segments = prefix.segments().count();
        let (end, own_terms) = match segments {
            0 if !exact => continue,
            0 if has_many_at_root => ("$", Vec::new()),
            0 => ("$", not_taken_earlier(&rules[..place])),
            _ if *exact => (
                if *trailing_slash { "(?:/|%2F)+$" } else { "$" },
                Vec::new(),
            ),
            _ => (SEGMENT_END, Vec::new()),
        };
        for matcher in rule.matchers() {
            let terms: Vec<_> = own_terms
                .iter()
                .cloned()
                .chain(matcher::other_terms(&matcher))
                .collect();
            patterns
                .entry(((!exact).then_some(segments), terms, end))
                .or_default()
                .push(in_any_reading(prefix));
        }
    }
    let options = patterns
        .into_iter()
        .map(|((segments, mut terms, end), starts)| {
            let not_intact = segments.map(|count| {
                format!("!PathRegexp(`^(?:/(?:[^/%]|%[^2]|%2[^F])+){{{count}}}(?:/|$)`)")
            });
            terms.insert(
                0,
                not_intact.unwrap_or_else(|| "PathRegexp(`//|%2F`)".into()),
            );
            terms.push(format!(
                "PathRegexp({})",
                quoted(&format!("^{SLASHES}(?:{}){end}", starts.join("|")))
            ));
            format!("({})", terms.join(") && ("))
        });
    let options: Vec<_> = options.collect();
    (!options.is_empty()).then(|| options.join(" || "))
}

/// Whether so many rules are for the exact path `/` that each cannot repeat those before it.
/// [`rule`] then matches more paths of only slashes than it should, which an agent can tell apart.
pub fn has_many_at_root(rules: &[Rule]) -> bool {
    let paths = rules.iter().map(|rule| &rule.route.matcher.path);
    paths
        .filter(|path| path.exact && path.prefix.is_root())
        .count()
        > MAX_EXACT_AT_ROOT
}

/// Without its first slash.
fn in_any_reading(prefix: &PathPrefix) -> String {
    prefix
        .segments()
        .map(spellings)
        .collect::<Vec<_>>()
        .join(SLASHES)
}

/// Matches the requests under the prefixes of `rules` whose path has `//`, or an escape that Traefik keeps.
pub fn not_decoded<'a>(rules: impl Iterator<Item = &'a Rule>) -> Option<String> {
    let starts: BTreeSet<_> = rules
        .map(|rule| in_any_reading(&rule.route.matcher.path.prefix))
        .collect();
    let mut rule = "PathRegexp(`//|%`)".to_owned();
    if !starts.first()?.is_empty() {
        let pattern = format!(
            "^{SLASHES}(?:{}){SEGMENT_END}",
            Vec::from_iter(starts).join("|")
        );
        rule.push_str(&format!(" && PathRegexp({})", quoted(&pattern)));
    }
    Some(rule)
}

/// A prefix `/` of higher priority takes `//` in both readings, ahead of the exact path `/`.
fn not_taken_earlier(earlier: &[Rule]) -> Vec<String> {
    let roots = earlier
        .iter()
        .filter(|rule| rule.route.matcher.path == PathMatch::default());
    roots
        .flat_map(Rule::matchers)
        .map(|matcher| format!("!({})", matcher::translate(&matcher)))
        .collect()
}
