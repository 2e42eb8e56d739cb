//! The table as an index and content-addressed shards.
//!
//! An object's shard follows from the hash of its key: a shard that is too large is split by the next bit. So the same
//! table always gives the same bytes, and an edit changes one shard.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    sync::Arc,
};

use serde::{Deserialize, Serialize};

use crate::model::{
    Entry, GlobalSettings, Name, ObjectKey, Route, Table, digest, fingerprint, to_json,
};

pub const INDEX_KEY: &str = "index.json";
pub const SHARD_KEY: &str = "shard.json";
/// What is written. Agents ignore fields that they do not know, so a release that adds a stored field raises this.
/// An agent keeps what it has when it meets a later format, and reads every earlier one.
pub const FORMAT: u32 = 4;
/// Small enough to write quickly, large enough that 100,000 routes need only some hundreds.
const SPLIT_ABOVE_BYTES: usize = 96 * 1024;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the bundle has format {0}, and this version reads up to format {FORMAT}; upgrade it")]
    Format(u32),
    #[error("{0} does not match its checksum")]
    Checksum(String),
    #[error("the bundle does not parse: {0}")]
    Syntax(#[from] serde_json::Error),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Index {
    pub format: u32,
    /// Of `gateway` and `shards`, and so of the whole table.
    pub checksum: String,
    pub gateway: GlobalSettings,
    /// Each is the digest of a shard's text.
    pub shards: Vec<String>,
}

impl Index {
    pub fn parse(text: &str) -> Result<Self, Error> {
        #[derive(Deserialize)]
        struct Head {
            format: u32,
        }
        match serde_json::from_str::<Head>(text)?.format {
            1..=FORMAT => {}
            other => return Err(Error::Format(other)),
        }
        let index: Self = serde_json::from_str(text)?;
        // The text's own form is hashed, so that a field which a later version adds does not look like damage.
        let written: serde_json::Value = serde_json::from_str(text)?;
        let intact = index.checksum == fingerprint(&(&written["gateway"], &index.shards));
        if intact {
            Ok(index)
        } else {
            Err(Error::Checksum("the index".into()))
        }
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&to_json(self)).into_owned()
    }

    /// The table, once `find` has every shard. Never a mix of two.
    pub fn assemble<'a>(&self, find: impl Fn(&str) -> Option<&'a Shard>) -> Option<Table> {
        let shards: Vec<&Shard> = self
            .shards
            .iter()
            .map(|id| find(id))
            .collect::<Option<_>>()?;
        let entries = shards.into_iter().flat_map(|shard| shard.0.iter().cloned());
        Some(Table::new(self.gateway.clone(), entries.collect()))
    }

    /// The same, from `table`, which was assembled by `earlier`. `find` must still have that one's shards too.
    pub fn assemble_from<'a>(
        &self,
        earlier: &Self,
        table: &Table,
        find: impl Fn(&str) -> Option<&'a Shard>,
    ) -> Option<Table> {
        let only_in = |ours: &Self, theirs: &Self| {
            let theirs: HashSet<_> = theirs.shards.iter().collect();
            ours.shards
                .iter()
                .filter(|id| !theirs.contains(id))
                .map(|id| find(id))
                .collect::<Option<Vec<_>>>()
        };
        let gone = only_in(earlier, self)?;
        let new = only_in(self, earlier)?;
        let mut entries = table.entries().clone();
        for (key, _) in gone.iter().flat_map(|shard| &shard.0) {
            entries.remove(key);
        }
        entries.extend(new.iter().flat_map(|shard| shard.0.iter().cloned()));
        let next = Table::new(self.gateway.clone(), entries);
        next.reuse_virtual_hosts(table);
        Some(next)
    }
}

#[derive(Debug)]
pub struct Shard(Vec<(ObjectKey, Entry)>);

impl Shard {
    pub fn parse(id: &str, text: &str) -> Result<Self, Error> {
        if digest(text.as_bytes()) != id {
            return Err(Error::Checksum(format!("the shard {id}")));
        }
        let mut shard = Self(
            serde_json::from_str::<BTreeMap<_, _>>(text)?
                .into_iter()
                .collect(),
        );
        // At once, so that a first list of all shards never holds every copy together.
        shard.share_between_neighbours();
        Ok(shard)
    }

