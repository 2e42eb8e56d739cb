//! TLS to backends, and certificates from clients.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Host, Name, ObjectKey, Refusal, SecretName, is_default};

/// The key of a Secret that holds CAs, as cert-manager writes it.
pub const CA_KEY: &str = "ca.crt";

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct BackendTls {
    /// The Upstream, whose namespace has the Secrets.
    pub declared_by: ObjectKey,
    pub ca_secret: Option<Name>,
    pub server_name: Option<Host>,
    pub client_secret: Option<Name>,
    pub insecure_skip_verify: bool,
    /// PEM, in place of `ca_secret`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub authorities: Option<Arc<str>>,
    /// DNS names and URIs. The certificate must have one of them, in place of `server_name`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub alt_names: Vec<String>,
    /// The namespace of `client_secret`, if that is a Gateway's.
    #[serde(default, skip_serializing_if = "is_default")]
    pub client_namespace: Option<Name>,
}

impl BackendTls {
    pub fn authority_secret(&self) -> Option<SecretName> {
        Some((self.declared_by.namespace.clone(), self.ca_secret.clone()?))
    }

    pub fn identity_secret(&self) -> Option<SecretName> {
        let namespace = self
            .client_namespace
            .as_ref()
            .unwrap_or(&self.declared_by.namespace);
        Some((namespace.clone(), self.client_secret.clone()?))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum TlsVersion {
    #[default]
    #[value(name = "1.2")]
    V1_2,
    #[value(name = "1.3")]
    V1_3,
}

/// The CAs whose certificates a host's clients must show.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ClientCa {
    pub namespace: Name,
    pub secret: Name,
    /// Clients without a certificate are let in too.
    pub optional: bool,
    /// Why they cannot be used. The whole host is then refused.
    #[serde(default, skip_serializing_if = "is_default")]
    pub fault: Option<Refusal>,
}
