//! Decides from an object's requests before and after an edit whether the edit has broken it.
//!
//! A backend's errors come in bursts, so a test of two rates alone would blame many harmless edits.
//! An edit's errors differ from a burst's in that they begin with it and do not stop.

/// The requests that ended between two fetches of the gateway pods' counts.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Sample {
    pub seconds: f64,
    pub requests: u64,
    pub errors: u64,
}

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub window_seconds: f64,
    pub min_requests: u64,
    /// From 0 to 1.
    pub max_error_rate: f64,
}

/// Errors must last this long, unless the window is shorter.
const LEAST_SECONDS: f64 = 30.0;
/// The same, if most requests fail.
const LEAST_SECONDS_OF_OUTAGE: f64 = 14.0;
/// And this many times as long as the object's longest burst.
const BURST_MARGIN: f64 = 2.0;
/// How many standard errors apart the two rates must be.
const LEAST_SCORE: f64 = 4.3;
/// The same for each half of the requests after the edit.
const LEAST_SCORE_OF_HALF: f64 = 2.6;
/// Fewer say nothing of what is normal for the object.
const LEAST_REQUESTS_BEFORE: u64 = 20;
/// The time after the edit is cut into parts that should each have at least this many errors.
const ERRORS_IN_A_PART: u64 = 5;
const MOST_PARTS: u64 = 12;

impl Sample {
    pub fn sum<'a>(samples: impl IntoIterator<Item = &'a Self>) -> Self {
        samples
            .into_iter()
            .fold(Self::default(), |sum, sample| Self {
                seconds: sum.seconds + sample.seconds,
                requests: sum.requests + sample.requests,
                errors: sum.errors + sample.errors,
            })
    }

    pub fn rate(self) -> f64 {
        self.errors as f64 / self.requests.max(1) as f64
    }

    /// How much likelier its errors are at its own rate than at `expected`, as a logarithm.
    fn surprise(self, expected: f64) -> f64 {
        let term = |count: u64, share: f64| {
            let count = count as f64;
            if count > 0.0 {
                count * (count / (self.requests as f64 * share)).ln()
            } else {
                0.0
            }
        };
        term(self.errors, expected) + term(self.requests - self.errors, 1.0 - expected)
    }

    /// How much likelier its errors are at the rate `high` than at `low`, as a logarithm.
    fn evidence(self, low: f64, high: f64) -> f64 {
        let low = low.clamp(0.002, 0.997);
        let high = high.clamp(low + 0.001, 0.998);
        let successes = (self.requests - self.errors) as f64;
        self.errors as f64 * (high / low).ln() + successes * ((1.0 - high) / (1.0 - low)).ln()
    }
}

/// Both are oldest first.
pub fn is_broken(before: &[Sample], after: &[Sample], limits: Limits) -> bool {
    let was = Sample::sum(before);
    let after = &without_bursts(after);
    let is = Sample::sum(after);
    let has_enough = is.requests >= limits.min_requests
        && was.requests >= limits.min_requests.min(LEAST_REQUESTS_BEFORE);
    if !has_enough || is.rate() <= limits.max_error_rate || score(was, is) < LEAST_SCORE {
        return false;
    }

    let least = if is.rate() > 0.9 {
        LEAST_SECONDS_OF_OUTAGE
    } else {
        LEAST_SECONDS
    };
    let needed = least.max(BURST_MARGIN * longest_burst(before, was.rate(), is.rate()));
    is.seconds >= needed.min(0.75 * limits.window_seconds)
        && !began_before(before, was.rate(), is.rate())
        && is_steady(after, was, is)
}

/// Whether the errors are up, though it may be too early to say that they stay.
pub fn is_raised(was: Sample, is: Sample, limits: Limits) -> bool {
    is.rate() > limits.max_error_rate && score(was, is) >= LEAST_SCORE_OF_HALF
}

