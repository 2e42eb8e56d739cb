//! What the operator is told of some files, to compare them for a user who cannot read the cluster.

use std::collections::BTreeSet;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::envelope;
use crate::compiler::{CertificateNames, SecretFacts};
use crate::model::{Name, SecretName, TraefikKind};

/// Secrets do too, but only their outlines leave the user's machine.
pub fn bears_on_routing(object: &Value) -> bool {
    let is_referred_to = matches!(
        (object["apiVersion"].as_str(), object["kind"].as_str()),
        (Some("v1"), Some("Service" | "ConfigMap"))
            | (Some("discovery.k8s.io/v1"), Some("EndpointSlice"))
    );
    is_referred_to
        || envelope::identify(object).0.is_some()
        || envelope::foreign_kind(object).is_some()
        || TraefikKind::of(object).is_some()
}

/// A Secret without its values.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SecretOutline {
    pub namespace: Name,
    pub name: Name,
    keys: BTreeSet<String>,
    /// The DNS names of its certificate.
    #[serde(default)]
    hosts: Vec<String>,
    /// Why it cannot serve as a host's certificate.
    certificate_fault: Option<String>,
    /// Why it cannot serve as a client's certificate.
    identity_fault: Option<String>,
    /// Why it cannot serve as a list of CAs.
    authorities_fault: Option<String>,
}

impl SecretOutline {
    pub fn of((namespace, name): &SecretName, facts: &SecretFacts) -> Self {
        let names = facts.certificate.as_ref();
        Self {
            namespace: namespace.clone(),
            name: name.clone(),
            keys: facts.keys.clone(),
            hosts: names.map_or(Vec::new(), |names| names.valid_for().to_vec()),
            certificate_fault: names.err().cloned(),
            identity_fault: facts.identity.clone().err(),
            authorities_fault: facts.authorities.clone().err(),
        }
    }

    pub fn into_facts(self) -> SecretFacts {
        let names = CertificateNames::assumed(self.hosts);
        SecretFacts {
            keys: self.keys,
            certificate: self.certificate_fault.map_or(Ok(names), Err),
            identity: self.identity_fault.map_or(Ok(()), Err),
            authorities: self.authorities_fault.map_or(Ok(()), Err),
            values: Default::default(),
            allow_from: Default::default(),
        }
    }
}
