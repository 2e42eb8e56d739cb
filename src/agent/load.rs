//! What loading a config is for every engine.

use std::time::Duration;

use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::metrics::{counter::Counter, family::Family, gauge::Gauge};
use prometheus_client::registry::Registry;
use tokio::task::block_in_place;

use super::proof::LoadError;
use crate::compiler::panics;

/// Whether Caddy may be spared a reload. The other engines lose nothing to one, and always get it.
#[derive(Clone, Copy, PartialEq)]
pub enum Reload {
    IfNeeded,
    Now,
}

/// A config that is served.
pub struct Applied {
    pub proof: String,
    /// On Caddy they may still wait for a reload.
    pub has_certificates: bool,
}

#[derive(Clone)]
pub struct LoadMetrics {
    pub serving: Gauge,
    loads: Family<[(&'static str, &'static str); 1], Counter>,
    load_seconds: Histogram,
}

impl LoadMetrics {
    pub fn new(registry: &mut Registry) -> Self {
        let metrics = Self {
            serving: Gauge::default(),
            loads: Family::default(),
            load_seconds: Histogram::new(exponential_buckets(0.004, 2.0, 13)),
        };
        registry.register(
            "pointsman_agent_serving",
            "Whether the proxy shows that it serves a config",
            metrics.serving.clone(),
        );
        registry.register(
            "pointsman_agent_loads",
            "Configs handed to the proxy",
            metrics.loads.clone(),
        );
        registry.register(
            "pointsman_agent_load_seconds",
            "Time from hand-over to proof",
            metrics.load_seconds.clone(),
        );
        for result in ["loaded", "rejected"] {
            metrics.loads.get_or_create(&[("result", result)]).inc_by(0);
        }
        metrics
    }

    pub fn note(&self, result: &Result<(), LoadError>, taken: Duration) {
        let outcome = match result {
            Ok(()) => "loaded",
            Err(LoadError::Away(_)) => return,
            Err(_) => "rejected",
        };
        self.loads.get_or_create(&[("result", outcome)]).inc();
        if result.is_ok() {
            self.load_seconds.observe(taken.as_secs_f64());
        }
    }
}

/// A panic counts as a refusal by the proxy, so that bisection finds the object that causes it and
/// the other objects are served.
pub fn refuse_on_panic<T>(work: impl FnOnce() -> T) -> Result<T, LoadError> {
    block_in_place(|| panics::catch(work))
        .map_err(|cause| LoadError::Refused(format!("Pointsman fails to render it ({cause})")))
}
