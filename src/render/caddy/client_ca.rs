//! Hosts that ask their clients for a certificate.

use base64::prelude::*;
use rustls::pki_types::{CertificateDer, pem::PemObject};

use super::config::{Handler, HeaderOps, Match, Route, Test};
use super::root::{CaPool, ClientAuthentication, ConnectionPolicy, HandshakeMatch};
use crate::model::{Host, TlsVersion};
use crate::render::{quote_regex, wire};

/// A client with no certificate gets through the handshake, so that the agent can tell it why it is refused.
pub fn policy(host: &Host, authorities: &str, min_version: TlsVersion) -> ConnectionPolicy {
    let certificates = CertificateDer::pem_slice_iter(authorities.as_bytes()).flatten();
    let ca = CaPool::Inline {
        trusted_ca_certs: certificates
            .map(|der| BASE64_STANDARD.encode(der))
            .collect(),
    };
    ConnectionPolicy {
        when: Some(HandshakeMatch {
            sni: [host.to_string()],
        }),
        client_authentication: Some(ClientAuthentication {
            ca,
            mode: "verify_if_given",
        }),
        ..ConnectionPolicy::any(min_version)
    }
}

/// Passes the certificate on. A handshake for this host serves no other, and no other's serves this one.
pub fn routes(host: &Host) -> [Route; 2] {
    let is_asked = || Test::Host(vec![host.to_string(), format!("{host}.")]);
    let is_named = || {
        Test::Pattern(
            "{http.request.tls.server_name}",
            format!("(?i)^{}$", quote_regex(host.as_str())),
        )
    };
    let but = |one: Test, other: Test| Match(vec![Test::Tls, one, Test::Not(vec![other.into()])]);
    let certificate = [(
        wire::CLIENT_CERTIFICATE,
        "{http.request.tls.client.certificate_der_base64}".into(),
    )];
    [
        Route::when(
            [but(is_asked(), is_named()), but(is_named(), is_asked())],
            Handler::answer(421, []),
        ),
        Route::when(
            [Match(vec![Test::Tls, is_asked()])],
            Handler::on_request(HeaderOps::set(certificate)),
        ),
    ]
}
