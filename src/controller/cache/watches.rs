//! Every watch of the operator, feeding one channel.

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
};

use futures::{Stream, StreamExt};
use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::api::core::v1::{ConfigMap, Secret};
use kube::core::PartialObjectMeta;
use kube::runtime::watcher::Config;
use kube::{Api, Client, ResourceExt};
use tokio::{sync::mpsc, task::JoinSet, time::Instant};

use super::raw::{Raw, resource};
use crate::bundle::{ACK_LABEL, BUNDLE_LABEL, SECRET_LABEL};
use crate::cluster::{Delta, watch};
use crate::compile::Object;
use crate::controller::agents::Heartbeat;
use crate::controller::owned::Stored;
use crate::discovery;
use crate::model::{Kind, Name, ObjectKey};
use crate::view::Observed;

/// A namespace and a name.
pub type Named<T> = ((Name, Name), T);

pub enum Change {
    Objects(Kind, Delta<Arc<Observed>>),
    Services(discovery::Change),
    /// Only each Secret's resource version is watched.
    Secrets(Delta<Named<Box<str>>>),
    Bundle(Delta<Stored>),
    Copies(Delta<Stored>),
    Agents(Delta<Heartbeat>),
}

/// How many watches there are. Nothing is done until each has listed.
pub const COUNT: usize = Kind::ALL.len() + 6;

/// Changes, each with its watch's number and the time at which it came.
pub type Changes = mpsc::Receiver<(usize, Instant, Change)>;

pub fn start(client: &Client, namespace: &str, tasks: &mut JoinSet<()>) -> Changes {
    let (sender, changes) = mpsc::channel(4096);
    let paged = |size| Config::default().page_size(size);
    let mut streams = Vec::new();
    for kind in Kind::ALL {
        streams.push(objects(client, kind).map(move |delta| Change::Objects(kind, delta)).boxed());
    }
    streams.extend(discovery::watch(client).map(|changes| changes.map(Change::Services).boxed()));
    let secrets = watch(Api::all(client.clone()), paged(250), |secret: PartialObjectMeta<Secret>| {
        Some((name_of(&secret)?, secret.resource_version()?.into()))
    });
    let bundle =
        watch(Api::<ConfigMap>::namespaced(client.clone(), namespace), paged(20).labels(BUNDLE_LABEL), |map| {
            Stored::of(&map)
        });
    let copied = paged(50).labels(&format!("{SECRET_LABEL}=copy"));
    let copies = watch(Api::<Secret>::namespaced(client.clone(), namespace), copied, |secret| Stored::of(&secret));
    let agents =
        watch(Api::<Lease>::namespaced(client.clone(), namespace), paged(250).labels(ACK_LABEL), Heartbeat::of);
    streams.extend([
        secrets.map(Change::Secrets).boxed(),
        bundle.map(Change::Bundle).boxed(),
        copies.map(Change::Copies).boxed(),
        agents.map(Change::Agents).boxed(),
    ]);
    for (number, mut stream) in streams.into_iter().enumerate() {
        let sender = sender.clone();
        tasks.spawn(async move {
            while let Some(change) = stream.next().await {
                if sender.send((number, Instant::now(), change)).await.is_err() {
                    break;
                }
            }
        });
    }
    changes
}

fn name_of(object: &impl ResourceExt) -> Option<(Name, Name)> {
    Some((object.namespace()?.into(), object.name_any().into()))
}

fn objects(client: &Client, kind: Kind) -> impl Stream<Item = Delta<Arc<Observed>>> + use<> {
    let mut known: HashMap<ObjectKey, Weak<Object>> = HashMap::new();
    watch(Api::<Raw>::all_with(client.clone(), &resource(kind)), Config::default().page_size(500), move |raw| {
        let key = raw.key(kind);
        let earlier = known.get(&key).and_then(Weak::upgrade);
        let observed = raw.observe(earlier.as_ref().map_or(key, |earlier| earlier.key.clone()), earlier.as_ref());
        if known.len() == known.capacity() {
            known.retain(|_, object| object.strong_count() > 0);
        }
        known.insert(observed.object.key.clone(), Arc::downgrade(&observed.object));
        Some(Arc::new(observed))
    })
}

impl Change {
    pub fn is_list(&self) -> bool {
        matches!(
            self,
            Self::Objects(_, Delta::All(_))
                | Self::Services(discovery::Change::Services(Delta::All(_)))
                // A role from before slices were read must not stop routing. Agents judge their addresses too.
                | Self::Services(discovery::Change::Slices(Delta::All(_) | Delta::Interrupted))
                // Each of these can be done without.
                | Self::Secrets(Delta::All(_) | Delta::Refused)
                | Self::Bundle(Delta::All(_) | Delta::Refused)
                | Self::Copies(Delta::All(_) | Delta::Refused)
                | Self::Agents(Delta::All(_) | Delta::Refused)
        )
    }
}
