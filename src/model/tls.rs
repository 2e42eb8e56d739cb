//! TLS to backends, and certificates from clients.

use serde::{Deserialize, Serialize};

use super::{Host, Name, ObjectKey, Refusal, is_default};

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
}

impl BackendTls {
    /// Each Secret's name, with a key of it.
    pub fn secret_keys(&self) -> impl Iterator<Item = (&Name, &'static str)> {
        let pair = self.client_secret.iter().flat_map(|name| [(name, "tls.crt"), (name, "tls.key")]);
        self.ca_secret.iter().map(|name| (name, CA_KEY)).chain(pair)
    }
}

/// The CAs whose certificates a host's clients must show.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ClientCa {
    pub namespace: Name,
    pub secret: Name,
    /// A client may show none.
    pub optional: bool,
    /// Why they cannot be used. The whole host is then refused.
    #[serde(default, skip_serializing_if = "is_default")]
    pub fault: Option<Refusal>,
}
