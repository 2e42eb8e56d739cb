//! Which orders to start, and which certificates to delete. The time is an argument.
//!
//! All tenants share the operator's slots and the account's allowance at the CA. So organizations take turns, each
//! with a few slots and a budget of failures.

use std::collections::HashMap;

use chrono::{DateTime, TimeDelta, Utc};

use super::failure::{Blame, Failure};
use super::issued::Lifetimes;
use crate::model::{Host, Name};

const MAX_ORDERS: usize = 8;
const MAX_ORDERS_OF_AN_ORGANIZATION: usize = 2;
const FAILURES_OF_AN_ORGANIZATION_IN_AN_HOUR: usize = 20;
/// Without a pause, thousands of hosts would each fail at once, and each get an Event.
const PAUSE_IN_AN_OUTAGE: TimeDelta = TimeDelta::seconds(5);
/// The longest pause for an unavailable CA, whatever its Retry-After says.
const MAX_PAUSE_IN_AN_OUTAGE: TimeDelta = TimeDelta::days(1);
/// After `rateLimited`, the organization's other hosts wait at most this long, since the limit may be of one name.
const MAX_PAUSE_AT_A_LIMIT: TimeDelta = TimeDelta::minutes(1);
/// A host that comes back within this time needs no new certificate, which CAs ration by the week.
const KEEP_UNUSED: TimeDelta = TimeDelta::days(7);

#[derive(Default)]
pub struct Queue {
    /// The hosts with an order under way, and their organizations.
    running: HashMap<Host, Name>,
    failing: HashMap<Host, Failing>,
    organizations: HashMap<Name, Organization>,
    turn: u64,
    paused_until: DateTime<Utc>,
    unused_since: HashMap<Host, DateTime<Utc>>,
}

#[derive(Default)]
struct Failing {
    refusals: u32,
    outages: u32,
    limits: u32,
    retry_at: DateTime<Utc>,
    /// The wait is our own backoff after a refusal, and so may be cut short.
    may_end_early: bool,
    /// Its challenge path has begun to answer since it was last refused.
    expedited: bool,
}

#[derive(Default)]
struct Organization {
    last_turn: u64,
    failures: Vec<DateTime<Utc>>,
    /// A second budget, which hosts with their DNS elsewhere cannot use up.
    expedited_failures: Vec<DateTime<Utc>>,
    paused_until: DateTime<Utc>,
}

impl Organization {
    fn is_in_budget(&self) -> bool {
        self.failures.len() < FAILURES_OF_AN_ORGANIZATION_IN_AN_HOUR
    }

    fn is_in_expedited_budget(&self) -> bool {
        self.expedited_failures.len() < FAILURES_OF_AN_ORGANIZATION_IN_AN_HOUR
    }
}

