use super::*;
use crate::operator::issuer::issued::Lifetime;

const DAY: i64 = 86_400;

fn at(seconds: i64) -> DateTime<Utc> {
    DateTime::from_timestamp(seconds, 0).unwrap()
}

fn host(name: &str) -> Host {
    Host::parse(name).unwrap()
}

fn hosts_of(organization: &str, count: usize) -> Vec<(Host, Name)> {
    (0..count)
        .map(|number| {
            (
                host(&format!("h{number}.{organization}.test")),
                organization.into(),
            )
        })
        .collect()
}

fn holding(name: &str, renew_at: i64, expires: i64) -> Lifetimes {
    [(
        host(name),
        Lifetime {
            renew_at: at(renew_at),
            expires: at(expires),
            ..Lifetime::default()
        },
    )]
    .into()
}

fn start(queue: &mut Queue, hosts: &[(Host, Name)], issued: &Lifetimes, now: i64) -> Vec<Host> {
    queue.start(
        hosts
            .iter()
            .map(|(host, organization)| (host, organization)),
        issued,
        at(now),
    )
}

fn waits(blame: Blame) -> Vec<i64> {
    let mut queue = Queue::default();
    let hosts = hosts_of("shop", 1);
    let mut now = 0;
    let mut fail = || {
        let started = start(&mut queue, &hosts, &Lifetimes::new(), now);
        let retry = queue
            .finish(&started[0], Some(&Failure::new(blame, "")), at(now))
            .unwrap()
            .timestamp();
        assert_eq!(start(&mut queue, &hosts, &Lifetimes::new(), retry - 1), []);
        retry - std::mem::replace(&mut now, retry)
    };
    (0..8).map(|_| fail()).collect()
}

#[test]
fn a_refused_host_backs_off_to_four_hours_and_an_outage_to_five_minutes() {
    assert_eq!(
        waits(Blame::Host),
        [15, 60, 240, 960, 3840, 14_400, 14_400, 14_400]
    );
    assert_eq!(waits(Blame::Authority), [5, 10, 20, 40, 80, 160, 300, 300]);
    assert_eq!(
        waits(Blame::RateLimit),
        [60, 120, 240, 480, 960, 1920, 3600, 3600]
    );
}

#[test]
fn an_outage_pauses_the_other_hosts_too() {
    let mut queue = Queue::default();
    let hosts = hosts_of("shop", 100);
    for started in start(&mut queue, &hosts, &Lifetimes::new(), 0) {
        queue.finish(&started, Some(&Failure::new(Blame::Authority, "")), at(0));
    }
    assert_eq!(
        [4, 5].map(|now| start(&mut queue, &hosts, &Lifetimes::new(), now).len()),
        [0, 2]
    );
}

#[test]
fn a_certificate_is_ordered_again_at_its_renewal_time_and_only_once() {
    let mut queue = Queue::default();
    let hosts = hosts_of("shop", 1);
    let issued = holding("h0.shop.test", 60 * DAY, 90 * DAY);
    assert_eq!(start(&mut queue, &hosts, &issued, 60 * DAY - 1), []);
    assert_eq!(
        start(&mut queue, &hosts, &issued, 60 * DAY),
        [host("h0.shop.test")]
    );
    assert_eq!(start(&mut queue, &hosts, &issued, 60 * DAY), []);
}

#[test]
fn a_newcomer_gets_the_first_free_slot_however_much_the_others_have_queued() {
    let mut queue = Queue::default();
    let mut hosts: Vec<_> = ["a", "b", "c", "d"]
        .into_iter()
        .flat_map(|name| hosts_of(name, 100))
        .collect();
    assert_eq!(
        start(&mut queue, &hosts[..100], &Lifetimes::new(), 0).len(),
        2
    );
    let started = start(&mut queue, &hosts, &Lifetimes::new(), 0);
    assert_eq!(started.len(), 6);
    hosts.extend(hosts_of("z", 1));
    assert_eq!(start(&mut queue, &hosts, &Lifetimes::new(), 0), []);
    queue.finish(&started[0], Some(&Failure::new(Blame::Host, "")), at(1));
    assert_eq!(
        start(&mut queue, &hosts, &Lifetimes::new(), 1),
        [host("h0.z.test")]
    );
}

