//! TLS with clients.

use std::{io, sync::Arc};

use arc_swap::ArcSwap;
use foldhash::HashMap;
use rustls::pki_types::{CertificateDer, UnixTime, pem::PemObject};
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{
    Acceptor, ClientHello, NoServerSessionStorage, ResolvesServerCert, WebPkiClientVerifier,
};
use rustls::{CipherSuite, RootCertStore, ServerConfig, SignatureScheme, sign::CertifiedKey};
use tokio_rustls::{LazyConfigAcceptor, server::TlsStream};

use super::certificates::Certificates;
use crate::model::{Host, Refusal, TlsVersion, bare_host};
use crate::proxy::server::Accepted;

/// What waits to be written to a client that does not read.
const BUFFER_BYTES: usize = 32 * 1024;

pub struct Tls {
    min_version: TlsVersion,
    certificates: Arc<Resolver>,
    usual: Arc<ServerConfig>,
    /// Of the hosts that ask their clients for a certificate.
    client_cas: ArcSwap<HashMap<Host, Arc<ClientCa>>>,
}

pub struct ClientCa {
    verifier: Arc<dyn ClientCertVerifier>,
    config: Arc<ServerConfig>,
}

pub struct Secured {
    pub socket: Box<TlsStream<Accepted>>,
    pub session: Session,
}

/// What a handshake has settled. It is empty if the client was asked for no certificate.
pub struct Session(Option<Box<Asked>>);

struct Asked {
    host: Host,
    by: Arc<ClientCa>,
    /// Empty if the client has shown none.
    chain: Vec<CertificateDer<'static>>,
}

#[derive(Debug)]
struct Resolver(ArcSwap<Certificates>);

impl ResolvesServerCert for Resolver {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let schemes = usable_schemes(&hello);
        Some(self.0.load().choose(hello.server_name(), &schemes))
    }
}

/// Before TLS 1.3, a cipher suite also names the kind of key.
fn usable_schemes(hello: &ClientHello<'_>) -> Vec<SignatureScheme> {
    use CipherSuite::*;
    use SignatureScheme::*;
    let takes_ecdsa = hello.cipher_suites().iter().any(|suite| {
        matches!(
            suite,
            TLS13_AES_128_GCM_SHA256
                | TLS13_AES_256_GCM_SHA384
                | TLS13_CHACHA20_POLY1305_SHA256
                | TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256
                | TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384
                | TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256
        )
    });
    let mut schemes = hello.signature_schemes().to_vec();
    schemes.retain(|scheme| {
        let is_ecdsa = matches!(
            scheme,
            ECDSA_NISTP256_SHA256 | ECDSA_NISTP384_SHA384 | ECDSA_NISTP521_SHA512 | ED25519
        );
        takes_ecdsa || !is_ecdsa
    });
    schemes
}

impl Tls {
    pub fn new(min_version: TlsVersion, certificates: Certificates) -> Result<Self, rustls::Error> {
        let certificates = Arc::new(Resolver(ArcSwap::from_pointee(certificates)));
        let no_client_auth = WebPkiClientVerifier::no_client_auth();
        let mut usual = config(min_version, certificates.clone(), no_client_auth)?;
        // Its keys are this pod's own, and change every six hours.
        usual.ticketer = rustls::crypto::aws_lc_rs::Ticketer::new()?;
        Ok(Self {
            min_version,
            certificates,
            usual: Arc::new(usual),
            client_cas: ArcSwap::default(),
        })
    }

    pub fn set_certificates(&self, certificates: Certificates) {
        self.certificates.0.store(Arc::new(certificates));
    }

    pub fn set_client_cas(&self, by_host: HashMap<Host, Arc<ClientCa>>) {
        self.client_cas.store(Arc::new(by_host));
    }

    /// A client with no certificate gets through the handshake, so that it can be told why it is refused.
    pub fn client_ca(&self, pem: &str) -> anyhow::Result<ClientCa> {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(CertificateDer::pem_slice_iter(pem.as_bytes()).flatten());
        let provider = crate::crypto::provider().into();
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider)
            .allow_unauthenticated()
            .build()?;
        let mut config = config(
            self.min_version,
            self.certificates.clone(),
            verifier.clone(),
        )?;
        // A resumed session would outlast its certificate.
        config.session_storage = Arc::new(NoServerSessionStorage {});
        config.send_tls13_tickets = 0;
        Ok(ClientCa {
            verifier,
            config: Arc::new(config),
        })
    }

    pub(super) async fn accept(&self, socket: Accepted) -> io::Result<Secured> {
        let started = LazyConfigAcceptor::new(Acceptor::default(), socket).await?;
        let asking = started.client_hello().server_name().and_then(|name| {
            let all = self.client_cas.load();
            let (host, authority) = all.get_key_value(&*bare_host(name))?;
            Some((host.clone(), authority.clone()))
        });
        let config = asking.as_ref().map_or(&self.usual, |(_, by)| &by.config);
        let mut socket = Box::new(started.into_stream(config.clone()).await?);
        let (_, connection) = socket.get_mut();
        connection.set_buffer_limit(Some(BUFFER_BYTES));
        let asked = asking.map(|(host, by)| Asked {
            host,
            by,
            chain: connection.peer_certificates().unwrap_or_default().to_vec(),
        });
        Ok(Secured {
            socket,
            session: Session(asked.map(Box::new)),
        })
    }

    /// The certificate that a request to `host` counts as having. A handshake for a host that asks
    /// for one serves no other host, and no other handshake serves that host.
    pub(super) fn client_certificate(
        &self,
        Session(asked): &Session,
        host: &str,
    ) -> Result<Option<Arc<[u8]>>, Refusal> {
        let all = self.client_cas.load();
        if asked.is_none() && all.is_empty() {
            return Ok(None);
        }
        let host = bare_host(host);
        let authority = all.get(&*host);
        let Some(asked) = asked else {
            return authority.map_or(Ok(None), |_| Err(Refusal::MisdirectedRequest));
        };
        if asked.host.as_str() != host {
            return Err(Refusal::MisdirectedRequest);
        }
        let Some((authority, (leaf, others))) = authority.zip(asked.chain.split_first()) else {
            return Ok(None);
        };
        // The host's CAs may have changed since the handshake.
        let is_still_trusted = || {
            let verifier = &authority.verifier;
            verifier
                .verify_client_cert(leaf, others, UnixTime::now())
                .is_ok()
        };
        if Arc::ptr_eq(authority, &asked.by) || is_still_trusted() {
            Ok(Some(leaf.as_ref().into()))
        } else {
            Err(Refusal::MisdirectedRequest)
        }
    }
}

fn config(
    min_version: TlsVersion,
    certificates: Arc<Resolver>,
    verifier: Arc<dyn ClientCertVerifier>,
) -> Result<ServerConfig, rustls::Error> {
    let versions: &[_] = match min_version {
        TlsVersion::V1_2 => &[&rustls::version::TLS13, &rustls::version::TLS12],
        TlsVersion::V1_3 => &[&rustls::version::TLS13],
    };
    let mut config = ServerConfig::builder_with_provider(crate::crypto::provider().into())
        .with_protocol_versions(versions)?
        .with_client_cert_verifier(verifier)
        .with_cert_resolver(certificates);
    config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into(), b"http/1.0".into()];
    Ok(config)
}
