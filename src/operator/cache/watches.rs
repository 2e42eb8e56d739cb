//! Every watch of the operator, feeding one channel.

use std::{
    collections::{BTreeMap, HashMap, HashSet},
    sync::{Arc, Weak},
};

use futures::{Stream, StreamExt};
use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::api::core::v1::{ConfigMap, Namespace, Secret};
use kube::api::ApiResource;
use kube::core::PartialObjectMeta;
use kube::runtime::watcher::Config;
use kube::{Api, Client, ResourceExt};
use tokio::{sync::mpsc, task::JoinSet, time::Instant};

use super::installed::{GatewayApi, Installed, TraefikApi, follow_traefik, while_needed};
use super::raw::Raw;
use crate::api::Status;
use crate::cluster::bundle::{ACK_LABEL, BUNDLE_LABEL, SECRET_LABEL};
use crate::cluster::discovery;
use crate::cluster::{Delta, resource, watch};
use crate::compiler::Object;
use crate::compiler::translate::TraefikObject;
use crate::model::{Kind, Name, ObjectKey, TraefikKind};
use crate::operator::agents::Heartbeat;
use crate::operator::owned::Stored;
use crate::operator::view::{NamespaceRollbacks, Observed, ROLLBACK_LABEL};

/// A namespace and a name.
pub type Named<T> = ((Name, Name), T);

pub enum Change {
    Objects(Kind, Delta<Arc<Observed>>),
    Services(discovery::Change),
    /// Only each Secret's resource version is watched.
    Secrets(Delta<Named<Box<str>>>),
    ConfigMaps(Delta<Named<Box<str>>>),
    /// Each namespace's name and labels.
    Namespaces(Delta<(Name, BTreeMap<String, String>)>),
    Traefik(TraefikKind, Delta<Named<TraefikObject>>),
    Bundle(Delta<Stored>),
    Copies(Delta<Stored>),
    Agents(Delta<Heartbeat>),
    Rollbacks(Delta<NamespaceRollbacks>),
}

/// How many watches there are. Nothing is done until each has listed.
pub const COUNT: usize = Kind::ALL.len() + TraefikKind::WATCHED_COUNT + 10;

/// Changes, each with its watch's number and the time at which it came.
pub type Changes = mpsc::Receiver<(usize, Instant, Change)>;

