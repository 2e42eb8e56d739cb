//! What the operator fetches from each agent's metrics port.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Counts;
use crate::model::{Name, Series};

/// Takes a [`Cursor`] as its query.
pub const REPORT_PATH: &str = "/report";

/// How far a reader has come. Every replica of the operator has its own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Cursor {
    /// Differs each time that an agent starts.
    pub run: u32,
    /// The number of the first window that is still to be read.
    pub next: u64,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Report {
    pub cursor: Cursor,
    /// Whether the agent counts requests at all.
    pub is_counting: bool,
    pub windows: Vec<Window>,
    pub failing_checks: Vec<FailingCheck>,
}

/// The requests that ended within a few seconds.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Window {
    /// An age, so that the two clocks need not agree.
    pub seconds_ago: u32,
    pub counts: Arc<Vec<(Series, Counts)>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct FailingCheck {
    /// The endpoint's host.
    pub endpoint: Name,
    pub address: Name,
}
