//! The TLS settings of the agent's connections to backends.

use std::{
    collections::HashMap,
    hash::{Hash, Hasher},
    io,
    sync::{Arc, LazyLock},
};

use parking_lot::Mutex;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};
use rustls::{ClientConfig, RootCertStore};

use crate::model::{BackendTls, CA_KEY, SecretName, SecretValues, ServerVerifier};
use crate::plugin::{Hashed, hashed};
use crate::proxy::State;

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
    state: Arc<State>,
    /// The cached configs, with the Secrets that they were made from.
    made: Mutex<(Arc<SecretValues>, HashMap<Key, TlsConfig>)>,
}

/// Bounds the cache, so that the configs of edited Upstreams do not pile up.
const MAX_CONFIGS: usize = 4096;

impl TlsConfigs {
    pub fn new(state: Arc<State>) -> Self {
        Self {
            state,
            made: Mutex::default(),
        }
    }

    pub fn get(&self, tls: Option<&Arc<BackendTls>>, http2: bool) -> io::Result<TlsConfig> {
        let secrets = self.state.secrets.load_full();
        let key = (tls.cloned(), http2);
        let mut made = self.made.lock();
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

fn make(
    tls: Option<&BackendTls>,
    http2: bool,
    secrets: &SecretValues,
) -> anyhow::Result<TlsConfig> {
    static SYSTEM_ROOTS: LazyLock<Arc<RootCertStore>> =
        LazyLock::new(|| roots(rustls_native_certs::load_native_certs().certs));
    let value = |name: Option<SecretName>, key: &str| {
        let Some(name) = name else { return Ok(None) };
        let found = secrets
            .get(&name)
            .and_then(|values| values.get(key))
            .map(|value| Some(value.as_slice()));
        found.ok_or_else(|| anyhow::anyhow!("the agent has no {key} of the Secret {:?}", name.1))
    };
    let inline = tls
        .and_then(|tls| tls.authorities.as_deref())
        .map(str::as_bytes);
    let authorities = value(tls.and_then(BackendTls::authority_secret), CA_KEY)?.or(inline);
    let identity = tls.and_then(BackendTls::identity_secret);
    let chain = value(identity.clone(), "tls.crt")?;
    let key = value(identity, "tls.key")?;
    let skips_checks = tls.is_some_and(|tls| tls.insecure_skip_verify);
    let alt_names = tls.map_or(&[][..], |tls| &tls.alt_names);

    let provider = crate::crypto::provider();
    let builder = ClientConfig::builder_with_provider(provider.into())
        .with_safe_default_protocol_versions()?;
    let trusted = || {
        authorities.map_or_else(
            || SYSTEM_ROOTS.clone(),
            |pem| roots(CertificateDer::pem_slice_iter(pem).flatten()),
        )
    };
    let builder = if skips_checks || !alt_names.is_empty() {
        let verifier = if skips_checks {
            ServerVerifier::of_any_certificate()
        } else {
            ServerVerifier::of_names(trusted(), alt_names.to_vec())
        };
        builder
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier))
    } else {
        builder.with_root_certificates(trusted())
    };
    let mut config = match chain.zip(key) {
        Some((chain, key)) => {
            let key = PrivateKeyDer::from_pem_slice(key)
                .map_err(|_| anyhow::anyhow!("its client key does not parse"))?;
            builder.with_client_auth_cert(
                CertificateDer::pem_slice_iter(chain).flatten().collect(),
                key,
            )?
        }
        None => builder.with_no_client_auth(),
    };
    if http2 {
        config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    }
    let [authorities, chain] = [authorities, chain].map(Option::unwrap_or_default);
    let id = hashed(&[
        authorities,
        chain,
        alt_names.join(" ").as_bytes(),
        &[skips_checks.into(), http2.into()],
    ]);
    Ok(TlsConfig {
        id,
        config: config.into(),
    })
}

fn roots(certificates: impl IntoIterator<Item = CertificateDer<'static>>) -> Arc<RootCertStore> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(certificates);
    roots.into()
}
