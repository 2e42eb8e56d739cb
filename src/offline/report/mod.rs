//! What a table does and how two differ, for people and programs. There is no I/O here, and no report holds a header's
//! value, or of plugins' configs more than the changed values of a built-in guard.

mod connection;
pub mod describe;
mod diff;
mod emulation;
mod explain;
mod guards;
mod hidden;
mod place;
mod plugins;
mod probes;
mod scope;
mod shadows;
mod summary;
mod values;

pub use connection::{Connection, connection, explain_connection};
pub use diff::{Change, ChangeKind, Diff, diff};
pub use explain::{Explanation, explain, headers, near_miss, request};
pub use guards::{DroppedGuard, Guarded, Taken, bears_on, dropped_guards, lost_guard};
pub use scope::scoped;
pub use shadows::shadowed;
pub use summary::Summary;
pub use values::changed_values;

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::model::{Kind, Name, ObjectKey};

/// Whether the reader may know of a namespace's objects.
pub type Visible<'a> = &'a dyn Fn(&str) -> bool;

/// An object's name in a report. A Tenant's namespace is empty.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ObjectName {
    pub kind: Kind,
    pub namespace: Name,
    pub name: Name,
}

impl ObjectName {
    pub fn of(key: &ObjectKey, visible: Visible<'_>) -> Option<Self> {
        let namespace = if key.kind.is_namespaced() {
            key.namespace.clone()
        } else {
            Name::default()
        };
        visible(&key.namespace).then(|| Self {
            kind: key.kind,
            namespace,
            name: key.name.clone(),
        })
    }
}

impl fmt::Display for ObjectName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        ObjectKey::new(self.kind, &self.namespace, &self.name).fmt(f)
    }
}

#[cfg(test)]
mod broken_guards;
#[cfg(test)]
mod tests;
