//! Watches that last for ever.

use std::{fmt::Debug, time::Duration};

use futures::{Stream, StreamExt, stream};
use kube::runtime::watcher::{self, Error, Event};
use kube::{Api, Resource};
use serde::de::DeserializeOwned;
use tokio::time::{Instant, sleep};

use super::{client::WATCH_SECONDS, status_of};

/// Short, because routing is stale for as long as a watch is down.
const MAX_BACKOFF: Duration = Duration::from_secs(2);
/// An API server that is starting refuses requests for a moment.
const PATIENCE: Duration = Duration::from_secs(2);
/// Lists that stand in for a refused watch take at most one part in this many of the time.
const LIST_SHARE: u32 = 10;

/// A change to a watched set, each object reduced to a `T`.
pub enum Delta<T> {
    Put(T),
    Gone(T),
    /// The whole set. A list is passed on only once its last page is in, so nothing seems to vanish half-way.
    All(Vec<T>),
    /// The watch is down, so what is known may be stale.
    Interrupted,
    /// The API server is there, and keeps refusing to list the set.
    Refused,
}

/// `reduce` keeps what is needed of each object, or `None` to ignore it. While the API server refuses the watch, the set
/// is listed again and again.
pub fn watch<K, T>(
    api: Api<K>,
    config: watcher::Config,
    reduce: impl FnMut(K) -> Option<T>,
) -> impl Stream<Item = Delta<T>>
where
    K: Resource + Clone + DeserializeOwned + Debug + Send + 'static,
{
    let url = api.resource_url().to_owned();
    let config = config.timeout(WATCH_SECONDS);
    let start = move || watcher::watcher(api.clone(), config.clone()).boxed();
    let state = (
        start(),
        start,
        reduce,
        Retry {
            url,
            ..Retry::default()
        },
    );
    stream::unfold(
        state,
        |(mut events, start, mut reduce, mut retry)| async move {
            let mut listed = Vec::new();
            let mut began = Instant::now();
            let delta = loop {
                let delta = match events.next().await? {
                    // It comes before each attempt to list, so it is no sign of success.
                    Ok(Event::Init) => {
                        listed = Vec::new();
                        began = Instant::now();
                        continue;
                    }
                    Ok(Event::InitApply(object)) => {
                        listed.extend(reduce(object));
                        continue;
                    }
                    Ok(Event::InitDone) => {
                        retry.list_time = began.elapsed();
                        Some(Delta::All(std::mem::take(&mut listed)))
                    }
                    Ok(Event::Apply(object)) => reduce(object).map(Delta::Put),
                    Ok(Event::Delete(object)) => reduce(object).map(Delta::Gone),
                    Err(error) => match (retry.after(&error).await, error) {
                        (true, Error::InitialListFailed(_)) => break Delta::Refused,
                        (true, _) => {
                            events = start();
                            break Delta::Interrupted;
                        }
                        (false, _) => break Delta::Interrupted,
                    },
                };
                retry.backoff = Duration::ZERO;
                retry.refused_since = None;
                if let Some(delta) = delta {
                    break delta;
                }
            };
            Some((delta, (events, start, reduce, retry)))
        },
    )
}

#[derive(Default)]
struct Retry {
    url: String,
    backoff: Duration,
    refused_since: Option<Instant>,
    list_time: Duration,
}

impl Retry {
    /// Waits until the next try. Says whether the API server keeps refusing.
    async fn after(&mut self, error: &Error) -> bool {
        let status = match error {
            Error::InitialListFailed(error)
            | Error::WatchStartFailed(error)
            | Error::WatchFailed(error) => status_of(error),
            Error::WatchError(status) => Some(status.code),
            Error::NoResourceVersion => None,
        };
        let hint = match status {
            Some(404) if self.url.contains("/pointsman.dev/") => {
                "; install the CRDs with `pointsman crds | kubectl apply -f -`"
            }
            Some(404) => "; install its CRD",
            _ => "",
        };
        tracing::warn!(%error, url = self.url, "a watch failed and will be retried{hint}");
        let is_refusal = status.is_some_and(|status| status != 410);
        self.refused_since = is_refusal.then(|| self.refused_since.unwrap_or_else(Instant::now));
        let is_lasting = self
            .refused_since
            .is_some_and(|since| since.elapsed() >= PATIENCE);
        self.backoff = (self.backoff * 2).clamp(Duration::from_millis(100), MAX_BACKOFF);
        sleep(if is_lasting {
            self.backoff.max(self.list_time * LIST_SHARE)
        } else {
            self.backoff
        })
        .await;
        is_lasting
    }
}
