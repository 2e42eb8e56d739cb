//! The config that an agent loads, and all that goes into it.

use std::{
    collections::{BTreeMap, BTreeSet},
    hash::{DefaultHasher, Hash, Hasher},
    sync::Arc,
};

use serde::{Deserialize, Serialize};

use super::{Frontend, KeyPair, Sidecar};
use crate::model::{Assignments, GATEWAY_DOMAIN, Host, SecretName, Table};

/// A config answers 418 on the host `PROOF.pointsman.invalid`, which shows that it is live. The name is also that of
/// the default certificate.
pub const PROOF_DOMAIN: &str = GATEWAY_DOMAIN;

pub const PROOF_STATUS: u16 = 418;

/// All that goes into the config that an agent loads.
pub struct Live<'a> {
    pub table: &'a Table,
    pub frontend: &'a Frontend,
    pub sidecar: &'a Sidecar,
    pub certificates: Vec<&'a KeyPair>,
    /// In place of the pod's own, with a name that it has.
    pub default_certificate: Option<(&'a KeyPair, &'a str)>,
    /// The PEM of the CAs that hosts ask their clients for.
    pub authorities: &'a BTreeMap<SecretName, Arc<str>>,
    pub assignments: &'a Assignments,
    /// Caddy hands these hosts to the agent, whatever their routes are.
    pub relayed_hosts: &'a BTreeSet<Host>,
}

pub struct Config {
    pub json: Vec<u8>,
    /// The same for configs that behave the same, so an agent can tell that no reload is needed.
    pub proof: String,
    /// Only for Caddy, whose reloads close connections.
    pub outline: Option<Outline>,
}

/// A digest of each part of a config, which tells what a change needs a reload for.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Outline {
    /// All that the other fields leave out.
    pub frame: u64,
    /// The certificates and client CAs.
    pub tls: u64,
    pub virtual_hosts: BTreeMap<Host, u64>,
}

pub(super) fn digest(value: &impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

/// The hosts that ask for a client certificate, with their CAs. One whose CAs have not come asks for none.
pub fn client_cas<'a>(
    table: &'a Table,
    authorities: &'a BTreeMap<SecretName, Arc<str>>,
) -> Vec<(&'a Host, &'a Arc<str>)> {
    let found = table
        .virtual_hosts()
        .iter()
        .filter_map(|(host, virtual_host)| {
            let authority = virtual_host.client_ca.as_ref();
            let authority = authority.filter(|authority| authority.fault.is_none())?;
            let name = (authority.namespace.clone(), authority.secret.clone());
            Some((host, authorities.get(&name)?))
        });
    found.collect()
}

impl<'a> Live<'a> {
    pub(super) fn client_cas(&self) -> Vec<(&'a Host, &'a Arc<str>)> {
        client_cas(self.table, self.authorities)
    }

    /// A proof of a config whose ingress part is `ingress`.
    pub(super) fn prove(&self, ingress: &impl Hash) -> String {
        let Sidecar {
            secret,
            egress,
            check,
            ..
        } = self.sidecar;
        format!(
            "{:016x}",
            digest(&(ingress, secret, egress, check, env!("CARGO_PKG_VERSION")))
        )
    }
}
