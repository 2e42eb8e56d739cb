//! Row ids. They follow from names, so every replica and every refill arrives at the same ones.

use uuid::{Uuid, uuid};

use crate::compiler::Object;

const ROOT: Uuid = uuid!("7c0e6f0a-3b1d-4c58-9a44-52d1b7a9e6c3");

pub(super) fn derived(parts: &[&str]) -> Uuid {
    Uuid::new_v5(&ROOT, parts.join("/").as_bytes())
}

/// The id of a namespace as a tenant, an organization and a project.
pub fn tenant_id(namespace: &str) -> Uuid {
    derived(&["namespace", namespace])
}

/// The object's UID, which the API server makes a UUID.
pub fn object_id(object: &Object) -> Uuid {
    let key = &object.key;
    Uuid::try_parse(&object.uid)
        .unwrap_or_else(|_| derived(&[key.kind.as_str(), &key.namespace, &key.name, &object.uid]))
}

pub(super) fn grant_id(domain: Uuid, namespace: &str) -> Uuid {
    derived(&["grant", &domain.to_string(), namespace])
}

pub(super) fn environment_id(namespace: &str, name: &str) -> i64 {
    let (high, low) = derived(&["environment", namespace, name]).as_u64_pair();
    ((high ^ low) >> 1).cast_signed()
}
