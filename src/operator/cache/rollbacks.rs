//! Gives the compiler the earlier specs of the objects that are rolled back.

use std::{collections::BTreeSet, sync::Arc};

use super::Cache;
use crate::cluster::Delta;
use crate::model::{Name, ObjectKey};
use crate::operator::view::{NamespaceRollbacks, Rollback};

impl Cache {
    pub fn rollbacks(&mut self, delta: Delta<NamespaceRollbacks>) -> bool {
        match delta {
            Delta::Put(noted) => self.note(noted.namespace.clone(), Some(noted)),
            Delta::Gone(noted) => self.note(noted.namespace, None),
            Delta::All(all) => {
                let mut gone: BTreeSet<_> = self.rollbacks.noted.keys().cloned().collect();
                let mut changed = false;
                for noted in all {
                    gone.remove(&noted.namespace);
                    changed |= self.note(noted.namespace.clone(), Some(noted));
                }
                for namespace in gone {
                    changed |= self.note(namespace, None);
                }
                changed
            }
            Delta::Interrupted | Delta::Refused => false,
        }
    }

    fn note(&mut self, namespace: Name, now: Option<NamespaceRollbacks>) -> bool {
        let now = now.map(Arc::new);
        let noted = &mut Arc::make_mut(&mut self.rollbacks).noted;
        let before = noted.remove(&namespace);
        noted.extend(now.clone().map(|now| (namespace, now)));

        let mut changed = false;
        for rollback in before.iter().chain(&now).flat_map(|noted| &noted.rollbacks) {
            changed |= self.choose_spec(&rollback.object);
        }
        changed
    }

    /// Puts the spec that is to be served in the snapshot. Says whether that changed it.
    pub(super) fn choose_spec(&mut self, key: &ObjectKey) -> bool {
        let current = self.observed.get(key).map(|observed| &observed.object);
        let compiled = self.snapshot.objects.get(key);
        let rollback = self.rollback_of(key);
        let was_in_force = rollback.as_ref() == self.rollbacks.in_force.get(key);
        let has_same_uid = current
            .zip(compiled)
            .is_none_or(|(current, compiled)| current.uid == compiled.uid);

        let wanted = match &rollback {
            None => current.cloned(),
            Some(_) if was_in_force && has_same_uid => compiled.cloned(),
            Some(rollback) => {
                let earlier = rollback.serves.as_ref();
                earlier.map(|spec| Arc::new(spec.in_place_of(key, current.map(Arc::as_ref))))
            }
        };
        let changed = wanted.as_ref().map(Arc::as_ptr) != compiled.map(Arc::as_ptr);
        if changed {
            let objects = &mut Arc::make_mut(&mut self.snapshot).objects;
            objects.remove(key);
            objects.extend(wanted.map(|object| (key.clone(), object)));
        }
        if !was_in_force {
            let in_force = &mut Arc::make_mut(&mut self.rollbacks).in_force;
            in_force.remove(key);
            in_force.extend(rollback.map(|rollback| (key.clone(), rollback)));
        }
        changed || !was_in_force
    }

    fn rollback_of(&self, key: &ObjectKey) -> Option<Arc<Rollback>> {
        let noted = &self.rollbacks.noted.get(&key.namespace)?.rollbacks;
        let rollback = noted.iter().find(|rollback| rollback.object == *key)?;
        let edit = self.observed.get(key).map(|observed| observed.edit_id());
        rollback.holds_for(edit.as_ref()).then(|| rollback.clone())
    }
}
