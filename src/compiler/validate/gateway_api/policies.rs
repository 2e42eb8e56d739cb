//! ReferenceGrants and BackendTLSPolicies.

use serde::Deserialize;
use serde_json::Value;

use crate::api::foreign::gateway::Reference;

#[derive(Debug, Deserialize)]
pub struct ReferenceGrant {
    pub from: Vec<Reference>,
    /// A reference with no name stands for every object of its kind.
    pub to: Vec<Reference>,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct BackendTlsPolicy {
    pub target_refs: Vec<Reference>,
    pub validation: Validation,
    #[serde(default)]
    pub options: serde_json::Map<String, Value>,
}

#[derive(Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Validation {
    #[serde(default)]
    pub ca_certificate_refs: Vec<Reference>,
    #[serde(rename = "wellKnownCACertificates")]
    pub well_known: Option<String>,
    pub hostname: String,
    #[serde(default)]
    pub subject_alt_names: Vec<AltName>,
}

#[derive(Debug, Deserialize)]
pub struct AltName {
    pub hostname: Option<String>,
    pub uri: Option<String>,
}
