//! Certificates with RSA-2048 keys, which are what cert-manager orders by default.

use std::{
    process::Command,
    sync::{
        LazyLock,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use rcgen::{CertificateParams, DistinguishedName};

/// A key takes a tenth of a second to make. Neither proxy notices that certificates share one.
const KEYS: usize = 8;

/// As PEM.
pub struct KeyPair {
    pub certificate: String,
    pub key: &'static str,
}

fn generate() -> (String, rcgen::KeyPair) {
    let output = Command::new("openssl")
        .args([
            "genpkey",
            "-algorithm",
            "RSA",
            "-pkeyopt",
            "rsa_keygen_bits:2048",
        ])
        .output();
    let pem = String::from_utf8(output.expect("openssl is installed").stdout).unwrap();
    let key = rcgen::KeyPair::from_pem(&pem).unwrap();
    (pem, key)
}

/// Self-signed.
pub fn issue(hosts: &[&str]) -> KeyPair {
    static POOL: LazyLock<[(String, rcgen::KeyPair); KEYS]> =
        LazyLock::new(|| std::array::from_fn(|_| generate()));
    static NEXT: AtomicUsize = AtomicUsize::new(0);
    let (pem, key) = &POOL[NEXT.fetch_add(1, Relaxed) % KEYS];
    let mut params =
        CertificateParams::new(Vec::from_iter(hosts.iter().map(ToString::to_string))).unwrap();
    params.distinguished_name = DistinguishedName::new();
    params
        .distinguished_name
        .push(rcgen::DnType::CommonName, hosts[0]);
    KeyPair {
        certificate: params.self_signed(key).unwrap().pem(),
        key: pem,
    }
}
