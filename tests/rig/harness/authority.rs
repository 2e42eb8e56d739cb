//! Certificates for tests.

use std::{
    ops::Range,
    path::PathBuf,
    sync::{Arc, LazyLock},
    time::Duration,
};

use chrono::{DateTime, Utc};
use pointsman::internal::provider;
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustls::{
    RootCertStore, ServerConfig,
    pki_types::{PrivateKeyDer, pem::PemObject},
    server::WebPkiClientVerifier,
};

use super::{scratch_dir, unique};

pub struct Authority {
    issuer: CertifiedIssuer<'static, KeyPair>,
    /// The authority's own certificate, as PEM.
    pub file: PathBuf,
    chain: String,
}

#[derive(Clone, Debug)]
pub struct Certificate {
    pub pem: String,
    pub key_pem: String,
    /// Compare it with [`Response::certificate`](super::Response::certificate).
    pub der: Vec<u8>,
}

impl Authority {
    /// The one that the rig's operators, agents and proxies trust.
    pub fn trusted() -> &'static Self {
        static TRUSTED: LazyLock<Authority> = LazyLock::new(Authority::generate);
        &TRUSTED
    }

    /// One that nothing trusts.
    pub fn generate() -> Self {
        let issuer =
            CertifiedIssuer::self_signed(authority_params(), KeyPair::generate().unwrap()).unwrap();
        let file = scratch_dir("authority").join("ca.pem");
        std::fs::write(&file, issuer.pem()).unwrap();
        Self {
            issuer,
            file,
            chain: String::new(),
        }
    }

    pub fn pem(&self) -> String {
        self.issuer.pem()
    }

    /// One that this one vouches for. Its certificates come with its own.
    pub fn intermediate(&self) -> Self {
        let issuer = CertifiedIssuer::signed_by(
            authority_params(),
            KeyPair::generate().unwrap(),
            &self.issuer,
        )
        .unwrap();
        Self {
            chain: issuer.pem(),
            issuer,
            file: self.file.clone(),
        }
    }

    pub fn issue_to_client(&self, common_name: &str) -> Certificate {
        let mut params = CertificateParams::default();
        params
            .distinguished_name
            .push(DnType::CommonName, common_name);
        self.sign(&params)
    }

    /// For host names and addresses.
    pub fn issue(&self, names: &[&str]) -> Certificate {
        self.sign(&naming(names))
    }

    pub fn issue_for(&self, names: &[&str], validity: Range<DateTime<Utc>>) -> Certificate {
        let mut params = naming(names);
        [params.not_before, params.not_after] = [validity.start, validity.end].map(|time| {
            rcgen::date_time_ymd(1970, 1, 1) + Duration::from_secs(time.timestamp().unsigned_abs())
        });
        self.sign(&params)
    }

    fn sign(&self, params: &CertificateParams) -> Certificate {
        let key = KeyPair::generate().unwrap();
        let certificate = params.signed_by(&key, &self.issuer).unwrap();
        Certificate {
            pem: certificate.pem() + self.chain.as_str(),
            key_pem: key.serialize_pem(),
            der: certificate.der().to_vec(),
        }
    }
}

fn authority_params() -> CertificateParams {
    let mut params = CertificateParams::default();
    params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
    params
        .distinguished_name
        .push(DnType::CommonName, unique("Test authority "));
    params
}

fn naming(names: &[&str]) -> CertificateParams {
    CertificateParams::new(names.iter().map(ToString::to_string).collect::<Vec<_>>()).unwrap()
}

impl Certificate {
    /// It is valid for centuries.
    pub fn self_signed(names: &[&str]) -> Self {
        let key = KeyPair::generate().unwrap();
        let certificate = naming(names).self_signed(&key).unwrap();
        Self {
            pem: certificate.pem(),
            key_pem: key.serialize_pem(),
            der: certificate.der().to_vec(),
        }
    }

    /// Offers HTTP/2 and HTTP/1.1.
    pub fn server_config(&self) -> Arc<ServerConfig> {
        self.server_config_for(None)
    }

    /// With `clients`, each must show a certificate of theirs.
    pub fn server_config_for(&self, clients: Option<&Authority>) -> Arc<ServerConfig> {
        let key = PrivateKeyDer::from_pem_slice(self.key_pem.as_bytes()).unwrap();
        let builder = ServerConfig::builder_with_provider(provider().into())
            .with_safe_default_protocol_versions();
        let verifier = clients.map_or_else(WebPkiClientVerifier::no_client_auth, |authority| {
            let mut roots = RootCertStore::empty();
            roots.add(authority.issuer.der().clone()).unwrap();
            WebPkiClientVerifier::builder_with_provider(roots.into(), provider().into())
                .build()
                .unwrap()
        });
        let builder = builder.unwrap().with_client_cert_verifier(verifier);
        let mut config = builder
            .with_single_cert(vec![self.der.clone().into()], key)
            .unwrap();
        config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        Arc::new(config)
    }
}
