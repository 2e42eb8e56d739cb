//! A TrafficPolicy as the table holds it. These types are a stored format.

use std::{fmt, sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};

use super::{Filter, Filters, FixedResponse, ListenerId, Name, ObjectKey, Sharing, is_default};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase", default)]
pub struct Policy {
    pub targets: Vec<PolicyTarget>,
    #[serde(skip_serializing_if = "is_default")]
    pub filters: Filters,
    /// In place of what its targets would do.
    #[serde(skip_serializing_if = "is_default")]
    pub response: Option<Arc<FixedResponse>>,
    #[serde(skip_serializing_if = "is_default")]
    pub auto_rollback: Option<AutoRollback>,
    #[serde(skip_serializing_if = "is_default")]
    pub is_enforced: bool,
    /// For the routes of descendants, if its target is its namespace.
    #[serde(skip_serializing_if = "is_default")]
    pub sharing: Sharing,
    /// Among equals the oldest wins. In seconds since the epoch.
    pub created: i64,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum PolicyTarget {
    /// Every namespace's routes with hosts.
    Everything,
    /// The routes with hosts of the policy's own namespace.
    Namespace,
    /// The routes on a Gateway or a ListenerSet, or on one of its listeners.
    Listeners {
        parent: ObjectKey,
        only: Option<ListenerId>,
    },
    /// The routes of one object, or of one of its rules.
    Routes {
        object: ObjectKey,
        section: Option<Name>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct AutoRollback {
    pub window_ms: u64,
    pub min_requests: u32,
    pub max_errors_per_million: u32,
}

impl AutoRollback {
    pub fn window(self) -> Duration {
        Duration::from_millis(self.window_ms)
    }
}

impl fmt::Display for AutoRollback {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let percent = f64::from(self.max_errors_per_million) / 10_000.0;
        let window = humantime::format_duration(self.window());
        write!(
            f,
            "an edit that fails over {percent}% of at least {} requests within {window}",
            self.min_requests
        )
    }
}

/// What ties a route to policies, besides its object's name.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct PolicyLinks {
    /// The name of its rule.
    #[serde(skip_serializing_if = "is_default")]
    pub section: Option<Name>,
    /// The policies that it names. It is closed while one of them is missing.
    #[serde(skip_serializing_if = "is_default")]
    pub named: Vec<Name>,
}

impl Policy {
    /// The same targets, which only refuse.
    pub fn closed(&self) -> Self {
        let sharing = self.sharing.max(self.filters.plugin_sharing());
        Self {
            targets: self.targets.clone(),
            filters: Filters::not_in_force(sharing),
            created: self.created,
            ..Self::default()
        }
    }

    /// Whether the routes of descendants get any of it.
    pub fn is_shared(&self) -> bool {
        self.sharing != Sharing::Private || self.filters.is_shared()
    }

    /// What the routes of descendants get of it. `None` if that is nothing.
    pub(super) fn passed_down(&self) -> Option<Self> {
        if self.sharing != Sharing::Private {
            return Some(Self {
                is_enforced: self.is_enforced || self.sharing == Sharing::Enforce,
                ..self.clone()
            });
        }
        let filters = self.filters.retained(Filter::is_shared);
        (!filters.is_empty()).then(|| Self {
            filters,
            response: None,
            auto_rollback: None,
            ..self.clone()
        })
    }
}
