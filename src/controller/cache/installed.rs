//! Follows which of Gateway API's CRDs are installed, as they may come after the operator has started.

use std::{collections::BTreeMap, time::Duration};

use futures::{Stream, StreamExt, stream, stream::BoxStream};
use k8s_openapi::apiextensions_apiserver::pkg::apis::apiextensions::v1::CustomResourceDefinition;
use kube::{Api, Client, ResourceExt, api::ApiResource};
use tokio::{sync::watch, task::JoinSet};

use crate::cluster::{self, Delta, bounded};
use crate::model::Kind;

const INTERVAL: Duration = Duration::from_secs(5);
/// Nothing is published until the first answer.
const FIRST_INTERVAL: Duration = Duration::from_millis(250);

#[derive(Clone, Debug, Default, PartialEq)]
pub struct GatewayApi {
    pub resources: BTreeMap<Kind, ApiResource>,
    /// HTTPRoutes have the experimental channel's fields.
    pub is_experimental: bool,
}

/// `None` until the API server has said.
pub type Installed = watch::Receiver<Option<GatewayApi>>;

pub fn follow(client: &Client, is_enabled: bool, tasks: &mut JoinSet<()>) -> Installed {
    let ((sender, installed), client) = (watch::channel((!is_enabled).then(GatewayApi::default)), client.clone());
    if is_enabled {
        tasks.spawn(async move {
            loop {
                match ask(&client).await {
                    Ok(now) => drop(sender.send_if_modified(|known| known.replace(now.clone()) != Some(now))),
                    Err(error) => {
                        tracing::warn!(%error, "cannot tell whether Gateway API is installed, and will ask again")
                    }
                }
                let interval = if sender.borrow().is_some() { INTERVAL } else { FIRST_INTERVAL };
                tokio::time::sleep(interval).await;
            }
        });
    }
    installed
}

async fn ask(client: &Client) -> kube::Result<GatewayApi> {
    let mut installed = GatewayApi { resources: cluster::gateway_api(client).await?, is_experimental: false };
    if installed.resources.contains_key(&Kind::HTTPRoute) {
        let (definitions, group) = (Api::<CustomResourceDefinition>::all(client.clone()), Kind::HTTPRoute.group());
        let definition = bounded(definitions.get_metadata(&format!("{}.{group}", Kind::HTTPRoute.plural()))).await;
        let channel = definition.ok().and_then(|it| it.annotations().get(&format!("{group}/channel")).cloned());
        installed.is_experimental = channel.is_some_and(|channel| channel == "experimental");
    }
    Ok(installed)
}

/// The watch that `start` makes, for as long as `needed` gives it something to start with. A set that is not needed at
/// first is empty. One that stops being needed stays as it is: a deleted CRD's objects are deleted first, and a wrong
/// answer from the API server must not take routes away.
pub fn while_needed<R: PartialEq + Send, T: Send + 'static>(
    installed: Installed,
    needed: impl Fn(&GatewayApi) -> Option<R> + Send,
    start: impl Fn(&R) -> BoxStream<'static, Delta<T>> + Send,
) -> impl Stream<Item = Delta<T>> + Send {
    let state = (installed, None, stream::pending().boxed(), needed, start);
    stream::unfold(state, |(mut installed, mut current, mut deltas, needed, start)| async move {
        loop {
            let now = installed.borrow_and_update().as_ref().map(&needed);
            if now != current {
                deltas = match (&now, &current) {
                    (Some(Some(wanted)), _) => start(wanted),
                    (_, None) => stream::iter([Delta::All(Vec::new())]).chain(stream::pending()).boxed(),
                    _ => stream::pending().boxed(),
                };
                current = now;
            }
            tokio::select! {
                delta = deltas.next() => return Some((delta?, (installed, current, deltas, needed, start))),
                Ok(()) = installed.changed() => {}
            }
        }
    })
}
