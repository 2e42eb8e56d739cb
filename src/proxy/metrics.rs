//! The data plane's own metrics. None of them names a tenant.

use std::{fmt, sync::Arc, time::Duration};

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
    allowed: Counter,
    denied: Counter,
    limited: Counter,
    failed: Counter,
    seconds: Histogram,
    overloaded: Counter,
}

impl Metrics {
    pub fn register(registry: &mut Registry, budgets: Arc<Budgets>) -> Self {
        let checks = Family::<[(&str, &str); 1], Counter>::default();
        let of = |outcome| checks.get_or_create_owned(&[("outcome", outcome)]);
        let metrics = Self {
            allowed: of("allowed"),
            denied: of("denied"),
            limited: of("limited"),
            failed: of("failed"),
            overloaded: Counter::default(),
            seconds: Histogram::new(exponential_buckets(0.000_1, 2.5, 13)),
        };
        // The encoder adds `_total`.
        registry.register(
            "pointsman_agent_checks",
            "Requests that the agent has checked",
            checks,
        );
        registry.register(
            "pointsman_agent_check_seconds",
            "Time taken by a request's rate limits and plugins",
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

    pub fn count_check<T>(&self, result: &Result<T, Denial>) {
        let counter = match result.as_ref().map_err(|denial| denial.0.status().as_u16()) {
            Ok(_) => &self.allowed,
            Err(429) => &self.limited,
            Err(500..) => &self.failed,
            Err(_) => &self.denied,
        };
        counter.inc();
    }

    pub fn time_check(&self, taken: Duration) {
        self.seconds.observe(taken.as_secs_f64());
    }
}
