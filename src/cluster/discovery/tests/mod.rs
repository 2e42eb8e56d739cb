use serde_json::{Value, json};

mod destinations;
mod pods;

use super::*;
use crate::cluster::Delta;
use crate::model::{Balance, GlobalSettings};

pub fn service(spec: Value) -> Service {
    Service::from(&serde_json::from_value(json!({"metadata": {}, "spec": spec})).unwrap())
}

/// Each pod is an address and a namespace.
pub fn owners(pods: &[(&str, &str)]) -> PodOwners {
    pods.iter()
        .map(|(address, namespace)| (address.parse().unwrap(), (*namespace).into()))
        .collect()
}

/// Of the Service `ns/web`, whose port `http` is `port` on these pods. A pod is an address and its conditions.
fn slice(name: &str, port: u16, pods: &[(&str, Value)]) -> Slice {
    let endpoints = pods
        .iter()
        .map(|(address, conditions)| json!({"addresses": [address], "conditions": conditions}));
    let slice = json!({
        "metadata": {"namespace": "ns", "name": name, "labels": {"kubernetes.io/service-name": "web"}},
        "addressType": "IPv4",
        "ports": [{"name": "metrics", "port": 9000}, {"name": "http", "port": port}],
        "endpoints": endpoints.collect::<Vec<_>>(),
    });
    Slice::from(&serde_json::from_value(slice).unwrap())
}

fn web() -> ServiceKey {
    ("ns".into(), "web".into())
}

fn directory(more: Value, slices: Vec<Slice>) -> Directory {
    let mut spec = json!({"clusterIP": "192.0.2.200", "ports": [{"name": "http", "port": 80}]});
    spec.as_object_mut()
        .unwrap()
        .extend(more.as_object().unwrap().clone());
    let mut directory = Directory::default();
    directory.apply(Change::Services(Delta::All(vec![(web(), service(spec))])));
    directory.apply(Change::Slices(Delta::All(slices)));
    directory
}

fn located(directory: &Directory, asked: Option<Balance>) -> String {
    match directory.locate(&web(), 80, asked, &GlobalSettings::default()) {
        Location::ByName => "by name".into(),
        Location::ClusterIp(address) => address.to_string(),
        Location::Pods(pods) => pods
            .iter()
            .map(ToString::to_string)
            .collect::<Vec<_>>()
            .join(" "),
    }
}

#[test]
fn ready_pods_of_all_slices_count_once_and_terminating_ones_only_when_none_is_ready() {
    let draining = json!({"ready": false, "serving": true, "terminating": true});
    let gone = json!({"ready": false, "serving": false, "terminating": true});
    let others = [
        ("192.0.2.3", draining),
        ("192.0.2.4", gone),
        ("192.0.2.5", json!({"ready": false})),
    ];
    let slices = vec![
        slice("a", 8080, &[("192.0.2.1", json!({}))]),
        slice("b", 8080, &[("192.0.2.1", json!({"ready": true}))]),
        slice("c", 3000, &[("192.0.2.2", json!({"ready": true}))]),
        slice("d", 8080, &others),
    ];
    let mut directory = directory(json!({}), slices);
    assert_eq!(located(&directory, None), "192.0.2.1:8080 192.0.2.2:3000");
    assert_eq!(directory.unready_ports(&web()), [0; 0]);
    for name in ["a", "b", "c"] {
        directory.apply(Change::Slices(Delta::Gone(slice(name, 1, &[]))));
    }
    assert_eq!(located(&directory, None), "192.0.2.3:8080");
    assert_eq!(directory.unready_ports(&web()), [80]);
    let relabelled = Slice {
        service: ("ns".into(), "other".into()),
        ..slice("d", 8080, &others)
    };
    assert!(
        directory
            .apply(Change::Slices(Delta::Put(relabelled)))
            .unwrap()
            .contains(&web())
    );
    assert_eq!(located(&directory, None), "");
}

