//! TLS with clients.

use std::{io, sync::Arc};

use arc_swap::ArcSwap;
use foldhash::HashMap;
use rustls::pki_types::CertificateDer;
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{
    Acceptor, ClientHello, NoServerSessionStorage, ResolvesServerCert, WebPkiClientVerifier,
};
use rustls::{CipherSuite, ServerConfig, SignatureScheme, sign::CertifiedKey};
use tokio_rustls::{LazyConfigAcceptor, TlsAcceptor, server::TlsStream};

use super::certificates::Certificates;
use super::client_ca::{Admits, Verifier};
use crate::model::{Host, Refusal, TlsVersion, bare_host};
use crate::proxy::server::Accepted;

/// What waits to be written to a client that does not read.
const BUFFER_BYTES: usize = 32 * 1024;

pub struct Tls {
    min_version: TlsVersion,
    certificates: Arc<Resolver>,
    usual: Arc<ServerConfig>,
    /// It offers no protocol, as the gateway does not know what the backend speaks.
    for_streams: Arc<ServerConfig>,
    client_cas: ArcSwap<ClientCas>,
}

/// Who asks clients for a certificate.
#[derive(Default)]
pub struct ClientCas {
    pub by_host: HashMap<Host, Arc<ClientCa>>,
    /// A port whose CAs cannot be used has `None`, and lets nobody in.
    pub by_port: HashMap<u16, Option<Arc<ClientCa>>>,
}

pub struct ClientCa {
    verifier: Arc<Verifier>,
    config: Arc<ServerConfig>,
}

pub struct Secured {
    pub socket: Box<TlsStream<Accepted>>,
    pub session: Session,
}

/// What a handshake has settled. It is empty if the client was asked for no certificate.
pub struct Session(Option<Box<Asked>>);

struct Asked {
    /// `None` if its port has asked.
    host: Option<Host>,
    by: Arc<ClientCa>,
    /// Empty if the client has shown none.
    chain: Vec<CertificateDer<'static>>,
    is_trusted: bool,
}

/// The client's certificate as DER, for each who has verified it.
#[derive(Default)]
pub struct Verified {
    pub by_host: Option<Arc<[u8]>>,
    pub by_port: Option<Arc<[u8]>>,
}

impl Asked {
    /// The CAs may have changed since the handshake.
    fn verified_by(&self, authority: &Arc<ClientCa>) -> Option<Arc<[u8]>> {
        let is_trusted = match Arc::ptr_eq(authority, &self.by) {
            true => self.is_trusted,
            false => authority.verifier.trusts(&self.chain),
        };
        Some(self.chain.first().filter(|_| is_trusted)?.as_ref().into())
    }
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
        let mut for_streams = config(
            min_version,
            certificates.clone(),
            WebPkiClientVerifier::no_client_auth(),
        )?;
        for_streams.alpn_protocols.clear();
        // Its keys are this pod's own, and change every six hours.
        usual.ticketer = rustls::crypto::aws_lc_rs::Ticketer::new()?;
        Ok(Self {
            min_version,
            certificates,
            usual: Arc::new(usual),
            for_streams: Arc::new(for_streams),
            client_cas: ArcSwap::default(),
        })
    }

    pub fn set_certificates(&self, certificates: Certificates) {
        self.certificates.0.store(Arc::new(certificates));
    }

    pub fn set_client_cas(&self, all: ClientCas) {
        self.client_cas.store(Arc::new(all));
    }

    pub fn client_ca(&self, pem: &str, admits: Admits) -> anyhow::Result<ClientCa> {
        let verifier = Arc::new(Verifier::new(pem, admits)?);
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

    /// `port` is that of a Gateway's listener.
    pub(super) async fn accept(&self, socket: Accepted, port: Option<u16>) -> io::Result<Secured> {
        let started = LazyConfigAcceptor::new(Acceptor::default(), socket).await?;
        let asking = self.asking(port, started.client_hello().server_name())?;
        let config = asking.as_ref().map_or(&self.usual, |it| &it.by.config);
        let socket = limited(started.into_stream(config.clone()).await?);
        let asked = asking.map(|mut asked| {
            let (_, connection) = socket.get_ref();
            asked.chain = connection.peer_certificates().unwrap_or_default().to_vec();
            let verifier = &asked.by.verifier;
            asked.is_trusted = verifier.admits != Admits::Anyone || verifier.trusts(&asked.chain);
            Box::new(asked)
        });
        Ok(Secured {
            socket,
            session: Session(asked),
        })
    }

    pub(super) async fn accept_stream(
        &self,
        socket: Accepted,
    ) -> io::Result<Box<TlsStream<Accepted>>> {
        let acceptor = TlsAcceptor::from(self.for_streams.clone());
        acceptor.accept(socket).await.map(limited)
    }

    fn asking(&self, port: Option<u16>, name: Option<&str>) -> io::Result<Option<Asked>> {
        let all = self.client_cas.load();
        let asked = |host: Option<&Host>, by: &Arc<ClientCa>| Asked {
            host: host.cloned(),
            by: by.clone(),
            chain: Vec::new(),
            is_trusted: false,
        };
        if let Some(authority) = port.and_then(|port| all.by_port.get(&port)) {
            let authority = authority.as_ref().ok_or(io::ErrorKind::PermissionDenied)?;
            return Ok(Some(asked(None, authority)));
        }
        let of_host = name.and_then(|name| all.by_host.get_key_value(&*bare_host(name)));
        Ok(of_host.map(|(host, authority)| asked(Some(host), authority)))
    }

    /// The certificate that a request to `host` counts as having. A handshake for a host that asks
    /// for one serves no other host, and no other handshake serves that host.
    pub(super) fn client_certificate(
        &self,
        Session(asked): &Session,
        port: Option<u16>,
        host: &str,
    ) -> Result<Verified, Refusal> {
        let all = self.client_cas.load();
        if asked.is_none() && all.by_host.is_empty() && all.by_port.is_empty() {
            return Ok(Verified::default());
        }
        let host = bare_host(host);
        let of_host = all.by_host.get(&*host);
        let of_port = port.and_then(|port| all.by_port.get(&port));
        let Some(asked) = asked else {
            let is_wanted = of_host.is_some() || of_port.is_some();
            return (!is_wanted)
                .then(Verified::default)
                .ok_or(Refusal::MisdirectedRequest);
        };
        let by_host = of_host.and_then(|authority| asked.verified_by(authority));
        let mut by_port = None;
        let fits = match (&asked.host, of_port) {
            (Some(named), None) => {
                let has_lost_trust =
                    of_host.is_some() && by_host.is_none() && !asked.chain.is_empty();
                named.as_str() == host && !has_lost_trust
            }
            (None, Some(Some(authority))) => {
                by_port = asked.verified_by(authority);
                by_port.is_some() || authority.verifier.admits == Admits::Anyone
            }
            _ => false,
        };
        fits.then_some(Verified { by_host, by_port })
            .ok_or(Refusal::MisdirectedRequest)
    }
}

fn limited(mut socket: TlsStream<Accepted>) -> Box<TlsStream<Accepted>> {
    let (_, connection) = socket.get_mut();
    connection.set_buffer_limit(Some(BUFFER_BYTES));
    Box::new(socket)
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