/// How many standard errors `is` lies above `was`, by the ratio of likelihoods. The usual test of
/// two proportions overstates that when errors are few.
fn score(was: Sample, is: Sample) -> f64 {
    let pooled = Sample::sum([&was, &is]).rate();
    let deviance = 2.0 * (was.surprise(pooled) + is.surprise(pooled));
    deviance.max(0.0).sqrt().copysign(is.rate() - was.rate())
}

/// Leaves out the requests of the samples that fail far more than the rest.
fn without_bursts(samples: &[Sample]) -> Vec<Sample> {
    const CLEAR_EVIDENCE: f64 = 4.0;
    let rate = Sample::sum(samples).rate();
    let kept = |sample: &Sample| {
        // With many requests, a small difference is clear too.
        let is_burst = sample.rate() > 2.0 * rate && sample.surprise(rate) > CLEAR_EVIDENCE;
        if is_burst {
            Sample {
                seconds: sample.seconds,
                ..Sample::default()
            }
        } else {
            *sample
        }
    };
    samples.iter().map(kept).collect()
}

/// The longest time for which the object has already failed about as it does now.
fn longest_burst(before: &[Sample], usual: f64, raised: f64) -> f64 {
    const CLEAR_EVIDENCE: f64 = 8.0;
    let mut longest = 0.0_f64;
    let mut evidence = 0.0;
    let mut peak = 0.0;
    let mut seconds = 0.0;
    for sample in before {
        evidence += sample.evidence(usual, raised);
        seconds += sample.seconds;
        if evidence <= 0.0 || evidence < peak - CLEAR_EVIDENCE {
            evidence = 0.0;
            peak = 0.0;
            seconds = 0.0;
        } else if evidence > peak {
            peak = evidence;
            if peak > CLEAR_EVIDENCE {
                longest = longest.max(seconds);
            }
        }
    }
    longest
}

/// Whether the last requests before the edit already look like those after it.
fn began_before(before: &[Sample], usual: f64, raised: f64) -> bool {
    const CLEAR_EVIDENCE: f64 = 5.5;
    let mut evidence = 0.0;
    for sample in before.iter().rev() {
        // An outage may have begun in the middle of the last sample.
        evidence += sample.evidence(usual, raised.min(usual + 0.25));
        if evidence.abs() > CLEAR_EVIDENCE {
            return evidence > 0.0;
        }
    }
    false
}

/// Whether the errors were there from the first requests after the edit to the last.
fn is_steady(after: &[Sample], was: Sample, all: Sample) -> bool {
    let halves = cut(after, 2);
    if halves
        .iter()
        .any(|half| score(was, *half) < LEAST_SCORE_OF_HALF)
    {
        return false;
    }
    let parts = cut(after, (all.errors / ERRORS_IN_A_PART).clamp(3, MOST_PARTS));
    let usual = was.rate();

    let threshold = usual + 0.25 * (all.rate() - usual);
    let is_raised = |part: &Sample| part.rate() > threshold;
    let quiet_parts = parts.iter().filter(|part| !is_raised(part)).count();
    // A burst that ends pulls the whole rate up, and leaves the rest under it.
    parts.len() >= 2
        && quiet_parts <= parts.len() / 6
        && parts[..2].iter().any(is_raised)
        && parts.last().is_some_and(is_raised)
}

/// Into at most `count` parts, with about as many requests each.
fn cut(samples: &[Sample], count: u64) -> Vec<Sample> {
    let total = Sample::sum(samples).requests;
    let mut parts = vec![Sample::default(); count as usize];
    let mut seen = 0;
    for sample in samples.iter().filter(|sample| sample.requests > 0) {
        let middle = seen + sample.requests / 2;
        let part = &mut parts[(middle * count / total) as usize];
        *part = Sample::sum([&*part, sample]);
        seen += sample.requests;
    }
    parts.retain(|part| part.requests > 0);
    parts
}

#[cfg(test)]
mod tests;
