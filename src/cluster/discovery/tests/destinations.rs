//! What agents may dial. Nothing here is dialled, and no DNS server is asked.

use super::*;
use crate::model::{AllowFrom, DestinationRules};
use crate::model::{Origin, Unreachable};

const OWN_POD: &str = "10.1.0.1";
const OTHER_POD: &str = "10.1.0.2";

fn origin(namespace: &str) -> Origin {
    Origin {
        namespace: namespace.into(),
        rules: DestinationRules::default(),
    }
}

fn add(directory: &mut Directory, namespace: &str, name: &str, service: Service) {
    directory.apply(Change::Services(Delta::Put((
        (namespace.into(), name.into()),
        service,
    ))));
}

/// The Service `ns/web` has these pods.
fn cluster(more: Value, pods: &[&str]) -> Directory {
    let pods: Vec<_> = pods.iter().map(|address| (*address, json!({}))).collect();
    let mut directory = directory(more, vec![slice("a", 1, &pods)]);
    directory.apply(Change::AllPods(owners(&[
        (OWN_POD, "ns"),
        (OTHER_POD, "other"),
    ])));
    directory
}

fn open_to(namespaces: &str, cluster_ip: &str) -> Service {
    Service {
        allow_from: AllowFrom::parse(Some(namespaces)),
        ..service(json!({"clusterIP": cluster_ip}))
    }
}

#[test]
fn a_short_name_is_another_namespaces_service_only_if_no_outside_name_ends_like_it() {
    let mut directory = Directory::default();
    add(&mut directory, "app", "run", open_to("*", "10.96.0.1"));
    add(&mut directory, "sso", "login", open_to("ns", "10.96.0.2"));
    add(
        &mut directory,
        "ns",
        "out",
        service(json!({"type": "ExternalName", "externalName": "Run.App"})),
    );
    let name = |name: &str| Place::Name(name.into());
    let service = |namespace: &str, name: &str| Place::Service((namespace.into(), name.into()));
    for (namespace, host, expected) in [
        ("ns", "run.app", name("run.app.")),
        ("ns", "vendor.run.app", name("vendor.run.app.")),
        ("ns", "out.ns.svc", name("run.app.")),
        ("ns", "run.app.svc", service("app", "run")),
        ("ns", "login.sso", service("sso", "login")),
        (
            "other",
            "login.sso",
            Place::Denied(DestinationRules::OTHER_NAMESPACE),
        ),
        ("app", "run.app", service("app", "run")),
        ("app", "run-0.run.app", name("run-0.run.app")),
        ("ns", "db-0.db.ns.svc", name("db-0.db.ns.svc")),
        (
            "ns",
            "db-0.db.ns.svc.cluster.local",
            name("db-0.db.ns.svc.cluster.local."),
        ),
    ] {
        assert_eq!(
            directory.find(host, &origin(namespace)).place,
            expected,
            "{host} in {namespace}"
        );
    }
    let lax = Origin {
        rules: DestinationRules {
            allow_cross_namespace: true,
            allow_loopback: false,
        },
        ..origin("ns")
    };
    assert_eq!(directory.find("run.app", &lax).place, name("run.app."));
}

#[tokio::test]
async fn a_name_is_denied_while_any_of_its_addresses_is() {
    let shared = Shared::default();
    *shared.write() = cluster(json!({}), &[OWN_POD]);
    add(&mut shared.write(), "other", "db", open_to("", "10.96.0.1"));
    add(
        &mut shared.write(),
        "other",
        "login",
        open_to("ns", "10.96.0.2"),
    );
    for (address, is_allowed) in [
        (OWN_POD, true),
        ("192.0.2.200", true),
        ("10.96.0.2", true),
        ("10.2.0.1", true),
        (OTHER_POD, false),
        ("::ffff:10.1.0.2", false),
        ("10.96.0.1", false),
        ("127.0.0.1", false),
        ("169.254.0.1", false),
    ] {
        shared
            .dns()
            .pretend("vendor.example.", &["198.51.100.1", address]);
        match shared.resolve("vendor.example", &origin("ns")).await {
            Ok(addresses) => assert!(is_allowed && addresses.len() == 2, "{address}"),
            Err(why) => assert!(
                !is_allowed && matches!(why, Unreachable::Denied(_)),
                "{address}: {why}"
            ),
        }
    }
}

#[test]
fn another_namespaces_pod_in_a_slice_is_left_out_and_so_is_the_cluster_ip_that_could_lead_to_it() {
    let directory = cluster(json!({}), &[OWN_POD, OTHER_POD]);
    for asked in [None, Some(Balance::Service)] {
        assert_eq!(located(&directory, asked), "10.1.0.1:1");
    }
    assert!(
        directory
            .check("192.0.2.200".parse().unwrap(), &origin("ns"))
            .is_err()
    );
    assert_eq!(directory.suspect_addresses(&web()).len(), 1);
}

#[test]
fn a_slice_does_not_reach_another_namespaces_pod_through_a_second_service() {
    let mut directory = cluster(json!({}), &["10.96.0.1"]);
    add(
        &mut directory,
        "ns",
        "inner",
        service(json!({"clusterIP": "10.96.0.1"})),
    );
    for (pod, expected) in [(OWN_POD, "10.96.0.1:1"), (OTHER_POD, "")] {
        let inner = Slice {
            service: ("ns".into(), "inner".into()),
            ..slice("b", 1, &[(pod, json!({}))])
        };
        directory.apply(Change::Slices(Delta::Put(inner)));
        assert_eq!(located(&directory, None), expected);
    }
}

#[test]
fn a_selected_pod_whose_address_another_has_got_does_not_get_its_service_refused() {
    let mut directory = cluster(json!({}), &[]);
    let stale = Slice {
        is_selected: true,
        ..slice("a", 1, &[(OWN_POD, json!({})), (OTHER_POD, json!({}))])
    };
    directory.apply(Change::Slices(Delta::Put(stale)));
    assert_eq!(located(&directory, None), "10.1.0.1:1");
    assert!(directory.suspect_addresses(&web()).is_empty());
}
