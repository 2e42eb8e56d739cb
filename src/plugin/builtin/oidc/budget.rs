//! Bounds what one namespace's routes can have the agent ask of providers.

use std::time::Duration;

use tokio::sync::OwnedSemaphorePermit;

use crate::model::{Name, TenantId};
use crate::plugin::{ConcurrencyLimit, TenantPace};

const CALLS_PER_SECOND: f64 = 100.0;
const BURST: Duration = Duration::from_secs(2);
const AT_ONCE: usize = 64;
const MOST_WAITING: usize = 512;

/// Anyone can make a callback, so those must not use up what sessions need.
#[derive(Default)]
pub struct Budgets {
    pub callbacks: Budget,
    pub sessions: Budget,
}

pub struct Budget {
    queues: ConcurrencyLimit<Name>,
    pace: TenantPace,
}

impl Default for Budget {
    fn default() -> Self {
        Self {
            queues: ConcurrencyLimit::new(AT_ONCE, MOST_WAITING),
            pace: TenantPace::new(CALLS_PER_SECOND, BURST),
        }
    }
}

impl Budget {
    /// Waits for the tenant's turn to make one call. `None` if too many are waiting.
    pub async fn turn(&self, tenant: &TenantId) -> Option<OwnedSemaphorePermit> {
        let turn = self.queues.take(tenant.namespace.clone()).await?;
        self.pace.wait(tenant, 1.0).await;
        Some(turn)
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    fn tenant(name: &str) -> TenantId {
        TenantId {
            namespace: name.into(),
            root: name.into(),
        }
    }

    #[tokio::test]
    async fn a_flood_of_callbacks_is_bounded_and_holds_up_no_refresh_or_other_tenant() {
        let budgets = Budgets::default();
        let flooded = tenant("flooded");
        let turn = || Box::pin(tokio::task::unconstrained(budgets.callbacks.turn(&flooded)));
        let mut calls: Vec<_> = (0..MOST_WAITING + 10).map(|_| turn()).collect();
        let turns: Vec<_> = calls
            .iter_mut()
            .filter_map(|call| call.now_or_never())
            .collect();
        let under_way = turns.iter().flatten().count();
        assert_eq!((under_way, turns.len() - under_way), (AT_ONCE, 10));
        assert!(budgets.sessions.turn(&flooded).await.is_some());
        assert!(budgets.callbacks.turn(&tenant("other")).await.is_some());
    }
}
