//! While a refused host waits for its next order, the operator asks its challenge path as the CA would, which costs
//! nothing at the CA. A check only ever brings an order forward, since an operator may be unable to reach what a CA can.

mod request;

pub use request::answers;

use std::collections::HashMap;

use chrono::{DateTime, TimeDelta, Utc};

use crate::model::{Host, Name};

const INTERVAL: TimeDelta = TimeDelta::seconds(20);
const MAX_CHECKS: usize = 64;
const MAX_CHECKS_OF_AN_ORGANIZATION: usize = 32;
/// Limits early orders for a host whose DNS flaps.
const BETWEEN_EARLY_ORDERS: TimeDelta = TimeDelta::hours(1);

/// Which hosts to check. The time is an argument.
#[derive(Default)]
pub struct SelfChecks {
    hosts: HashMap<Host, Checked>,
    /// The hosts being checked, and their organizations.
    running: HashMap<Host, Name>,
}

#[derive(Default)]
struct Checked {
    next_check: DateTime<Utc>,
    next_early_order: DateTime<Utc>,
    /// It has answered ever since its last early order, so whatever the CA objects to is something else.
    ordered: bool,
}

impl SelfChecks {
    /// Those of `waiting` to check now. Each must be passed to [`Self::finish`].
    pub fn start<'a>(
        &mut self,
        waiting: impl Iterator<Item = (&'a Host, &'a Name)>,
        now: DateTime<Utc>,
    ) -> Vec<Host> {
        let next_check = |host| {
            self.hosts
                .get(host)
                .map(|checked: &Checked| checked.next_check)
                .unwrap_or_default()
        };
        let mut due: Vec<_> = waiting
            .map(|(host, organization)| (next_check(host), host, organization))
            .collect();
        due.retain(|(next_check, host, _)| *next_check <= now && !self.running.contains_key(*host));
        due.sort();
        let mut started = Vec::new();
        for (_, host, organization) in due {
            if self.running.len() == MAX_CHECKS {
                break;
            }
            if self
                .running
                .values()
                .filter(|it| *it == organization)
                .count()
                < MAX_CHECKS_OF_AN_ORGANIZATION
            {
                self.running.insert(host.clone(), organization.clone());
                started.push(host.clone());
            }
        }
        started
    }

    /// Says whether to order now.
    pub fn finish(&mut self, host: &Host, answers: bool, now: DateTime<Utc>) -> bool {
        self.running.remove(host);
        let checked = self.hosts.entry(host.clone()).or_default();
        checked.next_check = now + INTERVAL;
        checked.ordered &= answers;
        let is_news = answers && !checked.ordered && checked.next_early_order <= now;
        if is_news {
            checked.ordered = true;
            checked.next_early_order = now + BETWEEN_EARLY_ORDERS;
        }
        is_news
    }

    pub fn retain(&mut self, keep: impl Fn(&Host) -> bool) {
        self.hosts.retain(|host, _| keep(host));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_host_is_ordered_early_when_it_begins_to_answer_and_at_most_once_an_hour() {
        let mut checks = SelfChecks::default();
        let host = Host::parse("a.test").unwrap();
        let shop = Name::from("shop");
        for (second, answers, expected) in [
            (0, false, Some(false)),
            (19, true, None),
            (20, true, Some(true)),
            (4000, true, Some(false)),
            (4020, false, Some(false)),
            (4040, true, Some(true)),
            (4060, false, Some(false)),
            (4080, true, Some(false)),
            (7640, true, Some(true)),
        ] {
            let now = DateTime::from_timestamp(second, 0).unwrap();
            let started = checks.start([(&host, &shop)].into_iter(), now);
            assert_eq!(
                started
                    .first()
                    .map(|host| checks.finish(host, answers, now)),
                expected,
                "{second}"
            );
        }
    }
}
