//! Names of objects.

use std::{fmt, str::FromStr, sync::Arc};

use serde::{Deserialize, Serialize};

/// A namespace, object name or alias. Cheap to clone.
pub type Name = Arc<str>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Kind {
    Tenant,
    Domain,
    Plugin,
    Upstream,
    Route,
    ServiceDomainMapping,
    EnvironmentBackend,
}

impl Kind {
    pub const ALL: [Self; 7] = [
        Self::Tenant,
        Self::Domain,
        Self::Plugin,
        Self::Upstream,
        Self::Route,
        Self::ServiceDomainMapping,
        Self::EnvironmentBackend,
    ];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Tenant => "Tenant",
            Self::Domain => "Domain",
            Self::Plugin => "Plugin",
            Self::Upstream => "Upstream",
            Self::Route => "Route",
            Self::ServiceDomainMapping => "ServiceDomainMapping",
            Self::EnvironmentBackend => "EnvironmentBackend",
        }
    }

    /// The name in API paths.
    pub fn plural(self) -> String {
        format!("{}s", self.as_str().to_lowercase())
    }
}

impl FromStr for Kind {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::ALL.into_iter().find(|kind| kind.as_str() == text).ok_or_else(|| format!("{text:?} is no Pointsman kind"))
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

/// Identifies an object, and is stored as `Kind/namespace/name`. A Tenant's namespace is the one it describes.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct ObjectKey {
    pub kind: Kind,
    pub namespace: Name,
    pub name: Name,
}

impl ObjectKey {
    pub fn new(kind: Kind, namespace: &str, name: &str) -> Self {
        let namespace = if kind == Kind::Tenant { name } else { namespace };
        Self { kind, namespace: namespace.into(), name: name.into() }
    }
}

impl fmt::Display for ObjectKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.kind {
            Kind::Tenant => write!(f, "Tenant {}", self.name),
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
            (Some(kind), Some(namespace), Some(name)) => Ok(Self::new(kind.parse()?, namespace, name)),
            _ => Err(format!("{text:?} is not Kind/namespace/name")),
        }
    }
}
