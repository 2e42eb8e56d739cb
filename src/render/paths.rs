//! Nests the rules of a host that has many by the first characters of their paths, as `tree` does with hosts.

use std::collections::BTreeMap;

use crate::model::Rule;

/// Scanning this many costs less than another level.
const SCAN_UP_TO: usize = 48;
/// A group costs a step of its own, so fewer rules than this stay where they are.
const SMALLEST_GROUP: usize = 4;
/// Each group repeats the shorter rules above it. Past this many, that would cost more than it saves.
const MOST_REPEATED: usize = 16;

/// A request goes to the group whose text its path starts with, and never comes back. With none, it tries `rules`.
pub struct Level<'a> {
    pub groups: Vec<(&'a str, Level<'a>)>,
    pub rules: Vec<&'a Rule>,
}

pub fn nest(rules: &[Rule]) -> Level<'_> {
    split(rules.iter().collect(), 0)
}

fn path(rule: &Rule) -> &str {
    rule.route.matcher.path.prefix.as_str()
}

/// `rules` are in the order of their virtual host, and those that are longer than `known` bytes agree on that many.
fn split(mut rules: Vec<&Rule>, known: usize) -> Level<'_> {
    let longer = || {
        rules
            .iter()
            .map(|rule| path(rule))
            .filter(|path| path.len() > known)
    };
    let bounds = if longer().count() > SCAN_UP_TO {
        longer().min().zip(longer().max())
    } else {
        None
    };
    let Some((first, last)) = bounds else {
        return Level {
            groups: Vec::new(),
            rules,
        };
    };
    let shared = first.floor_char_boundary(
        first
            .bytes()
            .zip(last.bytes())
            .take_while(|(a, b)| a == b)
            .count(),
    );
    let key = |rule| {
        let path = path(rule);
        (path.len() > shared).then(|| &path[..path.ceil_char_boundary(shared + 1)])
    };
    let short: Vec<&Rule> = rules
        .iter()
        .copied()
        .filter(|&rule| key(rule).is_none())
        .collect();
    let mut buckets: BTreeMap<&str, Vec<&Rule>> = BTreeMap::new();
    for (key, rule) in rules.iter().filter_map(|&rule| Some((key(rule)?, rule))) {
        buckets.entry(key).or_default().push(rule);
    }
    buckets.retain(|_, bucket| bucket.len() >= SMALLEST_GROUP && short.len() <= MOST_REPEATED);
    rules.retain(|&rule| key(rule).is_none_or(|key| !buckets.contains_key(key)));
    let groups = buckets.into_iter().map(|(key, mut bucket)| {
        bucket.extend(
            short
                .iter()
                .filter(|rule| key.as_bytes().get(path(rule).len()) == Some(&b'/')),
        );
        bucket.sort_by_key(|rule| std::ptr::from_ref(*rule));
        (key, split(bucket, key.len()))
    });
    Level {
        groups: groups.collect(),
        rules,
    }
}
