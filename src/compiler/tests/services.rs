//! Ports, protocols and permissions of Services, checked by the verdict alone.

use serde_json::{Value, json};

use super::Cluster;
use crate::cluster::discovery::{PodAddresses, Service, tests::owners, tests::service};
use crate::compiler::Reason;
use crate::model::{Endpoint, Kind, ObjectKey};

fn with(services: Vec<(&str, &str, Service)>) -> Cluster {
    let mut cluster = Cluster::trusting();
    cluster.snapshot.offline = false;
    cluster.snapshot.services.extend(
        services
            .into_iter()
            .map(|(owner, name, it)| ((owner.into(), name.into()), it)),
    );
    cluster
}

fn upstream(cluster: &mut Cluster, namespace: &str, endpoint: Value) -> ObjectKey {
    cluster.snapshot.objects.clear();
    cluster.compile();
    cluster.apply(
        Kind::Upstream,
        &format!("{namespace}/up"),
        json!({"endpoints": [endpoint]}),
    )
}

fn endpoint(cluster: &Cluster, key: &ObjectKey) -> Endpoint {
    cluster.compiled.table.entries()[key]
        .backend()
        .unwrap()
        .endpoints[0]
        .clone()
}

#[test]
fn a_port_is_found_by_name_or_number_and_brings_its_protocol() {
    let ports = json!([
        {"name": "web", "port": 80},
        {"name": "rpc", "port": 81, "appProtocol": "kubernetes.io/h2c"},
        {"name": "dns", "port": 53, "protocol": "UDP"},
    ]);
    let mut cluster = with(vec![("ns", "app", service(json!({"ports": ports})))]);
    for (written, expected) in [
        (json!({"service": "app", "port": "web"}), (80, false)),
        (json!({"service": "app", "port": "rpc"}), (81, true)),
        (json!({"url": "http://app:81"}), (81, true)),
        (
            json!({"url": "http://app.ns.svc.cluster.local:81"}),
            (81, true),
        ),
        (json!({"url": "https://app:81"}), (81, false)),
    ] {
        let key = upstream(&mut cluster, "ns", written.clone());
        let found = endpoint(&cluster, &key);
        assert_eq!((found.port, found.h2c), expected, "{written}");
    }
    for port in [json!("http"), json!("dns"), json!(53)] {
        let key = upstream(&mut cluster, "ns", json!({"service": "app", "port": port}));
        assert_eq!(
            cluster.message(&key),
            format!(
                "the Service \"app\" has no port {port}; use one of [80, 81, web, rpc, 53/UDP]"
            )
        );
    }

    cluster.snapshot.offline = true;
    let key = upstream(
        &mut cluster,
        "ns",
        json!({"service": "unseen", "port": "web"}),
    );
    assert_eq!(
        (cluster.reason(&key), cluster.verdict(&key).warnings.len()),
        (None, 1)
    );
    assert_eq!(
        endpoint(&cluster, &key).origin(),
        "http://unseen.ns.svc:web"
    );
}

