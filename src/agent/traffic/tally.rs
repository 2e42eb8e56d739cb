//! Counts of requests. Each thread has its own, so that none waits for another.

use foldhash::HashMap;
use http::StatusCode;

use crate::cluster::traffic::{Counts, Series};
use crate::model::Refusal;
use crate::proxy::{CLIENT_LEFT, Finished};

#[derive(Default)]
pub struct Tallies(pub HashMap<Series, Tally>);

#[derive(Default)]
pub struct Tally {
    pub counts: Counts,
    pub by_code: ByCode,
    pub seconds: f64,
}

#[derive(Clone, Default)]
pub struct ByCode(pub Vec<(Code, u64)>);

/// Statuses that no standard names count by their class, so that a backend cannot make 900 series.
#[derive(Clone, Copy, PartialEq)]
pub enum Code {
    Named(u16),
    Class(u16),
}

impl Tallies {
    pub fn count(&mut self, request: &Finished) {
        match self.0.get_mut(&request.series) {
            Some(tally) => tally.count(request),
            None => self
                .0
                .entry(request.series.clone())
                .or_default()
                .count(request),
        }
    }
}

impl Tally {
    fn count(&mut self, request: &Finished) {
        let status = request.counted_status();
        let latency = request.latency();
        let is_protective = matches!(
            request.refusal,
            Some(Refusal::Overloaded | Refusal::GuardNotInForce)
        );
        self.counts += &Counts {
            protective_errors: is_protective.into(),
            ..Counts::one(status, latency)
        };
        self.by_code.add(Code::of(status), 1);
        self.seconds += latency.unwrap_or_default();
    }
}

impl ByCode {
    pub fn add(&mut self, code: Code, more: u64) {
        match self.0.iter_mut().find(|(known, _)| *known == code) {
            Some((_, count)) => *count += more,
            None => self.0.push((code, more)),
        }
    }
}

impl Code {
    fn of(status: u16) -> Self {
        let is_named =
            StatusCode::from_u16(status).is_ok_and(|status| status.canonical_reason().is_some());
        if is_named || status == CLIENT_LEFT {
            Self::Named(status)
        } else {
            Self::Class((status / 100).min(5))
        }
    }
}

impl std::fmt::Display for Code {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Named(status) => write!(f, "{status}"),
            Self::Class(class) => write!(f, "{class}xx"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn odd_statuses_count_by_their_class() {
        assert_eq!(
            [200, 499, 299, 599, 999].map(|it| Code::of(it).to_string()),
            ["200", "499", "2xx", "5xx", "5xx"]
        );
    }
}
