//! Reads a certificate's names, and checks it against its key.

use std::collections::BTreeSet;

use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use x509_parser::{extensions::GeneralName, parse_x509_certificate};

use super::origin::Origin;
use crate::model::Host;

const MAX_PEM_BYTES: usize = 64 * 1024;
const MAX_AUTHORITIES_BYTES: usize = 256 * 1024;
const UNREADABLE: &str = "has a tls.crt that does not parse; put a PEM certificate chain in it";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CertificateNames {
    /// Its DNS names, which are all that clients accept it for.
    pub(super) valid_for: Vec<String>,
    /// The DNS names, and the other names by which a proxy may pick it.
    pub(super) picked_by: BTreeSet<String>,
    pub(super) origin: Origin,
}

impl CertificateNames {
    /// The names of a certificate that cannot be read, which is assumed to be for just these hosts.
    pub fn assumed(hosts: Vec<String>) -> Self {
        Self {
            picked_by: hosts.iter().cloned().collect(),
            valid_for: hosts,
            origin: Origin::assumed(),
        }
    }

    /// The hosts and wildcards for which a proxy may pick it.
    pub(in crate::compiler) fn hosts(&self) -> impl Iterator<Item = Host> {
        self.picked_by
            .iter()
            .filter_map(|name| Host::parse(name).ok())
    }

    pub fn valid_for(&self) -> &[String] {
        &self.valid_for
    }

    pub fn cover(&self, host: &Host) -> bool {
        self.valid_for.iter().any(|name| host.is_covered_by(name))
    }

    /// Whether `host` shows this certificate or its equivalent, though a proxy may pick `other` there by `name`.
    pub(super) fn stands_against(&self, other: &Self, name: &str, host: &Host) -> bool {
        if self.origin.is_equivalent(&other.origin) && other.cover(host) {
            return true;
        }
        // Caddy takes an exact name before a wildcard. Traefik takes the certificate whose sorted names come last.
        let is_exact =
            name != host.as_str() && self.valid_for.iter().any(|own| own == host.as_str());
        is_exact
            && self
                .picked_by
                .first()
                .is_some_and(|first| first.as_str() > name)
    }

    #[cfg(test)]
    pub fn into_trusted(mut self) -> Self {
        self.origin.trust = super::origin::Trust::System;
        self
    }
}

/// The names of a PEM certificate, if `key` is its key. The error follows the Secret's name.
pub(in crate::compiler) fn certificate_names(
    chain: &[u8],
    key: &[u8],
    authorities: &[u8],
) -> Result<CertificateNames, String> {
    let chain = read_chain(chain, key)?;
    let (_, leaf) =
        parse_x509_certificate(chain.first().ok_or(UNREADABLE)?).map_err(|_| UNREADABLE)?;
    let alternatives = leaf.subject_alternative_name().map_err(|_| UNREADABLE)?;
    let mut valid_for = Vec::new();
    let mut others: Vec<_> = leaf
        .subject()
        .iter_common_name()
        .map(|name| text(name.as_slice()))
        .collect();
    for name in alternatives
        .iter()
        .flat_map(|found| &found.value.general_names)
    {
        match name {
            GeneralName::DNSName(name) => valid_for.push(name.to_ascii_lowercase()),
            GeneralName::RFC822Name(name) | GeneralName::URI(name) => {
                others.push(text(name.as_bytes()))
            }
            _ => {}
        }
    }
    // Traefik splits names at commas.
    let picked_by = valid_for
        .iter()
        .chain(&others)
        .flat_map(|name| name.split(','));
    let picked_by = picked_by
        .map(|name| name.trim().trim_end_matches('.').to_owned())
        .collect();

    check_key(chain.clone(), key)?;
    let origin = Origin::of(&chain, leaf.issuer() == leaf.subject(), authorities);
    Ok(CertificateNames {
        valid_for,
        picked_by,
        origin,
    })
}

pub(in crate::compiler) fn check_pair(chain: &[u8], key: &[u8]) -> Result<(), String> {
    check_key(read_chain(chain, key)?, key)
}

pub(in crate::compiler) fn check_authorities(pem: &[u8]) -> Result<(), String> {
    let is_usable = |certificate: Result<CertificateDer<'_>, _>| {
        certificate.is_ok_and(|it| {
            parse_x509_certificate(&it).is_ok() && rustls::RootCertStore::empty().add(it).is_ok()
        })
    };
    let mut certificates = CertificateDer::pem_slice_iter(pem).peekable();
    let is_text = pem.len() <= MAX_AUTHORITIES_BYTES && str::from_utf8(pem).is_ok();
    if is_text && certificates.peek().is_some() && certificates.all(is_usable) {
        return Ok(());
    }
    Err("has a ca.crt that does not parse; put PEM certificates in it, 256 KiB at most".into())
}

fn read_chain(chain: &[u8], key: &[u8]) -> Result<Vec<CertificateDer<'static>>, String> {
    if chain.len() + key.len() > MAX_PEM_BYTES
        || str::from_utf8(chain).and(str::from_utf8(key)).is_err()
    {
        return Err(format!(
            "is not PEM text of at most {MAX_PEM_BYTES} bytes; put the chain in tls.crt and its key in tls.key"
        ));
    }
    let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(chain).collect();
    chain
        .ok()
        .filter(|chain| !chain.is_empty())
        .ok_or_else(|| UNREADABLE.into())
}

fn check_key(chain: Vec<CertificateDer<'static>>, key: &[u8]) -> Result<(), String> {
    let key = PrivateKeyDer::from_pem_slice(key)
        .map_err(|_| "has a tls.key that does not parse; put an unencrypted PEM key in it")?;
    rustls::sign::CertifiedKey::from_der(chain, key, &crate::crypto::provider())
        .map_err(|_| "has a tls.key that is not the certificate's, or is not RSA 2048-8192, P-256, P-384, P-521 or Ed25519; replace the pair")?;
    Ok(())
}

/// A name as a proxy reads it, also from a string type of two bytes a character.
fn text(name: &[u8]) -> String {
    String::from_utf8_lossy(name)
        .replace('\0', "")
        .to_lowercase()
}
