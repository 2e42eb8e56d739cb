//! Has each tenant wait for its own earlier requests, so that it takes one place in a shared queue.

use std::{
    collections::BTreeMap,
    sync::{Arc, Weak},
};

use tokio::sync::{Mutex, OwnedMutexGuard};

use crate::model::Name;

/// By tenant. The keys for the whole gateway count as one.
pub struct Turns(parking_lot::Mutex<BTreeMap<Option<Name>, Weak<Mutex<()>>>>);

impl Turns {
    pub const fn new() -> Self {
        Self(parking_lot::Mutex::new(BTreeMap::new()))
    }

    pub async fn take(&self, tenant: Option<&Name>) -> OwnedMutexGuard<()> {
        self.queue_of(tenant).lock_owned().await
    }

    fn queue_of(&self, tenant: Option<&Name>) -> Arc<Mutex<()>> {
        let mut queues = self.0.lock();
        queues.retain(|_, queue| queue.strong_count() > 0);
        let known = queues.entry(tenant.cloned()).or_default();
        let queue = known.upgrade().unwrap_or_default();
        *known = Arc::downgrade(&queue);
        queue
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_tenant_waits_only_for_itself() {
        let turns = Turns::new();
        let [shop, blog]: [Name; 2] = ["shop".into(), "blog".into()];
        let first = turns.take(Some(&shop)).await;
        assert!(turns.take(Some(&shop)).now_or_never().is_none());
        assert!(turns.take(Some(&blog)).now_or_never().is_some());
        drop(first);
        assert!(turns.take(Some(&shop)).now_or_never().is_some());
    }
}