#[test]
fn a_service_lets_in_the_namespaces_that_it_lists_and_only_by_its_own_names() {
    let shared = |list: &[&str], address: &str| Service {
        allow_from: crate::model::AllowFrom::parse(Some(&list.join(", "))),
        ..service(json!({"clusterIP": address}))
    };
    let onward = Service {
        external_name: Some("db.sso.svc".into()),
        ..shared(&["*"], "")
    };
    let mut cluster = with(vec![
        ("sso", "login", shared(&["shop", "blog"], "10.96.0.1")),
        ("sso", "open", shared(&["*"], "10.96.0.2")),
        ("sso", "db", shared(&[], "10.96.0.3")),
        ("sso", "onward", onward),
    ]);
    for (namespace, host, is_allowed) in [
        ("shop", "login.sso.svc", true),
        ("blog", "login.sso.svc.cluster.local", true),
        ("shop", "login.sso", true),
        ("shop", "10.96.0.1", true),
        ("other", "login.sso.svc", false),
        ("other", "open.sso.svc", true),
        ("shop", "db.sso.svc", false),
        ("shop", "onward.sso.svc", false),
        ("shop", "open.sso.svc.db.sso.svc", false),
    ] {
        let url = format!("http://{host}");
        let key = upstream(&mut cluster, namespace, json!({"url": url}));
        let guard = json!({"items": [{"ref": "forward-auth", "config": {"url": url}}]});
        let spec = json!({"endpoints": [{"url": "http://a.example"}], "plugins": guard});
        let guarded = cluster.apply(Kind::Upstream, &format!("{namespace}/guarded"), spec);
        let expected = (!is_allowed).then_some(Reason::DestinationDenied);
        assert_eq!(
            [cluster.reason(&key), cluster.reason(&guarded)],
            [expected; 2],
            "{namespace} {host}"
        );
    }
}

#[test]
fn a_hand_written_slice_reaches_no_denied_destination_by_any_name_nor_under_a_hold() {
    let at = |address: &str| service(json!({"clusterIP": address}));
    let alias = Service {
        external_name: Some("manual.ns.svc".into()),
        ..Service::default()
    };
    let mut cluster = with(vec![
        ("ns", "manual", at("10.96.0.1")),
        ("ns", "alias", alias),
        ("ns", "outer", at("10.96.0.2")),
        ("other", "db", at("10.96.0.3")),
    ]);
    cluster.snapshot.pods =
        PodAddresses::new(owners(&[("10.1.0.1", "other"), ("192.0.2.1", "ns")]));
    let point = |cluster: &mut Cluster, name: &str, address: &str| {
        cluster.snapshot.slice_addresses.insert(
            ("ns".into(), name.into()),
            [address.parse().unwrap()].into(),
        );
        cluster.compile();
    };
    point(&mut cluster, "outer", "10.96.0.1");
    for written in [
        json!({"service": "manual", "port": 80}),
        json!({"service": "alias", "port": 80}),
        json!({"service": "outer", "port": 80}),
        json!({"url": "http://manual.ns.svc"}),
        json!({"url": "http://10.96.0.1"}),
    ] {
        for denied in ["100.100.100.200", "fd00:ec2::254", "10.96.0.3", "10.1.0.1"] {
            point(&mut cluster, "manual", "192.0.2.1");
            let key = upstream(&mut cluster, "ns", written.clone());
            assert_eq!(cluster.reason(&key), None, "{written}");
            let held = cluster.compiled.table.clone();
            point(&mut cluster, "manual", denied);
            assert_eq!(
                cluster.reason(&key),
                Some(Reason::DestinationDenied),
                "{written} {denied}"
            );
            let served = cluster
                .compiled
                .restrict(&held, &cluster.snapshot, &cluster.settings);
            assert!(
                served.resolve(&"ns".into(), &"up".into()).fault().is_some(),
                "{written} {denied}"
            );
        }
    }
}

#[test]
fn a_health_checks_host_gets_no_inherited_credential() {
    let mut cluster = Cluster::trusting();
    cluster.apply(Kind::Tenant, "child", json!({"parent": "parent"}));
    let auth = json!({"sharing": "inherit", "ref": "bearer", "config": {"secretRef": {"name": "key", "key": "token"}}});
    cluster.apply(
        Kind::Upstream,
        "parent/up",
        json!({"endpoints": [{"url": "http://a.example"}], "auth": auth}),
    );
    let key = cluster.apply(
        Kind::Upstream,
        "child/up",
        json!({"healthCheck": {"path": "/", "host": "b.example"}}),
    );
    assert_eq!(cluster.reason(&key), Some(Reason::CredentialScope));
    assert_eq!(
        cluster.problem(&key).unwrap().fault.field,
        "spec.healthCheck.host"
    );
}
