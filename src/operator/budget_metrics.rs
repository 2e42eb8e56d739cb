//! What each namespace costs, and where the compiler has failed. These are read when they are scraped.

use std::{collections::BTreeMap, fmt};

use prometheus_client::encoding::{EncodeMetric, MetricEncoder};
use prometheus_client::metrics::{MetricType, gauge::ConstGauge};
use prometheus_client::registry::Registry;

use super::view::Views;
use crate::compiler::{Compiled, Reason, Usage};
use crate::model::{Cost, Name};

/// The memory limits of a gateway pod's containers, in bytes.
#[derive(Clone, Copy, Debug)]
pub struct GatewayMemory {
    pub proxy: u64,
    pub agent: u64,
}

impl GatewayMemory {
    /// The config cost that fills the first of the two.
    fn capacity(self) -> u64 {
        let of_proxy = self.proxy / Cost::PROXY_BYTES_PER_RULE;
        of_proxy.min(self.agent / Cost::AGENT_BYTES_PER_RULE)
    }
}

type ByTenant = BTreeMap<Name, u64>;

pub fn register(registry: &mut Registry, views: &Views, memory: GatewayMemory) {
    let registry = registry.sub_registry_with_prefix("pointsman");
    let by_tenant = |read| TenantGauge {
        views: views.clone(),
        read,
    };
    registry.register(
        "tenant_config_cost",
        "What a namespace's objects cost",
        by_tenant(|compiled| of_usages(compiled, |usage| usage.cost.rules())),
    );
    registry.register(
        "tenant_max_config_cost",
        "What a namespace's objects may cost",
        by_tenant(|compiled| of_usages(compiled, |usage| usage.limit.rules())),
    );
    registry.register(
        "tenant_objects_over_limit",
        "A namespace's objects that maxConfigCost refuses",
        by_tenant(|compiled| of_usages(compiled, |usage| usage.over_limit.len() as u64)),
    );
    registry.register(
        "tenant_internal_errors",
        "A namespace's objects on which the compiler has failed",
        by_tenant(internal_errors),
    );
    registry.register(
        "config_cost",
        "What all namespaces cost together",
        TotalCost(views.clone()),
    );
    registry.register(
        "config_cost_capacity",
        "The config cost that a gateway pod's memory holds",
        ConstGauge::new(memory.capacity() as f64),
    );
}

fn of_usages(compiled: &Compiled, read: fn(&Usage) -> u64) -> ByTenant {
    compiled
        .usages()
        .map(|(namespace, usage)| (namespace.clone(), read(&usage)))
        .collect()
}

fn internal_errors(compiled: &Compiled) -> ByTenant {
    let mut counts = ByTenant::new();
    for (key, verdict) in &compiled.verdicts {
        if verdict
            .problems()
            .any(|problem| problem.reason == Reason::InternalError)
        {
            *counts.entry(key.namespace.clone()).or_default() += 1;
        }
    }
    counts
}

/// Its label is `tenant`, as Prometheus gives `namespace` the operator's own.
#[derive(Debug)]
struct TenantGauge {
    views: Views,
    read: fn(&Compiled) -> ByTenant,
}

impl EncodeMetric for TenantGauge {
    fn encode(&self, mut encoder: MetricEncoder<'_>) -> fmt::Result {
        let Some(view) = self.views.borrow().clone() else {
            return Ok(());
        };
        for (namespace, value) in (self.read)(&view.compiled) {
            encoder
                .encode_family(&[("tenant", namespace.to_string())])?
                .encode_gauge(&value)?;
        }
        Ok(())
    }

    fn metric_type(&self) -> MetricType {
        MetricType::Gauge
    }
}

#[derive(Debug)]
struct TotalCost(Views);

impl EncodeMetric for TotalCost {
    fn encode(&self, mut encoder: MetricEncoder<'_>) -> fmt::Result {
        let view = self.0.borrow().clone();
        let usages = view.iter().flat_map(|view| view.compiled.usages());
        let total: Cost = usages.map(|(_, usage)| usage.cost).sum();
        encoder.encode_gauge(&total.rules())
    }

    fn metric_type(&self) -> MetricType {
        MetricType::Gauge
    }
}
