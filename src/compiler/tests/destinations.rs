//! Denied destinations, checked by the verdict alone: nothing here is ever dialled.

use serde_json::json;

use super::Cluster;
use crate::cluster::discovery::{PodAddresses, Service, tests::owners};
use crate::compiler::{Reason, Serving};
use crate::model::{AllowFrom, DestinationRules, Kind};

const OPEN: DestinationRules = DestinationRules {
    allow_loopback: true,
    allow_cross_namespace: true,
};

/// Whether `host` is denied to the namespace `ns`, which must be so in a URL, behind ExternalNames and in a plugin.
fn is_denied(host: &str, rules: DestinationRules) -> bool {
    let mut cluster = Cluster::trusting();
    cluster.settings.destinations = rules;
    cluster.settings.gateway_namespace = Some("gateway".into());
    let at = |address: &str| Service {
        addresses: vec![address.parse().unwrap()],
        ..Service::default()
    };
    let alias = |name: &str| Service {
        external_name: Some(name.into()),
        ..Service::default()
    };
    let services = [
        ("other", "db", at("10.96.0.7")),
        (
            "app",
            "run",
            Service {
                allow_from: AllowFrom::parse(Some("*")),
                ..alias("db.other.svc")
            },
        ),
        ("gateway", "database", at("10.96.0.8")),
        ("ns", "out", alias(host)),
        ("ns", "twice", alias("out.ns.svc.cluster.local.")),
    ];
    cluster
        .snapshot
        .services
        .extend(services.map(|(owner, name, service)| ((owner.into(), name.into()), service)));
    cluster.snapshot.pods = PodAddresses::new(owners(&[
        ("10.1.0.1", "other"),
        ("fd00::1", "other"),
        ("10.1.0.2", "ns"),
    ]));
    let url = format!("http://{host}:8080");
    let guard = json!({"items": [{"ref": "forward-auth", "config": {"url": url}}]});
    let objects = [
        cluster.stage(
            Kind::Upstream,
            "ns/url",
            json!({"endpoints": [{"url": url}]}),
        ),
        cluster.stage(
            Kind::Upstream,
            "ns/service",
            json!({"endpoints": [{"service": "out", "port": 80}]}),
        ),
        cluster.stage(
            Kind::Upstream,
            "ns/by-name",
            json!({"endpoints": [{"url": "http://out.ns.svc"}]}),
        ),
        cluster.stage(
            Kind::Upstream,
            "ns/by-two",
            json!({"endpoints": [{"url": "http://twice.ns"}]}),
        ),
        cluster.stage(
            Kind::Upstream,
            "ns/plugin",
            json!({"endpoints": [{"url": "http://up.example"}], "plugins": guard}),
        ),
        cluster.stage(
            Kind::EnvironmentBackend,
            "ns/backend",
            json!({"pathPrefix": "/a/*", "upstream": url}),
        ),
        cluster.map("ns/mapping", "a.test", json!({"service": "out"})),
    ];
    let reasons = objects.map(|object| cluster.reason(&object));
    assert!(
        [[None; 7], [Some(Reason::DestinationDenied); 7]].contains(&reasons),
        "{host}: {reasons:?}"
    );
    reasons[0].is_some()
}

#[test]
fn link_local_unspecified_and_metadata_are_denied_in_any_spelling_whatever_the_flags() {
    for host in [
        "169.254.169.254",
        "169.254.169.254.",
        "2852039166",
        "0xa9fea9fe",
        "0251.0376.0251.0376",
        "169.254.43518",
        "[::ffff:169.254.169.254]",
        "[::ffff:a9fe:a9fe]",
        "[64:ff9b::a9fe:a9fe]",
        "[2002:a9fe:a9fe::]",
        "[fe80::1]",
        "[fd00:ec2::254]",
        "100.100.100.200",
        "0.0.0.0",
        "0",
        "[::]",
        "metadata",
        "Metadata.Google.Internal.",
        "instance-data.ec2.internal",
        "169-254-169-254.ns.pod.cluster.local",
    ] {
        assert!(is_denied(host, OPEN), "{host}");
    }
}

#[test]
fn loopback_needs_its_flag() {
    for host in [
        "localhost",
        "LOCALHOST.",
        "a.localhost",
        "127.0.0.1",
        "127.1",
        "2130706433",
        "[::1]",
        "[::ffff:127.0.0.1]",
    ] {
        assert!(
            is_denied(
                host,
                DestinationRules {
                    allow_loopback: false,
                    ..OPEN
                }
            ) && !is_denied(host, OPEN),
            "{host}"
        );
    }
}

