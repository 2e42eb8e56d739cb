//! An agent's report, kept on its Lease.

use std::collections::BTreeMap;

use k8s_openapi::api::coordination::v1::Lease;
use serde::{Deserialize, Serialize};

use crate::model::{ObjectKey, digest};
use crate::render::Engine;

/// On each agent's Lease, with the engine as its value. The report is the annotation of the same name.
pub const ACK_LABEL: &str = "pointsman.dev/agent";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Ack {
    pub identity: String,
    pub engine: Engine,
    /// The checksum of the table that the proxy has shown that it serves.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub serving: Option<String>,
    /// The objects of that table whose entries the proxy refused, and keeps the previous ones of.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub rejected: BTreeMap<ObjectKey, String>,
    /// Why the proxy refuses the newest table as a whole.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub refusal: Option<String>,
}

impl Ack {
    pub fn lease_name(&self) -> String {
        format!("pointsman-agent-{}-{}", self.engine, digest(self.identity.as_bytes()))
    }

    pub fn of(lease: &Lease) -> Option<Self> {
        serde_json::from_str(lease.metadata.annotations.as_ref()?.get(ACK_LABEL)?).ok()
    }
}
