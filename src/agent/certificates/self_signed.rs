//! The certificate that a pod shows when it has no other.

use crate::render::{KeyPair, PROOF_DOMAIN};

pub fn self_signed() -> Result<KeyPair, rcgen::Error> {
    let key = rcgen::KeyPair::generate()?;
    let mut params = rcgen::CertificateParams::new([PROOF_DOMAIN.to_owned()])?;
    params
        .distinguished_name
        .push(rcgen::DnType::CommonName, "Pointsman default certificate");
    Ok(KeyPair {
        certificate: params.self_signed(&key)?.pem().into(),
        key: key.serialize_pem().into(),
    })
}
