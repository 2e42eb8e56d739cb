//! How many requests there were, how they ended and how long they took.

use std::ops::AddAssign;

use serde::{Deserialize, Serialize};

/// The upper bounds of the latency buckets, in seconds. One more bucket takes the rest.
pub const BOUNDS: [f64; 12] = [
    0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0,
];

pub const LAST_BOUND: f64 = BOUNDS[BOUNDS.len() - 1];

pub fn bucket_of(seconds: f64) -> usize {
    BOUNDS.partition_point(|bound| *bound < seconds)
}

/// Those that are kept by the thousand count in `u32`, and sums in `u64`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Counts<N = u32> {
    pub requests: N,
    pub client_errors: N,
    pub server_errors: N,
    /// Those of the server errors by which the gateway protects a backend: `overloaded`, and a closed guard's.
    #[serde(default)]
    pub protective_errors: N,
    pub latencies: [N; BOUNDS.len() + 1],
}

impl Counts {
    pub fn one(status: u16, seconds: Option<f64>) -> Self {
        let client_errors = (400..500).contains(&status).into();
        let server_errors = (status >= 500).into();
        let mut counts = Self {
            requests: 1,
            client_errors,
            server_errors,
            ..Self::default()
        };
        if let Some(seconds) = seconds {
            counts.latencies[bucket_of(seconds)] = 1;
        }
        counts
    }
}

impl<N> Counts<N> {
    fn merge(&mut self, more: &Counts, add: impl Fn(&mut N, u32)) {
        add(&mut self.requests, more.requests);
        add(&mut self.client_errors, more.client_errors);
        add(&mut self.server_errors, more.server_errors);
        add(&mut self.protective_errors, more.protective_errors);
        self.latencies
            .iter_mut()
            .zip(more.latencies)
            .for_each(|(sum, count)| add(sum, count));
    }
}

impl AddAssign<&Counts> for Counts {
    fn add_assign(&mut self, more: &Counts) {
        self.merge(more, |sum, count| *sum = sum.saturating_add(count));
    }
}

impl AddAssign<&Counts> for Counts<u64> {
    fn add_assign(&mut self, more: &Counts) {
        self.merge(more, |sum, count| *sum += u64::from(count));
    }
}

impl Counts<u64> {
    pub fn share_over_last_bound(&self) -> f64 {
        self.latencies[BOUNDS.len()] as f64 / self.latencies.iter().sum::<u64>().max(1) as f64
    }

    /// Estimated as Prometheus does: evenly within a bucket, and never above the last bound.
    pub fn quantile(&self, share: f64) -> Option<f64> {
        let rank = share * self.latencies.iter().sum::<u64>() as f64;
        let mut below = 0.0;
        for (bucket, count) in self
            .latencies
            .map(|count| count as f64)
            .into_iter()
            .enumerate()
        {
            if count > 0.0 && below + count >= rank {
                let lower = bucket.checked_sub(1).map_or(0.0, |before| BOUNDS[before]);
                return Some(BOUNDS.get(bucket).map_or(lower, |upper| {
                    lower + (upper - lower) * (rank - below) / count
                }));
            }
            below += count;
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantiles_lie_in_the_bucket_of_their_rank() {
        let mut sum = Counts::<u64>::default();
        sum += &Counts::one(101, None);
        assert_eq!(sum.quantile(0.5), None);
        for (status, seconds) in [(200, 0.5), (404, 0.3), (499, 0.7), (502, 60.0)] {
            sum += &Counts::one(status, Some(seconds));
        }
        assert_eq!(
            (sum.requests, sum.client_errors, sum.server_errors),
            (5, 2, 1)
        );
        assert_eq!(sum.share_over_last_bound(), 0.25);
        assert_eq!(
            [0.25, 0.5, 0.625, 0.99].map(|share| sum.quantile(share).unwrap()),
            [0.375, 0.5, 0.75, 10.0]
        );
    }
}
