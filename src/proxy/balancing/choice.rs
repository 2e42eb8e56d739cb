//! Which of a backend's pods gets a request.

use std::{
    collections::HashMap,
    sync::Arc,
    sync::atomic::{AtomicU64, Ordering},
    time::Instant,
};

use parking_lot::RwLock;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::pods::{Pods, UnderWay};
use crate::model::{
    Backend, CircuitBreaker, HashKey, LoadBalancer, Name, ResolvedEndpoint, find_filter,
};
use crate::plugin::FailureLog;
use crate::proxy::request::{self, AdmittedRequest};

/// 2⁶⁴ divided by the golden ratio. Its multiples spread evenly, also for a backend that gets only
/// some of them.
const STRIDE: u64 = 0x9E37_79B9_7F4A_7C15;
/// How many pods are compared for their requests under way.
const MAX_COMPARED: usize = 16;

#[derive(Default)]
pub struct Balancer {
    turn: AtomicU64,
    pods: RwLock<HashMap<TenantsBackend, Arc<Pods>>>,
    failure_log: FailureLog,
}

/// Each tenant has counts of its own, so that none can have a pod ejected for another.
#[derive(PartialEq, Eq, Hash)]
struct TenantsBackend {
    tenant: Name,
    backend: Arc<Backend>,
}

/// The balancing of one request.
pub struct Choice<'a> {
    balancer: &'a Balancer,
    request: &'a AdmittedRequest,
    method: Option<&'a LoadBalancer>,
    breaker: Option<CircuitBreaker>,
    /// Only if the method or the breaker needs them.
    pods: Option<Arc<Pods>>,
}

impl Balancer {
    pub fn for_request<'a>(&'a self, request: &'a AdmittedRequest) -> Choice<'a> {
        let forward = &request.forward;
        let method = find_filter!(forward.filters(), LoadBalancer);
        let breaker = find_filter!(forward.filters(), CircuitBreaker).copied();
        let pods = (breaker.is_some() || method == Some(&LoadBalancer::LeastRequest)).then(|| {
            let key = TenantsBackend {
                tenant: forward.chain.tenant.namespace.clone(),
                backend: forward.backend.clone(),
            };
            let known = self.pods.read().get(&key).cloned();
            known.unwrap_or_else(|| self.pods.write().entry(key).or_default().clone())
        });
        Choice {
            balancer: self,
            request,
            method,
            breaker,
            pods,
        }
    }

    pub fn tidy(&self) {
        let now = Instant::now();
        self.pods
            .write()
            .retain(|_, pods| pods.tidy(now) || Arc::strong_count(pods) > 1);
    }

    /// The place of the next endpoint, by weight.
    fn next_in_turn(&self, endpoints: &[ResolvedEndpoint]) -> Option<usize> {
        let total: u128 = endpoints.iter().map(|it| u128::from(it.weight)).sum();
        let turn = self.turn.fetch_add(STRIDE, Ordering::Relaxed);
        let point = (u128::from(turn) * total) >> u64::BITS;
        let mut so_far = 0;
        endpoints.iter().position(|endpoint| {
            so_far += u128::from(endpoint.weight);
            so_far > point
        })
    }
}

