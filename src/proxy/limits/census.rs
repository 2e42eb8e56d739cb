//! How many buckets each namespace's limits hold in this pod, so that more limits buy no more memory.

use std::collections::HashMap;

use super::charge::Key;
use crate::model::Name;

/// Of about 200 bytes each.
const MAX_KEYS_IN_POD: usize = 500_000;
pub const MAX_KEYS_PER_NAMESPACE: usize = 100_000;
/// A namespace has room for these however many the others have.
const RESERVED_PER_NAMESPACE: usize = 1000;
pub const MAX_OVERFLOW_PER_NAMESPACE: usize = 8192;

#[derive(Default)]
pub struct Census {
    namespaces: HashMap<Name, Tally>,
    keys: usize,
}

#[derive(Clone, Copy, Default, PartialEq)]
pub struct Tally {
    keys: usize,
    overflow: usize,
}

impl Tally {
    pub fn add(&mut self, key: &Key) {
        self.keys += usize::from(key.is_chosen_by_clients());
        self.overflow += usize::from(matches!(key, Key::Overflow(_)));
    }
}

impl Census {
    pub fn has_room_for_key(&self, namespace: &Name) -> bool {
        let most = if self.keys < MAX_KEYS_IN_POD {
            MAX_KEYS_PER_NAMESPACE
        } else {
            RESERVED_PER_NAMESPACE
        };
        self.of(namespace).keys < most
    }

    pub fn has_room_for_overflow(&self, namespace: &Name) -> bool {
        self.of(namespace).overflow < MAX_OVERFLOW_PER_NAMESPACE
    }

    pub fn add(&mut self, namespace: &Name, key: &Key) {
        self.namespaces
            .entry(namespace.clone())
            .or_default()
            .add(key);
        self.keys += usize::from(key.is_chosen_by_clients());
    }

    pub fn remove(&mut self, namespace: &Name, freed: Tally) {
        let Some(tally) = self.namespaces.get_mut(namespace) else {
            return;
        };
        tally.keys -= freed.keys;
        tally.overflow -= freed.overflow;
        self.keys -= freed.keys;
        if *tally == Tally::default() {
            self.namespaces.remove(namespace);
        }
    }

    fn of(&self, namespace: &Name) -> Tally {
        self.namespaces.get(namespace).copied().unwrap_or_default()
    }
}
