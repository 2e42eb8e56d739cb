//! Asks the proxy's HTTPS port which certificate it shows for a name.

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use rustls::client::Resumption;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::{ClientConfig, DigitallySignedStruct, Error, SignatureScheme};
use tokio::{io::AsyncWriteExt, net::TcpStream};
use tokio_rustls::TlsConnector;

const TIMEOUT: Duration = Duration::from_secs(5);

pub struct Handshaker {
    address: SocketAddr,
    connector: TlsConnector,
}

impl Handshaker {
    pub fn new(address: SocketAddr) -> Result<Self, Error> {
        let provider = crate::crypto::provider();
        let verifier = AnyCertificate(
            provider
                .signature_verification_algorithms
                .supported_schemes(),
        );
        let builder = ClientConfig::builder_with_provider(provider.into())
            .with_safe_default_protocol_versions()?;
        let mut config = builder
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier))
            .with_no_client_auth();
        // A resumed session has the certificate of an earlier handshake.
        config.resumption = Resumption::disabled();
        Ok(Self {
            address,
            connector: Arc::new(config).into(),
        })
    }

    /// `None` if the proxy is there, and TLS fails.
    pub async fn shown(&self, name: String) -> io::Result<Option<CertificateDer<'static>>> {
        let Ok(name) = ServerName::try_from(name) else {
            return Ok(None);
        };
        let handshake = async {
            let socket = TcpStream::connect(self.address).await?;
            socket.set_nodelay(true)?;
            let mut stream = match self.connector.connect(name, socket).await {
                Err(error) if error.get_ref().is_some_and(|cause| cause.is::<Error>()) => {
                    return Ok(None);
                }
                connected => connected?,
            };
            let leaf = stream
                .get_ref()
                .1
                .peer_certificates()
                .and_then(<[_]>::first)
                .cloned();
            let _ = stream.shutdown().await;
            Ok(leaf)
        };
        tokio::time::timeout(TIMEOUT, handshake).await?
    }
}

/// The peer is the pod's own proxy, nothing is sent to it, and the caller compares the certificate byte for byte.
#[derive(Debug)]
struct AnyCertificate(Vec<SignatureScheme>);

impl ServerCertVerifier for AnyCertificate {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn verify_tls13_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.clone()
    }
}
