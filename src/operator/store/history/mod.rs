//! Each object's last versions, who changed what, and the lifecycle's commands.

mod read;
mod write;

pub use read::Versions;
pub(super) use write::{forget_authors, forget_history, record};

use chrono::{DateTime, Utc};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::model::{Host, ObjectKey};
use crate::operator::view::{Author, StoredSpec};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum VersionEffect {
    /// The object's history begins here, and what it was before is not known.
    Found,
    Added,
    Changed,
    Removed,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Cause {
    #[default]
    Edit,
    Rollback,
    AutoRollback,
    Resume,
}

impl Cause {
    pub fn is_rollback(self) -> bool {
        matches!(self, Self::Rollback | Self::AutoRollback)
    }
}

/// Who made a change, and when. That may be long before it went live.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Authorship {
    pub cause: Cause,
    pub author: Option<Author>,
    pub time: Option<DateTime<Utc>>,
}

/// What an object was from one revision on, without its spec.
#[derive(Clone, Debug)]
pub struct Version {
    pub object: ObjectKey,
    pub revision: i64,
    pub effect: VersionEffect,
    pub authorship: Authorship,
    /// Of its spec. Empty once it is removed.
    pub digest: String,
    pub created_at: DateTime<Utc>,
}

#[derive(Debug)]
pub struct NewVersion {
    pub object: ObjectKey,
    pub effect: VersionEffect,
    pub authorship: Authorship,
    pub digest: String,
    pub spec: Option<StoredSpec>,
    /// Some objects, such as a canary Ingress, only change the entries of others.
    pub has_entry: bool,
    pub hosts: Vec<Host>,
}

/// What is stored with a change of the lifecycle's state.
#[derive(Debug, Default)]
pub struct History {
    pub versions: Vec<NewVersion>,
    pub authors: Vec<(ObjectKey, Authorship)>,
    /// The name of the command that makes the change.
    pub command: Option<&'static str>,
}

/// A publish, unpublish, rollback or resume of the whole gateway.
#[derive(Clone, Debug)]
pub struct GivenCommand {
    pub command: String,
    pub live: i64,
    /// The revision that was live until then.
    pub replaced: i64,
    /// Whether `live` is a new revision.
    pub made_revision: bool,
    pub author: Option<String>,
    pub created_at: DateTime<Utc>,
}
