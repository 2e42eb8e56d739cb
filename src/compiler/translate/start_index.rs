//! Finds the plans whose paths may lie at a place, by the text that those paths start with.

use std::collections::BTreeMap;
use std::ops::Bound;

use super::coverage::Coverage;
use crate::model::PathMatch;

/// A path that is longer than this is matched by its beginning only.
const MAX_KEY_BYTES: usize = 240;

/// The positions of plans, in rising order, by [`key`].
#[derive(Default)]
pub struct StartIndex(BTreeMap<String, Vec<usize>>);

/// The ASCII that `text` starts with, in lower case. Other characters have other cases that depend
/// on the engine, so they narrow nothing.
fn key(text: &str) -> String {
    let ascii = text.chars().take_while(char::is_ascii).take(MAX_KEY_BYTES);
    ascii.map(|c| c.to_ascii_lowercase()).collect()
}

impl StartIndex {
    pub fn add(&mut self, position: usize, coverage: &Coverage) {
        self.0
            .entry(key(coverage.start()))
            .or_default()
            .push(position);
    }

    /// Lists of plans, among which are all those that match a path of `place`.
    pub fn near(&self, place: &PathMatch) -> Vec<&[usize]> {
        let text = if place.exact {
            place.to_string()
        } else {
            format!("{}/", place.prefix.as_str())
        };
        let key = key(&text);
        let shorter = (0..=key.len()).filter_map(|length| self.0.get(&key[..length]));
        let mut found: Vec<_> = shorter.map(Vec::as_slice).collect();
        if !place.exact || key.len() < text.len() {
            let after = self
                .0
                .range::<str, _>((Bound::Excluded(key.as_str()), Bound::Unbounded));
            let longer = after.take_while(|(start, _)| start.starts_with(&key));
            found.extend(longer.map(|(_, positions)| positions.as_slice()));
        }
        found
    }
}
