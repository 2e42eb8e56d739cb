//! The cluster as the watches have shown it.

mod config_maps;
mod installed;
mod pod_addresses;
mod raw;
mod rollbacks;
mod secrets;
mod services;
mod traefik;
mod versions;
mod watches;

pub use config_maps::ConfigMaps;
pub use installed::{GatewayApi, Installed, follow_gateway_api, while_needed};
pub use pod_addresses::publish_pod_addresses;
pub use raw::Raw;
pub use secrets::{SecretValues, Secrets};
pub use services::Services;
pub use watches::{COUNT as WATCHES, Change, Changes, start as start_watches};

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    sync::Arc,
};

use serde::Deserialize;

use crate::api::{Status, VerificationStatus};
use crate::cluster::Delta;
use crate::compiler::{Compiled, Snapshot};
use crate::model::{Kind, Name, ObjectKey};
use crate::operator::view::{Observed, Rollbacks};

/// Each method says whether the compiler's input changed.
#[derive(Default)]
pub struct Cache {
    pub observed: BTreeMap<ObjectKey, Arc<Observed>>,
    pub snapshot: Arc<Snapshot>,
    pub rollbacks: Arc<Rollbacks>,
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
                let gone: Vec<_> = self
                    .observed
                    .keys()
                    .filter(|key| key.kind == kind && !listed.contains(key))
                    .cloned()
                    .collect();
                let removed = gone.iter().filter(|key| self.remove(key)).count();
                removed
                    + all
                        .into_iter()
                        .filter(|observed| self.put(observed.clone()))
                        .count()
                    > 0
            }
            Delta::Interrupted | Delta::Refused => false,
        }
    }

    pub fn namespaces(&mut self, delta: Delta<(Name, BTreeMap<String, String>)>) -> bool {
        let mut next = (*self.snapshot.namespaces).clone();
        match delta {
            Delta::Put((name, labels)) => drop(next.insert(name, labels)),
            Delta::Gone((name, _)) => drop(next.remove(&name)),
            Delta::All(all) => next = HashMap::from_iter(all),
            Delta::Interrupted | Delta::Refused => {}
        }
        let changed = next != *self.snapshot.namespaces;
        if changed {
            Arc::make_mut(&mut self.snapshot).namespaces = Arc::new(next);
        }
        changed
    }

    /// Takes the conditions that have been worked out for another project's kind.
    pub fn set_status(&mut self, observed: &Observed, status: Arc<Status>) {
        let known = self
            .observed
            .get_mut(&observed.object.key)
            .filter(|known| known.object.uid == observed.object.uid);
        known.into_iter().for_each(|known| {
            *known = Arc::new(Observed {
                status: status.clone(),
                ..(**known).clone()
            })
        });
    }

    /// The objects that have a verdict, and the other Ingresses and objects of Gateway API.
    pub fn by_verdict(&self, compiled: &Compiled) -> [BTreeMap<ObjectKey, Arc<Observed>>; 2] {
        let mut with_verdict = self.observed.clone();
        let others = with_verdict.extract_if(.., |key, _| {
            !key.kind.is_own()
                && !compiled.verdicts.contains_key(key)
                && !self.rollbacks.in_force.contains_key(key)
        });
        let others = others
            .filter(|(key, _)| key.kind.is_gateway_api() || key.kind == Kind::Ingress)
            .collect();
        [with_verdict, others]
    }

    pub fn forget_deleted_heirs(&mut self) {
        if !self.heirs.is_empty() {
            let heirs = self
                .observed
                .values()
                .filter_map(|it| Some((it.object.uid.clone(), it.hand_over_to.clone()?)));
            self.heirs = heirs.collect();
        }
    }

    fn put(&mut self, mut observed: Arc<Observed>) -> bool {
        let known = self
            .observed
            .get(&observed.object.key)
            .filter(|known| known.object.uid == observed.object.uid);
        if let Some(known) = known.filter(|known| !known.object.key.kind.is_own()) {
            Arc::make_mut(&mut observed).status = known.status.clone();
        }
        self.heirs.remove(&observed.object.uid);
        self.heirs.extend(
            observed
                .hand_over_to
                .clone()
                .map(|heir| (observed.object.uid.clone(), heir)),
        );
        let key = observed.object.key.clone();
        let verification = (observed.detail.as_ref()).and_then(|detail| {
            VerificationStatus::deserialize(detail.status.get("verificationStatus")?).ok()
        });
        let has_other_verification = self.snapshot.verifications.get(&key) != verification.as_ref();
        if has_other_verification {
            let verifications = &mut Arc::make_mut(&mut self.snapshot).verifications;
            verifications.remove(&key);
            verifications.extend(verification.map(|status| (key.clone(), status)));
        }
        self.observed.insert(key.clone(), observed);
        self.choose_spec(&key) || has_other_verification
    }

    fn remove(&mut self, key: &ObjectKey) -> bool {
        Arc::make_mut(&mut self.snapshot).verifications.remove(key);
        let was_known = self.observed.remove(key).is_some();
        self.choose_spec(key) || was_known
    }
}