    /// Drops its own copies of what `known` has too.
    pub fn share_with(&mut self, known: &Table) {
        for (key, entry) in &mut self.0 {
            if let Some(same) = known
                .entries()
                .get_key_value(key)
                .filter(|(_, same)| *same == entry)
            {
                *key = same.0.clone();
                *entry = same.1.clone();
            }
        }
    }

    fn share_between_neighbours(&mut self) {
        let mut last: Option<(Name, Arc<Route>)> = None;
        for (key, entry) in &mut self.0 {
            let Entry::Route(route) = entry else { continue };
            if let Some(((namespace, last), route)) = last.as_ref().zip(Arc::get_mut(route)) {
                share(&mut key.namespace, namespace);
                share(&mut route.filters, &last.filters);
                share(&mut route.destination, &last.destination);
                share(&mut route.environment, &last.environment);
            }
            last = Some((key.namespace.clone(), route.clone()));
        }
    }
}

fn share<T: Clone + PartialEq>(own: &mut T, other: &T) {
    if own == other {
        own.clone_from(other);
    }
}

#[derive(Clone, Debug)]
pub struct Bundle {
    pub index: Index,
    /// Each shard's text, by its id.
    pub shards: BTreeMap<String, Arc<str>>,
}

/// Cuts tables into bundles. It remembers the last one, so that only what changed is written out again.
#[derive(Default)]
pub struct Sharder {
    pieces: BTreeMap<ObjectKey, Piece>,
    /// Each shard's id and text, by the serial numbers of its pieces.
    shards: HashMap<Vec<u64>, (String, Arc<str>)>,
    serial: u64,
}

struct Piece {
    entry: Entry,
    place: u64,
    bytes: usize,
    serial: u64,
}

impl Sharder {
    pub fn cut(&mut self, table: &Table) -> Bundle {
        let mut known = std::mem::take(&mut self.pieces).into_iter().peekable();
        let pieces = table.entries().iter().map(|(key, entry)| {
            while known.next_if(|(earlier, _)| earlier < key).is_some() {}
            known
                .next_if(|(same, piece)| same == key && piece.entry == *entry)
                .unwrap_or_else(|| {
                    self.serial += 1;
                    let place =
                        u64::from_str_radix(&fingerprint(key)[..16], 16).unwrap_or_default();
                    (
                        key.clone(),
                        Piece {
                            entry: entry.clone(),
                            place,
                            bytes: to_json(&(key, entry)).len(),
                            serial: self.serial,
                        },
                    )
                })
        });
        self.pieces = pieces.collect();

        let mut groups = Vec::new();
        split(self.pieces.iter().collect(), 0, &mut groups);
        let mut written = std::mem::take(&mut self.shards);
        for group in groups {
            let serials: Vec<u64> = group.iter().map(|(_, piece)| piece.serial).collect();
            let shard = written.remove(&serials).unwrap_or_else(|| {
                let text = to_json(
                    &group
                        .iter()
                        .map(|(key, piece)| (key, &piece.entry))
                        .collect::<BTreeMap<_, _>>(),
                );
                (digest(&text), String::from_utf8_lossy(&text).into())
            });
            self.shards.insert(serials, shard);
        }

        let shards: BTreeMap<_, _> = self.shards.values().cloned().collect();
        let ids: Vec<String> = shards.keys().cloned().collect();
        let checksum = fingerprint(&(serde_json::json!(table.gateway), &ids));
        Bundle {
            index: Index {
                format: FORMAT,
                checksum,
                gateway: table.gateway.clone(),
                shards: ids,
            },
            shards,
        }
    }
}

type Group<'a> = Vec<(&'a ObjectKey, &'a Piece)>;

fn split<'a>(group: Group<'a>, bit: u32, groups: &mut Vec<Group<'a>>) {
    let bytes: usize = group.iter().map(|(_, piece)| piece.bytes).sum();
    if bytes > SPLIT_ABOVE_BYTES && group.len() > 1 && bit < u64::BITS {
        let (zeros, ones) = group
            .into_iter()
            .partition(|(_, piece)| piece.place >> bit & 1 == 0);
        split(zeros, bit + 1, groups);
        split(ones, bit + 1, groups);
    } else if !group.is_empty() {
        groups.push(group);
    }
}
