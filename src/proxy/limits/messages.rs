//! What the leader and a pod tell each other. The leader asks, as network policies let no gateway
//! pod reach it: each [`Poll`] settles the last [`Report`], and its response is the next.

use serde::{Deserialize, Serialize};

use super::Charge;

/// On an agent's metrics port.
pub const LIMITS_PATH: &str = "/limits";

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Poll {
    /// Differs each time that a leader starts counting.
    pub(super) ledger: u32,
    pub(super) fleet: Fleet,
    /// The number of the report that `balances` are for, in its order.
    pub(super) report: Option<u64>,
    /// `None` for a bucket that the ledger has no room for.
    pub(super) balances: Vec<Option<Balance>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Fleet {
    /// All gateway pods.
    pub pods: u32,
    /// Those that serve the same routes as this one, itself included.
    pub peers: u32,
}

impl Default for Fleet {
    fn default() -> Self {
        Self { pods: 1, peers: 1 }
    }
}

impl Fleet {
    /// A pod's share of a key's requests while nothing is known of them.
    pub(super) fn even_share(self) -> f64 {
        1.0 / f64::from(self.peers.max(1))
    }
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Balance {
    /// What all pods have used.
    pub level: f64,
    /// How many of the waiting requests fit.
    pub granted: usize,
    pub share: f32,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Report {
    pub(super) number: u64,
    pub(super) usages: Vec<Usage>,
}

/// What a pod has done with one bucket since it last reported it.
#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Usage {
    pub charge: Charge,
    /// The level as the pod knows it, without these requests.
    pub level_before: f64,
    /// The requests that it has admitted, less those that it has given back.
    pub admitted: f64,
    /// The requests that pass only if they fit.
    pub waiting: usize,
}
