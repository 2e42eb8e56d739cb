//! The key of the ACME account. Its thumbprint follows from the key alone, so the table never waits for the CA.

use anyhow::{Context, anyhow};
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};
use k8s_openapi::api::core::v1::Secret;
use kube::Api;
use ring::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair, Signature};
use ring::{digest, rand::SystemRandom};
use rustls::pki_types::{PrivateKeyDer, PrivatePkcs8KeyDer, pem::PemObject};

use crate::operator::keys;

const SECRET: &str = "pointsman-acme-account";

/// It has no `Debug`, so that it cannot reach a log.
#[derive(Clone)]
pub struct AccountKey {
    pem: Vec<u8>,
    /// The public key, in the form that RFC 7638 hashes.
    pub jwk: String,
    pub thumbprint: String,
}

impl AccountKey {
    /// If the Secret has gone, it is made again from `known`.
    pub async fn load(secrets: &Api<Secret>, known: Option<&Self>) -> anyhow::Result<Self> {
        let fresh = match known {
            Some(known) => known.pem.clone(),
            None => rcgen::KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?
                .serialize_pem()
                .into(),
        };
        let pem = keys::read_or_create(secrets, SECRET, &fresh).await;
        let pem = pem.with_context(|| format!("cannot read or create the Secret {SECRET}"))?;
        let jwk = jwk(&pem).ok_or_else(|| {
            anyhow!("the Secret {SECRET} needs a \"key\" that is P-256, in PKCS#8 PEM; restore it, or delete it to get a new account")
        })?;
        let thumbprint =
            BASE64_URL_SAFE_NO_PAD.encode(digest::digest(&digest::SHA256, jwk.as_bytes()));
        Ok(Self {
            pem,
            jwk,
            thumbprint,
        })
    }

    pub fn for_signing(
        &self,
    ) -> Result<(instant_acme::Key, PrivateKeyDer<'static>), instant_acme::Error> {
        let der = PrivatePkcs8KeyDer::from_pem_slice(&self.pem)
            .map_err(|_| instant_acme::Error::KeyRejected)?;
        Ok((
            instant_acme::Key::from_pkcs8_der(der.clone_key())?,
            der.into(),
        ))
    }

    /// Signs with ES256.
    pub fn sign(&self, input: &[u8]) -> Result<Signature, instant_acme::Error> {
        let pair = pair(&self.pem).ok_or(instant_acme::Error::KeyRejected)?;
        pair.sign(&SystemRandom::new(), input)
            .map_err(|_| instant_acme::Error::Crypto)
    }
}

fn pair(pem: &[u8]) -> Option<EcdsaKeyPair> {
    let der = PrivatePkcs8KeyDer::from_pem_slice(pem).ok()?;
    EcdsaKeyPair::from_pkcs8(
        &ECDSA_P256_SHA256_FIXED_SIGNING,
        der.secret_pkcs8_der(),
        &SystemRandom::new(),
    )
    .ok()
}

/// The ACME crate gives the thumbprint only once the CA has responded.
fn jwk(pem: &[u8]) -> Option<String> {
    let pair = pair(pem)?;
    let (x, y) = pair.public_key().as_ref().get(1..)?.split_at_checked(32)?;
    let [x, y] = [x, y].map(|coordinate| BASE64_URL_SAFE_NO_PAD.encode(coordinate));
    Some(format!(
        r#"{{"crv":"P-256","kty":"EC","x":"{x}","y":"{y}"}}"#
    ))
}