impl Queue {
    /// The hosts to order for now. Each must be passed to [`Self::finish`].
    pub fn start<'a>(
        &mut self,
        hosts: impl Iterator<Item = (&'a Host, &'a Name)>,
        issued: &Lifetimes,
        now: DateTime<Utc>,
    ) -> Vec<Host> {
        if now < self.paused_until {
            return Vec::new();
        }
        for organization in self.organizations.values_mut() {
            for failures in [
                &mut organization.failures,
                &mut organization.expedited_failures,
            ] {
                failures.retain(|failure| now - *failure < TimeDelta::hours(1));
            }
        }
        // Within an organization: what has been refused least, then renewals, the nearest to expiry first.
        let mut due: Vec<_> = hosts
            .filter(|(host, _)| !self.running.contains_key(*host))
            .filter(|(host, _)| {
                issued
                    .get(*host)
                    .is_none_or(|lifetime| lifetime.is_due(now))
            })
            .filter(|(_, name)| {
                self.organizations
                    .get(*name)
                    .is_none_or(|it| it.paused_until <= now)
            })
            .filter(|(host, _)| {
                self.failing
                    .get(*host)
                    .is_none_or(|failing| failing.retry_at <= now)
            })
            .map(|(host, organization)| {
                let refusals = self.failing.get(host).map_or(0, |failing| failing.refusals);
                let expires = issued
                    .get(host)
                    .map(|lifetime| lifetime.expires)
                    .filter(|expires| *expires > now);
                (refusals, expires.is_none(), expires, host, organization)
            })
            .collect();

        let mut started = Vec::new();
        while self.running.len() < MAX_ORDERS {
            let last_turn = |name: &Name| self.organizations.get(name).map_or(0, |it| it.last_turn);
            due.retain(|&(refusals, is_new, _, host, organization)| {
                // A renewal's first try is never held up by the failures of other hosts.
                let expedited = self
                    .failing
                    .get(host)
                    .is_some_and(|failing| failing.expedited);
                let in_budget = self.organizations.get(organization).is_none_or(|it| {
                    it.is_in_budget() || (expedited && it.is_in_expedited_budget())
                });
                let slots = self
                    .running
                    .values()
                    .filter(|running| *running == organization)
                    .count();
                (in_budget || (refusals == 0 && !is_new))
                    && slots < MAX_ORDERS_OF_AN_ORGANIZATION
                    && !self.running.contains_key(host)
            });
            let Some(&(.., host, organization)) =
                due.iter().min_by_key(|order| (last_turn(order.4), **order))
            else {
                break;
            };
            self.turn += 1;
            self.organizations
                .entry(organization.clone())
                .or_default()
                .last_turn = self.turn;
            self.running.insert(host.clone(), organization.clone());
            started.push(host.clone());
        }
        started
    }

    /// Whether a due order for `host` waits only because it, or its organization's other hosts, were refused.
    pub fn waits_after_refusals(
        &self,
        host: &Host,
        organization: &Name,
        now: DateTime<Utc>,
    ) -> bool {
        let is_out_of_budget = || {
            self.organizations
                .get(organization)
                .is_some_and(|it| !it.is_in_budget())
        };
        let waiting = self
            .failing
            .get(host)
            .filter(|failing| failing.retry_at > now);
        !self.running.contains_key(host)
            && waiting.map_or_else(is_out_of_budget, |failing| failing.may_end_early)
    }

    /// Ends that wait. The CA's DNS may be behind ours, so the next waits are short ones too.
    pub fn expedite(&mut self, host: &Host, now: DateTime<Utc>) {
        let failing = self.failing.entry(host.clone()).or_default();
        failing.expedited = true;
        failing.refusals = failing.refusals.min(2);
        if failing.may_end_early {
            failing.retry_at = now;
        }
    }

    /// After a failure, gives the time before which the host is not tried again.
    pub fn finish(
        &mut self,
        host: &Host,
        failure: Option<&Failure>,
        now: DateTime<Utc>,
    ) -> Option<DateTime<Utc>> {
        let organization = self
            .organizations
            .entry(self.running.remove(host)?)
            .or_default();
        let Some(&Failure {
            blame, retry_after, ..
        }) = failure
        else {
            self.failing.remove(host);
            return None;
        };
        let failing = self.failing.entry(host.clone()).or_default();
        let grown = |count: &mut u32, first: i64, factor: i64, most: i64| {
            *count = count.saturating_add(1);
            TimeDelta::seconds(
                first
                    .saturating_mul(factor.saturating_pow(*count - 1))
                    .min(most),
            )
        };
        let told = retry_after.map(|time| (time - now).max(PAUSE_IN_AN_OUTAGE));
        let wait = match blame {
            Blame::Host => {
                let Organization {
                    failures,
                    expedited_failures,
                    ..
                } = organization;
                if std::mem::take(&mut failing.expedited) {
                    expedited_failures
                } else {
                    failures
                }
                .push(now);
                // Five tries in the first hour, which is as many failures as Let's Encrypt allows a host.
                grown(&mut failing.refusals, 15, 4, 4 * 3600).max(told.unwrap_or_default())
            }
            Blame::Authority => {
                let pause = told
                    .unwrap_or(PAUSE_IN_AN_OUTAGE)
                    .min(MAX_PAUSE_IN_AN_OUTAGE);
                self.paused_until = self.paused_until.max(now + pause);
                grown(&mut failing.outages, 5, 2, 300).max(pause)
            }
            Blame::RateLimit => {
                let wait = told.unwrap_or_else(|| grown(&mut failing.limits, 60, 2, 3600));
                organization.paused_until = organization
                    .paused_until
                    .max(now + wait.min(MAX_PAUSE_AT_A_LIMIT));
                wait
            }
            Blame::Name => TimeDelta::days(1),
        };
        failing.retry_at = now + wait;
        failing.may_end_early = blame == Blame::Host && told.is_none();
        Some(failing.retry_at)
    }

    /// The certificates to delete: those that no host has wanted for long, or that none wants and have expired.
    pub fn unused(
        &mut self,
        wants: impl Fn(&Host) -> bool,
        issued: &Lifetimes,
        now: DateTime<Utc>,
    ) -> Vec<Host> {
        self.failing
            .retain(|host, failing| wants(host) || failing.retry_at > now);
        let known = std::mem::take(&mut self.unused_since);
        let mut unused = Vec::new();
        for (host, lifetime) in issued.iter().filter(|(host, _)| !wants(host)) {
            let since = known.get(host).copied().unwrap_or(now);
            self.unused_since.insert(host.clone(), since);
            if now - since >= KEEP_UNUSED || lifetime.expires <= now {
                unused.push(host.clone());
            }
        }
        unused
    }
}

#[cfg(test)]
mod tests;
