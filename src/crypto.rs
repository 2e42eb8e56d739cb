//! The one choice of TLS cryptography.

use rustls::crypto::CryptoProvider;

/// ring, which the Kubernetes and database clients use too.
#[expect(
    deprecated,
    reason = "it lacks post-quantum key exchange, but client traffic ends in the proxies, not here"
)]
pub fn provider() -> CryptoProvider {
    rustls::crypto::ring::default_provider()
}
