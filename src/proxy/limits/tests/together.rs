//! Pods and a ledger on a simulated clock.

use std::time::{Duration, Instant};

use tokio::sync::oneshot::error::TryRecvError;

use super::*;
use crate::proxy::limits::charge::{BucketId, Key, Owner, Quota};
use crate::proxy::limits::ledger::{
    MAX_ACCOUNTS, MAX_ACCOUNTS_PER_NAMESPACE, RESERVED_PER_NAMESPACE,
};
use crate::proxy::limits::limiter::{GATHER_TIME, PATIENCE};
use crate::proxy::limits::messages::Usage;
use crate::proxy::limits::pod::{Authority, Pod, Taken};
use crate::proxy::limits::{Charge, Fleet, Ledger, Poll, Report};

/// A message takes one tick.
const TICK: Duration = Duration::from_millis(5);

fn charge(namespace: &str, key: u32, quota: Quota) -> Charge {
    let owner = Owner {
        limit: ObjectKey::new(Kind::Route, namespace, "web"),
        namespace: namespace.into(),
    };
    Charge {
        bucket: BucketId {
            owner,
            key: Key::Address(std::net::Ipv4Addr::from(key).into()),
        },
        quota,
    }
}

fn quota(rate: u32, window_seconds: u32, burst: u32) -> Quota {
    Quota {
        rate,
        window_seconds,
        burst,
    }
}

enum Line {
    ToPod(Poll),
    Held { since: Instant },
    ToLedger(Report),
}

struct Member {
    pod: Pod,
    line: Line,
    waiting: Vec<Taken>,
}

struct Simulation {
    quota: Quota,
    fleet: Fleet,
    members: Vec<Member>,
    ledger: Option<Ledger>,
    now: Instant,
    random: fastrand::Rng,
    waited: usize,
}

impl Simulation {
    fn new(pods: u32, quota: Quota) -> Self {
        let member = |_| Member {
            pod: Pod::default(),
            line: Line::ToPod(Poll::default()),
            waiting: Vec::new(),
        };
        let mut simulation = Self {
            quota,
            fleet: Fleet { pods, peers: pods },
            members: (0..pods).map(member).collect(),
            ledger: None,
            now: Instant::now(),
            random: fastrand::Rng::with_seed(pods.into()),
            waited: 0,
        };
        simulation.elect();
        simulation
    }

    fn elect(&mut self) {
        let ledger = self.ledger.insert(Ledger::default());
        for member in &mut self.members {
            member.line = Line::ToPod(ledger.first_poll(self.fleet));
        }
        self.run(0.2, 0.0, 1);
    }

    /// Sends requests at random to the first `busy` pods, and gives how many pass.
    fn run(&mut self, seconds: f64, per_second: f64, busy: usize) -> f64 {
        let mut passed = 0;
        for _ in 0..(seconds / TICK.as_secs_f64()) as usize {
            self.now += TICK;
            let requests = per_second * TICK.as_secs_f64() + self.random.f64();
            for _ in 0..requests as usize {
                let member = &mut self.members[self.random.usize(..busy)];
                let charges = vec![charge("shop", 0, self.quota)];
                for taken in member
                    .pod
                    .take(charges, Authority::Ledger, self.now)
                    .unwrap_or_default()
                {
                    self.waited += usize::from(taken.verdict.is_some());
                    member.waiting.push(taken);
                }
            }
            self.exchange();
            for member in &mut self.members {
                member.waiting.retain_mut(|taken| {
                    let verdict = taken
                        .verdict
                        .as_mut()
                        .map_or(Ok(Ok(())), |verdict| verdict.try_recv());
                    passed += u32::from(matches!(verdict, Ok(Ok(())) | Err(TryRecvError::Closed)));
                    verdict == Err(TryRecvError::Empty)
                });
            }
        }
        passed.into()
    }

    fn exchange(&mut self) {
        let Some(ledger) = &mut self.ledger else {
            return;
        };
        let now = self.now;
        for (number, Member { pod, line, .. }) in (0..).zip(&mut self.members) {
            match &*line {
                Line::ToPod(poll) => {
                    pod.settle(poll, now);
                    pod.linked_until = Some(now + PATIENCE);
                    *line = Line::Held { since: now };
                }
                Line::Held { since } if pod.is_urgent() || now >= *since + GATHER_TIME => {
                    *line = Line::ToLedger(pod.report(now))
                }
                Line::Held { .. } => {}
                Line::ToLedger(report) => {
                    *line = Line::ToPod(ledger.settle(number, self.fleet, report, now))
                }
            }
        }
    }
}

/// One request either way is rounding.
#[track_caller]
fn assert_near(passed: f64, expected: f64, case: &str) {
    assert!(
        (passed - expected).abs() <= (0.2 * expected).max(1.0),
        "{passed} passed, not {expected}: {case}"
    );
}

