//! One pod's side of counting together. It reads no clock and does no I/O.
//!
//! A pod's bucket holds the ledger's last level and the pod's own uses since. So a request that
//! does not fit there is refused at once. One that fits passes at once too, unless so many of the
//! bucket's uses are unsettled that the pods together could overshoot. Then it waits for the ledger.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use tokio::sync::oneshot;

use super::buckets::{Buckets, SHARE_LIFETIME, Share};
use super::charge::{BucketId, Charge, Key};
use super::messages::{Balance, Fleet, Poll, Report, Usage};
use super::outbox::{Outbox, Verdict};

/// The time over which a limit is to hold closely.
const HORIZON: Duration = Duration::from_secs(10);
/// The part of what a bucket allows within that time that all pods together may admit unsettled.
const SLACK: f64 = 0.1;
const MAX_USAGES_PER_REPORT: usize = 1024;
/// Bounds the outbox while nothing is taken from it. Further uses are counted by this pod alone.
const MAX_UNREPORTED_BUCKETS: usize = 200_000;

#[derive(Default)]
pub struct Pod {
    pub buckets: Buckets,
    outbox: Outbox,
    fleet: Fleet,
    /// The ledger that knows this pod's lasting buckets.
    ledger: Option<u32>,
    last_poll: Option<Instant>,
    /// Past this time, the ledger counts as unavailable.
    pub linked_until: Option<Instant>,
    /// The number of the last report.
    reports: u64,
    /// What that report has, until it is settled.
    sent: HashMap<BucketId, Sent>,
    has_waiters: bool,
}

struct Sent {
    /// Its place in the report.
    place: usize,
    charge: Charge,
    admitted: f64,
    waiters: Vec<oneshot::Sender<Verdict>>,
}

/// One request's use of one bucket.
pub struct Taken {
    pub charge: Charge,
    /// What it has added to the bucket.
    cost: f64,
    /// If the request must wait for the ledger.
    pub verdict: Option<oneshot::Receiver<Verdict>>,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Authority {
    Ledger,
    /// It has admitted the request already, so nothing waits.
    Valkey,
}

impl Pod {
    /// Counts a request against all of `charges` or, if one is used up, against none: a tenant that
    /// is over its own limit must not drain one that it shares. The error is the time until a
    /// request would pass.
    pub fn take(
        &mut self,
        mut charges: Vec<Charge>,
        authority: Authority,
        now: Instant,
    ) -> Result<Vec<Taken>, Duration> {
        let levels: Vec<f64> = charges
            .iter_mut()
            .map(|charge| self.buckets.find(charge, now))
            .collect();
        let waits = charges
            .iter()
            .zip(&levels)
            .map(|(charge, level)| charge.quota.wait(*level));
        let wait = waits.max().unwrap_or_default();
        if !wait.is_zero() {
            return Err(wait);
        }
        let found = charges.into_iter().zip(levels);
        Ok(found
            .map(|(charge, level)| self.add(charge, level, authority, now))
            .collect())
    }

    fn add(&mut self, charge: Charge, level: f64, authority: Authority, now: Instant) -> Taken {
        let mut cost = 1.0;
        let mut verdict = None;
        if !self.reports_on(&charge) {
            cost /= self.share(&charge.bucket);
        } else if !self.is_linked(now) {
            cost /= self.share(&charge.bucket);
            let uses = self.outbox.entry(&charge);
            uses.alone += 1.0;
            uses.cost_alone += cost;
        } else if authority == Authority::Ledger
            && self.unsettled(&charge.bucket) + 1.0 > self.slack(&charge, level)
        {
            let (sender, receiver) = oneshot::channel();
            self.outbox.entry(&charge).waiters.push(sender);
            self.has_waiters = true;
            verdict = Some(receiver);
        } else {
            self.outbox.entry(&charge).admitted += 1.0;
        }
        self.buckets.fill(&charge, level + cost, now);
        Taken {
            charge,
            cost,
            verdict,
        }
    }

    /// For a request that another limit has refused after all.
    pub fn give_back(&mut self, taken: &Taken, now: Instant) {
        let Taken { charge, cost, .. } = taken;
        if self.buckets.get(&charge.bucket).is_none() {
            return;
        }
        let level = self.buckets.level(charge, now);
        self.buckets.fill(charge, level - cost, now);
        if !self.reports_on(charge) {
            return;
        }
        let uses = self.outbox.entry(charge);
        if uses.alone >= 1.0 {
            uses.alone -= 1.0;
            uses.cost_alone = (uses.cost_alone - cost).max(0.0);
        } else {
            uses.admitted -= 1.0;
        }
    }

    /// Whether the ledger has answered of late.
    pub fn is_linked(&self, now: Instant) -> bool {
        self.linked_until.is_some_and(|until| now < until)
    }

    pub fn fleet(&self) -> Fleet {
        self.fleet
    }

    fn reports_on(&self, charge: &Charge) -> bool {
        // Each pod hashes keys to overflow buckets in its own way.
        let is_own = matches!(charge.bucket.key, Key::Overflow(_));
        let has_room = || {
            self.outbox.count() < MAX_UNREPORTED_BUCKETS
                || self.outbox.get(&charge.bucket).is_some()
        };
        self.fleet.pods > 1 && !is_own && has_room()
    }

