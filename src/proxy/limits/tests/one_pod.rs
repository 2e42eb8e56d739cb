use std::net::{IpAddr, Ipv4Addr};
use std::time::{Duration, Instant};

use super::*;
use crate::plugin::testing::{call, chain};
use crate::plugin::{Call, GuardConsumer};
use crate::proxy::limits::Charge;
use crate::proxy::limits::buckets::{MAX_KEYS, OVERFLOW_BUCKETS};
use crate::proxy::limits::census::{MAX_KEYS_PER_NAMESPACE, MAX_OVERFLOW_PER_NAMESPACE};
use crate::proxy::limits::pod::{Authority, Pod};

const CLIENT: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1));

fn take(pod: &mut Pod, chain: &FilterChain, client: IpAddr, now: Instant) -> Result<(), Duration> {
    let charges = Charge::before_plugins(
        chain,
        &Call {
            client,
            ..call(&[])
        },
    );
    pod.take(charges, Authority::Ledger, now).map(drop)
}

fn passes(pod: &mut Pod, chain: &FilterChain, client: IpAddr, now: Instant) -> usize {
    (0..20)
        .filter(|_| take(pod, chain, client, now).is_ok())
        .count()
}

#[test]
fn a_burst_passes_and_then_the_rate_holds() {
    let pod = &mut Pod::default();
    let now = Instant::now();
    let chain = limited(chain("a", "r"), "a", 3, LimitScope::Global);
    assert_eq!(passes(pod, &chain, CLIENT, now), 3);
    let wait = take(pod, &chain, CLIENT, now + Duration::from_secs(15)).unwrap_err();
    assert_eq!(wait.as_secs_f64().round(), 45.0);
    assert_eq!(
        passes(pod, &chain, CLIENT, now + Duration::from_secs(61)),
        1
    );
    assert_eq!(
        passes(pod, &chain, CLIENT, now + Duration::from_secs(9999)),
        3
    );
    assert!(!pod.has_news());
}

#[test]
fn the_scope_decides_who_shares_a_bucket() {
    let calls = [
        ("a", "r", "2001:db8::1"),
        ("b", "r", "2001:db8::2"),
        ("c", "s", "2001:db8:0:1::1"),
        ("d", "t", "2001:db8::3"),
    ];
    for (scope, buckets) in [
        (LimitScope::Global, 1),
        (LimitScope::Ip, 2),
        (LimitScope::Route, 3),
        (LimitScope::Tenant, 4),
    ] {
        let pod = &mut Pod::default();
        let now = Instant::now();
        let admitted = calls.map(|(tenant, route, client)| {
            passes(
                pod,
                &limited(chain(tenant, route), "root", 1, scope),
                client.parse().unwrap(),
                now,
            )
        });
        assert_eq!(admitted.iter().sum::<usize>(), buckets, "{scope:?}");
    }
}

#[test]
fn a_refused_request_uses_nothing_of_the_other_limits() {
    let pod = &mut Pod::default();
    let now = Instant::now();
    let shared = limited(chain("a", "r"), "root", 5, LimitScope::Global);
    assert_eq!(
        passes(
            pod,
            &limited(shared.clone(), "a", 1, LimitScope::Global),
            CLIENT,
            now
        ),
        1
    );
    assert_eq!(passes(pod, &shared, CLIENT, now), 4);
}

#[test]
fn an_edited_limit_keeps_its_count() {
    let pod = &mut Pod::default();
    let now = Instant::now();
    let with_burst = |burst| limited(chain("a", "r"), "a", burst, LimitScope::Global);
    assert_eq!(passes(pod, &with_burst(3), CLIENT, now), 3);
    assert_eq!(passes(pod, &with_burst(5), CLIENT, now), 2);
    assert_eq!(
        passes(pod, &with_burst(1), CLIENT, now + Duration::from_secs(61)),
        1
    );
}

#[test]
fn a_flood_of_new_keys_is_bounded_forgives_nobody_and_is_freed() {
    let pod = &mut Pod::default();
    let now = Instant::now();
    let chain = limited(chain("a", "r"), "a", 1, LimitScope::Ip);
    let admitted = |pod: &mut Pod| {
        let flood = (0..MAX_KEYS as u32 + 30_000).map(|n| IpAddr::V4(Ipv4Addr::from(10 << 24 | n)));
        flood
            .chain([CLIENT])
            .filter(|client| take(pod, &chain, *client, now).is_ok())
            .count()
    };
    assert_eq!(passes(pod, &chain, CLIENT, now), 1);
    assert!(admitted(pod) > MAX_KEYS);
    assert_eq!(admitted(pod), 0);
    assert!(pod.buckets.count() <= MAX_KEYS + OVERFLOW_BUCKETS as usize);
    sweep(pod, now + Duration::from_secs(61));
    assert_eq!(pod.buckets.count(), 0);
}

fn sweep(pod: &mut Pod, now: Instant) {
    for owner in pod.buckets.owners() {
        pod.buckets.sweep(&owner, now);
    }
}

