//! Budgets of work per second, for each namespace and each tenant tree.

use std::{collections::HashMap, time::Duration};

use parking_lot::Mutex;
use tokio::time::{Instant, sleep_until};

use crate::model::{Name, TenantId};

/// A tenant tree may do this many times as much as one of its namespaces.
pub const TREE_FACTOR: u32 = 2;

pub struct TenantPace {
    namespaces: Pace,
    trees: Pace,
}

/// A leaky bucket for each name.
struct Pace {
    per_second: f64,
    /// How far ahead of its rate a name may be.
    burst: Duration,
    /// When each name will have paid for what it has spent.
    paid_at: Mutex<HashMap<Name, Instant>>,
}

impl TenantPace {
    /// `per_second` is the rate of one namespace.
    pub fn new(per_second: f64, burst: Duration) -> Self {
        let pace = |per_second| Pace {
            per_second,
            burst,
            paid_at: Mutex::default(),
        };
        Self {
            namespaces: pace(per_second),
            trees: pace(per_second * f64::from(TREE_FACTOR)),
        }
    }

    /// Spends `units`, and waits for its turn. A namespace joins its tree's queue only at its own
    /// rate, so it cannot fill that.
    pub async fn wait(&self, tenant: &TenantId, units: f64) {
        self.namespaces.wait(&tenant.namespace, units).await;
        self.trees.wait(&tenant.root, units).await;
    }

    /// For work whose cost is known only afterwards.
    pub fn charge(&self, tenant: &TenantId, units: f64) {
        self.namespaces.spend(&tenant.namespace, units);
        self.trees.spend(&tenant.root, units);
    }

    /// Spends one unit, unless that would mean waiting.
    pub fn try_spend(&self, tenant: &TenantId) -> bool {
        let has_room =
            self.namespaces.has_room(&tenant.namespace) && self.trees.has_room(&tenant.root);
        if has_room {
            self.charge(tenant, 1.0);
        }
        has_room
    }
}

impl Pace {
    async fn wait(&self, name: &Name, units: f64) {
        let debt = self.spend(name, units);
        if debt > self.burst {
            sleep_until(Instant::now() + (debt - self.burst)).await;
        }
    }

    fn has_room(&self, name: &Name) -> bool {
        let paid_at = self.paid_at.lock().get(name).copied();
        paid_at.is_none_or(|paid_at| paid_at < Instant::now() + self.burst)
    }

    /// Gives how long it takes to pay for what was spent before.
    fn spend(&self, name: &Name, units: f64) -> Duration {
        let now = Instant::now();
        let mut all = self.paid_at.lock();
        if all.len() == all.capacity() {
            all.retain(|_, paid_at| *paid_at > now);
        }
        let paid_at = all.entry(name.clone()).or_insert(now);
        let debt = paid_at.saturating_duration_since(now);
        *paid_at = now + debt + Duration::from_secs_f64(units / self.per_second);
        debt
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tenant(namespace: &str, root: &str) -> TenantId {
        TenantId {
            namespace: namespace.into(),
            root: root.into(),
        }
    }

    #[test]
    fn a_namespace_leaves_its_siblings_room_and_more_namespaces_buy_no_more() {
        // Ten at once, and the next after an hour.
        let pace = TenantPace::new(1.0 / 3600.0, Duration::from_secs(3600 * 10 - 900));
        let spent = |namespace: &str, root| {
            (0..100)
                .filter(|_| pace.try_spend(&tenant(namespace, root)))
                .count()
        };
        assert_eq!(spent("busy", "team"), 10);
        assert_eq!(spent("sibling", "team"), 10);
        assert_eq!(spent("third", "team"), 0);
        assert_eq!(spent("other", "other"), 10);
    }

    #[tokio::test]
    async fn only_a_tenant_in_debt_waits() {
        let pace = TenantPace::new(1.0, Duration::from_secs(1));
        let busy = tenant("busy", "busy");
        pace.charge(&busy, 3600.0);
        assert!(futures::poll!(std::pin::pin!(pace.wait(&busy, 0.0))).is_pending());
        let quiet = tenant("quiet", "quiet");
        assert!(futures::poll!(std::pin::pin!(pace.wait(&quiet, 1.0))).is_ready());
    }
}
