//! An agent's report, kept on its Lease.

use std::collections::{BTreeMap, BTreeSet};

use k8s_openapi::api::coordination::v1::Lease;
use serde::{Deserialize, Serialize};
use subtle::ConstantTimeEq;

use crate::model::Engine;
use crate::model::{GatewayPorts, ObjectKey, PortId, PortUse, Transport, digest, fingerprint};

/// On each agent's Lease, with the engine as its value. The report is the annotation of the same name.
pub const ACK_LABEL: &str = "pointsman.dev/agent";

/// An object's annotations hold 256 KiB. These many reasons and marks fit, at their longest.
const MAX_REASONS: usize = 32;
const MAX_MARKS: usize = 10_000;
const MARK_LENGTH: usize = 12;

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
    /// Short digests of the refused objects that `rejected` has no room for.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub also_rejected: BTreeSet<String>,
    /// Why the proxy refuses the newest table as a whole.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub refusal: Option<String>,
    /// What the API server keeps refusing the agent, by resource.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub api_refusals: BTreeMap<String, String>,
    /// Where the operator fetches its counts of requests.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub metrics_address: Option<std::net::SocketAddr>,
    /// What the leader shows there to settle its rate limits.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub limits_token: Option<Token>,
    /// The Gateway that its pod belongs to.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub gateway: Option<ObjectKey>,
    /// The ports of that Gateway's listeners on which the pod listens for TCP, each with whether it speaks TLS.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub ports: BTreeMap<u16, bool>,
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub udp_ports: BTreeSet<u16>,
}

/// A secret that only those who may read the agent's Lease know.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Token(String);

impl Token {
    pub fn random() -> Self {
        Self(uuid::Uuid::new_v4().simple().to_string())
    }

    pub fn matches(&self, sent: &str) -> bool {
        self.0.as_bytes().ct_eq(sent.as_bytes()).into()
    }

    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl std::fmt::Debug for Token {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Token")
    }
}

fn mark(key: &ObjectKey) -> String {
    fingerprint(key)[..MARK_LENGTH].into()
}

impl Ack {
    /// Whether its pod has just these.
    pub fn listens_on(&self, ports: &GatewayPorts) -> bool {
        let has = |(port, port_use): (&PortId, &PortUse)| match port.transport {
            Transport::Tcp => self.ports.get(&port.number) == Some(&port_use.speaks_tls()),
            Transport::Udp => self.udp_ports.contains(&port.number),
        };
        ports.len() == self.ports.len() + self.udp_ports.len() && ports.iter().all(has)
    }

    pub fn new(identity: String, engine: Engine) -> Self {
        Self {
            identity,
            engine,
            serving: None,
            rejected: BTreeMap::new(),
            also_rejected: BTreeSet::new(),
            refusal: None,
            api_refusals: BTreeMap::new(),
            metrics_address: None,
            limits_token: None,
            gateway: None,
            ports: BTreeMap::new(),
            udp_ports: BTreeSet::new(),
        }
    }

    /// Says that the table `checksum` is served, but for `rejected`. With more than can be listed, none of it counts.
    pub fn report(
        &mut self,
        checksum: &str,
        mut rejected: impl Iterator<Item = (ObjectKey, String)>,
    ) {
        let reasons = rejected.by_ref().take(MAX_REASONS).collect();
        let marks: BTreeSet<_> = rejected.map(|(key, _)| mark(&key)).collect();
        if marks.len() > MAX_MARKS {
            self.refusal = Some(format!(
                "over {MAX_MARKS} objects cannot be served; see the agent's log"
            ));
        } else {
            self.serving = Some(checksum.into());
            self.refusal = None;
            self.rejected = reasons;
            self.also_rejected = marks;
        }
    }

    /// Why the table that is served lacks this object's entry.
    pub fn rejection(&self, key: &ObjectKey) -> Option<&str> {
        let is_marked =
            || !self.also_rejected.is_empty() && self.also_rejected.contains(&mark(key));
        self.rejected
            .get(key)
            .map(String::as_str)
            .or_else(|| is_marked().then_some("it is one of many; see the agent's log"))
    }

    pub fn api_refusal(&self, resource: &str) -> Option<String> {
        self.api_refusals
            .get(resource)
            .map(|failure| format!("A {} gateway's agent {failure}", self.engine))
    }

    pub fn lease_name(&self) -> String {
        format!(
            "pointsman-agent-{}-{}",
            self.engine,
            digest(self.identity.as_bytes())
        )
    }

    pub fn of(lease: &Lease) -> Option<Self> {
        serde_json::from_str(lease.metadata.annotations.as_ref()?.get(ACK_LABEL)?).ok()
    }
}
