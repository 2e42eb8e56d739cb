//! Counts egress calls by the namespace that makes them.

use std::{
    collections::HashMap,
    fmt,
    time::{Duration, Instant},
};

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet};
use prometheus_client::metrics::MetricType;

use super::Finished;
use crate::model::Name;

/// A caller needs no object in the table, so only its silence shows that it is gone.
const KEPT_FOR: Duration = Duration::from_secs(24 * 3600);

#[derive(Clone, Debug, Default)]
pub struct EgressCounts(HashMap<Name, Calls>);

#[derive(Clone, Debug)]
struct Calls {
    /// From 1xx to 5xx.
    by_class: [u64; 5],
    last: Instant,
}

impl EgressCounts {
    pub fn count(&mut self, caller: &str, request: &Finished) {
        let last = Instant::now();
        if self.0.len() == self.0.capacity() {
            self.0.retain(|_, calls| calls.last.elapsed() < KEPT_FOR);
        }
        let calls = self.0.entry(caller.into()).or_insert(Calls {
            by_class: [0; 5],
            last,
        });
        calls.by_class[usize::from(request.status / 100).clamp(1, 5) - 1] += 1;
        calls.last = last;
    }
}

impl Collector for EgressCounts {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let help = "Egress calls, by the namespace that made them and the class of their status.";
        let mut requests = encoder.encode_descriptor(
            "pointsman_egress_requests",
            help,
            None,
            MetricType::Counter,
        )?;
        for (caller, calls) in &self.0 {
            for (class, count) in (1..).zip(&calls.by_class).filter(|(_, count)| **count > 0) {
                let code = format!("{class}xx");
                let labels = [("caller", &**caller), ("code", &code)];
                requests
                    .encode_family(&labels)?
                    .encode_counter::<NoLabelSet, _, u64>(count, None)?;
            }
        }
        Ok(())
    }
}
