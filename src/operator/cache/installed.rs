//! Follows which of other projects' CRDs are installed, as they may come after the operator has started.

use std::{collections::BTreeMap, time::Duration};

use futures::{Stream, StreamExt, stream, stream::BoxStream};
use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::CustomResourceDefinition;
use kube::{Api, Client, ResourceExt, api::ApiResource};
use tokio::{sync::watch, task::JoinSet};

use crate::cluster::{self, Delta, bounded};
use crate::model::{Kind, TraefikKind};

const INTERVAL: Duration = Duration::from_secs(5);
/// Short, as nothing is published until the API server first responds.
const FIRST_INTERVAL: Duration = Duration::from_millis(250);

#[derive(Clone, Debug, Default, PartialEq)]
pub struct GatewayApi {
    pub resources: BTreeMap<Kind, ApiResource>,
    /// HTTPRoutes have the experimental channel's fields.
    pub is_experimental: bool,
}

pub type TraefikApi = BTreeMap<TraefikKind, ApiResource>;

/// `None` until the API server has responded.
pub type Installed<A = GatewayApi> = watch::Receiver<Option<A>>;

pub fn follow_gateway_api(client: &Client, is_enabled: bool, tasks: &mut JoinSet<()>) -> Installed {
    let client = client.clone();
    match is_enabled {
        true => follow("Gateway API", move || gateway_api(client.clone()), tasks),
        false => watch::channel(Some(GatewayApi::default())).1,
    }
}

pub fn follow_traefik(client: &Client, tasks: &mut JoinSet<()>) -> Installed<TraefikApi> {
    let client = client.clone();
    let ask = move || {
        let client = client.clone();
        async move { cluster::traefik(&client).await }
    };
    follow("Traefik", ask, tasks)
}

fn follow<A, F>(
    project: &'static str,
    ask: impl Fn() -> F + Send + 'static,
    tasks: &mut JoinSet<()>,
) -> Installed<A>
where
    A: Clone + PartialEq + Send + Sync + 'static,
    F: Future<Output = kube::Result<A>> + Send,
{
    let (sender, installed) = watch::channel(None);
    tasks.spawn(async move {
        loop {
            match ask().await {
                Ok(now) => drop(sender.send_if_modified(|known| known.replace(now.clone()) != Some(now))),
                Err(error) => {
                    tracing::warn!(%error, "cannot tell whether {project}'s CRDs are installed, and will ask again")
                }
            }
            let interval = if sender.borrow().is_some() { INTERVAL } else { FIRST_INTERVAL };
            tokio::time::sleep(interval).await;
        }
    });
    installed
}

async fn gateway_api(client: Client) -> kube::Result<GatewayApi> {
    let mut installed = GatewayApi {
        resources: cluster::gateway_api(&client).await?,
        is_experimental: false,
    };
    if installed.resources.contains_key(&Kind::HTTPRoute) {
        let definitions = Api::<CustomResourceDefinition>::all(client);
        let group = Kind::HTTPRoute.group();
        let definition =
            bounded(definitions.get_metadata(&format!("{}.{group}", Kind::HTTPRoute.plural())))
                .await;
        let channel = definition
            .ok()
            .and_then(|it| it.annotations().get(&format!("{group}/channel")).cloned());
        installed.is_experimental = channel.is_some_and(|channel| channel == "experimental");
    }
    Ok(installed)
}

/// The watch that `start` makes, for as long as `needed` gives it something to start with. A set that is not needed at
/// first is empty. One that stops being needed stays as it is: a deleted CRD's objects are deleted first, and a wrong
/// response from the API server must not take routes away.
pub fn while_needed<A: Send + Sync, R: PartialEq + Send, T: Send + 'static>(
    installed: Installed<A>,
    needed: impl Fn(&A) -> Option<R> + Send,
    start: impl Fn(&R) -> BoxStream<'static, Delta<T>> + Send,
) -> impl Stream<Item = Delta<T>> + Send {
    let state = (installed, None, stream::pending().boxed(), needed, start);
    stream::unfold(
        state,
        |(mut installed, mut current, mut deltas, needed, start)| async move {
            loop {
                let now = installed.borrow_and_update().as_ref().map(&needed);
                if now != current {
                    deltas = match (&now, &current) {
                        (Some(Some(wanted)), _) => start(wanted),
                        (_, None) => stream::iter([Delta::All(Vec::new())])
                            .chain(stream::pending())
                            .boxed(),
                        _ => stream::pending().boxed(),
                    };
                    current = now;
                }
                tokio::select! {
                    delta = deltas.next() => return Some((delta?, (installed, current, deltas, needed, start))),
                    Ok(()) = installed.changed() => {}
                }
            }
        },
    )
}
