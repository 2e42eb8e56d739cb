//! Which hosts need a certificate, and whether the agents would answer a challenge for them yet.

use std::collections::{HashMap, VecDeque};

use chrono::{DateTime, TimeDelta, Utc};

use crate::model::{Host, Name};

/// Tables come faster than a busy gateway's agents load them, so an agent may be this many behind.
const REMEMBERED_TABLES: usize = 1024;
/// An agent that is stuck on an old table holds an order up for this long.
const PATIENCE: TimeDelta = TimeDelta::minutes(5);

#[derive(Default)]
pub struct PendingHosts {
    hosts: HashMap<Host, Wanted>,
    /// The checksums of the published tables, newest first, with their numbers.
    tables: VecDeque<(String, u64)>,
    /// The number of the oldest table that an agent serves, or 0 for an unknown one. `None` if none serves any.
    served: Option<u64>,
}

struct Wanted {
    organization: Name,
    /// The host has been in every table from this one on.
    first_table: u64,
    since: DateTime<Utc>,
}

impl PendingHosts {
    pub fn is_newest(&self, checksum: &str) -> bool {
        self.tables
            .front()
            .is_some_and(|(newest, _)| newest == checksum)
    }

    /// `hosts` are those of a new table that take challenges, each with the root of its tenant's tree.
    pub fn publish(
        &mut self,
        checksum: &str,
        hosts: impl Iterator<Item = (Host, Name)>,
        now: DateTime<Utc>,
    ) {
        let number = self.tables.front().map_or(1, |(_, newest)| newest + 1);
        self.tables.push_front((checksum.into(), number));
        self.tables.truncate(REMEMBERED_TABLES);
        let known = std::mem::take(&mut self.hosts);
        self.hosts.extend(hosts.map(|(host, organization)| {
            let (first_table, since) = known
                .get(&host)
                .map_or((number, now), |known| (known.first_table, known.since));
            (
                host,
                Wanted {
                    organization,
                    first_table,
                    since,
                },
            )
        }));
    }

    /// `serving` has the checksum of each live agent's table. One that serves none is not ready, and gets no traffic.
    pub fn acknowledge<'a>(&mut self, serving: impl Iterator<Item = &'a str>) {
        let number = |checksum| {
            self.tables
                .iter()
                .find(|(known, _)| known == checksum)
                .map_or(0, |(_, number)| *number)
        };
        self.served = serving.map(number).min();
    }

    pub fn wants(&self, host: &Host) -> bool {
        self.hosts.contains_key(host)
    }

    /// The hosts on which a challenge would be answered, with their organizations.
    pub fn answerable(&self, now: DateTime<Utc>) -> impl Iterator<Item = (&Host, &Name)> {
        let hosts = self.hosts.iter().filter(move |(_, wanted)| {
            self.served.is_some_and(|served| {
                served >= wanted.first_table || now - wanted.since >= PATIENCE
            })
        });
        hosts.map(|(host, wanted)| (host, &wanted.organization))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: DateTime<Utc> = DateTime::UNIX_EPOCH;

    fn three_tables() -> PendingHosts {
        let mut pending = PendingHosts::default();
        for (checksum, hosts) in [
            ("1", &["a.test"][..]),
            ("2", &["a.test", "b.test"]),
            ("3", &["a.test", "b.test"]),
        ] {
            pending.publish(
                checksum,
                hosts
                    .iter()
                    .map(|host| (Host::parse(host).unwrap(), "shop".into())),
                START,
            );
        }
        pending
    }

    fn answerable(serving: &[&str], minutes: i64) -> Vec<String> {
        let mut pending = three_tables();
        pending.acknowledge(serving.iter().copied());
        let mut hosts: Vec<_> = pending
            .answerable(START + TimeDelta::minutes(minutes))
            .map(|(host, _)| host.to_string())
            .collect();
        hosts.sort();
        hosts
    }

    #[test]
    fn a_host_waits_until_every_agent_serves_a_table_that_has_it() {
        assert_eq!(answerable(&["1", "3"], 0), ["a.test"]);
        assert_eq!(answerable(&["2", "3"], 0), ["a.test", "b.test"]);
        assert!(answerable(&["unknown", "3"], 0).is_empty());
    }

    #[test]
    fn a_stuck_agent_only_delays_an_order_but_with_no_agent_there_is_none() {
        assert_eq!(answerable(&["unknown", "3"], 5), ["a.test", "b.test"]);
        assert!(answerable(&[], 1000).is_empty());
    }
}
