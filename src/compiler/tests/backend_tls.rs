//! A backend that is meant to get TLS gets no clear text without a finding.

use k8s_openapi::api::core::v1 as core;
use serde_json::{Value, json};

use super::gateways::{cluster, forwarder, route};
use super::{Cluster, key};
use crate::cluster::discovery::Service;
use crate::compiler::Reason;
use crate::model::{Kind, ObjectKey};

/// The Service `a/web` has this one port, and an HTTPRoute leads to it.
fn with_port(port: Value) -> (Cluster, ObjectKey) {
    let mut cluster = cluster();
    let service: core::Service =
        serde_json::from_value(json!({"spec": {"ports": [port]}})).unwrap();
    cluster
        .snapshot
        .services
        .insert(("a".into(), "web".into()), Service::from(&service));
    let route = cluster.apply(Kind::HTTPRoute, "a/web", route(&["a.test"], json!({})));
    (cluster, route)
}

fn policy(section: Option<&str>) -> Value {
    let target = json!({"group": "", "kind": "Service", "name": "web", "sectionName": section});
    json!({"targetRefs": [target], "validation": {"hostname": "web.test", "wellKnownCACertificates": "System"}})
}

/// `None` if nothing is sent.
fn sends_tls(cluster: &Cluster) -> Option<bool> {
    let route = forwarder(&cluster.compiled.table, "a.test", "/")?;
    Some(
        cluster.compiled.table.entries()[&route].upstreams()[0]
            .backend
            .endpoints[0]
            .tls,
    )
}

#[test]
fn a_policy_for_a_port_that_the_service_lacks_is_not_accepted_and_nothing_is_sent() {
    let (mut cluster, route) = with_port(json!({"name": "https", "port": 80}));
    let mistyped = cluster.apply(Kind::BackendTLSPolicy, "a/web", policy(Some("htps")));
    assert_eq!(cluster.reason(&mistyped), Some(Reason::TargetNotFound));
    assert!(cluster.message(&mistyped).contains("use one of [https]"));
    assert_eq!(cluster.reason(&route), Some(Reason::UnsupportedProtocol));
    assert_eq!(sends_tls(&cluster), None);

    cluster.apply(Kind::BackendTLSPolicy, "a/web", policy(Some("https")));
    assert_eq!(cluster.reason(&route), None);
    assert_eq!(sends_tls(&cluster), Some(true));
}

#[test]
fn a_policy_that_cannot_be_read_closes_its_service() {
    let (mut cluster, _) = with_port(json!({"port": 80}));
    let policy = cluster.apply(
        Kind::BackendTLSPolicy,
        "a/web",
        json!({"targetRefs": [{"name": "web"}]}),
    );
    assert_eq!(cluster.reason(&policy), Some(Reason::Invalid));
    assert_eq!(sends_tls(&cluster), None);
}

#[test]
fn a_port_that_says_it_speaks_tls_needs_a_policy() {
    for protocol in ["kubernetes.io/wss", "https"] {
        let (mut cluster, route) = with_port(json!({"port": 80, "appProtocol": protocol}));
        assert_eq!(cluster.reason(&route), Some(Reason::UnsupportedProtocol));
        assert_eq!(sends_tls(&cluster), None);
        cluster.apply(Kind::BackendTLSPolicy, "a/web", policy(None));
        assert_eq!(sends_tls(&cluster), Some(true));
    }
    let (cluster, _) = with_port(json!({"port": 80, "appProtocol": "kubernetes.io/ws"}));
    assert_eq!(sends_tls(&cluster), Some(false));
}

#[test]
fn other_kinds_are_warned_where_they_send_clear_text_to_such_a_port() {
    let endpoints = json!([{"service": "web", "port": 80}]);
    for (port, words) in [
        (json!({"port": 80, "appProtocol": "https"}), "appProtocol"),
        (json!({"port": 80}), "Policy"),
    ] {
        let (mut cluster, _) = with_port(port);
        cluster.apply(Kind::BackendTLSPolicy, "a/web", policy(None));
        cluster.apply(Kind::Upstream, "a/plain", json!({"endpoints": endpoints}));
        cluster.apply(
            Kind::Upstream,
            "a/secure",
            json!({"endpoints": endpoints, "tls": {"serverName": "web.test"}}),
        );
        cluster.apply(
            Kind::ServiceDomainMapping,
            "a/web",
            json!({"domain": "b.test", "service": "web", "internalPort": 80}),
        );
        for warned in [
            key(Kind::Upstream, "a/plain"),
            key(Kind::ServiceDomainMapping, "a/web"),
        ] {
            assert!(
                cluster.verdict(&warned).warnings[0]
                    .fault
                    .message
                    .contains(words),
                "{warned}"
            );
        }
        assert!(
            cluster
                .verdict(&key(Kind::Upstream, "a/secure"))
                .is_faultless()
        );
    }
}