/// Without Gateway API, other namespaces' ConfigMaps are watched only if `reads_config_maps`.
pub fn start(
    client: &Client,
    namespace: &str,
    installed: &Installed,
    reads_config_maps: bool,
    tasks: &mut JoinSet<()>,
) -> Changes {
    let (sender, changes) = mpsc::channel(4096);
    let paged = |size| Config::default().page_size(size);
    let mut streams = Vec::new();
    for kind in Kind::ALL {
        let client = client.clone();
        let start = move |resource: &ApiResource| objects(&client, kind, resource).boxed();
        let deltas = match kind.is_gateway_api() {
            true => while_needed(
                installed.clone(),
                move |api| api.resources.get(&kind).cloned(),
                start,
            )
            .boxed(),
            false => start(&resource(kind)),
        };
        streams.push(
            deltas
                .map(move |delta| Change::Objects(kind, delta))
                .boxed(),
        );
    }
    let traefik = follow_traefik(client, tasks);
    for kind in TraefikKind::watched() {
        let client = client.clone();
        let start = move |resource: &ApiResource| {
            let api = Api::<Raw>::all_with(client.clone(), resource);
            watch(api, paged(250), |raw| {
                Some((name_of(&raw)?, raw.traefik_object()))
            })
            .boxed()
        };
        let deltas = while_needed(
            traefik.clone(),
            move |api: &TraefikApi| api.get(&kind).cloned(),
            start,
        );
        streams.push(
            deltas
                .map(move |delta| Change::Traefik(kind, delta))
                .boxed(),
        );
    }
    let has_gateways = |api: &GatewayApi| api.resources.contains_key(&Kind::Gateway);
    let api = Api::<PartialObjectMeta<Namespace>>::all(client.clone());
    let namespaces = while_needed(
        installed.clone(),
        move |api| has_gateways(api).then_some(()),
        move |()| {
            watch(api.clone(), paged(500), |it| {
                Some((it.name_any().into(), it.metadata.labels.unwrap_or_default()))
            })
            .boxed()
        },
    );
    let api = Api::<PartialObjectMeta<ConfigMap>>::all(client.clone());
    let config_maps = while_needed(
        installed.clone(),
        move |api| (reads_config_maps || has_gateways(api)).then_some(()),
        move |()| {
            watch(api.clone(), paged(250), |map| {
                Some((name_of(&map)?, map.resource_version()?.into()))
            })
            .boxed()
        },
    );
    streams.extend([
        namespaces.map(Change::Namespaces).boxed(),
        config_maps.map(Change::ConfigMaps).boxed(),
    ]);
    streams.extend(discovery::watch(client).map(|changes| changes.map(Change::Services).boxed()));
    streams.push(discovery::watch_pods(client).map(Change::Services).boxed());
    let secrets = watch(
        Api::all(client.clone()),
        paged(250),
        |secret: PartialObjectMeta<Secret>| {
            Some((name_of(&secret)?, secret.resource_version()?.into()))
        },
    );
    let bundle = watch(
        Api::<ConfigMap>::namespaced(client.clone(), namespace),
        paged(20).labels(BUNDLE_LABEL),
        |map| Stored::of(&map),
    );
    let copied = paged(50).labels(SECRET_LABEL);
    let copies = watch(
        Api::<Secret>::namespaced(client.clone(), namespace),
        copied,
        |secret| Stored::of(&secret),
    );
    let agents = watch(
        Api::<Lease>::namespaced(client.clone(), namespace),
        paged(250).labels(ACK_LABEL),
        Heartbeat::of,
    );
    let rollbacks = watch(
        Api::<ConfigMap>::namespaced(client.clone(), namespace),
        paged(20).labels(ROLLBACK_LABEL),
        NamespaceRollbacks::read,
    );
    streams.extend([
        rollbacks.map(Change::Rollbacks).boxed(),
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

fn objects(
    client: &Client,
    kind: Kind,
    resource: &ApiResource,
) -> impl Stream<Item = Delta<Arc<Observed>>> + use<> {
    let mut known: HashMap<ObjectKey, Weak<Object>> = HashMap::new();
    let mut statuses = HashSet::new();
    watch(
        Api::<Raw>::all_with(client.clone(), resource),
        Config::default().page_size(500),
        move |raw| {
            let key = raw.key(kind);
            let earlier = known.get(&key).and_then(Weak::upgrade);
            let mut observed = raw.observe(
                earlier.as_ref().map_or(key, |earlier| earlier.key.clone()),
                earlier.as_ref(),
            );
            share(&mut observed.status, &mut statuses);
            if known.len() == known.capacity() {
                known.retain(|_, object| object.strong_count() > 0);
            }
            known.insert(
                observed.object.key.clone(),
                Arc::downgrade(&observed.object),
            );
            Some(Arc::new(observed))
        },
    )
}

/// A status takes a kilobyte, and objects that became ready in the same second have the same one.
fn share(status: &mut Arc<Status>, known: &mut HashSet<Arc<Status>>) {
    if let Some(same) = known.get(status) {
        *status = same.clone();
        return;
    }
    if known.len() == known.capacity() {
        known.retain(|status| Arc::strong_count(status) > 1);
    }
    known.insert(status.clone());
}

impl Change {
    /// Whether the set is known well enough to start. A role from before other projects' kinds were read must not stop
    /// routing, unless objects of that project have been served, as `was_served` says.
    pub fn is_list(&self, was_served: impl Fn(Kind) -> bool) -> bool {
        match self {
            Self::Objects(kind, Delta::Refused) if kind.is_stream() => return !was_served(*kind),
            Self::Objects(kind, Delta::Refused) if kind.is_gateway_api() => {
                return !was_served(Kind::Gateway);
            }
            Self::Objects(kind, Delta::Refused) if !kind.is_own() => {
                return !was_served(Kind::Ingress);
            }
            Self::Traefik(_, Delta::Refused) => return !was_served(Kind::Ingress),
            Self::Namespaces(Delta::Refused) => return !was_served(Kind::Gateway),
            _ => {}
        }
        matches!(
            self,
            Self::Objects(_, Delta::All(_))
                | Self::Namespaces(Delta::All(_))
                | Self::Traefik(_, Delta::All(_))
                | Self::ConfigMaps(Delta::All(_) | Delta::Refused)
                | Self::Services(discovery::Change::Services(Delta::All(_)))
                // A role from before slices were read must not stop routing. Agents check their addresses too.
                | Self::Services(discovery::Change::Slices(Delta::All(_) | Delta::Interrupted))
                // Routing can start without any of these.
                | Self::Services(discovery::Change::AllPods(_) | discovery::Change::PodsRefused)
                | Self::Secrets(Delta::All(_) | Delta::Refused)
                | Self::Bundle(Delta::All(_) | Delta::Refused)
                | Self::Rollbacks(Delta::All(_) | Delta::Refused)
| Self::Copies(Delta::All(_) | Delta::Refused)
                | Self::Agents(Delta::All(_) | Delta::Refused)
        )
    }
}
