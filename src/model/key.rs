//! Names of objects.

use std::{
    cmp::Ordering,
    collections::BTreeMap,
    fmt,
    hash::{Hash, Hasher},
    sync::Arc,
};

use serde::{Deserialize, Serialize};

use super::Kind;

/// A namespace, object name or alias. Cheap to clone.
pub type Name = Arc<str>;

/// A Secret's namespace and name.
pub type SecretName = (Name, Name);

/// Identifies an object, and is stored as `Kind/namespace/name`. A Tenant's namespace is the one it describes.
#[derive(Clone, Debug, Eq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct ObjectKey {
    pub kind: Kind,
    pub namespace: Name,
    pub name: Name,
}

impl ObjectKey {
    pub fn new(kind: Kind, namespace: &str, name: &str) -> Self {
        let namespace = match kind {
            Kind::Tenant => name,
            _ if kind.is_namespaced() => namespace,
            _ => "",
        };
        Self {
            kind,
            namespace: namespace.into(),
            name: name.into(),
        }
    }
}

/// Keys that are compared are mostly clones of each other, and then their text need not be fetched from memory.
impl Ord for ObjectKey {
    fn cmp(&self, other: &Self) -> Ordering {
        let compare = |a: &Name, b: &Name| {
            if Arc::ptr_eq(a, b) {
                Ordering::Equal
            } else {
                a.cmp(b)
            }
        };
        (self.kind.cmp(&other.kind))
            .then_with(|| compare(&self.namespace, &other.namespace))
            .then_with(|| compare(&self.name, &other.name))
    }
}

impl PartialOrd for ObjectKey {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for ObjectKey {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Hash for ObjectKey {
    fn hash<H: Hasher>(&self, state: &mut H) {
        (self.kind, &self.namespace, &self.name).hash(state);
    }
}

/// The keys that only one map has, or whose values are not the same, in order.
pub fn differing<'a, T>(
    left: &'a BTreeMap<ObjectKey, T>,
    right: &'a BTreeMap<ObjectKey, T>,
    is_same: impl Fn(&T, &T) -> bool,
) -> impl Iterator<Item = &'a ObjectKey> {
    let mut left = left.iter().peekable();
    let mut right = right.iter().peekable();
    std::iter::from_fn(move || {
        loop {
            match left
                .peek()
                .zip(right.peek())
                .map(|((a, _), (b, _))| a.cmp(b))
            {
                Some(Ordering::Equal) => {
                    let ((key, a), (_, b)) = left.next().zip(right.next())?;
                    if !is_same(a, b) {
                        return Some(key);
                    }
                }
                Some(Ordering::Greater) => return right.next().map(|(key, _)| key),
                Some(Ordering::Less) | None => {
                    return left.next().or_else(|| right.next()).map(|(key, _)| key);
                }
            }
        }
    })
}

impl fmt::Display for ObjectKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.kind {
            kind if !kind.is_namespaced() => write!(f, "{kind} {}", self.name),
            kind => write!(f, "{kind} {}/{}", self.namespace, self.name),
        }
    }
}

impl From<ObjectKey> for String {
    fn from(key: ObjectKey) -> Self {
        [key.kind.as_str(), &key.namespace, &key.name].join("/")
    }
}

impl TryFrom<String> for ObjectKey {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let mut parts = text.splitn(3, '/');
        match (parts.next(), parts.next(), parts.next()) {
            (Some(kind), Some(namespace), Some(name)) => {
                Ok(Self::new(kind.parse()?, namespace, name))
            }
            _ => Err(format!("{text:?} is not Kind/namespace/name")),
        }
    }
}
