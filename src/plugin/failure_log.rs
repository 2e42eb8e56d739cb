//! Keeps one tenant's failures from filling the log.

use std::time::Duration;

use super::TenantPace;
use crate::model::TenantId;

const LINES_PER_SECOND: f64 = 1.0;
const BURST: Duration = Duration::from_secs(20);

pub struct FailureLog(TenantPace);

impl Default for FailureLog {
    fn default() -> Self {
        Self(TenantPace::new(LINES_PER_SECOND, BURST))
    }
}

impl FailureLog {
    /// Whether one more line may be written about this tenant.
    pub fn allows(&self, tenant: &TenantId) -> bool {
        self.0.try_spend(tenant)
    }
}
