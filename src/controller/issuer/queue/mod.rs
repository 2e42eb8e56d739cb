//! Which orders to start, and which certificates to delete. The time is an argument.
//!
//! All tenants share the operator's slots and the account's allowance at the CA. So organizations take turns, each
//! with a few slots and a budget of failures.

use std::collections::HashMap;

use chrono::{DateTime, TimeDelta, Utc};

use super::issued::Lifetimes;
use crate::model::{Host, Name};

const MAX_ORDERS: usize = 8;
const MAX_ORDERS_OF_AN_ORGANIZATION: usize = 2;
const FAILURES_OF_AN_ORGANIZATION_IN_AN_HOUR: usize = 20;
/// Otherwise thousands of hosts would each fail at once, and each get an Event.
const PAUSE_IN_AN_OUTAGE: TimeDelta = TimeDelta::seconds(5);
/// A host that comes back within this time needs no new certificate, which CAs ration by the week.
const KEEP_UNUSED: TimeDelta = TimeDelta::days(7);

/// Whose fault a failed order is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Blame {
    /// The CA refused this host.
    Host,
    /// The CA or the cluster is away.
    Authority,
    /// The CA was not asked, since it can never issue for the name.
    Name,
}

#[derive(Default)]
pub struct Queue {
    /// With their organizations.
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
    retry_at: DateTime<Utc>,
}

#[derive(Default)]
struct Organization {
    last_turn: u64,
    failures: Vec<DateTime<Utc>>,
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
            organization.failures.retain(|failure| now - *failure < TimeDelta::hours(1));
        }
        // Within an organization: what has been refused least, then renewals, the nearest to expiry first.
        let mut due: Vec<_> = hosts
            .filter(|(host, _)| !self.running.contains_key(*host))
            .filter(|(host, _)| issued.get(*host).is_none_or(|lifetime| lifetime.renew_at <= now))
            .filter(|(host, _)| self.failing.get(*host).is_none_or(|failing| failing.retry_at <= now))
            .map(|(host, organization)| {
                let refusals = self.failing.get(host).map_or(0, |failing| failing.refusals);
                let expires = issued.get(host).map(|lifetime| lifetime.expires).filter(|expires| *expires > now);
                (refusals, expires.is_none(), expires, host, organization)
            })
            .collect();

        let mut started = Vec::new();
        while self.running.len() < MAX_ORDERS {
            let standing =
                |name: &Name| self.organizations.get(name).map_or((0, 0), |it| (it.last_turn, it.failures.len()));
            due.retain(|&(refusals, is_new, _, host, organization)| {
                // A renewal's first try is never held up by the failures of other hosts.
                let in_budget = standing(organization).1 < FAILURES_OF_AN_ORGANIZATION_IN_AN_HOUR;
                let slots = self.running.values().filter(|running| *running == organization).count();
                (in_budget || (refusals == 0 && !is_new))
                    && slots < MAX_ORDERS_OF_AN_ORGANIZATION
                    && !self.running.contains_key(host)
            });
            let Some(&(.., host, organization)) = due.iter().min_by_key(|order| (standing(order.4).0, **order)) else {
                break;
            };
            self.turn += 1;
            self.organizations.entry(organization.clone()).or_default().last_turn = self.turn;
            self.running.insert(host.clone(), organization.clone());
            started.push(host.clone());
        }
        started
    }

    /// After a failure, gives the time before which the host is not tried again.
    pub fn finish(&mut self, host: &Host, failure: Option<Blame>, now: DateTime<Utc>) -> Option<DateTime<Utc>> {
        let organization = self.running.remove(host)?;
        let Some(blame) = failure else {
            self.failing.remove(host);
            return None;
        };
        let failing = self.failing.entry(host.clone()).or_default();
        let grown = |count: &mut u32, first: i64, factor: i64, most: i64| {
            *count = count.saturating_add(1);
            TimeDelta::seconds(first.saturating_mul(factor.saturating_pow(*count - 1)).min(most))
        };
        let wait = match blame {
            Blame::Host => {
                self.organizations.entry(organization).or_default().failures.push(now);
                // Five tries in the first hour, which is as many failures as Let's Encrypt allows a host.
                grown(&mut failing.refusals, 15, 4, 4 * 3600)
            }
            Blame::Authority => {
                self.paused_until = now + PAUSE_IN_AN_OUTAGE;
                grown(&mut failing.outages, 5, 2, 300)
            }
            Blame::Name => TimeDelta::days(1),
        };
        failing.retry_at = now + wait;
        Some(failing.retry_at)
    }

    /// The certificates to delete: those that no host has wanted for long, or that none wants and have expired.
    pub fn unused(&mut self, wants: impl Fn(&Host) -> bool, issued: &Lifetimes, now: DateTime<Utc>) -> Vec<Host> {
        self.failing.retain(|host, failing| wants(host) || failing.retry_at > now);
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