#[test]
fn a_dual_stack_pod_is_dialled_in_the_services_first_family() {
    let slices = || {
        vec![
            slice("a", 1, &[("192.0.2.1", json!({}))]),
            slice("b", 1, &[("2001:db8::1", json!({}))]),
        ]
    };
    assert_eq!(
        located(
            &directory(json!({"ipFamilies": ["IPv4", "IPv6"]}), slices()),
            None
        ),
        "192.0.2.1:1"
    );
    assert_eq!(
        located(
            &directory(json!({"ipFamilies": ["IPv6", "IPv4"]}), slices()),
            None
        ),
        "[2001:db8::1]:1"
    );
}

#[test]
fn the_cluster_ip_stays_where_a_mesh_or_the_service_needs_it_unless_pods_are_asked_for() {
    let with = |more| directory(more, vec![slice("a", 1, &[("192.0.2.1", json!({}))])]);
    let cluster_ip = "192.0.2.200:80";
    let pods = "192.0.2.1:1";
    for policy in [
        json!({"sessionAffinity": "ClientIP"}),
        json!({"internalTrafficPolicy": "Local"}),
    ] {
        assert_eq!(located(&with(policy.clone()), None), cluster_ip);
        assert_eq!(located(&with(policy), Some(Balance::Pods)), pods);
    }
    let near = with(json!({"trafficDistribution": "PreferClose"}));
    assert_eq!(located(&near, None), pods);
    let mut plain = with(json!({"sessionAffinity": "None", "internalTrafficPolicy": "Cluster"}));
    assert_eq!(
        [None, Some(Balance::Service)].map(|asked| located(&plain, asked)),
        [pods, cluster_ip]
    );
    plain.is_meshed = true;
    assert_eq!(
        [None, Some(Balance::Pods)].map(|asked| located(&plain, asked)),
        [cluster_ip, pods]
    );
    plain.balance = Some(Balance::Pods);
    assert_eq!(
        [None, Some(Balance::Service)].map(|asked| located(&plain, asked)),
        [pods, cluster_ip]
    );
    assert_eq!(
        located(&with(json!({"clusterIP": "None"})), Some(Balance::Service)),
        pods
    );
    assert_eq!(
        located(&with(json!({"clusterIP": "None", "ports": []})), None),
        "192.0.2.1:80"
    );
    assert_eq!(
        located(&Directory::default(), Some(Balance::Pods)),
        "by name"
    );
}

#[test]
fn a_slice_with_a_denied_address_leads_nowhere() {
    for address in [
        "100.100.100.200",
        "100.100.100.0200",
        "::ffff:168.63.129.16",
        "192.0.2.201",
    ] {
        let mut directory = directory(
            json!({}),
            vec![slice(
                "a",
                1,
                &[(address, json!({})), ("192.0.2.1", json!({}))],
            )],
        );
        let theirs = (
            ("other".into(), "db".into()),
            service(json!({"clusterIP": "192.0.2.201"})),
        );
        directory.apply(Change::Services(Delta::Put(theirs)));
        assert_eq!(
            [None, Some(Balance::Service)].map(|asked| located(&directory, asked)),
            ["", ""],
            "{address}"
        );
        assert_eq!(directory.suspect_addresses(&web()).len(), 1, "{address}");
    }
}

#[test]
fn only_this_clusters_names_for_a_whole_service_are_followed() {
    for host in [
        "web.ns",
        "web.ns.svc",
        "web.ns.svc.cluster.local",
        "web.ns.svc.cluster.local.",
    ] {
        assert_eq!(service_in(host), Some(web()), "{host}");
    }
    for host in [
        "web",
        "run.app",
        "api.test",
        "web.ns.",
        "web-0.web.ns.svc",
        "web.ns.svc.clusterset.local",
        "web.ns.example.com",
    ] {
        assert_eq!(service_in(host), None, "{host}");
    }
}

impl Service {
    pub fn with_port(number: u16) -> Self {
        service(json!({"ports": [{"port": number}]}))
    }
}
