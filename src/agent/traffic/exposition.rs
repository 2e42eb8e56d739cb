//! The series that name tenants' objects and Services.

use std::fmt;

use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet};
use prometheus_client::metrics::MetricType;

use super::counters::{Owner, Totals};
use crate::cluster::discovery::ServiceKey;
use crate::cluster::traffic::BOUNDS;

/// The kind and name of the requests that no route takes, and their namespace if their host is nobody's. No object can have it.
const UNMATCHED: &str = "_unmatched";

/// A copy, so that no request waits while it is written.
pub struct Series {
    pub totals: Vec<(Owner, Vec<Totals>)>,
    /// By the port of each Service.
    pub ready_pods: Vec<((ServiceKey, u16), usize)>,
}

impl fmt::Debug for Series {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Series")
    }
}

impl Series {
    /// An ancestor's backend and a namespace's own may have one name, and must not make two series alike.
    fn each(&self) -> impl Iterator<Item = (&Owner, String, &Totals)> {
        self.totals.iter().flat_map(|(owner, all)| {
            all.iter().map(move |totals| {
                let label = match &totals.backend {
                    Some(backend) if backend.is_inherited => format!("inherited/{backend}"),
                    Some(backend) => backend.to_string(),
                    None => String::new(),
                };
                (owner, label, totals)
            })
        })
    }
}

pub fn labels(owner: &Owner) -> [(&'static str, &str); 3] {
    let [kind, namespace, name] = match owner {
        Owner::Object(key) => [key.kind.as_str(), &key.namespace, &key.name],
        Owner::Unmatched(namespace) => [
            UNMATCHED,
            namespace.as_deref().unwrap_or(UNMATCHED),
            UNMATCHED,
        ],
    };
    [("kind", kind), ("namespace", namespace), ("name", name)]
}

impl Collector for Series {
    fn encode(&self, mut encoder: DescriptorEncoder<'_>) -> fmt::Result {
        let help = "Requests, by the object that served them, their backend and their status.";
        let mut requests =
            encoder.encode_descriptor("pointsman_requests", help, None, MetricType::Counter)?;
        for (owner, backend, totals) in self.each() {
            let [kind, namespace, name] = labels(owner);
            for (code, count) in &totals.by_code.0 {
                let code = code.to_string();
                let labels = [
                    kind,
                    namespace,
                    name,
                    ("backend", &backend),
                    ("code", &code),
                ];
                requests
                    .encode_family(&labels)?
                    .encode_counter::<NoLabelSet, _, u64>(count, None)?;
            }
        }

        let help = "The time from a request's start to the end of its answer.";
        let mut seconds = encoder.encode_descriptor(
            "pointsman_request_seconds",
            help,
            None,
            MetricType::Histogram,
        )?;
        for (
            owner,
            backend,
            Totals {
                latencies,
                seconds: sum,
                ..
            },
        ) in self.each()
        {
            let buckets: Vec<_> = BOUNDS
                .into_iter()
                .chain([f64::INFINITY])
                .zip(*latencies)
                .collect();
            let [kind, namespace, name] = labels(owner);
            let labels = [kind, namespace, name, ("backend", &backend)];
            let count = latencies.iter().sum();
            seconds
                .encode_family(&labels)?
                .encode_histogram::<NoLabelSet>(*sum, count, &buckets, None)?;
        }

        let help = "The ready pods of each Service that a route leads to.";
        let mut pods = encoder.encode_descriptor(
            "pointsman_ready_endpoints",
            help,
            None,
            MetricType::Gauge,
        )?;
        for (((namespace, service), port), count) in &self.ready_pods {
            let port = port.to_string();
            let labels = [
                ("namespace", &**namespace),
                ("service", service),
                ("port", &port),
            ];
            pods.encode_family(&labels)?
                .encode_gauge(&(*count as i64))?;
        }
        Ok(())
    }
}