#[test]
fn a_tenants_flood_of_header_values_is_bounded_over_all_limits_and_spares_other_tenants() {
    let pod = &mut Pod::default();
    let now = Instant::now();
    let inherited = |chain, n| limited(chain, &format!("root-{n}"), 1, LimitScope::Header);
    let limits = 20;
    let chain = (0..limits).fold(chain("a", "r"), inherited);
    let admitted = |pod: &mut Pod, tenant, values: usize, now| {
        let calls = (0..values).map(|n| named(tenant, &[], &[("x-org", &n.to_string())]));
        let charges = calls.flat_map(|call| Charge::after_plugins(&chain, &call));
        let taken = charges.map(|charge| pod.take(vec![charge], Authority::Ledger, now));
        taken.flatten().count()
    };
    assert!(admitted(pod, "flood", 6000, now) > MAX_KEYS_PER_NAMESPACE);
    assert!(pod.buckets.count() <= MAX_KEYS_PER_NAMESPACE + MAX_OVERFLOW_PER_NAMESPACE + limits);
    assert_eq!(admitted(pod, "shop", 100, now), 100 * limits);
    let later = now + Duration::from_secs(61);
    sweep(pod, later);
    assert_eq!(admitted(pod, "flood", 100, later), 100 * limits);
}

/// A call on a route of `tenant`, with each guard's namespace, object and consumer.
fn named(tenant: &str, consumers: &[[&str; 3]], headers: &[(&str, &str)]) -> Call {
    let consumer = |[namespace, object, name]: &[&str; 3]| GuardConsumer {
        name: (*name).into(),
        declared_by: ObjectKey::new(Kind::Upstream, namespace, object),
    };
    Call {
        tenant: tenant.into(),
        consumers: consumers.iter().map(consumer).collect(),
        ..call(headers)
    }
}

/// Under a limit of the Upstream root/billing.
fn share_a_bucket(scope: LimitScope, calls: [&Call; 2]) -> bool {
    let chain = limited(chain("a", "r"), "root", 1, scope);
    assert!(Charge::before_plugins(&chain, calls[0]).is_empty());
    let [first, second] = calls.map(|call| Charge::after_plugins(&chain, call).remove(0).bucket);
    first == second
}

#[test]
fn a_limit_goes_by_its_own_guards_consumer_and_no_tenant_can_name_anothers() {
    let shares = |first: &[[&str; 3]], second: &[[&str; 3]]| {
        share_a_bucket(
            LimitScope::Consumer,
            [&named("a", first, &[]), &named("b", second, &[])],
        )
    };
    let alice = ["root", "billing", "alice"];
    assert!(shares(
        &[alice],
        &[["b", "web", "bob"], ["root", "other", "carol"], alice]
    ));
    assert!(shares(
        &[alice],
        &[["b", "web", "bob"], ["root", "other", "alice"]]
    ));
    assert!(!shares(&[alice], &[["root", "billing", "bob"]]));
    assert!(!shares(&[alice], &[["b", "web", "alice"]]));
    assert!(!shares(&[["a", "web", "alice"]], &[["b", "web", "alice"]]));
    assert!(!shares(&[alice], &[]));
    // Both fall back to the address.
    assert!(shares(&[], &[]));
}

#[test]
fn a_service_account_comes_before_a_guards_consumer_and_a_certificate_after() {
    let subject = [("x-forwarded-tls-client-subject", "CN=acme")];
    let name = |call: &Call| call.consumer().map(|consumer| consumer.name.to_owned());
    assert_eq!(name(&named("a", &[], &[])), None);
    assert_eq!(name(&named("a", &[], &subject)).unwrap(), "CN=acme");
    let posing = named("a", &[["a", "web", "pay/invoicer"]], &subject);
    assert_eq!(name(&posing).unwrap(), "pay/invoicer");
    let egress = Call {
        service_account: Some("pay/invoicer".into()),
        ..named("pay", &[["a", "web", "bob"]], &[])
    };
    assert_eq!(name(&egress).unwrap(), "pay/invoicer");
    assert!(!share_a_bucket(LimitScope::Consumer, [&posing, &egress]));
    assert!(!share_a_bucket(
        LimitScope::Consumer,
        [&named("a", &[], &subject), &named("b", &[], &subject)]
    ));
}

#[test]
fn a_headers_values_are_counted_apart_for_each_tenant() {
    let shares = |first: &Call, second: &Call| share_a_bucket(LimitScope::Header, [first, second]);
    let of = |tenant, consumer, value| {
        named(
            tenant,
            &[["root", "billing", consumer]],
            &[("x-org", value)],
        )
    };
    assert!(shares(&of("a", "alice", "acme"), &of("a", "bob", "acme")));
    assert!(!shares(
        &of("a", "alice", "acme"),
        &of("a", "alice", "zenith")
    ));
    assert!(!shares(
        &of("a", "alice", "acme"),
        &of("b", "alice", "acme")
    ));
    assert!(!shares(&of("a", "alice", ""), &of("a", "bob", "")));
    assert!(!shares(&of("a", "alice", ""), &of("a", "bob", "alice")));
}
