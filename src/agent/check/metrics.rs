use std::time::Instant;

use prometheus_client::{
    metrics::{
        counter::Counter,
        family::Family,
        histogram::{Histogram, exponential_buckets},
    },
    registry::Registry,
};

use crate::plugin::Denial;

pub struct Metrics {
    checks: Family<[(&'static str, &'static str); 1], Counter>,
    seconds: Histogram,
}

impl Metrics {
    pub fn register(registry: &mut Registry) -> Self {
        let metrics = Self {
            checks: Family::default(),
            seconds: Histogram::new(exponential_buckets(0.000_1, 2.5, 13)),
        };
        for outcome in ["allowed", "denied", "limited", "failed"] {
            drop(metrics.checks.get_or_create(&[("outcome", outcome)]));
        }
        // The encoder adds `_total`.
        registry.register(
            "pointsman_agent_checks",
            "Requests checked for the proxy",
            metrics.checks.clone(),
        );
        registry.register(
            "pointsman_agent_check_seconds",
            "Time taken to check a request",
            metrics.seconds.clone(),
        );
        metrics
    }

    pub async fn measure<T>(
        &self,
        check: impl Future<Output = Result<T, Denial>>,
    ) -> Result<T, Denial> {
        let start = Instant::now();
        let result = check.await;
        let outcome = match result.as_ref().map_err(|denial| denial.0.status().as_u16()) {
            Ok(_) => "allowed",
            Err(429) => "limited",
            Err(500..) => "failed",
            Err(_) => "denied",
        };
        self.checks.get_or_create(&[("outcome", outcome)]).inc();
        self.seconds.observe(start.elapsed().as_secs_f64());
        result
    }
}