    /// The part of a bucket's allowance that this pod may use without the ledger.
    fn share(&self, id: &BucketId) -> f64 {
        if self.fleet.pods <= 1 {
            return 1.0;
        }
        let is_current = |share: &Share| {
            self.last_poll
                .is_some_and(|poll| poll < share.learned + SHARE_LIFETIME)
        };
        let learned = self
            .buckets
            .get(id)
            .and_then(|bucket| bucket.share)
            .filter(is_current);
        learned.map_or(self.fleet.even_share(), |share| share.fraction.into())
    }

    fn unsettled(&self, id: &BucketId) -> f64 {
        let unreported = self.outbox.get(id).map_or(0.0, |uses| uses.cost());
        let reported = self
            .sent
            .get(id)
            .map_or(0.0, |sent| sent.admitted + sent.waiters.len() as f64);
        unreported + reported
    }

    /// It shrinks as the bucket fills, so that a low limit is exact.
    fn slack(&self, charge: &Charge, level: f64) -> f64 {
        let allowed = charge.quota.room(level) + charge.quota.per_second() * HORIZON.as_secs_f64();
        SLACK * allowed / f64::from(self.fleet.pods)
    }

    pub fn has_news(&self) -> bool {
        !self.outbox.is_empty()
    }

    /// Whether a report should go out without gathering more.
    pub fn is_urgent(&self) -> bool {
        self.has_waiters || self.outbox.count() >= MAX_USAGES_PER_REPORT
    }

    pub fn report(&mut self, now: Instant) -> Report {
        self.sent.clear();
        self.reports += 1;
        let mut usages = Vec::new();
        while usages.len() < MAX_USAGES_PER_REPORT
            && let Some((charge, uses)) = self.outbox.pop()
        {
            let level = self.buckets.level(&charge, now);
            let level_before = (level - uses.cost()).max(0.0);
            let mut admitted = uses.admitted;
            if uses.cost_alone > 0.0 {
                // Of a long outage, only what has not drained since.
                admitted += uses.alone * (level / uses.cost_alone).min(1.0);
            }
            // A request that has stopped waiting has passed.
            let (left, waiters): (Vec<_>, Vec<_>) = uses
                .waiters
                .into_iter()
                .partition(oneshot::Sender::is_closed);
            admitted += left.len() as f64;
            let place = usages.len();
            usages.push(Usage {
                charge: charge.clone(),
                level_before,
                admitted,
                waiting: waiters.len(),
            });
            self.sent.insert(
                charge.bucket.clone(),
                Sent {
                    place,
                    charge,
                    admitted,
                    waiters,
                },
            );
        }
        self.has_waiters &= self.has_news();
        Report {
            number: self.reports,
            usages,
        }
    }

    /// Takes in the ledger's balances. If they are not for the last report, its waiters pass.
    pub fn settle(&mut self, poll: &Poll, now: Instant) {
        self.fleet = poll.fleet;
        self.last_poll = Some(now);
        let sent = std::mem::take(&mut self.sent);
        if poll.report == Some(self.reports) {
            for sent in sent.into_values() {
                match poll.balances.get(sent.place).copied().flatten() {
                    Some(balance) => self.adopt(sent, balance, now),
                    None => self.count_alone(&sent, now),
                }
            }
        }
        let ledger = (self.fleet.pods > 1).then_some(poll.ledger);
        if std::mem::replace(&mut self.ledger, ledger) != ledger && ledger.is_some() {
            self.seed_ledger(now);
        }
    }

    fn adopt(&mut self, sent: Sent, balance: Balance, now: Instant) {
        let Sent {
            charge, waiters, ..
        } = sent;
        let since = self
            .outbox
            .get(&charge.bucket)
            .map_or(0.0, |uses| uses.cost());
        if let Some(bucket) = self.buckets.fill(&charge, balance.level + since, now) {
            bucket.share = Some(Share {
                fraction: balance.share.clamp(f32::EPSILON, 1.0),
                learned: now,
            });
        }
        for (place, waiter) in waiters.into_iter().enumerate() {
            let verdict = if place < balance.granted {
                Ok(())
            } else {
                Err(charge.quota.wait(balance.level))
            };
            let _ = waiter.send(verdict);
        }
    }

    /// For a bucket that the ledger has no room for: its requests cost what they do in an outage.
    fn count_alone(&mut self, sent: &Sent, now: Instant) {
        let requests = sent.admitted + sent.waiters.len() as f64;
        let surcharge = requests * (1.0 / self.share(&sent.charge.bucket) - 1.0);
        let level = self.buckets.level(&sent.charge, now);
        self.buckets.fill(&sent.charge, level + surcharge, now);
    }

    /// A full bucket admits nothing and so is never reported, but a new ledger must learn of it.
    fn seed_ledger(&mut self, now: Instant) {
        for charge in self.buckets.lasting(HORIZON, now) {
            if self.reports_on(&charge) {
                self.outbox.entry(&charge);
            }
        }
    }

    /// Forgets the unreported uses of the buckets that were swept.
    pub fn sweep_outbox(&mut self) {
        self.outbox.retain(|id| self.buckets.get(id).is_some());
        self.has_waiters &= self.has_news();
    }
}
