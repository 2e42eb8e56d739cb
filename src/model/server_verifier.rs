//! Checks a server's certificate in other ways than by the name that was dialled.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use x509_parser::extensions::GeneralName;

/// For a server that need not have the name that it is asked for. It must still hold its certificate's key.
#[derive(Debug)]
pub struct ServerVerifier {
    algorithms: WebPkiSupportedAlgorithms,
    /// The CAs, and the names and URIs of which it must have one. `None` for `insecureSkipVerify`.
    wanted: Option<(Arc<RootCertStore>, Vec<String>)>,
}

type Signed = Result<HandshakeSignatureValid, Error>;

fn has_uri(leaf: &CertificateDer<'_>, uri: &str) -> bool {
    let Ok((_, leaf)) = x509_parser::parse_x509_certificate(leaf) else {
        return false;
    };
    let names = leaf.subject_alternative_name().ok().flatten();
    names.is_some_and(|names| names.value.general_names.contains(&GeneralName::URI(uri)))
}

impl ServerVerifier {
    pub fn of_any_certificate() -> Self {
        Self {
            algorithms: crate::crypto::provider().signature_verification_algorithms,
            wanted: None,
        }
    }

    pub fn of_names(roots: Arc<RootCertStore>, names: Vec<String>) -> Self {
        Self {
            wanted: Some((roots, names)),
            ..Self::of_any_certificate()
        }
    }

    /// rustls reads only X.509 v3, and `openssl req` has long made self-signed v1 certificates.
    fn verify_by_key_alone(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Signed {
        let (_, leaf) =
            x509_parser::parse_x509_certificate(leaf).map_err(|_| CertificateError::BadEncoding)?;
        let key = &leaf.public_key().subject_public_key.data;
        let schemes = self.algorithms.mapping.iter();
        let of_scheme = schemes.filter(|(scheme, _)| *scheme == signed.scheme);
        let mut algorithms = of_scheme.flat_map(|(_, algorithms)| *algorithms);
        if algorithms.any(|it| {
            it.verify_signature(key, message, signed.signature())
                .is_ok()
        }) {
            Ok(HandshakeSignatureValid::assertion())
        } else {
            Err(CertificateError::BadSignature.into())
        }
    }
}

impl ServerCertVerifier for ServerVerifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        if let Some((roots, names)) = &self.wanted {
            let parsed = ParsedCertificate::try_from(leaf)?;
            verify_server_cert_signed_by_trust_anchor(
                &parsed,
                roots,
                chain,
                now,
                self.algorithms.all,
            )?;
            // Only a certificate's own wildcard covers a label that nobody would use.
            let has_name = |name: &str| {
                let name = ServerName::try_from(name.replace('*', "any-label-0"));
                name.is_ok_and(|name| verify_server_name(&parsed, &name).is_ok())
            };
            if !names
                .iter()
                .any(|name| has_name(name) || has_uri(leaf, name))
            {
                return Err(CertificateError::NotValidForName.into());
            }
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Signed {
        match self.wanted {
            Some(_) => verify_tls12_signature(message, leaf, signed, &self.algorithms),
            None => self.verify_by_key_alone(message, leaf, signed),
        }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Signed {
        match self.wanted {
            Some(_) => verify_tls13_signature(message, leaf, signed, &self.algorithms),
            None => self.verify_by_key_alone(message, leaf, signed),
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
