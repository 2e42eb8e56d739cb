//! Traefik matches a path as it was sent. These rules find those that another route would take if it were normalised.

use std::collections::{BTreeMap, BTreeSet};

use super::config::quoted;
use super::matcher::{self, spellings};
use crate::model::{PathMatch, PathPrefix, Rule};

const SLASHES: &str = "(?:/|%2F)+";

/// The path has `//` once it is decoded.
pub const EMPTY_SEGMENT: &str = "PathRegexp(`(/|%2F)(/|%2F)`)";

/// Matches the requests that one of `rules` takes normalised, but not as sent. `None` if there can be none.
pub fn rule(rules: &[Rule]) -> Option<String> {
    // Prefixes whose other terms are the same share a pattern, since each is compiled at every reload.
    let mut patterns: BTreeMap<Vec<String>, Vec<String>> = BTreeMap::new();
    for (place, rule) in rules.iter().enumerate() {
        let PathMatch { prefix, exact, trailing_slash } = &rule.route.matcher.path;
        let (end, own_terms) = match prefix.segments().count() {
            0 if !exact => continue,
            0 => (format!("{SLASHES}$"), not_taken_earlier(&rules[..place])),
            _ if *exact => (format!("{}$", if *trailing_slash { SLASHES } else { "" }), Vec::new()),
            segments => {
                let intact = format!("!PathRegexp(`^(/([^/%]|%[^2]|%2[^F])+){{{segments}}}(/|$)`)");
                ("(?:/|%2F|$)".into(), vec![intact])
            }
        };
        let start = in_any_reading(prefix);
        for matcher in rule.matchers() {
            let terms = own_terms.iter().cloned().chain(matcher::other_terms(&matcher)).collect();
            patterns.entry(terms).or_default().push(format!("{start}{end}"));
        }
    }
    let options = patterns.into_iter().map(|(mut terms, paths)| {
        terms.push(format!("PathRegexp({})", quoted(&format!("^(?:{})", paths.join("|")))));
        format!("({})", terms.join(") && ("))
    });
    let options: Vec<_> = options.collect();
    (!options.is_empty()).then(|| format!("PathRegexp(`//|%2F`) && ({})", options.join(" || ")))
}

fn in_any_reading(prefix: &PathPrefix) -> String {
    prefix.segments().map(|segment| format!("{SLASHES}{}", spellings(segment))).collect()
}

/// Matches the requests under the prefixes of `rules` whose path has `//`, or an escape that Traefik keeps.
pub fn not_decoded<'a>(rules: impl Iterator<Item = &'a Rule>) -> Option<String> {
    let starts: BTreeSet<_> = rules.map(|rule| in_any_reading(&rule.route.matcher.path.prefix)).collect();
    let pattern = format!("^(?:{})(?:/|%2F|$)", Vec::from_iter(starts.iter().cloned()).join("|"));
    (!starts.is_empty()).then(|| format!("PathRegexp(`//|%`) && PathRegexp({})", quoted(&pattern)))
}

/// A prefix `/` of higher priority takes `//` in both readings, ahead of the exact path `/`.
fn not_taken_earlier(earlier: &[Rule]) -> Vec<String> {
    let roots = earlier.iter().filter(|rule| rule.route.matcher.path == PathMatch::default());
    roots.flat_map(Rule::matchers).map(|matcher| format!("!({})", matcher::translate(&matcher))).collect()
}
