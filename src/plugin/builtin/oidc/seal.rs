//! Encrypts and authenticates what a browser keeps for the gateway.

use std::{
    io::{Read, Write},
    sync::Arc,
};

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use flate2::{Compression, read::DeflateDecoder, write::DeflateEncoder};
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce};
use ring::hkdf::{HKDF_SHA256, Salt};
use serde::{Serialize, de::DeserializeOwned};

use crate::model::to_json;
use crate::plugin::{Hashed, hashed};

/// Anyone gets sealed text from the gateway, and can try secrets against it at leisure.
pub const MIN_SEALING_BYTES: usize = 16;
/// Whoever has the secret can seal anything, so what is opened has a limit too.
const MAX_PLAIN_BYTES: usize = 128 * 1024;
const SALT_BYTES: usize = 16;

/// What can be sealed. Text that was sealed as one kind does not open as another.
pub trait Sealable: Serialize + DeserializeOwned {
    const KIND: &str;
}

#[derive(Clone)]
pub struct Seal {
    secret: Arc<[u8]>,
    /// Of where the text is good.
    scope: Hashed,
}

impl Seal {
    pub fn new(secret: &[u8], scope: &[&[u8]]) -> Option<Self> {
        (secret.len() >= MIN_SEALING_BYTES).then(|| Self {
            secret: secret.into(),
            scope: hashed(scope),
        })
    }

    /// Text that fits in a cookie or a URL. `None` if the value is too large.
    pub fn close<T: Sealable>(&self, value: &T) -> Option<String> {
        let plain = Some(to_json(value)).filter(|plain| plain.len() <= MAX_PLAIN_BYTES)?;
        let mut encoder = DeflateEncoder::new(Vec::new(), Compression::default());
        encoder.write_all(&plain).ok()?;
        let mut bytes = encoder.finish().ok()?;
        let salt: [u8; SALT_BYTES] = ring::rand::generate(&ring::rand::SystemRandom::new())
            .ok()?
            .expose();
        let key = self.key::<T>(&salt)?;
        key.seal_in_place_append_tag(only_nonce(), Aad::empty(), &mut bytes)
            .ok()?;
        Some(BASE64_URL_SAFE_NO_PAD.encode([&salt[..], &bytes].concat()))
    }

    pub fn open<T: Sealable>(&self, text: &str) -> Option<T> {
        let mut bytes = BASE64_URL_SAFE_NO_PAD.decode(text).ok()?;
        let (salt, sealed) = bytes.split_at_mut_checked(SALT_BYTES)?;
        let key = self.key::<T>(salt)?;
        let deflated = key.open_in_place(only_nonce(), Aad::empty(), sealed).ok()?;
        let mut plain = Vec::new();
        let mut decoder = DeflateDecoder::new(&*deflated).take(MAX_PLAIN_BYTES as u64);
        decoder.read_to_end(&mut plain).ok()?;
        serde_json::from_slice(&plain).ok()
    }

    /// Each text has a key of its own, so there is no limit to how many one secret may seal.
    fn key<T: Sealable>(&self, salt: &[u8]) -> Option<LessSafeKey> {
        let secret = Salt::new(HKDF_SHA256, salt).extract(&self.secret);
        let info = [&self.scope[..], T::KIND.as_bytes()];
        let key = secret.expand(&info, &CHACHA20_POLY1305).ok()?;
        Some(LessSafeKey::new(key.into()))
    }
}

fn only_nonce() -> Nonce {
    Nonce::assume_unique_for_key([0; NONCE_LEN])
}