#[test]
fn a_limit_holds_for_all_pods_together_wherever_requests_go() {
    for quota in [
        quota(200, 1, 200),
        quota(500, 1, 10),
        quota(10, 1, 1),
        quota(100, 60, 100),
        quota(5, 60, 5),
    ] {
        for pods in [2, 3, 10] {
            for busy in [1, pods as usize] {
                let case = format!("{quota:?} on {busy} of {pods} pods");
                let mut simulation = Simulation::new(pods, quota);
                let offered = (quota.per_second() * 4.0).max(200.0);
                let refill = quota.per_second() * 10.0;
                assert_near(
                    simulation.run(10.0, offered, busy),
                    f64::from(quota.burst) + refill,
                    &case,
                );
                for _ in 0..2 {
                    assert_near(simulation.run(10.0, offered, busy), refill, &case);
                }
            }
        }
    }
}

#[test]
fn requests_below_a_limit_neither_fail_nor_wait() {
    for busy in [1, 3] {
        for quota in [quota(1000, 1, 1000), quota(1000, 1, 20)] {
            let mut simulation = Simulation::new(3, quota);
            assert_eq!(
                simulation.run(10.0, 800.0, busy),
                8000.0,
                "{quota:?} on {busy}"
            );
            assert_eq!(simulation.waited, 0);
        }
    }
}

#[test]
fn a_low_limit_is_exact() {
    for pods in [2, 5] {
        let mut simulation = Simulation::new(pods, quota(5, 86_400, 5));
        assert_eq!(simulation.run(2.0, 2000.0, pods as usize), 5.0);
    }
}

#[test]
fn while_the_operator_is_away_each_pod_keeps_its_share() {
    for busy in [1, 3] {
        let mut simulation = Simulation::new(3, quota(100, 1, 100));
        simulation.run(10.0, 400.0, busy);
        simulation.ledger = None;
        simulation.run(1.0, 400.0, busy);
        assert_near(simulation.run(20.0, 400.0, busy), 2000.0, "away");
        simulation.elect();
        assert_near(simulation.run(10.0, 400.0, 3), 1000.0, "back");
    }
}

#[test]
fn a_new_leader_learns_what_was_used_before_and_during_the_outage() {
    let mut simulation = Simulation::new(3, quota(100, 86_400, 100));
    assert_eq!(
        simulation.run(0.2, 200.0, 1) + simulation.run(0.2, 0.0, 1),
        40.0
    );
    simulation.ledger = None;
    simulation.run(1.0, 0.0, 1);
    assert_eq!(simulation.run(0.1, 200.0, 3), 20.0);
    simulation.elect();
    assert_near(simulation.run(5.0, 200.0, 3), 40.0, "after the outage");
    simulation.elect();
    assert_eq!(simulation.run(5.0, 200.0, 3), 0.0);
}

#[test]
fn what_is_given_back_reaches_the_other_pods() {
    let mut simulation = Simulation::new(2, quota(3, 86_400, 3));
    let now = simulation.now;
    let charges = vec![charge("shop", 0, simulation.quota)];
    let taken = simulation.members[1]
        .pod
        .take(charges, Authority::Ledger, now)
        .unwrap();
    simulation.run(0.2, 0.0, 1);
    simulation.members[1]
        .pod
        .give_back(&taken[0], simulation.now);
    simulation.run(0.2, 0.0, 1);
    assert_eq!(simulation.run(1.0, 50.0, 1), 3.0);
}

#[test]
fn a_namespace_with_many_keys_does_not_delay_anothers_report() {
    let Simulation {
        mut members,
        now,
        quota,
        ..
    } = Simulation::new(2, quota(5, 60, 5));
    let pod = &mut members[0].pod;
    for charge in (0..5000)
        .map(|key| charge("flood", key, quota))
        .chain([charge("shop", 0, quota)])
    {
        pod.take(vec![charge], Authority::Ledger, now).unwrap();
    }
    let report = pod.report(now);
    assert_eq!(report.usages.len(), 1024);
    assert_eq!(&*report.usages[1].charge.bucket.owner.namespace, "shop");
    assert!(pod.is_urgent());
}

#[test]
fn the_ledger_is_bounded_and_keeps_room_for_every_namespace() {
    let mut ledger = Ledger::default();
    let now = Instant::now();
    let kept = |ledger: &mut Ledger, namespace: &str, keys: usize| {
        let usage = |key| Usage {
            charge: charge(namespace, key, quota(1, 60, 1)),
            level_before: 0.0,
            admitted: 1.0,
            waiting: 0,
        };
        let report = Report {
            number: 1,
            usages: (0..keys as u32).map(usage).collect(),
        };
        ledger
            .settle(0, Fleet::default(), &report, now)
            .balances
            .iter()
            .flatten()
            .count()
    };
    for flood in 0..MAX_ACCOUNTS / MAX_ACCOUNTS_PER_NAMESPACE {
        assert_eq!(
            kept(
                &mut ledger,
                &format!("flood-{flood}"),
                MAX_ACCOUNTS_PER_NAMESPACE + 5
            ),
            MAX_ACCOUNTS_PER_NAMESPACE
        );
    }
    assert_eq!(kept(&mut ledger, "shop", 500), RESERVED_PER_NAMESPACE);
    ledger.sweep(now + Duration::from_secs(61));
    assert_eq!(kept(&mut ledger, "shop", 500), 500);
}
