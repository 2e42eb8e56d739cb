//! The consumers that a Secret lists, by the hashes of their keys.

use std::collections::{BTreeMap, HashMap};

use crate::model::Name;
use crate::plugin::Hashed;

const HASH_PREFIX: &[u8] = b"sha256:";
/// A header holds no more.
const MAX_KEY_BYTES: usize = 4096;

pub struct ApiKeys {
    /// `None` for a key that several entries have, which names nobody.
    consumers: HashMap<Hashed, Option<Name>>,
    /// Why the first entry that lets nobody in does not. It repeats no value.
    pub first_fault: Option<String>,
    /// How many entries have a fault.
    pub faults: usize,
}

pub fn sha256(key: &[u8]) -> Hashed {
    let digest = ring::digest::digest(&ring::digest::SHA256, key);
    std::array::from_fn(|at| digest.as_ref()[at])
}

impl ApiKeys {
    pub fn of(entries: &BTreeMap<String, Vec<u8>>) -> Self {
        let mut keys = Self {
            consumers: HashMap::new(),
            first_fault: None,
            faults: 0,
        };
        for (name, value) in entries {
            if let Err(why) = hash_of(value)
                .map_err(String::from)
                .and_then(|hash| keys.add(name, hash))
            {
                keys.faults += 1;
                keys.first_fault
                    .get_or_insert_with(|| format!("{name:?} {why}"));
            }
        }
        keys
    }

    pub fn consumer(&self, key: &Hashed) -> Option<&Name> {
        self.consumers.get(key)?.as_ref()
    }

    fn add(&mut self, name: &str, hash: Hashed) -> Result<(), String> {
        let Some(earlier) = self.consumers.get_mut(&hash) else {
            self.consumers.insert(hash, Some(name.into()));
            return Ok(());
        };
        let other = earlier
            .take()
            .map_or("another".into(), |other| format!("{other:?}"));
        Err(format!(
            "has the same key as {other}, so neither is let in; give each its own"
        ))
    }
}

fn hash_of(value: &[u8]) -> Result<Hashed, &'static str> {
    let value = value.trim_ascii();
    let start = value.split_at_checked(HASH_PREFIX.len());
    if let Some((_, digits)) = start.filter(|(start, _)| start.eq_ignore_ascii_case(HASH_PREFIX)) {
        let mut hash = Hashed::default();
        let decoded = hex::decode_to_slice(digits.trim_ascii(), &mut hash);
        return decoded
            .map(|()| hash)
            .map_err(|_| "has no hash after sha256:; write its 64 hex digits and nothing else");
    }
    if value.is_empty() {
        Err("is empty; put its key there")
    } else if value.len() > MAX_KEY_BYTES {
        Err("has over 4096 bytes; use a shorter key")
    } else if !value.iter().all(|byte| matches!(byte, b' '..=b'~')) {
        Err(
            "has a line break, a byte order mark or another character that is not printable ASCII; remove it",
        )
    } else {
        Ok(sha256(value))
    }
}
