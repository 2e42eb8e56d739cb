//! Limits the requests that a backend has under way, and queues some of the rest.

use std::{collections::HashMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::model::{
    Concurrency, Endpoint, FilterKind, Forward, Kind, Name, ObjectKey, Refusal, find_filter,
};

#[derive(Default)]
pub struct ConcurrencyLimits(Mutex<HashMap<Key, Arc<Limit>>>);

/// The requests that count together.
#[derive(PartialEq, Eq, Hash)]
struct Key {
    declared_by: ObjectKey,
    /// An Upstream's limit is for all who use it. A policy's is for each tenant, so that none can
    /// use up another's.
    tenant: Option<Name>,
    endpoints: Vec<Endpoint>,
    settings: Concurrency,
}

struct Limit {
    under_way: Arc<Semaphore>,
    queue: Semaphore,
}

impl ConcurrencyLimits {
    /// The request counts until the result is dropped. Those that wait go first come, first served.
    pub async fn admit(&self, forward: &Forward) -> Result<Option<OwnedSemaphorePermit>, Refusal> {
        let Some(&settings) = find_filter!(forward.filters(), Concurrency) else {
            return Ok(None);
        };
        let limit = self.limit(forward, settings);
        if let Ok(permit) = limit.under_way.clone().try_acquire_owned() {
            return Ok(Some(permit));
        }
        let _place = limit.queue.try_acquire().map_err(|_| Refusal::Overloaded)?;
        let patience = Duration::from_millis(settings.queue_timeout_ms);
        match tokio::time::timeout(patience, limit.under_way.clone().acquire_owned()).await {
            Ok(Ok(permit)) => Ok(Some(permit)),
            _ => Err(Refusal::Overloaded),
        }
    }

    /// Forgets the limits that no request holds or waits for.
    pub fn tidy(&self) {
        self.0.lock().retain(|_, limit| {
            Arc::strong_count(limit) > 1 || Arc::strong_count(&limit.under_way) > 1
        });
    }

    fn limit(&self, forward: &Forward, settings: Concurrency) -> Arc<Limit> {
        let declared_by = forward.chain.origin(FilterKind::Concurrency);
        let key = Key {
            declared_by: declared_by.clone(),
            tenant: (declared_by.kind == Kind::TrafficPolicy)
                .then(|| forward.chain.tenant.namespace.clone()),
            endpoints: forward.backend.endpoints.clone(),
            settings,
        };
        let new = || {
            Arc::new(Limit {
                under_way: Arc::new(Semaphore::new(settings.max as usize)),
                queue: Semaphore::new(settings.queue as usize),
            })
        };
        self.0.lock().entry(key).or_insert_with(new).clone()
    }
}
