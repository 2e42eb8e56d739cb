//! The operator's metrics. Every label has a small, fixed set of values.

use std::{
    collections::BTreeMap,
    sync::{Arc, atomic::AtomicBool, atomic::Ordering},
};

use chrono::Utc;
use prometheus_client::encoding::{EncodeMetric, MetricEncoder};
use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use prometheus_client::metrics::{MetricType, counter::Counter, family::Family, gauge::Gauge};
use prometheus_client::registry::Registry;

use super::expiry::{Report, Reports};
use super::installation::Rival;
use super::loop_health::LoopHealth;
use crate::api::ConditionType;
use crate::cluster::bundle::Ack;
use crate::model::Engine;
use crate::model::Kind;
use crate::operator::view::{View, Views};

type Labels = [(&'static str, String); 2];

#[derive(Clone)]
pub struct Metrics {
    pub compile_seconds: Histogram,
    pub namespace_compiles: Counter,
    pub publishes: Counter,
    pub publish_errors: Counter,
    pub status_writes: Counter,
    leader: Gauge,
    agents: Family<Labels, Gauge>,
    engines: Vec<Engine>,
}

impl Metrics {
    pub fn new(
        registry: &mut Registry,
        engines: Vec<Engine>,
        store_up: Arc<AtomicBool>,
        views: Views,
    ) -> Self {
        let metrics = Self {
            compile_seconds: Histogram::new(exponential_buckets(0.001, 2.0, 13)),
            namespace_compiles: Counter::default(),
            publishes: Counter::default(),
            publish_errors: Counter::default(),
            status_writes: Counter::default(),
            leader: Gauge::default(),
            agents: Family::default(),
            engines,
        };
        let registry = registry.sub_registry_with_prefix("pointsman");
        registry.register(
            "compile_seconds",
            "Time to compile a change",
            metrics.compile_seconds.clone(),
        );
        registry.register(
            "namespace_compiles",
            "Times that a namespace was compiled",
            metrics.namespace_compiles.clone(),
        );
        registry.register(
            "publishes",
            "Times that the ConfigMaps were written or repaired",
            metrics.publishes.clone(),
        );
        registry.register(
            "publish_errors",
            "Passes that could not publish",
            metrics.publish_errors.clone(),
        );
        registry.register(
            "status_writes",
            "Conditions written to objects",
            metrics.status_writes.clone(),
        );
        registry.register(
            "store_up",
            "Whether the database takes writes",
            Flag(store_up),
        );
        registry.register(
            "leader",
            "Whether this replica leads",
            metrics.leader.clone(),
        );
        registry.register(
            "objects",
            "Objects, by kind and by whether they are Ready",
            ObjectCounts(views),
        );
        registry.register(
            "agents",
            "Live agents, by whether they serve the published table",
            metrics.agents.clone(),
        );
        metrics
    }

    pub fn show(&self, view: &View) {
        self.leader.set(view.leading.into());
        let state_of = |ack: &Ack| match &view.published {
            _ if ack.refusal.is_some() || !ack.rejected.is_empty() => "rejected",
            Some(published) if ack.serving.as_ref() == Some(&published.checksum) => "current",
            _ => "behind",
        };
        for engine in &self.engines {
            for state in ["current", "behind", "rejected"] {
                let count = view
                    .agents
                    .iter()
                    .map(|ack| i64::from(ack.engine == *engine && state_of(ack) == state))
                    .sum();
                self.agents
                    .get_or_create(&[("engine", engine.to_string()), ("state", state.into())])
                    .set(count);
            }
        }
    }
}

pub fn register_loop(registry: &mut Registry, health: LoopHealth) {
    registry.register(
        "pointsman_loop_busy_seconds",
        "For how long the reconcile loop has taken in no change",
        LoopBusy(health),
    );
}

#[derive(Debug)]
struct LoopBusy(LoopHealth);

impl EncodeMetric for LoopBusy {
    fn encode(&self, mut encoder: MetricEncoder<'_>) -> std::fmt::Result {
        encoder.encode_gauge(&self.0.busy_for(tokio::time::Instant::now()).as_secs_f64())
    }

    fn metric_type(&self) -> MetricType {
        MetricType::Gauge
    }
}

pub fn register_rival(registry: &mut Registry, rival: Rival) {
    registry.register(
        "pointsman_second_installation",
        "Whether this installation stands back for an older one",
        Second(rival),
    );
}

#[derive(Debug)]
struct Second(Rival);

impl EncodeMetric for Second {
    fn encode(&self, mut encoder: MetricEncoder<'_>) -> std::fmt::Result {
        encoder.encode_gauge(&i64::from(self.0.borrow().is_some()))
    }

    fn metric_type(&self) -> MetricType {
        MetricType::Gauge
    }
}

pub fn register_expiry(registry: &mut Registry, reports: &Reports) {
    let seconds = |report: &Report| {
        report
            .first
            .map_or(f64::INFINITY, |first| (first - Utc::now()).as_seconds_f64())
    };
    registry.register(
        "pointsman_certificate_expiry_seconds",
        "Time left to the certificate in use that expires first, and negative once it has",
        ExpiryGauge(reports.clone(), seconds),
    );
    registry.register(
        "pointsman_certificates_expiring",
        "Certificates in use that are near their end or past it",
        ExpiryGauge(reports.clone(), |report| report.notices.len() as f64),
    );
}

#[derive(Debug)]
struct ExpiryGauge(Reports, fn(&Report) -> f64);

impl EncodeMetric for ExpiryGauge {
    fn encode(&self, mut encoder: MetricEncoder<'_>) -> std::fmt::Result {
        encoder.encode_gauge(&self.1(&self.0.borrow().clone().unwrap_or_default()))
    }

    fn metric_type(&self) -> MetricType {
        MetricType::Gauge
    }
}

/// Counts the objects when it is scraped, so that no change waits for that.
#[derive(Debug)]
struct ObjectCounts(Views);

impl EncodeMetric for ObjectCounts {
    fn encode(&self, mut encoder: MetricEncoder<'_>) -> std::fmt::Result {
        let Some(view) = self.0.borrow().clone() else {
            return Ok(());
        };
        let mut objects: BTreeMap<_, i64> = Kind::OWN
            .into_iter()
            .flat_map(|kind| [((kind, true), 0), ((kind, false), 0)])
            .collect();
        for (key, observed) in &view.observed {
            *objects
                .entry((key.kind, observed.status.is_true(ConditionType::Ready)))
                .or_default() += 1;
        }
        objects.into_iter().try_for_each(|((kind, ready), count)| {
            encoder
                .encode_family(&[("kind", kind.to_string()), ("ready", ready.to_string())])?
                .encode_gauge(&count)
        })
    }

    fn metric_type(&self) -> MetricType {
        MetricType::Gauge
    }
}

/// A gauge that reads 1 or 0 from a flag that another part keeps.
#[derive(Debug)]
struct Flag(Arc<AtomicBool>);

impl EncodeMetric for Flag {
    fn encode(&self, mut encoder: MetricEncoder<'_>) -> std::fmt::Result {
        encoder.encode_gauge(&i64::from(self.0.load(Ordering::Relaxed)))
    }

    fn metric_type(&self) -> MetricType {
        MetricType::Gauge
    }
}
