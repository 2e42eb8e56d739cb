//! Notices when the pods behind a target change, as they do in a rollout.

use std::{
    collections::{HashMap, HashSet},
    net::SocketAddr,
};

use crate::cluster::discovery::{self, PodState, ServiceKey, service_for};
use crate::model::{ObjectKey, Table};

type ServicePort = (ServiceKey, u16);

pub struct Rollouts {
    directory: discovery::Shared,
    ready_pods: HashMap<ServicePort, Vec<SocketAddr>>,
}

impl Rollouts {
    pub fn new(directory: discovery::Shared) -> Self {
        Self {
            directory,
            ready_pods: HashMap::new(),
        }
    }

    /// The targets with a Service whose ready pods have changed since the last call.
    pub fn follow<'a>(
        &mut self,
        served: &Table,
        targets: impl Iterator<Item = &'a ObjectKey>,
    ) -> HashSet<ObjectKey> {
        let earlier = std::mem::take(&mut self.ready_pods);
        let mut rolling_out = HashSet::new();
        for target in targets {
            for port in service_ports(served, target) {
                let before = earlier.get(&port);
                let now = self
                    .ready_pods
                    .entry(port)
                    .or_insert_with_key(|(service, port)| {
                        let pods = self
                            .directory
                            .read()
                            .pods_of(service, *port)
                            .unwrap_or_default();
                        let mut ready = Vec::from_iter(
                            pods.into_iter()
                                .filter(|(_, state)| *state == PodState::Ready)
                                .map(|(pod, _)| pod),
                        );
                        ready.sort();
                        ready
                    });
                if before.is_some_and(|before| before != now) {
                    rolling_out.insert(target.clone());
                }
            }
        }
        rolling_out
    }
}

fn service_ports(table: &Table, key: &ObjectKey) -> Vec<ServicePort> {
    let backends = table.backends_of(key);
    let endpoints = backends.iter().flat_map(|backend| &backend.endpoints);
    let ports = endpoints.filter_map(|endpoint| {
        let service = service_for(
            &endpoint.host,
            endpoint.namespace.as_deref().unwrap_or_default(),
        )?;
        Some((service, endpoint.port))
    });
    ports.collect()
}
