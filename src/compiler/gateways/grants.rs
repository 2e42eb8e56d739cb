//! ReferenceGrants, with which a namespace lets another's objects name its Services and Secrets.

use std::{collections::HashMap, sync::Arc};

use crate::compiler::validate::Checked;
use crate::compiler::validate::gateway_api::Reference;
use crate::compiler::{Object, Snapshot};
use crate::model::{Kind, Name, ObjectKey};

/// By the namespace that grants.
#[derive(Debug, Default)]
pub struct ReferenceGrants(HashMap<Name, Vec<Arc<Object>>>);

impl ReferenceGrants {
    pub(super) fn of(snapshot: &Snapshot) -> Self {
        let mut grants = Self::default();
        for object in snapshot.of_kind(Kind::ReferenceGrant) {
            grants
                .0
                .entry(object.key.namespace.clone())
                .or_default()
                .push(object.clone());
        }
        grants
    }

    /// Whether `user` may name an object of this kind of the core group.
    pub fn allow(&self, user: &ObjectKey, kind: &str, target: &(Name, Name)) -> bool {
        let (namespace, name) = target;
        let is_user = |from: &Reference| {
            (from.group.as_deref(), from.kind.as_deref())
                == (Some(user.kind.group()), Some(user.kind.as_str()))
                && from.namespace.as_ref() == Some(&user.namespace)
        };
        let is_named = |to: &Reference| {
            to.kind.is_some() && to.is_core(kind) && (to.name.is_empty() || to.name == *name)
        };
        let grants = |object: &Arc<Object>| matches!(&object.checked, Ok(Checked::ReferenceGrant(it)) if it.from.iter().any(is_user) && it.to.iter().any(is_named));
        *namespace == user.namespace
            || (user.kind.is_gateway_api()
                && self
                    .0
                    .get(namespace)
                    .is_some_and(|all| all.iter().any(grants)))
    }
}

/// The message for a reference that no grant allows. It does not reveal whether the object exists.
pub fn refusal(kind: &str, target: &(Name, Name)) -> String {
    let (namespace, name) = target;
    format!("no ReferenceGrant in {namespace} allows the {kind} {name:?}; ask its owner for one")
}
