//! Notices when an object comes to be served with another spec.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
};

use chrono::{DateTime, Utc};

use crate::compiler::Object;
use crate::model::{Name, ObjectKey};
use crate::operator::lifecycle::versions::is_as_in;
use crate::operator::view::{EditId, View, can_roll_back, spec_digest};

#[derive(Clone, Debug)]
pub struct ServedEdit {
    pub object: ObjectKey,
    /// What was served until then. `None` if the object is new.
    pub before: Option<Arc<Object>>,
    /// `None` if it must not be undone: it is a deletion, a rollback or a resume, or is marked as intended.
    pub undoable: Option<EditId>,
    /// When the cluster got it, to the second.
    pub time: Option<DateTime<Utc>>,
}

struct Served {
    object: Arc<Object>,
    intended: Option<Name>,
    /// The cluster's edit that it stands in for, if it is rolled back.
    undone: Option<EditId>,
}

#[derive(Default)]
pub struct ServedSpecs {
    /// Of the namespaces that have a target.
    known: HashMap<Name, HashMap<ObjectKey, Served>>,
}

impl ServedSpecs {
    /// The edits that have gone live since the last call, by namespace.
    pub fn follow(
        &mut self,
        view: &View,
        namespaces: &BTreeSet<&Name>,
    ) -> HashMap<Name, Vec<ServedEdit>> {
        let mut earlier = std::mem::take(&mut self.known);
        let mut edits: HashMap<_, Vec<_>> = HashMap::new();
        self.known.extend(
            namespaces
                .iter()
                .map(|&name| (name.clone(), HashMap::new())),
        );
        let keys = view
            .compiled
            .verdicts
            .keys()
            .filter(|key| can_roll_back(key.kind));
        for key in keys {
            let Some(known) = self.known.get_mut(&key.namespace) else {
                continue;
            };
            let namespace_before = earlier.get_mut(&key.namespace);
            let was_followed = namespace_before.is_some();
            let before = namespace_before.and_then(|known| known.remove(key));
            let now = served(view, key).filter(|_| is_as_in(view, view.served(), key));
            let Some(now) = now else {
                known.extend(before.map(|before| (key.clone(), before)));
                continue;
            };
            if was_followed
                && !before
                    .as_ref()
                    .is_some_and(|before| is_same_spec(&before.object, &now.object))
            {
                let edit = ServedEdit {
                    object: key.clone(),
                    undoable: undoable(view, before.as_ref(), &now),
                    before: before.map(|it| it.object),
                    time: view.in_cluster(key).and_then(|observed| observed.edit.time),
                };
                edits.entry(key.namespace.clone()).or_default().push(edit);
            }
            known.insert(key.clone(), now);
        }

        for (key, gone) in earlier.into_values().flatten() {
            let Some(known) = self.known.get_mut(&key.namespace) else {
                continue;
            };
            if is_as_in(view, view.served(), &key) {
                let edit = ServedEdit {
                    object: key.clone(),
                    before: Some(gone.object),
                    undoable: None,
                    time: None,
                };
                edits.entry(key.namespace).or_default().push(edit);
            } else {
                known.insert(key, gone);
            }
        }
        edits
    }
}

fn served(view: &View, key: &ObjectKey) -> Option<Served> {
    Some(Served {
        object: view.in_force(key)?.clone(),
        intended: view
            .in_cluster(key)
            .and_then(|observed| observed.edit.intended.clone()),
        undone: view
            .rollbacks
            .in_force
            .get(key)
            .and_then(|rollback| rollback.undoes.clone()),
    })
}

fn is_same_spec(a: &Arc<Object>, b: &Arc<Object>) -> bool {
    Arc::ptr_eq(a, b) || spec_digest(a) == spec_digest(b)
}

fn undoable(view: &View, before: Option<&Served>, now: &Served) -> Option<EditId> {
    let key = &now.object.key;
    let edit = view.in_cluster(key)?.edit_id();
    let is_intended = now.intended.is_some()
        && now.intended.as_ref() != before.and_then(|before| before.intended.as_ref());
    let is_resumed = before
        .and_then(|before| before.undone.as_ref())
        .is_some_and(|undone| undone.is_same(&edit))
        || view.rollbacks.resume_of(key, Some(&edit)).is_some();
    let is_exempt = is_intended || is_resumed || view.rollbacks.in_force.contains_key(key);
    (!is_exempt).then_some(edit)
}
