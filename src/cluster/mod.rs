//! What the operator and the agent both need of the Kubernetes client.

mod client;

pub use client::{client, connect};

use std::{fmt::Debug, time::Duration};

use anyhow::Context;
use futures::{Stream, StreamExt};
use kube::runtime::watcher::{self, Event};
use kube::{Api, Resource};
use serde::de::DeserializeOwned;
use tokio::{task::JoinSet, time::Instant};

/// No single request may hold a loop up for longer.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(15);
/// Short, because routing is stale for as long as a watch is down.
const MAX_WATCH_BACKOFF: Duration = Duration::from_secs(2);

pub async fn bounded<T>(request: impl Future<Output = kube::Result<T>>) -> kube::Result<T> {
    tokio::time::timeout(REQUEST_TIMEOUT, request)
        .await
        .unwrap_or_else(|elapsed| Err(kube::Error::Service(elapsed.into())))
}

/// The HTTP status with which the API server refused a request.
pub fn status_of(error: &kube::Error) -> Option<u16> {
    match error {
        kube::Error::Api(status) => Some(status.code),
        _ => None,
    }
}

/// A change to a watched set, each object reduced to a `T`.
pub enum Delta<T> {
    Put(T),
    Gone(T),
    /// The whole set. A list is passed on only once its last page is in, so nothing seems to vanish half-way.
    All(Vec<T>),
    /// The watch is down, so what is known may be stale.
    Interrupted,
}

/// Watches for ever. `reduce` keeps what is needed of each object, or `None` to ignore it.
pub fn watch<K, T>(
    api: Api<K>,
    config: watcher::Config,
    mut reduce: impl FnMut(K) -> Option<T>,
) -> impl Stream<Item = Delta<T>>
where
    K: Resource + Clone + DeserializeOwned + Debug + Send + 'static,
{
    let url = api.resource_url().to_owned();
    let mut listed = Vec::new();
    let mut backoff = Duration::ZERO;
    let deltas = watcher::watcher(api, config.timeout(client::WATCH_SECONDS)).map(move |event| {
        let failed = event.is_err();
        // `Init` comes before each attempt to list, so it is no sign of success.
        let succeeded = !failed && !matches!(event, Ok(Event::Init));
        let delta = match event {
            Ok(Event::Init) => {
                listed.clear();
                None
            }
            Ok(Event::InitApply(object)) => {
                listed.extend(reduce(object));
                None
            }
            Ok(Event::InitDone) => Some(Delta::All(std::mem::take(&mut listed))),
            Ok(Event::Apply(object)) => reduce(object).map(Delta::Put),
            Ok(Event::Delete(object)) => reduce(object).map(Delta::Gone),
            Err(error) => {
                let missing =
                    matches!(&error, watcher::Error::InitialListFailed(error) if status_of(error) == Some(404));
                let hint = if missing { "; install the CRDs with `pointsman crds | kubectl apply -f -`" } else { "" };
                tracing::warn!(%error, url, "a watch failed and will be retried{hint}");
                backoff = (backoff * 2).clamp(Duration::from_millis(100), MAX_WATCH_BACKOFF);
                Some(Delta::Interrupted)
            }
        };
        if succeeded {
            backoff = Duration::ZERO;
        }
        (delta, failed.then_some(backoff))
    });
    deltas.filter_map(|(delta, pause)| async move {
        if let Some(pause) = pause {
            tokio::time::sleep(pause).await;
        }
        delta
    })
}

/// Resolves on SIGTERM or SIGINT. The handlers are in place as soon as this returns.
pub fn shutdown_signal() -> std::io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

/// Waits for ever if there is no deadline.
pub async fn sleep_until(deadline: Option<Instant>) {
    match deadline {
        // The timer's own tick would add a millisecond to what is already due.
        Some(deadline) if deadline <= Instant::now() => {}
        Some(deadline) => tokio::time::sleep_until(deadline).await,
        None => std::future::pending().await,
    }
}

/// Waits for `shutdown`. None of `tasks` should end: if one does, the process must go too, so that it is restarted whole.
pub async fn supervise(tasks: &mut JoinSet<()>, shutdown: impl Future<Output = ()>) -> anyhow::Result<()> {
    tokio::select! {
        () = shutdown => {
            tracing::info!("shutting down");
            Ok(())
        }
        Some(ended) = tasks.join_next() => {
            ended.context("a part of the process failed")?;
            anyhow::bail!("a part of the process stopped")
        }
    }
}
