//! Which certificate a client is shown.

use std::sync::Arc;

use chrono::Utc;
use foldhash::HashMap;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use rustls::sign::CertifiedKey;
use rustls::{SignatureAlgorithm, SignatureScheme};

use crate::model::Host;
use crate::model::x509::{Leaf, Validity};
use crate::render::KeyPair;

#[derive(Debug)]
pub struct Certificate {
    key: Arc<CertifiedKey>,
    validity: Validity,
    dns_names: Vec<String>,
}

#[derive(Debug)]
pub struct Certificates {
    /// By each name or wildcard that they have.
    by_name: HashMap<String, Vec<Arc<Certificate>>>,
    default: Arc<Certificate>,
}

impl Certificate {
    pub fn parse(pair: &KeyPair) -> anyhow::Result<Self> {
        let pem = pair.certificate.as_bytes();
        let leaf = Leaf::parse(pem).ok_or_else(|| anyhow::anyhow!("it does not parse"))?;
        let chain = CertificateDer::pem_slice_iter(pem).collect::<Result<_, _>>()?;
        // The error could quote the key.
        let key = PrivateKeyDer::from_pem_slice(pair.key.as_bytes())
            .map_err(|_| anyhow::anyhow!("its key does not parse"))?;
        Ok(Self {
            key: CertifiedKey::from_der(chain, key, &crate::crypto::provider())?.into(),
            validity: leaf.validity,
            dns_names: leaf.dns_names,
        })
    }
}

impl Certificates {
    pub fn new<'a>(
        all: impl Iterator<Item = &'a Arc<Certificate>>,
        default: Arc<Certificate>,
    ) -> Self {
        let mut by_name = HashMap::<_, Vec<_>>::default();
        for certificate in all {
            for name in &certificate.dns_names {
                let known = by_name.entry(name.to_ascii_lowercase()).or_default();
                known.push(certificate.clone());
            }
        }
        Self { by_name, default }
    }

    /// One with the name itself, or else a wildcard's. Of several that the client can check, a
    /// valid one wins, and then one that is quicker to sign with than RSA.
    pub fn choose(&self, name: Option<&str>, schemes: &[SignatureScheme]) -> Arc<CertifiedKey> {
        let now = Utc::now();
        let best = |name: &str| {
            let all = self.by_name.get(name)?.iter();
            all.filter(|it| it.key.key.choose_scheme(schemes).is_some())
                .max_by_key(|it| {
                    let is_quick = it.key.key.algorithm() != SignatureAlgorithm::RSA;
                    (it.validity.contains(now), is_quick, it.validity.not_after)
                })
        };
        let name = name.map(|name| name.trim_end_matches('.'));
        let named = name.and_then(|name| best(name).or_else(|| best(&Host::wildcard_over(name)?)));
        named.unwrap_or(&self.default).key.clone()
    }
}
