//! The data plane's own metrics. None of them names a tenant.

use std::{fmt, sync::Arc, time::Instant};

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, EncodeMetric};
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::metrics::{counter::Counter, family::Family, gauge::ConstGauge};
use prometheus_client::registry::Registry;

use super::budgets::Budgets;
use crate::plugin::Denial;

struct HeldMemory(Arc<Budgets>);

impl fmt::Debug for HeldMemory {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("HeldMemory")
    }
}

impl Collector for HeldMemory {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let gauge = ConstGauge::new(i64::try_from(self.0.held_bytes()).unwrap_or(i64::MAX));
        let name = "pointsman_agent_request_memory_bytes";
        let help = "The memory that is counted for relayed requests.";
        gauge.encode(encoder.encode_descriptor(name, help, None, gauge.metric_type())?)
    }
}

pub struct Metrics {
    checks: Family<[(&'static str, &'static str); 1], Counter>,
    seconds: Histogram,
    overloaded: Counter,
}

impl Metrics {
    pub fn register(registry: &mut Registry, budgets: Arc<Budgets>) -> Self {
        let metrics = Self {
            overloaded: Counter::default(),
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
        let help = "Requests that were refused because their tenant had too many under way";
        registry.register(
            "pointsman_agent_overloaded_requests",
            help,
            metrics.overloaded.clone(),
        );
        registry.register_collector(Box::new(HeldMemory(budgets)));
        metrics
    }

    pub fn count_overload(&self) {
        self.overloaded.inc();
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
