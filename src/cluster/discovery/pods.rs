//! Reads the cluster's Pods, and keeps only who has which address.

use std::{borrow::Cow, collections::HashMap, net::IpAddr};

use futures::{StreamExt, stream::BoxStream};
use k8s_openapi::{NamespaceResourceScope, apimachinery::pkg::apis::meta::v1::Time};
use kube::api::{ListParams, ObjectMeta};
use kube::{Api, Client, runtime::watcher::Config};
use serde::{Deserialize, Deserializer};

use super::{Change, PodOwners};
use crate::cluster::{self, Delta, bounded};
use crate::model::Name;

/// A pod that has finished still shows an address, which another may have by now.
const NOT_FINISHED: &str = "status.phase!=Succeeded,status.phase!=Failed";
const PAGE_SIZE: u32 = 250;

pub fn watch_pods(client: &Client) -> BoxStream<'static, Change> {
    let config = Config::default().fields(NOT_FINISHED).page_size(PAGE_SIZE);
    let mut claims = Claims::default();
    let pods = cluster::watch(Api::<LeanPod>::all(client.clone()), config, LeanPod::claim);
    pods.filter_map(move |delta| std::future::ready(claims.apply(delta)))
        .boxed()
}

pub async fn list_pod_owners(client: &Client) -> kube::Result<PodOwners> {
    let api = Api::<LeanPod>::all(client.clone());
    let mut params = ListParams::default().fields(NOT_FINISHED).limit(PAGE_SIZE);
    let mut claims = Claims::default();
    loop {
        let page = bounded(api.list(&params)).await?;
        for pod in page.items.into_iter().filter_map(LeanPod::claim) {
            claims.add(&pod);
        }
        params.continue_token = page.metadata.continue_.filter(|token| !token.is_empty());
        if params.continue_token.is_none() {
            return Ok(claims.owners());
        }
    }
}

/// Among pods that show one address, the greatest has it: a pod can be listed long after its node has let it go.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Claimant {
    pub is_staying: bool,
    /// Seconds since the epoch.
    pub started: i64,
    pub namespace: Name,
    pub uid: Box<str>,
}

pub(super) struct Claim {
    pub claimant: Claimant,
    pub addresses: Vec<IpAddr>,
}

#[derive(Default)]
pub(super) struct Claims {
    by_address: HashMap<IpAddr, Vec<Claimant>>,
    by_uid: HashMap<Box<str>, Vec<IpAddr>>,
}

impl Claims {
    /// `None` if no address has another owner, as after most changes of a pod.
    pub fn apply(&mut self, delta: Delta<Claim>) -> Option<Change> {
        let (claim, is_gone) = match delta {
            Delta::Put(claim) => (claim, false),
            Delta::Gone(claim) => (claim, true),
            Delta::All(all) => {
                *self = Self::default();
                all.iter().for_each(|claim| self.add(claim));
                return Some(Change::AllPods(self.owners()));
            }
            Delta::Refused => return Some(Change::PodsRefused),
            Delta::Interrupted => return None,
        };
        let earlier = self.by_uid.remove(&claim.claimant.uid).unwrap_or_default();
        let touched = earlier.iter().chain(&claim.addresses);
        let mut owners: HashMap<_, _> = touched
            .map(|address| (*address, self.owner(address)))
            .collect();
        for address in earlier {
            let claimants = self.by_address.entry(address).or_default();
            claimants.retain(|claimant| claimant.uid != claim.claimant.uid);
            if claimants.is_empty() {
                self.by_address.remove(&address);
            }
        }
        if !is_gone {
            self.add(&claim);
        }
        owners.retain(|address, owner| std::mem::replace(owner, self.owner(address)) != *owner);
        (!owners.is_empty()).then_some(Change::Pods(owners))
    }

    fn add(&mut self, claim: &Claim) {
        for address in &claim.addresses {
            self.by_address
                .entry(*address)
                .or_insert_with(|| Vec::with_capacity(1))
                .push(claim.claimant.clone());
        }
        if !claim.addresses.is_empty() {
            self.by_uid
                .insert(claim.claimant.uid.clone(), claim.addresses.clone());
        }
    }

    fn owner(&self, address: &IpAddr) -> Option<Name> {
        self.by_address
            .get(address)?
            .iter()
            .max()
            .map(|claimant| claimant.namespace.clone())
    }

    fn owners(&self) -> PodOwners {
        self.by_address
            .keys()
            .filter_map(|address| Some((*address, self.owner(address)?)))
            .collect()
    }
}

/// A Pod, of which all else is skipped as it is read.
#[derive(Clone, Debug, Deserialize)]
pub(super) struct LeanPod {
    #[serde(deserialize_with = "lean_metadata")]
    metadata: ObjectMeta,
    #[serde(default)]
    spec: LeanSpec,
    #[serde(default)]
    status: LeanStatus,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
struct LeanSpec {
    host_network: bool,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(rename_all = "camelCase", default)]
struct LeanStatus {
    #[serde(rename = "podIPs")]
    pod_ips: Vec<PodIp>,
    start_time: Option<Time>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default)]
struct PodIp {
    ip: String,
}

fn lean_metadata<'de, D: Deserializer<'de>>(deserializer: D) -> Result<ObjectMeta, D::Error> {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Lean {
        name: Option<String>,
        namespace: Option<String>,
        uid: Option<String>,
        resource_version: Option<String>,
        deletion_timestamp: Option<Time>,
    }
    let Lean {
        name,
        namespace,
        uid,
        resource_version,
        deletion_timestamp,
    } = Lean::deserialize(deserializer)?;
    Ok(ObjectMeta {
        name,
        namespace,
        uid,
        resource_version,
        deletion_timestamp,
        ..ObjectMeta::default()
    })
}

impl LeanPod {
    pub fn claim(self) -> Option<Claim> {
        // Its address is the node's, which belongs to no namespace.
        if self.spec.host_network {
            return None;
        }
        let claimant = Claimant {
            is_staying: self.metadata.deletion_timestamp.is_none(),
            started: self.status.start_time.map_or(0, |time| time.0.as_second()),
            namespace: self.metadata.namespace?.into(),
            uid: self.metadata.uid?.into(),
        };
        let addresses = self
            .status
            .pod_ips
            .iter()
            .filter_map(|address| super::slice::lenient_address(&address.ip));
        Some(Claim {
            claimant,
            addresses: super::exact(addresses),
        })
    }
}

impl kube::Resource for LeanPod {
    type DynamicType = ();
    type Scope = NamespaceResourceScope;

    fn kind((): &()) -> Cow<'_, str> {
        "Pod".into()
    }

    fn group((): &()) -> Cow<'_, str> {
        "".into()
    }

    fn version((): &()) -> Cow<'_, str> {
        "v1".into()
    }

    fn plural((): &()) -> Cow<'_, str> {
        "pods".into()
    }

    fn meta(&self) -> &ObjectMeta {
        &self.metadata
    }

    fn meta_mut(&mut self) -> &mut ObjectMeta {
        &mut self.metadata
    }
}
