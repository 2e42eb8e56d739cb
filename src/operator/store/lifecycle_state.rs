//! Which revision is live, and whether changes are held.

use serde::{Deserialize, Serialize};

/// Also kept in the cluster during a hold, so this is a stored format.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct LifecycleState {
    /// Grows with each change. It follows the clock, so that it also grows across a wipe.
    pub serial: i64,
    pub live: i64,
    /// The highest number given out.
    pub newest: i64,
    /// Set by a rollback, and cleared by a resume.
    pub held: bool,
    pub unpublished: bool,
    /// The name of an API key.
    pub changed_by: Option<String>,
}
