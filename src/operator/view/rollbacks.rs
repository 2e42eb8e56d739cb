//! The objects that are served as they were at an earlier revision.
//!
//! Each namespace's are in one ConfigMap of the operator's namespace, so they need no database.
//! The serialised types are a stored format.

use std::{collections::BTreeMap, sync::Arc};

use chrono::{DateTime, Utc};
use k8s_openapi::api::core::v1::ConfigMap;
use serde::{Deserialize, Serialize};

use super::edit::EditId;
use crate::cluster::bundle::labelled;
use crate::compiler::Object;
use crate::model::{Kind, Name, ObjectKey};

pub const ROLLBACK_LABEL: &str = "pointsman.dev/rollback";
const NAME_PREFIX: &str = "pointsman-rollback-";
const KEY: &str = "rollbacks.json";

/// The other kinds say who may do what, and a rollback is served under today's permissions.
pub fn can_roll_back(kind: Kind) -> bool {
    kind >= Kind::Upstream || matches!(kind, Kind::Plugin | Kind::BackendTLSPolicy)
}

/// One generation of an object.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoredSpec {
    pub uid: Name,
    pub generation: i64,
    pub created: i64,
    /// As JSON.
    pub spec: Box<str>,
}

impl StoredSpec {
    pub fn of(object: &Object) -> Self {
        Self {
            uid: object.uid.clone(),
            generation: object.generation,
            created: object.created,
            spec: object.spec.clone(),
        }
    }

    /// It takes the identity and the age of `current`, the object that has its name now.
    pub fn in_place_of(&self, key: &ObjectKey, current: Option<&Object>) -> Object {
        let spec = serde_json::from_str(&self.spec).unwrap_or_default();
        let uid = current.map_or(&self.uid, |current| &current.uid);
        let created = current.map_or(self.created, |current| current.created);
        Object::new(key.clone(), uid, self.generation, created, &spec)
    }
}

/// An API key, a user or a field manager.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Author {
    pub name: Name,
    /// Those who may see this namespace may know the name. With none, only administrators may.
    pub tenant: Option<Name>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rollback {
    pub object: ObjectKey,
    /// It holds while the cluster has this edit. `None` stands for the object's deletion.
    pub undoes: Option<EditId>,
    /// `None` if the object was not served at that revision.
    pub serves: Option<StoredSpec>,
    pub revision: i64,
    pub author: Author,
    pub time: DateTime<Utc>,
    /// What the requests showed, if `autoRollback` did it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub figures: Option<String>,
}

impl Rollback {
    /// Of the condition `Programmed`, and of the Event.
    pub const REASON: &str = "RolledBack";

    pub fn holds_for(&self, current: Option<&EditId>) -> bool {
        match (&self.undoes, current) {
            (Some(undone), Some(current)) => undone.is_same(current),
            (undone, current) => undone.is_none() && current.is_none(),
        }
    }

    /// For the object's owner.
    pub fn message(&self) -> String {
        let ObjectKey {
            kind,
            namespace,
            name,
        } = &self.object;
        let revision = self.revision;
        let cause = match &self.figures {
            Some(figures) => format!("This edit was rolled back automatically: {figures}."),
            None if self.author.tenant.as_ref() == Some(namespace) => {
                format!("It was rolled back by {}.", self.author.name)
            }
            None => "It was rolled back.".into(),
        };
        let state = match self.serves {
            Some(_) => format!("It is served as it was at revision {revision}"),
            None => format!("It is not served, as at revision {revision}"),
        };
        format!(
            "{cause} {state}, until its next edit or pointsman resume -n {namespace} {kind}/{name}."
        )
    }
}

/// A rollback that someone has ended. It is kept until its revision has been given that name.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Resumed {
    pub object: ObjectKey,
    pub edit: Option<EditId>,
    pub author: Author,
    pub time: DateTime<Utc>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct NamespaceRollbacks {
    pub rollbacks: Vec<Arc<Rollback>>,
    pub resumed: Vec<Resumed>,
    #[serde(skip)]
    pub namespace: Name,
    /// `None` if there is no ConfigMap.
    #[serde(skip)]
    pub resource_version: Option<String>,
}

impl NamespaceRollbacks {
    pub fn config_map_name(namespace: &str) -> String {
        format!("{NAME_PREFIX}{namespace}")
    }

    pub fn read(map: ConfigMap) -> Option<Self> {
        let namespace = map.metadata.name.as_ref()?.strip_prefix(NAME_PREFIX)?;
        let text = map
            .data
            .as_ref()
            .and_then(|data| data.get(KEY))
            .map_or("", String::as_str);
        let mut read: Self = serde_json::from_str(text).unwrap_or_else(|error| {
            tracing::warn!(namespace, %error, "cannot read a namespace's rollbacks, so it follows the cluster");
            Self::default()
        });
        read.rollbacks
            .retain(|it| *it.object.namespace == *namespace && can_roll_back(it.object.kind));
        read.namespace = namespace.into();
        read.resource_version = map.metadata.resource_version;
        Some(read)
    }

    pub fn is_empty(&self) -> bool {
        self.rollbacks.is_empty() && self.resumed.is_empty()
    }

    pub fn config_map(&self) -> ConfigMap {
        let mut metadata = labelled(
            Self::config_map_name(&self.namespace),
            ROLLBACK_LABEL,
            "true",
        );
        metadata.resource_version.clone_from(&self.resource_version);
        let data = [(KEY.to_owned(), serde_json::json!(self).to_string())].into();
        ConfigMap {
            metadata,
            data: Some(data),
            ..ConfigMap::default()
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Rollbacks {
    /// As the ConfigMaps have them. Some may have ended with an edit.
    pub noted: BTreeMap<Name, Arc<NamespaceRollbacks>>,
    pub in_force: BTreeMap<ObjectKey, Arc<Rollback>>,
}

impl Rollbacks {
    /// The recent resume that has left the object with this edit.
    pub fn resume_of(&self, key: &ObjectKey, edit: Option<&EditId>) -> Option<&Resumed> {
        let mut resumed = self.noted.get(&key.namespace)?.resumed.iter();
        resumed.find(|it| it.object == *key && it.edit.as_ref() == edit)
    }
}
