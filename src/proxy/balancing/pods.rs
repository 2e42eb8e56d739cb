//! What one gateway pod has seen of a backend's pods: their requests under way, and their failures.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use crate::model::{CircuitBreaker, Name, ResolvedEndpoint};

/// A count of failures that nothing has added to for this long is forgotten.
const MEMORY: Duration = Duration::from_secs(600);

/// By address.
#[derive(Default)]
pub struct Pods(Mutex<HashMap<Name, Pod>>);

#[derive(Default)]
struct Pod {
    under_way: u32,
    /// In a row.
    failures: u32,
    last_failure: Option<Instant>,
    ejected_until: Option<Instant>,
}

/// A request that a pod has, until this is dropped.
pub struct UnderWay {
    pods: Arc<Pods>,
    address: Name,
}

impl Pod {
    fn is_ejected(&self, now: Instant) -> bool {
        self.ejected_until.is_some_and(|until| now < until)
    }
}

impl Pods {
    /// Without those that are ejected, which are never more than half.
    pub fn available(
        &self,
        endpoints: Arc<[ResolvedEndpoint]>,
        now: Instant,
    ) -> Arc<[ResolvedEndpoint]> {
        let pods = self.0.lock();
        let is_ejected = |endpoint: &ResolvedEndpoint| {
            pods.get(&endpoint.address)
                .is_some_and(|pod| pod.is_ejected(now))
        };
        let ejected = endpoints.iter().filter(|endpoint| is_ejected(endpoint));
        let skipped: Vec<_> = ejected.take(endpoints.len() / 2).collect();
        if skipped.is_empty() {
            return endpoints.clone();
        }
        endpoints
            .iter()
            .filter(|endpoint| !skipped.contains(endpoint))
            .cloned()
            .collect()
    }

    /// Of the places in `candidates`, the first with the fewest requests for its weight.
    pub fn least_busy(
        &self,
        endpoints: &[ResolvedEndpoint],
        candidates: impl Iterator<Item = usize>,
    ) -> Option<usize> {
        let pods = self.0.lock();
        let load = |place: &usize| {
            let endpoint = &endpoints[*place];
            let under_way = pods.get(&endpoint.address).map_or(0, |pod| pod.under_way);
            f64::from(under_way) / endpoint.weight as f64
        };
        candidates.min_by(|a, b| load(a).total_cmp(&load(b)))
    }

    pub fn begin(self: &Arc<Self>, address: &Name) -> UnderWay {
        self.0.lock().entry(address.clone()).or_default().under_way += 1;
        UnderWay {
            pods: self.clone(),
            address: address.clone(),
        }
    }

    pub fn note_success(&self, address: &Name) {
        if let Some(pod) = self.0.lock().get_mut(address) {
            pod.failures = 0;
        }
    }

    /// Says whether it ejects the pod. `endpoints` are all of the backend's.
    pub fn note_failure(
        &self,
        address: &Name,
        breaker: CircuitBreaker,
        endpoints: &[ResolvedEndpoint],
        now: Instant,
    ) -> bool {
        let mut pods = self.0.lock();
        let is_ejected = |endpoint: &&ResolvedEndpoint| {
            pods.get(&endpoint.address)
                .is_some_and(|pod| pod.is_ejected(now))
        };
        let may_eject = endpoints.iter().filter(is_ejected).count() < endpoints.len() / 2;
        let pod = pods.entry(address.clone()).or_default();
        // Requests that it had before its ejection must not count against it afterwards.
        if pod.is_ejected(now) {
            return false;
        }
        pod.failures = pod.failures.saturating_add(1);
        pod.last_failure = Some(now);
        if pod.failures < breaker.failures || !may_eject {
            return false;
        }
        pod.failures = 0;
        pod.ejected_until = Some(now + Duration::from_millis(breaker.eject_for_ms));
        true
    }

    /// Forgets the pods of which there is nothing to know, and says whether any is left.
    pub fn tidy(&self, now: Instant) -> bool {
        let mut pods = self.0.lock();
        pods.retain(|_, pod| {
            let has_failed =
                pod.failures > 0 && pod.last_failure.is_some_and(|at| now < at + MEMORY);
            pod.under_way > 0 || has_failed || pod.is_ejected(now)
        });
        !pods.is_empty()
    }
}

impl Drop for UnderWay {
    fn drop(&mut self) {
        if let Some(pod) = self.pods.0.lock().get_mut(&self.address) {
            pod.under_way -= 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BREAKER: CircuitBreaker = CircuitBreaker {
        failures: 2,
        eject_for_ms: 30_000,
    };

    fn endpoints(count: usize) -> Arc<[ResolvedEndpoint]> {
        (0..count)
            .map(|n| ResolvedEndpoint {
                endpoint: 0,
                address: n.to_string().into(),
                weight: 1,
            })
            .collect()
    }

    #[test]
    fn only_failures_in_a_row_eject_and_only_for_a_while() {
        let pods = Pods::default();
        let all = endpoints(3);
        let now = Instant::now();
        let fail = || pods.note_failure(&all[1].address, BREAKER, &all, now);
        assert!(!fail());
        pods.note_success(&all[1].address);
        assert!(!fail());
        assert!(fail());
        assert_eq!(
            *pods.available(all.clone(), now),
            [all[0].clone(), all[2].clone()]
        );
        let later = now + Duration::from_secs(30);
        assert_eq!(pods.available(all.clone(), later), all);
        assert!(!pods.tidy(later));
    }

    #[test]
    fn never_more_than_half_are_ejected() {
        for (count, left) in [(1, 1), (2, 1), (3, 2), (6, 3)] {
            let pods = Pods::default();
            let all = endpoints(count);
            let now = Instant::now();
            for endpoint in all.iter().cycle().take(5 * count) {
                pods.note_failure(&endpoint.address, BREAKER, &all, now);
            }
            assert_eq!(pods.available(all, now).len(), left);
            // Also once the others have gone.
            assert_eq!(pods.available(endpoints(1), now).len(), 1);
        }
    }
}
