//! The leader's side of counting together: what all pods have used of each bucket. It reads no
//! clock and does no I/O.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use super::buckets::SHARE_LIFETIME;
use super::charge::{BucketId, Quota};
use super::messages::{Balance, Fleet, Poll, Report, Usage};
use crate::model::Name;

/// Of about 300 bytes each.
pub(super) const MAX_ACCOUNTS: usize = 100_000;
pub(super) const MAX_ACCOUNTS_PER_NAMESPACE: usize = 25_000;
/// A namespace has room for these however many the others have.
pub(super) const RESERVED_PER_NAMESPACE: usize = 100;
/// Uses are reported about this late, and meanwhile the bucket has drained for them.
const REPORT_DELAY: Duration = Duration::from_millis(200);
/// After this time, a request has a third of its weight in the pods' shares.
const SHARE_DECAY: Duration = Duration::from_secs(10);
/// A pod keeps this much of an even share, as requests may move to it during an outage.
const LEAST_SHARE: f64 = 0.25;

pub struct Ledger {
    id: u32,
    namespaces: HashMap<Name, HashMap<BucketId, Account>>,
    accounts: usize,
}

struct Account {
    quota: Quota,
    /// Below zero by what has drained for uses that are still to be reported.
    level: f64,
    at: Instant,
    users: Vec<User>,
}

struct User {
    pod: u64,
    /// Its requests, each with less weight as it ages.
    requests: f64,
}

impl Default for Ledger {
    fn default() -> Self {
        Self {
            id: fastrand::u32(..),
            namespaces: HashMap::new(),
            accounts: 0,
        }
    }
}

impl Ledger {
    /// The poll that settles nothing.
    pub fn first_poll(&self, fleet: Fleet) -> Poll {
        Poll {
            ledger: self.id,
            fleet,
            report: None,
            balances: Vec::new(),
        }
    }

    /// Counts a report, and gives the poll that settles it. `pod` is any number that is its alone.
    pub fn settle(&mut self, pod: u64, fleet: Fleet, report: &Report, now: Instant) -> Poll {
        let balance = |usage| Some(self.account(usage, now)?.count(pod, fleet, usage, now));
        let balances = report.usages.iter().map(balance).collect();
        Poll {
            report: Some(report.number),
            balances,
            ..self.first_poll(fleet)
        }
    }

    fn account(&mut self, usage: &Usage, now: Instant) -> Option<&mut Account> {
        let id = &usage.charge.bucket;
        let accounts = self
            .namespaces
            .entry(id.owner.namespace.clone())
            .or_default();
        if !accounts.contains_key(id) {
            let most = if self.accounts < MAX_ACCOUNTS {
                MAX_ACCOUNTS_PER_NAMESPACE
            } else {
                RESERVED_PER_NAMESPACE
            };
            if accounts.len() >= most {
                return None;
            }
            self.accounts += 1;
            let quota = usage.charge.quota;
            accounts.insert(
                id.clone(),
                Account {
                    quota,
                    level: lowest_level(quota),
                    at: now,
                    users: Vec::new(),
                },
            );
        }
        accounts.get_mut(id)
    }

    /// Frees drained accounts. A namespace that has few keeps them while their shares are of use.
    pub fn sweep(&mut self, now: Instant) {
        self.namespaces.retain(|_, accounts| {
            let has_few = accounts.len() <= RESERVED_PER_NAMESPACE;
            let kept_for = if has_few {
                SHARE_LIFETIME
            } else {
                Duration::from_secs(1)
            };
            accounts
                .retain(|_, account| now < account.at + kept_for || account.level_at(now) > 0.0);
            accounts.shrink_to(accounts.len() * 2);
            !accounts.is_empty()
        });
        self.accounts = self.namespaces.values().map(HashMap::len).sum();
    }
}

fn lowest_level(quota: Quota) -> f64 {
    -quota.per_second() * REPORT_DELAY.as_secs_f64()
}

impl Account {
    fn level_at(&self, now: Instant) -> f64 {
        let drained =
            now.saturating_duration_since(self.at).as_secs_f64() * self.quota.per_second();
        (self.level - drained).max(lowest_level(self.quota))
    }

    fn count(&mut self, pod: u64, fleet: Fleet, usage: &Usage, now: Instant) -> Balance {
        let quota = usage.charge.quota;
        if quota.burst != self.quota.burst {
            self.level = self.level.min(quota.burst.into());
        }
        self.quota = quota;
        let mut level = self.level_at(now);
        // What a pod knew before it first reports may be from an earlier ledger.
        if usage.level_before > 0.0 && self.users.iter().all(|user| user.pod != pod) {
            level = level.max(usage.level_before);
        }
        level += usage.admitted;
        let granted = usage
            .waiting
            .min(quota.room(level.max(0.0)).max(0.0) as usize);
        if granted > 0 {
            level = level.max(0.0) + granted as f64;
        }
        let share = self.note_requests(pod, fleet, usage.admitted + granted as f64, now);
        self.level = level;
        self.at = now;
        Balance {
            level: level.max(0.0),
            granted,
            share: share as f32,
        }
    }

    /// Gives the pod's share of the recent requests.
    fn note_requests(&mut self, pod: u64, fleet: Fleet, requests: f64, now: Instant) -> f64 {
        let weight = (-now
            .saturating_duration_since(self.at)
            .div_duration_f64(SHARE_DECAY))
        .exp();
        let mut own = requests.max(0.0);
        self.users.retain_mut(|user| {
            user.requests *= weight;
            if user.pod == pod {
                own += user.requests;
            }
            user.pod != pod && user.requests > 0.01
        });
        self.users.push(User { pod, requests: own });
        let all: f64 = self.users.iter().map(|user| user.requests).sum();
        // With few requests to go by, it stays near an even share.
        let share = (own + fleet.even_share()) / (all + 1.0);
        share.max(LEAST_SHARE * fleet.even_share())
    }
}
