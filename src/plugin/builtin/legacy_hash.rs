//! The hashes that `htpasswd` and `openssl passwd` make unless they are told to use bcrypt.

use base64::prelude::{BASE64_STANDARD, Engine};
use md5::{Digest, Md5};
use ring::digest;
use sha_crypt::{PasswordVerifier, ShaCrypt};
use subtle::ConstantTimeEq;

const SHA_PREFIX: &str = "{SHA}";
const MD5_PREFIXES: [&str; 2] = ["$apr1$", "$1$"];
const ALPHABET: &[u8; 64] = b"./0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";
/// The cost grows with a password's length, and `htpasswd` takes none that is longer.
const MAX_PASSWORD_BYTES: usize = 256;

/// About a tenth of a second. A running hash cannot be stopped.
const MAX_ROUNDS: u32 = 100_000;

fn is_sha_crypt(hash: &str) -> bool {
    let Some(rest) = ["$5$", "$6$"]
        .iter()
        .find_map(|prefix| hash.strip_prefix(prefix))
    else {
        return false;
    };
    let rounds = rest
        .strip_prefix("rounds=")
        .map(|rest| rest.split('$').next().unwrap_or_default());
    rounds.is_none_or(|rounds| rounds.parse().is_ok_and(|rounds: u32| rounds <= MAX_ROUNDS))
}

pub fn is_known(hash: &str) -> bool {
    is_sha_crypt(hash)
        || MD5_PREFIXES
            .iter()
            .chain([&SHA_PREFIX])
            .any(|prefix| hash.starts_with(prefix))
}

pub fn verify(password: &[u8], hash: &str) -> bool {
    let salted = MD5_PREFIXES
        .iter()
        .find_map(|prefix| Some((prefix, hash.strip_prefix(prefix)?.split_once('$')?.0)));
    let computed = match salted {
        _ if password.len() > MAX_PASSWORD_BYTES => return false,
        _ if is_sha_crypt(hash) => {
            return ShaCrypt::default().verify_password(password, hash).is_ok();
        }
        Some((prefix, salt)) => format!(
            "{prefix}{salt}${}",
            md5_crypt(password, prefix, salt.as_bytes())
        ),
        None => format!(
            "{SHA_PREFIX}{}",
            BASE64_STANDARD.encode(digest::digest(&digest::SHA1_FOR_LEGACY_USE_ONLY, password))
        ),
    };
    computed.as_bytes().ct_eq(hash.as_bytes()).into()
}

/// FreeBSD's MD5 crypt. Apache's differs only in its prefix, which the crates for it do not let one choose.
fn md5_crypt(password: &[u8], prefix: &str, salt: &[u8]) -> String {
    let md5 = |parts: &[&[u8]]| Md5::digest(parts.concat());
    let filler: Vec<u8> = md5(&[password, salt, password])
        .into_iter()
        .cycle()
        .take(password.len())
        .collect();
    let lengths = std::iter::successors(Some(password.len()), |length| Some(length / 2))
        .take_while(|length| *length > 0);
    let bits: Vec<u8> = lengths
        .map(|length| if length % 2 == 1 { 0 } else { password[0] })
        .collect();
    let mut sum = md5(&[password, prefix.as_bytes(), salt, &filler, &bits]);
    for round in 0..1000 {
        let (first, last) = if round % 2 == 1 {
            (password, &sum[..])
        } else {
            (&sum[..], password)
        };
        sum = md5(&[
            first,
            if round % 3 == 0 { &[] } else { salt },
            if round % 7 == 0 { &[] } else { password },
            last,
        ]);
    }
    let groups: [&[usize]; 6] = [
        &[0, 6, 12],
        &[1, 7, 13],
        &[2, 8, 14],
        &[3, 9, 15],
        &[4, 10, 5],
        &[11],
    ];
    let digits = groups.into_iter().flat_map(|places| {
        let value = places
            .iter()
            .fold(0, |value, place| value << 8 | usize::from(sum[*place]));
        (0..=places.len()).map(move |digit| char::from(ALPHABET[value >> (6 * digit) & 63]))
    });
    digits.collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_hashes_of_openssl_take_their_password_and_no_other() {
        for hash in [
            "$apr1$saltSALT$TuV6Z8w.r4YzPHejiyXBs1",
            "$1$saltSALT$1Tjsl09zm5BTav42bOu/K.",
            "{SHA}zNktil/Z2OZYj1TuhevHHchq4k8=",
        ] {
            assert!(
                is_known(hash) && verify(b"a password of some length", hash),
                "{hash}"
            );
            assert!(!verify(b"another", hash) && !verify(b"", hash), "{hash}");
        }
        assert!(!is_known("plain") && !verify(b"x", "$apr1$"));
    }
}