#[test]
fn another_namespaces_service_needs_its_flag_by_any_of_its_names() {
    let closed = DestinationRules::default();
    for host in [
        "db.other.svc",
        "db.other.svc.cluster.local.",
        "db-0.db.other.svc",
        "db.other",
        "10.96.0.7",
        "pointsman",
        "database",
    ] {
        assert!(is_denied(host, closed) && !is_denied(host, OPEN), "{host}");
    }
    for host in [
        "web.ns.svc",
        "web.ns.svc.cluster.local",
        "api.example.com",
        "example.com",
        "db.other.",
        "legacy",
        "192.0.2.1",
        "metadata.example.com",
    ] {
        assert!(!is_denied(host, closed), "{host}");
    }
}

#[test]
fn another_namespaces_pod_needs_the_flag_in_any_spelling() {
    for host in [
        "10.1.0.1",
        "10.1.1",
        "167837697",
        "[::ffff:10.1.0.1]",
        "[64:ff9b::a01:1]",
        "[fd00::1]",
    ] {
        assert!(
            is_denied(host, DestinationRules::default()) && !is_denied(host, OPEN),
            "{host}"
        );
    }
    for host in ["10.1.0.2", "10.1.0.3"] {
        assert!(!is_denied(host, DestinationRules::default()), "{host}");
    }
}

#[test]
fn no_service_of_another_namespace_gets_an_outside_name_denied() {
    for host in ["run.app", "vendor.run.app", "db.other.svc.vendor.com"] {
        assert!(!is_denied(host, DestinationRules::default()), "{host}");
    }
}

#[test]
fn only_a_pod_at_a_named_address_needs_a_compile_and_it_closes_a_held_table_too() {
    let mut cluster = Cluster::trusting();
    let key = cluster.apply(
        Kind::Upstream,
        "ns/up",
        json!({"endpoints": [{"url": "http://10.1.0.1"}]}),
    );
    let held = cluster.compiled.table.clone();
    for (pod, is_outdated, reason) in [
        (("10.1.0.9", "other"), false, None),
        (("10.1.0.1", "other"), true, Some(Reason::DestinationDenied)),
        (("10.1.0.1", "ns"), true, None),
    ] {
        let earlier = cluster.snapshot.pods.clone();
        assert_eq!(earlier.is_outdated(&owners(&[pod])), is_outdated, "{pod:?}");
        cluster.snapshot.pods = PodAddresses::following(&earlier, owners(&[pod]));
        assert_eq!(
            cluster.snapshot.pods.answers_as(&earlier),
            !is_outdated,
            "{pod:?}"
        );
        cluster.compile();
        assert_eq!(cluster.reason(&key), reason, "{pod:?}");
        let served = cluster
            .compiled
            .restrict(&held, &cluster.snapshot, &cluster.settings);
        assert_eq!(
            served.resolve(&"ns".into(), &"up".into()).fault().is_some(),
            reason.is_some(),
            "{pod:?}"
        );
    }
}

#[test]
fn a_served_mapping_whose_service_turns_to_a_denied_address_fails_closed() {
    let mut cluster = Cluster::trusting();
    cluster.route("ns/root", json!({}), json!({}));
    let mapping = cluster.map("ns/app", "a.test", json!({"basePath": "/app"}));
    let turned = Service {
        external_name: Some("169.254.169.254".into()),
        ..Service::default()
    };
    cluster
        .snapshot
        .services
        .insert(("ns".into(), "web".into()), turned);
    cluster.compile();
    assert_eq!(
        (cluster.reason(&mapping), cluster.verdict(&mapping).serving),
        (Some(Reason::DestinationDenied), Serving::Closed)
    );
    assert_eq!(cluster.ask("a.test/app"), "503");
}

#[test]
fn external_names_that_name_each_other_are_refused() {
    assert!(is_denied("twice.ns.svc", OPEN));
}

#[test]
fn a_name_of_one_label_is_the_own_service_if_there_is_one() {
    let mut cluster = Cluster::trusting();
    cluster.map("ns/app", "a.test", json!({}));
    cluster.apply(
        Kind::EnvironmentBackend,
        "ns/pay",
        json!({"pathPrefix": "/pay/*", "upstream": "http://b:8080/v1/"}),
    );
    assert_eq!(cluster.ask("a.test/pay/x"), "http://b:8080/v1/pay/x");
    cluster
        .snapshot
        .services
        .insert(("ns".into(), "b".into()), Service::default());
    cluster.compile();
    assert_eq!(cluster.ask("a.test/pay/x"), "http://b.ns.svc:8080/v1/pay/x");

    let guard = json!({"items": [{"ref": "forward-auth", "config": {"url": "http://b:8080"}}]});
    let guarded = cluster.map("ns/guarded", "b.test", json!({"plugins": guard}));
    assert!(
        cluster
            .message(&guarded)
            .ends_with("write NAME.NAMESPACE.svc")
    );
}