impl Choice<'_> {
    /// Those of the backend's endpoints that may get the request.
    pub fn available(&self, endpoints: Arc<[ResolvedEndpoint]>) -> Arc<[ResolvedEndpoint]> {
        match &self.pods {
            Some(pods) if self.breaker.is_some() => pods.available(endpoints, Instant::now()),
            _ => endpoints,
        }
    }

    /// A place in `endpoints`. `None` if there are none.
    pub fn choose(&self, endpoints: &[ResolvedEndpoint]) -> Option<usize> {
        if let Some(LoadBalancer::Hash(part)) = self.method
            && let Some(key) = hash_key(part, self.request)
        {
            return by_hash(key, endpoints);
        }
        let next = self.balancer.next_in_turn(endpoints)?;
        match &self.pods {
            Some(pods) if self.method == Some(&LoadBalancer::LeastRequest) => {
                let from_next = (next..endpoints.len()).chain(0..next);
                pods.least_busy(endpoints, from_next.take(MAX_COMPARED))
            }
            _ => Some(next),
        }
    }

    pub fn begin(&self, endpoint: &ResolvedEndpoint) -> Option<UnderWay> {
        Some(self.pods.as_ref()?.begin(&endpoint.address))
    }

    pub fn note_success(&self, address: &Name) {
        if let Some(pods) = &self.pods {
            pods.note_success(address);
        }
    }

    /// `endpoints` are all of the backend's.
    pub fn note_failure(&self, address: &Name, endpoints: &[ResolvedEndpoint]) {
        let chain = &self.request.forward.chain;
        if let Some((pods, breaker)) = self.pods.as_ref().zip(self.breaker)
            && pods.note_failure(address, breaker, endpoints, Instant::now())
            && self.balancer.failure_log.allows(&chain.tenant)
        {
            tracing::warn!(route = %chain.route, address = &**address, "the circuit breaker ejects a pod");
        }
    }
}

/// A place at random. `None` if all weights are 0.
pub fn by_weight(mut weights: impl Iterator<Item = u64> + Clone) -> Option<usize> {
    let total: u64 = weights.clone().sum();
    let point = fastrand::u64(..total.max(1));
    let mut so_far = 0;
    weights.position(|weight| {
        so_far += weight;
        so_far > point
    })
}

/// `None` if the request lacks that part.
fn hash_key(part: &HashKey, request: &AdmittedRequest) -> Option<u64> {
    Some(match part {
        HashKey::Header(name) => xxh3_64(request.headers.get(name)?.as_bytes()),
        HashKey::Cookie(name) => xxh3_64(request::cookies(&request.headers, name).next()?),
        HashKey::Query(name) => {
            let mut parameters = url::form_urlencoded::parse(request.target.query()?.as_bytes());
            xxh3_64(parameters.find(|(key, _)| key == name)?.1.as_bytes())
        }
        HashKey::ClientAddress => xxh3_64(request.client.to_string().as_bytes()),
        HashKey::Uri => xxh3_64(request.target.path_and_query()?.as_str().as_bytes()),
    })
}

/// Weighted rendezvous hashing. Every gateway pod chooses alike, and a pod that comes or goes moves
/// only its own keys.
fn by_hash(key: u64, endpoints: &[ResolvedEndpoint]) -> Option<usize> {
    let score = |endpoint: &ResolvedEndpoint| {
        let bits = xxh3_64_with_seed(endpoint.address.as_bytes(), key) >> u32::BITS;
        let between_0_and_1 = (bits as f64 + 0.5) / (f64::from(u32::MAX) + 1.0);
        endpoint.weight as f64 / -between_0_and_1.ln()
    };
    let scores = endpoints.iter().map(score).enumerate();
    scores
        .max_by(|(_, a), (_, b)| a.total_cmp(b))
        .map(|(place, _)| place)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hashing_follows_the_weights_and_moves_only_the_keys_of_a_pod_that_goes() {
        let endpoint = |n: usize, weight| ResolvedEndpoint {
            endpoint: n,
            address: format!("10.0.0.{n}:80").into(),
            weight,
        };
        let all = [endpoint(0, 1), endpoint(1, 1), endpoint(2, 2)];
        let mut counts = [0; 3];
        for key in (0..4000).map(|n: u32| xxh3_64(n.to_string().as_bytes())) {
            let place = by_hash(key, &all).unwrap();
            counts[place] += 1;
            assert!(place == 2 || by_hash(key, &all[..2]) == Some(place));
        }
        assert!(
            (900..1100).contains(&counts[0]) && (1850..2150).contains(&counts[2]),
            "{counts:?}"
        );
    }
}
