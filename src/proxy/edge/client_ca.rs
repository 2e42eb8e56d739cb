//! Verifies clients' certificates.

use std::sync::Arc;

use rustls::client::danger::HandshakeSignatureValid;
use rustls::pki_types::{CertificateDer, UnixTime, pem::PemObject};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{DigitallySignedStruct, DistinguishedName, Error, RootCertStore, SignatureScheme};

/// Who gets through the handshake.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Admits {
    Verified,
    /// So that a client with no certificate can be told why it is refused.
    VerifiedOrNone,
    Anyone,
}

#[derive(Debug)]
pub struct Verifier {
    strict: Arc<dyn ClientCertVerifier>,
    pub admits: Admits,
}

impl Verifier {
    pub fn new(pem: &str, admits: Admits) -> anyhow::Result<Self> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(CertificateDer::pem_slice_iter(pem.as_bytes()).flatten());
        let provider = crate::crypto::provider().into();
        let strict = WebPkiClientVerifier::builder_with_provider(roots.into(), provider).build()?;
        Ok(Self { strict, admits })
    }

    pub fn trusts(&self, chain: &[CertificateDer<'_>]) -> bool {
        chain.split_first().is_some_and(|(leaf, others)| {
            let verdict = self
                .strict
                .verify_client_cert(leaf, others, UnixTime::now());
            verdict.is_ok()
        })
    }
}

/// Whoever it admits, a client must have the key of the certificate that it shows.
impl ClientCertVerifier for Verifier {
    fn client_auth_mandatory(&self) -> bool {
        self.admits == Admits::Verified
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.strict.root_hint_subjects()
    }

    fn verify_client_cert(
        &self,
        leaf: &CertificateDer<'_>,
        others: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        match self.admits {
            Admits::Anyone => Ok(ClientCertVerified::assertion()),
            _ => self.strict.verify_client_cert(leaf, others, now),
        }
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.strict.verify_tls12_signature(message, leaf, signed)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        self.strict.verify_tls13_signature(message, leaf, signed)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.strict.supported_verify_schemes()
    }
}
