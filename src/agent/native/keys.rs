//! Gives the edge its certificates and client CAs. Each is parsed once.

use std::{collections::BTreeMap, sync::Arc};

use foldhash::HashMap;

use crate::agent::desired::Desired;
use crate::cluster::bundle::Source;
use crate::proxy::edge::{Admits, Certificate, Certificates, ClientCa, ClientCas, Tls};
use crate::render::{KeyPair, client_cas};

pub struct Keys {
    self_signed: Arc<Certificate>,
    pairs: BTreeMap<Source, KeyPair>,
    default_pair: Option<KeyPair>,
    /// Without those that cannot be used. A handshake then shows that they are missing.
    certificates: HashMap<KeyPair, Arc<Certificate>>,
    /// By their PEM.
    authorities: HashMap<(Arc<str>, Admits), Arc<ClientCa>>,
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
        let mut load = |pem: &Arc<str>, admits| {
            let key = (pem.clone(), admits);
            let parsed = match self.authorities.get(&key).or(known.get(&key)) {
                Some(authority) => Ok(authority.clone()),
                None => tls.client_ca(pem, admits).map(Arc::new),
            };
            let parsed =
                parsed.inspect_err(|error| tracing::warn!("a client CA cannot be used: {error:#}"));
            Some(self.authorities.entry(key).or_insert(parsed.ok()?).clone())
        };
        let mut all = ClientCas::default();
        let table = &next.table;
        for (host, pem) in client_cas(table, &next.authorities) {
            let authority = load(pem, Admits::VerifiedOrNone);
            all.by_host.extend(authority.map(|it| (host.clone(), it)));
        }
        if let Some(gateway) = table.scope() {
            let validations = table.client_validations(gateway);
            for port in table
                .listeners(gateway)
                .filter(|it| it.secure)
                .map(|it| it.id.port)
            {
                let Some(validation) = validations.of(port) else {
                    continue;
                };
                let admits = if validation.has_fallback {
                    Admits::Anyone
                } else {
                    Admits::Verified
                };
                all.by_port
                    .insert(port, load(&validation.authorities, admits));
            }
        }
        tls.set_client_cas(all);
    }
}
