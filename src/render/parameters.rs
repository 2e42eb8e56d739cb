//! Paths that some backends read without their `;parameters`, or with `\` as a slash.
//!
//! An agent gets all such paths of a host that has a guard, and `Table::decide` checks them. A proxy with no agent
//! refuses those that might change their route to or from a guarded one.

use std::collections::HashSet;

use crate::model::{Rule, VirtualHost};

/// These patterns fit both Caddy's decoded path and Traefik's, in which reserved characters stay escaped.
pub const HAS_PARAMETERS: &str = r";|%3B|\\";
/// A parameter may hold an escaped slash, so it may end at any.
const SEPARATOR: &str = r"(?:(?:;|%3B).*)?(?:/|%2F|\\)+";
const SEGMENT_END: &str = r"(?:;|%3B|/|%2F|\\|$)";

/// The paths that have parameters, match `matches`, and do not match `unless`.
pub struct Suspect {
    pub matches: String,
    pub unless: Option<String>,
}

/// For each rule that bears on a guard, the paths that it may take in one reading and not in another. `spell` makes a
/// pattern of a segment.
pub fn suspects(virtual_host: &VirtualHost, spell: impl Fn(&str) -> String) -> Vec<Suspect> {
    let guarded = virtual_host.rules.iter().filter(|rule| rule.is_guarded());
    let guarded: HashSet<_> = guarded
        .map(|rule| rule.route.matcher.path.prefix.as_str())
        .collect();
    let above_guarded: HashSet<_> = guarded
        .iter()
        .flat_map(|prefix| with_ancestors(prefix))
        .collect();
    let bears_on_a_guard = |rule: &&Rule| {
        let prefix = rule.route.matcher.path.prefix.as_str();
        let overlaps =
            above_guarded.contains(prefix) || with_ancestors(prefix).any(|it| guarded.contains(it));
        overlaps && !rule.takes_every_path()
    };
    let suspect = |rule: &Rule| {
        let matcher = &rule.route.matcher;
        let segments: Vec<_> = matcher.path.prefix.segments().map(&spell).collect();
        let matches = match segments.as_slice() {
            [] => "^/".into(),
            all => format!(
                "^(?:{SEPARATOR})+{}{SEGMENT_END}",
                all.join(&format!("(?:{SEPARATOR})+"))
            ),
        };
        // What follows an intact prefix does not change whether a plain rule matches.
        let is_plain = !matcher.path.exact && matcher.conditions.path_regex.is_none();
        Suspect {
            matches,
            unless: is_plain.then(|| format!("^/{}(?:/|$)", segments.join("/"))),
        }
    };
    virtual_host
        .rules
        .iter()
        .filter(bears_on_a_guard)
        .map(suspect)
        .collect()
}

/// A prefix, and each that covers it.
fn with_ancestors(prefix: &str) -> impl Iterator<Item = &str> {
    std::iter::successors(Some(prefix), |prefix| Some(prefix.rsplit_once('/')?.0))
}
