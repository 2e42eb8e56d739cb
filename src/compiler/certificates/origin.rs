//! Who signed a certificate. Names alone do not tell a renewed copy from one that another tenant made up.

use std::collections::BTreeSet;

use rustls::RootCertStore;
use rustls::pki_types::{CertificateDer, pem::PemObject};

use crate::model::digest;
use crate::model::x509;

/// How many CAs are tried from the chain, and again from `ca.crt`. Each costs a signature check.
const MAX_AUTHORITIES: usize = 4;

/// Weakest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Trust {
    SelfSigned,
    /// Signed by a CA that any tenant could have made.
    Private,
    /// Signed by one of the system's CAs.
    System,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Origin {
    pub trust: Trust,
    /// A digest of the certificate itself. `None` if it could not be read.
    leaf: Option<String>,
    /// Digests of the keys of those CAs in its Secret under which it verifies.
    authorities: BTreeSet<String>,
}

impl Origin {
    /// The origin of a certificate that cannot be read, which is assumed to be trusted.
    pub fn assumed() -> Self {
        Self {
            trust: Trust::System,
            leaf: None,
            authorities: BTreeSet::new(),
        }
    }

    /// `more` is the Secret's `ca.crt`.
    pub fn of(chain: &[CertificateDer<'static>], is_own_issuer: bool, more: &[u8]) -> Self {
        let leaf = chain.first();
        let more = CertificateDer::pem_slice_iter(more)
            .flatten()
            .take(MAX_AUTHORITIES);
        let candidates = chain
            .iter()
            .skip(1)
            .take(MAX_AUTHORITIES)
            .cloned()
            .chain(more);
        let mut authorities = BTreeSet::new();
        for candidate in candidates.filter(|candidate| Some(candidate) != leaf) {
            let mut store = RootCertStore::empty();
            if store.add(candidate).is_ok() && x509::is_signed_under(chain, &store) {
                authorities.extend(
                    store
                        .roots
                        .iter()
                        .map(|root| digest(&root.subject_public_key_info)),
                );
            }
        }
        let trust = if x509::is_trusted(chain) {
            Trust::System
        } else if is_own_issuer && authorities.is_empty() {
            Trust::SelfSigned
        } else {
            Trust::Private
        };
        Self {
            trust,
            leaf: leaf.map(|leaf| digest(leaf)),
            authorities,
        }
    }

    pub fn is_same(&self, other: &Self) -> bool {
        self.leaf.is_some() && self.leaf == other.leaf
    }

    /// Whether the clients that take one take the other too, as with the copies of a certificate during its renewal.
    pub fn is_equivalent(&self, other: &Self) -> bool {
        self.is_same(other)
            || (self.trust == Trust::System && other.trust == Trust::System)
            || !self.authorities.is_disjoint(&other.authorities)
    }
}
