//! What one pass reads.

use std::{
    cell::OnceCell,
    collections::{HashMap, HashSet},
};

use super::{Accepted, Memory, Object, Settings, Snapshot};
use crate::cluster::discovery::ServiceKey;
use crate::model::ObjectKey;

pub(super) struct Input<'a> {
    pub snapshot: &'a Snapshot,
    pub memory: &'a Memory,
    pub settings: &'a Settings,
    pub released: Vec<Released<'a>>,
    /// The Service that has each cluster IP.
    pub service_addresses: OnceCell<HashMap<std::net::IpAddr, ServiceKey>>,
}

impl<'a> Input<'a> {
    pub fn new(snapshot: &'a Snapshot, memory: &'a Memory, settings: &'a Settings) -> Self {
        Self {
            snapshot,
            memory,
            settings,
            released: Vec::new(),
            service_addresses: OnceCell::new(),
        }
    }

    /// A new object with an old one's name inherits nothing.
    pub fn last_accepted(&self, object: &Object) -> Option<&'a Accepted> {
        self.memory
            .get(&object.key)
            .filter(|last| last.object.uid == object.uid)
    }
}

/// A spec that is no longer served, and for whom what it held is kept.
pub(super) type Released<'a> = (&'a ObjectKey, &'a Accepted);

/// What the snapshot retains, and the objects among `keys` that have gone since `memory` was made. So even with nothing
/// retained, a waiting claim of the same namespace comes first.
pub(super) fn released<'a>(
    snapshot: &'a Snapshot,
    memory: &'a Memory,
    keys: impl Iterator<Item = &'a ObjectKey>,
) -> Vec<Released<'a>> {
    let retained: HashSet<_> = snapshot
        .retained
        .iter()
        .map(|retained| &retained.last.object.uid)
        .collect();
    let gone = keys
        .filter_map(|key| memory.get_key_value(key))
        .filter(|(key, last)| {
            snapshot
                .objects
                .get(*key)
                .is_none_or(|now| now.uid != last.object.uid)
                && !retained.contains(&last.object.uid)
        });
    let mut gone: Vec<_> = gone.collect();
    gone.sort_by_key(|(key, _)| *key);
    snapshot
        .retained
        .iter()
        .map(|retained| (&retained.holder, &retained.last))
        .chain(gone)
        .collect()
}
