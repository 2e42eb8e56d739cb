//! Finds the rules whose prefix a path starts with, on a host that has too many to try in turn.

use std::{
    collections::HashMap,
    hash::{DefaultHasher, Hasher},
};

use percent_encoding::percent_decode_str;

use super::{RequestTarget, Rule};

/// The places of the rules, in order, by the hash of their prefix's segments.
#[derive(Clone, Debug, PartialEq)]
pub struct PrefixIndex(HashMap<u64, Vec<usize>>);

impl PrefixIndex {
    /// `None` if trying the rules in turn is as quick.
    pub(super) fn of(rules: &[Rule]) -> Option<Self> {
        (rules.len() > 16).then(|| {
            let mut places: HashMap<_, Vec<_>> = HashMap::new();
            for (place, rule) in rules.iter().enumerate() {
                let hash = hashes(rule.route.matcher.path.prefix.segments().map(str::bytes)).last();
                places
                    .entry(hash.unwrap_or_default())
                    .or_default()
                    .push(place);
            }
            Self(places)
        })
    }

    /// The lowest place for which `takes` holds.
    pub(super) fn first(
        &self,
        target: &RequestTarget,
        takes: impl Fn(usize) -> bool,
    ) -> Option<usize> {
        let candidates = hashes(target.path.split('/').skip(1).map(percent_decode_str));
        candidates
            .filter_map(|hash| {
                self.0
                    .get(&hash)?
                    .iter()
                    .copied()
                    .find(|place| takes(*place))
            })
            .min()
    }
}

/// The hash of no segment, of the first, of the first two, and so on.
fn hashes(segments: impl Iterator<Item = impl Iterator<Item = u8>>) -> impl Iterator<Item = u64> {
    let longer = segments.scan(DefaultHasher::new(), |hasher, segment| {
        segment.chain(*b"/").for_each(|byte| hasher.write_u8(byte));
        Some(hasher.finish())
    });
    std::iter::once(0).chain(longer)
}
