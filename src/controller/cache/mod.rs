//! The cluster as the watches have shown it.

mod raw;
mod secrets;
mod services;
mod watches;

pub use raw::{Raw, resource};
pub use secrets::Secrets;
pub use services::Services;
pub use watches::{COUNT as WATCHES, Change, Changes, start as start_watches};

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    sync::Arc,
};

use serde::Deserialize;

use crate::api::VerificationStatus;
use crate::cluster::Delta;
use crate::compile::Snapshot;
use crate::model::{Kind, Name, ObjectKey};
use crate::view::Observed;

/// Each method says whether the compiler's input changed.
#[derive(Default)]
pub struct Cache {
    pub observed: BTreeMap<ObjectKey, Arc<Observed>>,
    pub snapshot: Arc<Snapshot>,
    /// The namespace that each object hands over to, by its UID. That of a deleted one stays for the next compile.
    pub heirs: HashMap<Name, Name>,
}

impl Cache {
    pub fn objects(&mut self, kind: Kind, delta: Delta<Arc<Observed>>) -> bool {
        match delta {
            Delta::Put(observed) => self.put(observed),
            Delta::Gone(observed) => self.remove(&observed.object.key),
            Delta::All(all) => {
                let listed: HashSet<_> = all.iter().map(|observed| &observed.object.key).collect();
                let gone: Vec<_> =
                    self.observed.keys().filter(|key| key.kind == kind && !listed.contains(key)).cloned().collect();
                let removed = gone.iter().filter(|key| self.remove(key)).count();
                removed + all.into_iter().filter(|observed| self.put(observed.clone())).count() > 0
            }
            Delta::Interrupted | Delta::Refused => false,
        }
    }

    pub fn forget_deleted_heirs(&mut self) {
        if !self.heirs.is_empty() {
            let heirs = self.observed.values().filter_map(|it| Some((it.object.uid.clone(), it.hand_over_to.clone()?)));
            self.heirs = heirs.collect();
        }
    }

    fn put(&mut self, observed: Arc<Observed>) -> bool {
        self.heirs.remove(&observed.object.uid);
        self.heirs.extend(observed.hand_over_to.clone().map(|heir| (observed.object.uid.clone(), heir)));
        let key = &observed.object.key;
        let verification = (observed.detail.as_ref())
            .and_then(|detail| VerificationStatus::deserialize(detail.status.get("verificationStatus")?).ok());
        let same_object = self.snapshot.objects.get(key).is_some_and(|known| Arc::ptr_eq(known, &observed.object));
        let changed = !same_object || self.snapshot.verifications.get(key) != verification.as_ref();
        if changed {
            let snapshot = Arc::make_mut(&mut self.snapshot);
            snapshot.objects.insert(key.clone(), observed.object.clone());
            snapshot.verifications.remove(key);
            snapshot.verifications.extend(verification.map(|status| (key.clone(), status)));
        }
        self.observed.insert(key.clone(), observed);
        changed
    }

    fn remove(&mut self, key: &ObjectKey) -> bool {
        let snapshot = Arc::make_mut(&mut self.snapshot);
        snapshot.objects.remove(key);
        snapshot.verifications.remove(key);
        self.observed.remove(key).is_some()
    }
}
