//! The one choice of TLS cryptography.

use rustls::crypto::CryptoProvider;

/// AWS-LC, for its post-quantum key exchange and its quick RSA. It has no CBC suite.
pub fn provider() -> CryptoProvider {
    rustls::crypto::aws_lc_rs::default_provider()
}
