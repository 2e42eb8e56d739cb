//! The TLS settings of the agent's connections to backends.

use std::{
    collections::HashMap,
    hash::{Hash, Hasher},
    io,
    sync::{Arc, LazyLock, Mutex},
};

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject};
use rustls::{ClientConfig, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};

use super::state::{SecretValues, Secrets};
use crate::model::{BackendTls, CA_KEY, Name};
use crate::plugin::{Hashed, hashed, lock};

/// Two are equal if they were made from the same values, so a rotated Secret gets new connections.
#[derive(Clone)]
pub struct TlsConfig {
    id: Hashed,
    pub config: Arc<ClientConfig>,
}

impl PartialEq for TlsConfig {
    fn eq(&self, other: &Self) -> bool {
        self.id == other.id
    }
}

impl Eq for TlsConfig {}

impl Hash for TlsConfig {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.id.hash(state);
    }
}

/// An Upstream's settings, and whether HTTP/2 is offered.
type Key = (Option<Arc<BackendTls>>, bool);

pub struct TlsConfigs {
    secrets: Secrets,
    /// With the Secrets that they were made from.
    made: Mutex<(Arc<SecretValues>, HashMap<Key, TlsConfig>)>,
}

/// So that those of edited Upstreams do not pile up.
const MAX_CONFIGS: usize = 4096;

impl TlsConfigs {
    pub fn new(secrets: Secrets) -> Arc<Self> {
        Arc::new(Self { secrets, made: Mutex::default() })
    }

    pub fn get(&self, tls: Option<&Arc<BackendTls>>, http2: bool) -> io::Result<TlsConfig> {
        let (secrets, key) = (self.secrets.borrow().clone(), (tls.cloned(), http2));
        let mut made = lock(&self.made);
        if !Arc::ptr_eq(&made.0, &secrets) || made.1.len() > MAX_CONFIGS {
            *made = (secrets.clone(), HashMap::new());
        }
        if let Some(config) = made.1.get(&key) {
            return Ok(config.clone());
        }
        let config = make(tls.map(Arc::as_ref), http2, &secrets).map_err(io::Error::other)?;
        made.1.insert(key, config.clone());
        Ok(config)
    }
}

fn make(tls: Option<&BackendTls>, http2: bool, secrets: &SecretValues) -> anyhow::Result<TlsConfig> {
    static SYSTEM_ROOTS: LazyLock<Arc<RootCertStore>> =
        LazyLock::new(|| roots(rustls_native_certs::load_native_certs().certs));
    let value = |name: Option<&Name>, key: &str| {
        let Some((tls, name)) = tls.zip(name) else { return Ok(None) };
        let found = secrets.get(&(tls.declared_by.namespace.clone(), name.clone())).and_then(|values| values.get(key));
        found
            .map(|value| Some(value.as_slice()))
            .ok_or_else(|| anyhow::anyhow!("the agent has no {key} of the Secret {name:?}"))
    };
    let authorities = value(tls.and_then(|tls| tls.ca_secret.as_ref()), CA_KEY)?;
    let identity = tls.and_then(|tls| tls.client_secret.as_ref());
    let (chain, key) = (value(identity, "tls.crt")?, value(identity, "tls.key")?);
    let skips_checks = tls.is_some_and(|tls| tls.insecure_skip_verify);

    let provider = crate::crypto::provider();
    let any_server = Arc::new(AnyServer(provider.signature_verification_algorithms));
    let builder = ClientConfig::builder_with_provider(provider.into()).with_safe_default_protocol_versions()?;
    let builder = match authorities {
        _ if skips_checks => builder.dangerous().with_custom_certificate_verifier(any_server),
        Some(pem) => builder.with_root_certificates(roots(CertificateDer::pem_slice_iter(pem).flatten())),
        None => builder.with_root_certificates(SYSTEM_ROOTS.clone()),
    };
    let mut config = match chain.zip(key) {
        Some((chain, key)) => {
            let key =
                PrivateKeyDer::from_pem_slice(key).map_err(|_| anyhow::anyhow!("its client key does not parse"))?;
            builder.with_client_auth_cert(CertificateDer::pem_slice_iter(chain).flatten().collect(), key)?
        }
        None => builder.with_no_client_auth(),
    };
    if http2 {
        config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    }
    let [authorities, chain] = [authorities, chain].map(Option::unwrap_or_default);
    Ok(TlsConfig { id: hashed(&[authorities, chain, &[skips_checks.into(), http2.into()]]), config: config.into() })
}

fn roots(certificates: impl IntoIterator<Item = CertificateDer<'static>>) -> Arc<RootCertStore> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates);
    roots.into()
}

/// For `insecureSkipVerify`. The server must still hold its certificate's key.
#[derive(Debug)]
struct AnyServer(WebPkiSupportedAlgorithms);

type Signed = Result<HandshakeSignatureValid, Error>;

impl ServerCertVerifier for AnyServer {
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
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Signed {
        verify_tls12_signature(message, leaf, signed, &self.0)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signed: &DigitallySignedStruct,
    ) -> Signed {
        verify_tls13_signature(message, leaf, signed, &self.0)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_schemes()
    }
}
