//! A seeded simulation of edits, and the cases that each rule is for.

use fastrand::Rng;

use super::{Limits, Sample, is_broken};

const DEFAULTS: Limits = Limits {
    window_seconds: 120.0,
    min_requests: 50,
    max_error_rate: 0.05,
};
const SAMPLE_SECONDS: f64 = 2.0;
const SECONDS_BEFORE: f64 = 600.0;

/// Its requests come at random, and fail at a steady rate but for its bursts.
struct Backend {
    requests_per_second: f64,
    steady_rate: f64,
    bursts: Vec<Burst>,
}

struct Burst {
    start: f64,
    end: f64,
    rate: f64,
}

fn exponential(rng: &mut Rng, mean: f64) -> f64 {
    -mean * (1.0 - rng.f64()).ln()
}

impl Backend {
    /// From 1 to 100 requests a second, with up to 8% errors. Every second one also has a burst
    /// every 1 to 5 minutes, of 5 s on average, in which 20% to all of its requests fail.
    fn draw(rng: &mut Rng) -> Self {
        let mut bursts = Vec::new();
        if rng.bool() {
            let pause = 60.0 + 240.0 * rng.f64();
            let mut start = exponential(rng, pause);
            while start < SECONDS_BEFORE + 2.0 * DEFAULTS.window_seconds {
                let end = start + exponential(rng, 5.0);
                bursts.push(Burst {
                    start,
                    end,
                    rate: 0.2 + 0.8 * rng.f64(),
                });
                start = end + exponential(rng, pause);
            }
        }
        Self {
            requests_per_second: 100_f64.powf(rng.f64()),
            steady_rate: [0.0, 0.001, 0.01, 0.03, 0.08][rng.usize(..5)],
            bursts,
        }
    }

    fn samples(&self, rng: &mut Rng, from: f64, seconds: f64, added_rate: f64) -> Vec<Sample> {
        let empty = Sample {
            seconds: SAMPLE_SECONDS,
            ..Sample::default()
        };
        let mut samples = vec![empty; (seconds / SAMPLE_SECONDS) as usize];
        let mut elapsed = exponential(rng, 1.0 / self.requests_per_second);
        while let Some(sample) = samples.get_mut((elapsed / SAMPLE_SECONDS) as usize) {
            let time = from + elapsed;
            let burst = self
                .bursts
                .iter()
                .find(|burst| burst.start <= time && time < burst.end);
            let rate = burst.map_or(self.steady_rate, |burst| burst.rate) + added_rate;
            sample.requests += 1;
            sample.errors += u64::from(rng.f64() < rate);
            elapsed += exponential(rng, 1.0 / self.requests_per_second);
        }
        samples
    }
}

/// Judged after each sample, as the operator does. Gives the seconds that it took.
fn verdict(before: &[Sample], after: &[Sample]) -> Option<f64> {
    let count = (1..=after.len()).find(|count| is_broken(before, &after[..*count], DEFAULTS))?;
    Some(count as f64 * SAMPLE_SECONDS)
}

fn rolled_back_of_a_thousand(seed: u64, added_rate: f64) -> usize {
    let mut rng = Rng::with_seed(seed);
    let mut is_rolled_back = || {
        let backend = Backend::draw(&mut rng);
        let before = backend.samples(&mut rng, 0.0, SECONDS_BEFORE, 0.0);
        // The sample in which the edit goes live counts for neither side.
        let after = backend.samples(
            &mut rng,
            SECONDS_BEFORE + SAMPLE_SECONDS,
            DEFAULTS.window_seconds,
            added_rate,
        );
        verdict(&before, &after).is_some()
    };
    (0..1000).filter(|_| is_rolled_back()).count()
}

/// `ROLLBACK_SEEDS` is the long mode.
fn mean_over_seeds(added_rate: f64) -> f64 {
    let seeds = std::env::var("ROLLBACK_SEEDS").map_or(1, |seeds| seeds.parse().unwrap());
    let counts: Vec<_> = (1..=seeds)
        .map(|seed| rolled_back_of_a_thousand(seed, added_rate))
        .collect();
    println!("of 1,000 edits that add {added_rate} to the error rate, rolled back: {counts:?}");
    counts.iter().sum::<usize>() as f64 / counts.len() as f64
}

#[test]
fn of_a_thousand_harmless_edits_at_most_two_are_rolled_back() {
    assert!(mean_over_seeds(0.0) <= 2.0);
}

#[test]
fn nineteen_in_twenty_edits_that_add_a_fifth_of_errors_are_rolled_back() {
    assert!(mean_over_seeds(0.2) >= 950.0);
}

fn samples(count: usize, requests: u64, errors: u64) -> Vec<Sample> {
    vec![
        Sample {
            seconds: SAMPLE_SECONDS,
            requests,
            errors
        };
        count
    ]
}

#[test]
fn an_outage_that_begins_with_the_edit_is_found_in_fourteen_seconds() {
    assert_eq!(
        verdict(&samples(1, 40, 0), &samples(60, 40, 40)),
        Some(14.0)
    );
}

#[test]
fn too_few_requests_on_either_side_decide_nothing() {
    assert_eq!(verdict(&samples(300, 40, 0), &samples(49, 1, 1)), None);
    assert_eq!(verdict(&samples(19, 1, 0), &samples(60, 40, 40)), None);
}

#[test]
fn errors_that_began_before_the_edit_or_long_after_it_are_not_its_own() {
    let already_failing = [samples(300, 40, 0), samples(1, 40, 20)].concat();
    assert_eq!(verdict(&already_failing, &samples(60, 40, 40)), None);
    let later = [samples(15, 40, 0), samples(45, 40, 40)].concat();
    assert_eq!(verdict(&samples(300, 40, 0), &later), None);
}

#[test]
fn a_rise_that_stays_under_the_limit_or_is_usual_is_left_alone() {
    assert_eq!(verdict(&samples(300, 200, 0), &samples(60, 200, 9)), None);
    assert_eq!(verdict(&samples(300, 200, 60), &samples(60, 200, 61)), None);
}
