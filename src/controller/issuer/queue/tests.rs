use super::*;
use crate::controller::issuer::issued::Lifetime;

const DAY: i64 = 86_400;

fn at(seconds: i64) -> DateTime<Utc> {
    DateTime::from_timestamp(seconds, 0).unwrap()
}

fn host(name: &str) -> Host {
    Host::parse(name).unwrap()
}

fn hosts_of(organization: &str, count: usize) -> Vec<(Host, Name)> {
    (0..count).map(|number| (host(&format!("h{number}.{organization}.test")), organization.into())).collect()
}

fn holding(name: &str, renew_at: i64, expires: i64) -> Lifetimes {
    [(host(name), Lifetime { renew_at: at(renew_at), expires: at(expires) })].into()
}

fn start(queue: &mut Queue, hosts: &[(Host, Name)], issued: &Lifetimes, now: i64) -> Vec<Host> {
    queue.start(hosts.iter().map(|(host, organization)| (host, organization)), issued, at(now))
}

fn waits(blame: Blame) -> Vec<i64> {
    let (mut queue, hosts, mut now) = (Queue::default(), hosts_of("shop", 1), 0);
    let mut fail = || {
        let started = start(&mut queue, &hosts, &Lifetimes::new(), now);
        let retry = queue.finish(&started[0], Some(blame), at(now)).unwrap().timestamp();
        assert_eq!(start(&mut queue, &hosts, &Lifetimes::new(), retry - 1), []);
        retry - std::mem::replace(&mut now, retry)
    };
    (0..8).map(|_| fail()).collect()
}

#[test]
fn a_refused_host_backs_off_to_four_hours_and_an_outage_to_five_minutes() {
    assert_eq!(waits(Blame::Host), [15, 60, 240, 960, 3840, 14_400, 14_400, 14_400]);
    assert_eq!(waits(Blame::Authority), [5, 10, 20, 40, 80, 160, 300, 300]);
}

#[test]
fn an_outage_pauses_the_other_hosts_too() {
    let (mut queue, hosts) = (Queue::default(), hosts_of("shop", 100));
    for started in start(&mut queue, &hosts, &Lifetimes::new(), 0) {
        queue.finish(&started, Some(Blame::Authority), at(0));
    }
    assert_eq!([4, 5].map(|now| start(&mut queue, &hosts, &Lifetimes::new(), now).len()), [0, 2]);
}

#[test]
fn a_certificate_is_ordered_again_at_its_renewal_time_and_only_once() {
    let (mut queue, hosts) = (Queue::default(), hosts_of("shop", 1));
    let issued = holding("h0.shop.test", 60 * DAY, 90 * DAY);
    assert_eq!(start(&mut queue, &hosts, &issued, 60 * DAY - 1), []);
    assert_eq!(start(&mut queue, &hosts, &issued, 60 * DAY), [host("h0.shop.test")]);
    assert_eq!(start(&mut queue, &hosts, &issued, 60 * DAY), []);
}

#[test]
fn a_newcomer_gets_the_first_free_slot_however_much_the_others_have_queued() {
    let mut queue = Queue::default();
    let mut hosts: Vec<_> = ["a", "b", "c", "d"].into_iter().flat_map(|name| hosts_of(name, 100)).collect();
    assert_eq!(start(&mut queue, &hosts[..100], &Lifetimes::new(), 0).len(), 2);
    let started = start(&mut queue, &hosts, &Lifetimes::new(), 0);
    assert_eq!(started.len(), 6);
    hosts.extend(hosts_of("z", 1));
    assert_eq!(start(&mut queue, &hosts, &Lifetimes::new(), 0), []);
    queue.finish(&started[0], Some(Blame::Host), at(1));
    assert_eq!(start(&mut queue, &hosts, &Lifetimes::new(), 1), [host("h0.z.test")]);
}

#[test]
fn an_organization_that_keeps_failing_waits_but_its_renewals_and_other_organizations_do_not() {
    let (mut queue, mut hosts) = (Queue::default(), hosts_of("noisy", 500));
    let issued = holding("h7.noisy.test", 1000, 90 * DAY);
    let mut failures = 0;
    for now in 0..50 {
        for started in start(&mut queue, &hosts, &issued, now) {
            queue.finish(&started, Some(Blame::Host), at(now));
            failures += 1;
        }
    }
    assert_eq!(failures, 20);
    hosts.extend(hosts_of("quiet", 1));
    assert_eq!(start(&mut queue, &hosts, &issued, 1000), [host("h0.quiet.test"), host("h7.noisy.test")]);
    assert_eq!(start(&mut queue, &hosts, &issued, 3600).len(), 1);
}

#[test]
fn an_unwanted_certificate_is_kept_for_a_week_or_until_it_expires() {
    let (mut queue, issued) = (Queue::default(), holding("a.test", 60 * DAY, 90 * DAY));
    let mut deleted = |wanted: bool, day: i64| !queue.unused(|_| wanted, &issued, at(day * DAY)).is_empty();
    assert!(!deleted(false, 0) && !deleted(false, 6));
    assert!(!deleted(true, 7) && !deleted(false, 8) && !deleted(false, 14));
    assert!(deleted(false, 15));
    assert!(!deleted(true, 89) && !deleted(true, 91));
    assert!(deleted(false, 91));
}
