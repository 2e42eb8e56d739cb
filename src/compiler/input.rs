//! What one pass reads.

use std::{
    cell::OnceCell,
    collections::{HashMap, HashSet},
};

use super::lookups::{Lookup, Recorder};
use super::{Accepted, Memory, Object, Settings, Snapshot};
use crate::cluster::discovery::{Service, ServiceKey};
use crate::model::{Cost, Name, ObjectKey, PolicyIndex};

pub(super) struct Input<'a> {
    pub snapshot: &'a Snapshot,
    pub memory: &'a Memory,
    pub settings: &'a Settings,
    /// Whatever a stage reads of another object must be recorded here, or its result goes stale.
    pub lookups: Recorder,
    /// The Service that has each cluster IP.
    pub service_addresses: OnceCell<HashMap<std::net::IpAddr, ServiceKey>>,
    /// Once the policies have been compiled.
    pub policies: OnceCell<PolicyIndex>,
}

impl<'a> Input<'a> {
    pub fn new(snapshot: &'a Snapshot, memory: &'a Memory, settings: &'a Settings) -> Self {
        Self {
            snapshot,
            memory,
            settings,
            lookups: Recorder::default(),
            service_addresses: OnceCell::new(),
            policies: OnceCell::new(),
        }
    }

    /// Whether a policy with a guard targets the object itself, or its rule `section`. Such a policy
    /// is in the object's namespace, so there is no lookup to record.
    pub fn policy_guards(&self, key: &ObjectKey, section: Option<&Name>) -> bool {
        self.policies
            .get()
            .is_some_and(|policies| policies.guards(key, section))
    }

    pub fn service(&self, key: &ServiceKey) -> Option<(&'a ServiceKey, &'a Service)> {
        self.lookups.record(Lookup::Service(key.clone()));
        self.snapshot.services.get_key_value(key)
    }

    /// Whether its own spec is the last accepted one.
    pub fn is_unchanged(&self, object: &Object) -> bool {
        !object.has_failed
            && self
                .last_accepted(object)
                .is_some_and(|last| last.object.spec == object.spec)
    }

    /// What this very spec cost in the last pass. An object that is cheaper while something that it
    /// names is missing goes on paying that, so that it has room when that comes back.
    pub fn credit_for_same_spec(&self, object: &Object) -> Cost {
        let last = self
            .last_accepted(object)
            .filter(|last| last.object.spec == object.spec);
        last.and_then(|last| last.cost).unwrap_or_default()
    }

    /// What the snapshot retains, and those wanted objects that have gone since the memory was made.
    /// So even with nothing retained, a waiting claim of the same namespace comes first.
    pub fn released(&self, is_wanted: impl Fn(&ObjectKey) -> bool) -> Vec<Released<'a>> {
        let Snapshot {
            objects, retained, ..
        } = self.snapshot;
        let retained_uids: HashSet<_> = retained.iter().map(|it| &it.last.object.uid).collect();
        let has_gone = |key: &ObjectKey, last: &Accepted| {
            objects
                .get(key)
                .is_none_or(|now| now.uid != last.object.uid)
                && !retained_uids.contains(&last.object.uid)
        };
        let mut gone: Vec<_> = self
            .memory
            .iter()
            .filter(|(key, last)| is_wanted(key) && has_gone(key, last))
            .collect();
        gone.sort_by_key(|(key, _)| *key);
        retained
            .iter()
            .map(|it| (&it.holder, &it.last))
            .chain(gone)
            .collect()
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