#[test]
fn an_organization_that_keeps_failing_waits_but_its_renewals_and_other_organizations_do_not() {
    let mut queue = Queue::default();
    let mut hosts = hosts_of("noisy", 500);
    let issued = holding("h7.noisy.test", 1000, 90 * DAY);
    let mut failures = 0;
    for now in 0..50 {
        for started in start(&mut queue, &hosts, &issued, now) {
            queue.finish(&started, Some(&Failure::new(Blame::Host, "")), at(now));
            failures += 1;
        }
    }
    assert_eq!(failures, 20);
    hosts.extend(hosts_of("quiet", 1));
    assert_eq!(
        start(&mut queue, &hosts, &issued, 1000),
        [host("h0.quiet.test"), host("h7.noisy.test")]
    );
    assert_eq!(start(&mut queue, &hosts, &issued, 3600).len(), 1);
}

#[test]
fn an_unwanted_certificate_is_kept_for_a_week_or_until_it_expires() {
    let mut queue = Queue::default();
    let issued = holding("a.test", 60 * DAY, 90 * DAY);
    let mut deleted =
        |wanted: bool, day: i64| !queue.unused(|_| wanted, &issued, at(day * DAY)).is_empty();
    assert!(!deleted(false, 0) && !deleted(false, 6));
    assert!(!deleted(true, 7) && !deleted(false, 8) && !deleted(false, 14));
    assert!(deleted(false, 15));
    assert!(!deleted(true, 89) && !deleted(true, 91));
    assert!(deleted(false, 91));
}

fn told(blame: Blame, until: i64) -> Failure {
    Failure {
        retry_after: Some(at(until)),
        ..Failure::new(blame, "")
    }
}

#[test]
fn rate_limited_hosts_wait_as_told_and_use_up_no_budget() {
    let mut queue = Queue::default();
    let hosts = hosts_of("shop", 80);
    let none = Lifetimes::new();
    let mut tries = Vec::new();
    for now in 0..3000 {
        for started in start(&mut queue, &hosts, &none, now) {
            assert_eq!(
                queue.finish(&started, Some(&told(Blame::RateLimit, 3000)), at(now)),
                Some(at(3000))
            );
            assert!(!queue.waits_after_refusals(&started, &"shop".into(), at(now)));
            queue.expedite(&started, at(now));
            tries.push(now);
        }
    }
    assert_eq!((tries.len(), &tries[..4]), (80, &[0, 0, 60, 60][..]));
    let issue = |_| {
        start(&mut queue, &hosts, &none, 3000)
            .iter()
            .map(|it| queue.finish(it, None, at(3000)))
            .count()
    };
    assert_eq!((0..40).map(issue).sum::<usize>(), 80);
}

#[test]
fn a_rate_limit_holds_up_no_other_organization_but_a_ca_that_is_away_holds_up_all() {
    for (blame, expected) in [(Blame::RateLimit, 1), (Blame::Authority, 0)] {
        let mut queue = Queue::default();
        let none = Lifetimes::new();
        let started = start(&mut queue, &hosts_of("shop", 1), &none, 0);
        assert_eq!(
            queue.finish(&started[0], Some(&told(blame, 600)), at(0)),
            Some(at(600))
        );
        assert_eq!(
            start(&mut queue, &hosts_of("blog", 1), &none, 599).len(),
            expected
        );
    }
}

#[test]
fn a_host_that_begins_to_answer_passes_its_wait_and_a_spent_budget_but_has_a_budget_too() {
    let mut queue = Queue::default();
    let hosts = hosts_of("shop", 100);
    let none = Lifetimes::new();
    let refuse_all = |queue: &mut Queue| {
        let refuse = |_| {
            let started = start(queue, &hosts, &none, 0);
            started
                .iter()
                .map(|host| queue.finish(host, Some(&Failure::new(Blame::Host, "")), at(0)))
                .count()
        };
        (0..100).map(refuse).sum::<usize>()
    };
    assert_eq!(refuse_all(&mut queue), 20);
    assert!(
        hosts
            .iter()
            .all(|(host, organization)| queue.waits_after_refusals(host, organization, at(0)))
    );
    queue.expedite(&hosts[0].0, at(0));
    queue.expedite(&hosts[99].0, at(0));
    assert_eq!(refuse_all(&mut queue), 2);
    hosts
        .iter()
        .for_each(|(host, _)| queue.expedite(host, at(0)));
    assert_eq!(refuse_all(&mut queue), 18);
}
