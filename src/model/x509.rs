//! What the operator and the agents read from a certificate.

use std::{net::IpAddr, sync::LazyLock, time::Duration};

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use chrono::{DateTime, Utc};
use rustls::pki_types::{CertificateDer, UnixTime, pem::PemObject};
use rustls::{
    RootCertStore, client::verify_server_cert_signed_by_trust_anchor, server::ParsedCertificate,
};
use x509_parser::extensions::{GeneralName, ParsedExtension};
use x509_parser::objects::{oid_registry, oid2abbrev};
use x509_parser::oid_registry::OID_PKCS1_RSAENCRYPTION;
use x509_parser::x509::{AttributeTypeAndValue, X509Name};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Validity {
    pub not_before: DateTime<Utc>,
    pub not_after: DateTime<Utc>,
}

impl Validity {
    pub fn contains(self, time: DateTime<Utc>) -> bool {
        (self.not_before..self.not_after).contains(&time)
    }
}

/// A certificate's subject as RFC 4514 writes it, in ASCII, so that no part can pose as another or end a header.
pub fn subject(der: &[u8]) -> Option<String> {
    let (_, certificate) = x509_parser::parse_x509_certificate(der).ok()?;
    Some(distinguished(certificate.subject()))
}

/// As [`subject`].
pub fn issuer(der: &[u8]) -> Option<String> {
    let (_, certificate) = x509_parser::parse_x509_certificate(der).ok()?;
    Some(distinguished(certificate.issuer()))
}

fn distinguished(name: &X509Name<'_>) -> String {
    let attribute = |attribute: &AttributeTypeAndValue<'_>| {
        let kind = attribute.attr_type();
        let name =
            oid2abbrev(kind, oid_registry()).map_or_else(|_| kind.to_id_string(), Into::into);
        let value = attribute.as_slice();
        let escape = |(at, &byte): (usize, &u8)| match byte {
            b',' | b'+' | b'"' | b'\\' | b'<' | b'>' | b';' | b'=' | b'#' => {
                format!("\\{}", char::from(byte))
            }
            b' ' if at != 0 && at != value.len() - 1 => " ".into(),
            b'!'..=b'~' => char::from(byte).into(),
            _ => format!("\\{byte:02X}"),
        };
        format!(
            "{name}={}",
            value.iter().enumerate().map(escape).collect::<String>()
        )
    };
    let parts = name
        .iter()
        .map(|part| Vec::from_iter(part.iter().map(attribute)).join("+"));
    let mut parts: Vec<_> = parts.collect();
    parts.reverse();
    parts.join(",")
}

/// Whether one of the system's CAs vouches for a server's chain, whatever the date.
pub fn is_trusted(chain: &[CertificateDer<'_>]) -> bool {
    static ROOTS: LazyLock<RootCertStore> = LazyLock::new(|| {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        roots
    });
    is_signed_under(chain, &ROOTS)
}

/// The chain is verified as of the middle of the leaf's validity, so that the result never changes.
pub fn is_signed_under(chain: &[CertificateDer<'_>], roots: &RootCertStore) -> bool {
    let Some((leaf, intermediates)) = chain.split_first() else {
        return false;
    };
    let Ok((_, parsed)) = x509_parser::parse_x509_certificate(leaf) else {
        return false;
    };
    let Ok(leaf) = ParsedCertificate::try_from(leaf) else {
        return false;
    };
    let middle = parsed
        .validity()
        .not_before
        .timestamp()
        .midpoint(parsed.validity().not_after.timestamp());
    let time =
        UnixTime::since_unix_epoch(Duration::from_secs(middle.try_into().unwrap_or_default()));
    let algorithms = crate::crypto::provider()
        .signature_verification_algorithms
        .all;
    verify_server_cert_signed_by_trust_anchor(&leaf, roots, intermediates, time, algorithms).is_ok()
}

/// The first certificate of a chain.
pub struct Leaf {
    pub der: CertificateDer<'static>,
    pub validity: Validity,
    pub common_name: Option<String>,
    /// As they are written, in any case.
    pub dns_names: Vec<String>,
    pub addresses: Vec<IpAddr>,
    /// Its name in ACME Renewal Information (RFC 9773), if it has an authority key identifier.
    pub renewal_id: Option<String>,
    pub is_rsa: bool,
}

impl Leaf {
    pub fn parse(pem: &[u8]) -> Option<Self> {
        let der = CertificateDer::from_pem_slice(pem).ok()?;
        let (_, parsed) = x509_parser::parse_x509_certificate(&der).ok()?;
        let validity = Validity {
            not_before: DateTime::from_timestamp(parsed.validity().not_before.timestamp(), 0)?,
            not_after: DateTime::from_timestamp(parsed.validity().not_after.timestamp(), 0)?,
        };
        // Some string types have two bytes a character.
        let common_name = parsed.subject().iter_common_name().last();
        let common_name =
            common_name.map(|name| String::from_utf8_lossy(name.as_slice()).replace('\0', ""));
        let mut dns_names = Vec::new();
        let mut addresses = Vec::new();
        for name in parsed
            .subject_alternative_name()
            .ok()?
            .iter()
            .flat_map(|found| &found.value.general_names)
        {
            match *name {
                GeneralName::DNSName(name) => dns_names.push(name.to_owned()),
                GeneralName::IPAddress(bytes) => addresses.extend(address(bytes)),
                _ => {}
            }
        }
        let renewal_id = parsed.iter_extensions().find_map(|extension| {
            let ParsedExtension::AuthorityKeyIdentifier(authority) = extension.parsed_extension()
            else {
                return None;
            };
            let parts = [authority.key_identifier.as_ref()?.0, parsed.raw_serial()];
            Some(
                parts
                    .map(|part| BASE64_URL_SAFE_NO_PAD.encode(part))
                    .join("."),
            )
        });
        let is_rsa = parsed.public_key().algorithm.algorithm == OID_PKCS1_RSAENCRYPTION;
        Some(Self {
            is_rsa,
            der,
            validity,
            common_name,
            dns_names,
            addresses,
            renewal_id,
        })
    }
}

fn address(bytes: &[u8]) -> Option<IpAddr> {
    <[u8; 4]>::try_from(bytes)
        .map(IpAddr::from)
        .or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from))
        .ok()
}

/// `cat` joins two PEM files with no line break if the first lacks its last one, and Go then reads
/// neither certificate.
pub fn with_separate_blocks(pem: &str) -> String {
    pem.replace("----------BEGIN", "-----\n-----BEGIN")
}
