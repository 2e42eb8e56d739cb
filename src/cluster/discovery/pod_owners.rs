//! The namespace that has each pod address.
//!
//! Pods' specs may hold secrets, so only the operator reads Pods. It passes this map on to the agents in ConfigMaps, one
//! for each shard that has addresses. Their names and content, and the choice of a shard, are a stored format.

use std::{collections::BTreeMap, net::IpAddr, sync::Arc};

use k8s_openapi::api::core::v1::ConfigMap;
use kube::ResourceExt;

use crate::model::{DestinationRules, Name, to_json};

pub const POD_ADDRESSES_LABEL: &str = "pointsman.dev/pod-addresses";
const NAME_PREFIX: &str = "pointsman-pods-";
const DATA_KEY: &str = "addresses.json";
/// With the 150,000 pods that a cluster can have, a shard still fits in a ConfigMap.
const SHARD_COUNT: usize = 64;

/// A clone shares all shards, and a change copies only its own.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PodOwners {
    shards: Vec<OwnerShard>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct OwnerShard {
    number: usize,
    owners: Arc<BTreeMap<IpAddr, Name>>,
}

impl Default for PodOwners {
    fn default() -> Self {
        Self {
            shards: (0..SHARD_COUNT)
                .map(|number| OwnerShard {
                    number,
                    owners: Arc::default(),
                })
                .collect(),
        }
    }
}

impl FromIterator<(IpAddr, Name)> for PodOwners {
    fn from_iter<I: IntoIterator<Item = (IpAddr, Name)>>(owners: I) -> Self {
        let mut all = Self::default();
        for (address, namespace) in owners {
            all.set(address, Some(namespace));
        }
        all
    }
}

impl PodOwners {
    pub fn owner(&self, address: IpAddr) -> Option<&Name> {
        let mut readings = DestinationRules::readings(address).into_iter();
        readings.find_map(|address| self.shards[shard_of(address)].owners.get(&address))
    }

    pub fn shards(&self) -> &[OwnerShard] {
        &self.shards
    }

    pub(super) fn set(&mut self, address: IpAddr, owner: Option<Name>) {
        let owners = Arc::make_mut(&mut self.shards[shard_of(address)].owners);
        match owner {
            Some(owner) => owners.insert(address, owner),
            None => owners.remove(&address),
        };
    }

    /// Returns the addresses whose owners have changed.
    pub(super) fn replace(&mut self, shard: OwnerShard) -> Vec<IpAddr> {
        let earlier = std::mem::replace(&mut self.shards[shard.number], shard.clone());
        let addresses = earlier.owners.keys().chain(shard.owners.keys());
        addresses
            .filter(|address| earlier.owners.get(address) != shard.owners.get(address))
            .copied()
            .collect()
    }
}

impl OwnerShard {
    pub fn name(&self) -> String {
        format!("{NAME_PREFIX}{}", self.number)
    }

    pub fn is_empty(&self) -> bool {
        self.owners.is_empty()
    }

    /// The data of its ConfigMap: the addresses of each namespace.
    pub fn data(&self) -> BTreeMap<String, String> {
        let mut by_namespace: BTreeMap<&Name, Vec<&IpAddr>> = BTreeMap::new();
        for (address, namespace) in self.owners.iter() {
            by_namespace.entry(namespace).or_default().push(address);
        }
        [(
            DATA_KEY.into(),
            String::from_utf8_lossy(&to_json(&by_namespace)).into(),
        )]
        .into()
    }

    /// `None` if the ConfigMap is damaged.
    pub(super) fn read(map: &ConfigMap) -> Option<Self> {
        let number = map
            .name_any()
            .strip_prefix(NAME_PREFIX)?
            .parse()
            .ok()
            .filter(|number| *number < SHARD_COUNT)?;
        let by_namespace: BTreeMap<Name, Vec<IpAddr>> =
            serde_json::from_str(map.data.as_ref()?.get(DATA_KEY)?).ok()?;
        let mut owners = BTreeMap::new();
        for (namespace, addresses) in by_namespace {
            owners.extend(
                addresses
                    .into_iter()
                    .map(|address| (address, namespace.clone())),
            );
        }
        Some(Self {
            number,
            owners: owners.into(),
        })
    }
}

/// Neighbouring addresses share a shard, so a small cluster has few ConfigMaps.
fn shard_of(address: IpAddr) -> usize {
    let bits = match address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    };
    let network = (bits >> 8).to_be_bytes();
    network
        .iter()
        .fold(0, |sum, byte| (sum * 31 + usize::from(*byte)) % SHARD_COUNT)
}
