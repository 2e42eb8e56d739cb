//! Gives the edge its certificates and client CAs. Each is parsed once.

use std::{collections::BTreeMap, sync::Arc};

use foldhash::HashMap;

use crate::agent::desired::Desired;
use crate::cluster::bundle::Source;
use crate::proxy::edge::{Certificate, Certificates, ClientCa, Tls};
use crate::render::{KeyPair, client_cas};

pub struct Keys {
    self_signed: Arc<Certificate>,
    pairs: BTreeMap<Source, KeyPair>,
    default_pair: Option<KeyPair>,
    /// Without those that cannot be used. A handshake then shows that they are missing.
    certificates: HashMap<KeyPair, Arc<Certificate>>,
    /// By their PEM.
    authorities: HashMap<Arc<str>, Arc<ClientCa>>,
}

impl Keys {
    pub fn new(self_signed: &KeyPair) -> anyhow::Result<Self> {
        Ok(Self {
            self_signed: Arc::new(Certificate::parse(self_signed)?),
            pairs: BTreeMap::new(),
            default_pair: None,
            certificates: HashMap::default(),
            authorities: HashMap::default(),
        })
    }

    pub fn without_any(&self) -> Certificates {
        Certificates::new([].into_iter(), self.self_signed.clone())
    }

    pub fn load(&mut self, next: &Desired, tls: &Tls) {
        if self.pairs != next.certificates || self.default_pair != next.default_pair {
            self.pairs.clone_from(&next.certificates);
            self.default_pair.clone_from(&next.default_pair);
            self.load_certificates(tls);
        }
        self.load_client_cas(next, tls);
    }

    fn load_certificates(&mut self, tls: &Tls) {
        let known = std::mem::take(&mut self.certificates);
        for pair in self.pairs.values().chain(&self.default_pair) {
            let parsed = match known.get(pair) {
                Some(certificate) => Ok(certificate.clone()),
                None => Certificate::parse(pair).map(Arc::new),
            };
            match parsed {
                Ok(certificate) => drop(self.certificates.insert(pair.clone(), certificate)),
                Err(error) => tracing::warn!("a certificate cannot be used: {error:#}"),
            }
        }
        let of = |pair| self.certificates.get(pair);
        let default = self.default_pair.as_ref().and_then(of);
        tls.set_certificates(Certificates::new(
            self.pairs.values().filter_map(of),
            default.unwrap_or(&self.self_signed).clone(),
        ));
    }

    /// A host whose CAs cannot be used asks for no certificate, and so refuses those who need one.
    fn load_client_cas(&mut self, next: &Desired, tls: &Tls) {
        let known = std::mem::take(&mut self.authorities);
        let mut by_host = HashMap::default();
        for (host, pem) in client_cas(&next.table, &next.authorities) {
            let parsed = match self.authorities.get(pem).or(known.get(pem)) {
                Some(authority) => Ok(authority.clone()),
                None => tls.client_ca(pem).map(Arc::new),
            };
            match parsed {
                Ok(authority) => {
                    self.authorities.insert(pem.clone(), authority.clone());
                    by_host.insert(host.clone(), authority);
                }
                Err(error) => tracing::warn!(%host, "a client CA cannot be used: {error:#}"),
            }
        }
        tls.set_client_cas(by_host);
    }
}
