//! Keeps the store's rows equal to the view. Nothing waits for it.

mod links;
mod row_cache;

pub use links::Linker;
pub use row_cache::RowCache;

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use tokio::time::{Instant, sleep, sleep_until};

use crate::operator::store::{Error, Store};
use crate::operator::view::Views;

/// How often the database is asked whether it is there, and still holds what was written.
const PROBE_INTERVAL: Duration = Duration::from_secs(3);
const RETRY_INTERVAL: Duration = Duration::from_secs(1);
/// Lets a change reach the proxies first, and its statuses join it in one transaction.
const SETTLE: Duration = Duration::from_millis(50);

pub async fn run(store: Store, mut views: Views, healthy: Arc<AtomicBool>) {
    let mut row_cache = None;
    let mut next_probe = Instant::now();
    let mut failing = false;
    loop {
        let probing = Instant::now() >= next_probe;
        let outcome = pass(&store, &mut views, &mut row_cache, probing).await;
        healthy.store(outcome.is_ok(), Ordering::Relaxed);
        if let Err(error) = outcome {
            if !std::mem::replace(&mut failing, true) {
                tracing::warn!(%error, "cannot use the store; routing goes on, and the store will catch up");
            }
            // A commit may have gone through unseen, so what is there must be read again.
            row_cache = None;
            next_probe = Instant::now();
            sleep(RETRY_INTERVAL).await;
            continue;
        }
        if std::mem::take(&mut failing) {
            tracing::info!("the store is back");
        }
        if probing {
            next_probe = Instant::now() + PROBE_INTERVAL;
        }
        tokio::select! {
            Ok(()) = views.changed() => sleep(SETTLE).await,
            () = sleep_until(next_probe) => {}
        }
    }
}

async fn pass(
    store: &Store,
    views: &mut Views,
    row_cache: &mut Option<RowCache>,
    probing: bool,
) -> Result<(), Error> {
    if probing {
        store.check_writable().await?;
        if store.ensure_schema().await? {
            tracing::warn!("the database had lost its tables; they are made again");
        }
    }
    let Some(view) = views
        .borrow_and_update()
        .clone()
        .filter(|view| view.leading)
    else {
        *row_cache = None;
        return Ok(());
    };
    if probing
        && let Some(known) = row_cache.as_ref()
        && known.tally() != store.tally().await?
    {
        tracing::warn!(
            "the store's rows were changed from outside; restoring them from the cluster"
        );
        *row_cache = None;
    }
    let row_cache = match row_cache {
        Some(row_cache) => row_cache,
        None => row_cache.insert(RowCache::read(store).await?),
    };
    let is_leading = || views.borrow().as_ref().is_some_and(|view| view.leading);
    row_cache.catch_up(store, &view, is_leading).await.map(drop)
}
