//! What to do next to one Plugin.

use std::{collections::HashMap, time::Duration};

use chrono::{DateTime, SubsecRound, TimeDelta, Utc};
use kube::api::ObjectMeta;
use serde_json::Value;

use crate::api::IN_USE_FINALIZER;
use crate::model::ObjectKey;

/// Keeps the date within what RFC 3339 can write.
const LONGEST_TTL: TimeDelta = TimeDelta::days(365_000);

#[derive(Debug, PartialEq)]
pub enum Step {
    /// Add or remove the finalizer.
    Hold(bool),
    Report {
        used_by: usize,
        eligible_at: Option<DateTime<Utc>>,
    },
    Collect,
}

#[derive(Clone, Copy, Default)]
pub struct Facts {
    uses: usize,
    collectable: bool,
    deleting: bool,
    held: bool,
    reported_uses: Option<usize>,
    eligible_at: Option<DateTime<Utc>>,
}

pub fn is_held(metadata: &ObjectMeta) -> bool {
    metadata
        .finalizers
        .iter()
        .flatten()
        .any(|finalizer| finalizer == IN_USE_FINALIZER)
}

/// Whether a deletion is waiting for the Plugin to fall out of use.
pub fn is_held_back(metadata: &ObjectMeta) -> bool {
    metadata.deletion_timestamp.is_some() && is_held(metadata)
}

impl Facts {
    pub fn of(
        metadata: &ObjectMeta,
        status: &Value,
        uses: &HashMap<ObjectKey, usize>,
        key: &ObjectKey,
        collectable: bool,
    ) -> Self {
        Self {
            uses: uses.get(key).copied().unwrap_or(0),
            collectable,
            deleting: metadata.deletion_timestamp.is_some(),
            held: is_held(metadata),
            reported_uses: status["usedBy"]
                .as_u64()
                .and_then(|count| count.try_into().ok()),
            eligible_at: status["gcEligibleAt"]
                .as_str()
                .and_then(|time| time.parse().ok()),
        }
    }

    pub fn next_step(self, now: DateTime<Utc>, ttl: Duration) -> Option<Step> {
        let in_use = self.uses > 0;
        // Kubernetes takes no new finalizer once a deletion has begun.
        if self.held != in_use && !(in_use && self.deleting) {
            return Some(Step::Hold(in_use));
        }
        // The status is the only record of when it fell out of use, so the date survives a restart.
        let latest = (now
            + TimeDelta::from_std(ttl)
                .unwrap_or(LONGEST_TTL)
                .min(LONGEST_TTL))
        .trunc_subsecs(0);
        let eligible_at = (!in_use).then(|| self.eligible_at.map_or(latest, |at| at.min(latest)));
        if (self.reported_uses, self.eligible_at) != (Some(self.uses), eligible_at) {
            return Some(Step::Report {
                used_by: self.uses,
                eligible_at,
            });
        }
        self.collected_at()
            .filter(|at| *at <= now)
            .map(|_| Step::Collect)
    }

    pub fn collected_at(self) -> Option<DateTime<Utc>> {
        if self.collectable && self.uses == 0 && !self.deleting {
            self.eligible_at
        } else {
            None
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn at(seconds: i64) -> DateTime<Utc> {
        DateTime::from_timestamp(seconds, 0).unwrap()
    }

    fn step(facts: Facts, now: i64) -> Option<Step> {
        facts.next_step(at(now), Duration::from_secs(100))
    }

    fn unused_until(seconds: i64) -> Facts {
        Facts {
            reported_uses: Some(0),
            eligible_at: Some(at(seconds)),
            collectable: true,
            ..Facts::default()
        }
    }

    #[test]
    fn an_unused_plugin_is_collected_after_the_ttl_and_only_if_it_asks() {
        assert_eq!(
            step(Facts::default(), 5),
            Some(Step::Report {
                used_by: 0,
                eligible_at: Some(at(105))
            })
        );
        assert_eq!(step(unused_until(105), 104), None);
        assert_eq!(step(unused_until(105), 105), Some(Step::Collect));
        assert_eq!(
            step(
                Facts {
                    collectable: false,
                    ..unused_until(105)
                },
                999
            ),
            None
        );
        assert_eq!(
            step(
                Facts {
                    deleting: true,
                    ..unused_until(105)
                },
                999
            ),
            None
        );
    }

    #[test]
    fn a_use_holds_the_plugin_and_stops_the_clock_even_when_it_is_overdue() {
        let used = Facts {
            uses: 2,
            ..unused_until(105)
        };
        assert_eq!(step(used, 999), Some(Step::Hold(true)));
        assert_eq!(
            step(Facts { held: true, ..used }, 999),
            Some(Step::Report {
                used_by: 2,
                eligible_at: None
            })
        );
        let settled = Facts {
            held: true,
            reported_uses: Some(2),
            eligible_at: None,
            ..used
        };
        assert_eq!(step(settled, 999), None);
        assert_eq!(
            step(
                Facts {
                    held: false,
                    deleting: true,
                    ..settled
                },
                999
            ),
            None
        );
        assert_eq!(
            step(
                Facts {
                    uses: 0,
                    deleting: true,
                    ..settled
                },
                999
            ),
            Some(Step::Hold(false))
        );
    }

    #[test]
    fn a_shorter_ttl_brings_the_date_forward_and_no_ttl_overflows() {
        assert_eq!(
            step(unused_until(9999), 5),
            Some(Step::Report {
                used_by: 0,
                eligible_at: Some(at(105))
            })
        );
        assert!(Facts::default().next_step(at(5), Duration::MAX).is_some());
    }
}
