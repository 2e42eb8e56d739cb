//! Gateway API, where its conformance suite does not look: tenants, holds, and our own kinds beside it.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use serde_json::{Value, json};

use super::certificates::{facts, issue};
use super::{Cluster, key, merged};
use crate::cluster::discovery::Service;
use crate::compiler::Reason;
use crate::model::{Kind, ObjectKey, Outcome, Request, Table};

fn gateway(from: &str) -> Value {
    let listener = json!({"name": "web", "port": 80, "protocol": "HTTP", "allowedRoutes": {"namespaces": {"from": from}}});
    json!({"gatewayClassName": "pointsman-caddy", "listeners": [listener], "allowedListeners": {"namespaces": {"from": "All"}}})
}

/// With the Gateway `edge/main`, which is open to all.
pub fn cluster() -> Cluster {
    let mut cluster = Cluster::trusting();
    for namespace in ["edge", "a", "b"] {
        cluster
            .snapshot
            .services
            .insert((namespace.into(), "web".into()), Service::with_port(80));
    }
    cluster.apply(
        Kind::GatewayClass,
        "pointsman-caddy",
        json!({"controllerName": "pointsman.dev/gateway"}),
    );
    cluster.apply(Kind::Gateway, "edge/main", gateway("All"));
    cluster
}

pub fn route(hostnames: &[&str], rule: Value) -> Value {
    let rule = merged(json!({"backendRefs": [{"name": "web", "port": 80}]}), rule);
    json!({"parentRefs": [{"name": "main", "namespace": "edge"}], "hostnames": hostnames, "rules": [rule]})
}

pub fn ingress(class: &str, host: &str, path: &str) -> Value {
    let path = json!({"path": path, "pathType": "Prefix", "backend": {"service": {"name": "web", "port": {"number": 80}}}});
    json!({"ingressClassName": class, "rules": [{"host": host, "http": {"paths": [path]}}]})
}

fn on_main() -> Value {
    json!({"gateway": {"name": "main", "namespace": "edge"}, "protocolConfig": {"autoRedirectToHttps": false}})
}

/// The object that forwards a plain GET on `edge/main`.
pub fn forwarder(table: &Table, host: &str, target: &str) -> Option<ObjectKey> {
    let request = Request {
        method: "GET".into(),
        host: host.into(),
        target: target.into(),
        ..Request::default()
    };
    let lookup = table
        .in_scope(Some(&key(Kind::Gateway, "edge/main")))
        .lookup(&request);
    match lookup.outcome {
        Outcome::Forward { .. } => lookup.object,
        _ => None,
    }
}

#[test]
fn a_host_is_one_familys_and_a_verified_domain_wins_whatever_its_age() {
    let mut cluster = cluster();
    let theirs = cluster.apply(Kind::HTTPRoute, "a/shop", route(&["shop.test"], json!({})));
    let ours = cluster.map(
        "b/shop",
        "shop.test",
        merged(on_main(), json!({"basePath": "/b"})),
    );
    assert_eq!(cluster.reason(&ours), Some(Reason::HostOwned));
    assert_eq!(
        forwarder(&cluster.compiled.table, "shop.test", "/b").as_ref(),
        Some(&theirs)
    );

    cluster.own("b/shop", "shop.test", json!({}));
    cluster.apply(Kind::HTTPRoute, "a/all", route(&[], json!({})));
    assert_eq!(
        (cluster.reason(&ours), cluster.reason(&theirs)),
        (None, Some(Reason::HostOwned))
    );
    assert_eq!(
        forwarder(&cluster.compiled.table, "shop.test", "/b"),
        Some(ours)
    );
    assert_eq!(
        forwarder(&cluster.compiled.table, "shop.test", "/other"),
        None
    );
}

#[test]
fn hosts_are_claimed_for_each_gateway_apart_and_a_class_can_name_one() {
    let mut cluster = cluster();
    let parameters = json!({"apiGroup": "gateway.networking.k8s.io", "kind": "Gateway", "name": "main", "namespace": "edge"});
    cluster.apply(
        Kind::IngressClass,
        "inner",
        json!({"controller": "pointsman.dev/ingress", "parameters": parameters}),
    );
    let outer = cluster.map("a/shop", "shop.test", json!({}));
    let inner = cluster.apply(Kind::Ingress, "b/shop", ingress("inner", "shop.test", "/"));
    assert_eq!(
        (
            cluster.forwarder("shop.test/"),
            forwarder(&cluster.compiled.table, "shop.test", "/")
        ),
        (Some(outer), Some(inner))
    );

    cluster.delete(&key(Kind::ServiceDomainMapping, "a/shop"));
    cluster.delete(&key(Kind::Gateway, "edge/main"));
    assert_eq!(
        cluster.forwarder("shop.test/"),
        None,
        "what loses its Gateway does not turn public"
    );
}

#[test]
fn a_hold_keeps_a_route_but_not_a_right_that_is_withdrawn() {
    let mut cluster = cluster();
    let from =
        json!([{"group": "gateway.networking.k8s.io", "kind": "HTTPRoute", "namespace": "a"}]);
    let grant = cluster.apply(
        Kind::ReferenceGrant,
        "b/routes",
        json!({"from": from, "to": [{"group": "", "kind": "Service"}]}),
    );
    let near = cluster.apply(Kind::HTTPRoute, "a/near", route(&["near.test"], json!({})));
    let elsewhere = json!({"backendRefs": [{"name": "web", "namespace": "b", "port": 80}]});
    let far = cluster.apply(Kind::HTTPRoute, "a/far", route(&["far.test"], elsewhere));
    let held = cluster.compiled.table.clone();
    let served = |cluster: &Cluster| {
        let table = cluster
            .compiled
            .restrict(&held, &cluster.snapshot, &cluster.settings);
        ["near.test", "far.test"].map(|host| forwarder(&table, host, "/"))
    };
    cluster.delete(&near);
    assert_eq!(served(&cluster), [Some(near.clone()), Some(far)]);
    cluster.delete(&grant);
    assert_eq!(served(&cluster), [Some(near), None]);
    cluster.apply(Kind::Gateway, "edge/main", gateway("Same"));
    assert_eq!(served(&cluster), [None, None]);
}

#[test]
fn a_grant_lifts_no_other_rule_on_destinations() {
    let mut cluster = cluster();
    let loopback = Service {
        external_name: Some("localhost".into()),
        ..Service::with_port(80)
    };
    cluster
        .snapshot
        .services
        .insert(("b".into(), "web".into()), loopback);
    let from =
        json!([{"group": "gateway.networking.k8s.io", "kind": "HTTPRoute", "namespace": "a"}]);
    cluster.apply(
        Kind::ReferenceGrant,
        "b/routes",
        json!({"from": from, "to": [{"group": "", "kind": "Service"}]}),
    );
    let far = cluster.apply(
        Kind::HTTPRoute,
        "a/far",
        route(
            &[],
            json!({"backendRefs": [{"name": "web", "namespace": "b", "port": 80}]}),
        ),
    );
    assert_eq!(
        (
            cluster.reason(&far),
            forwarder(&cluster.compiled.table, "far.test", "/")
        ),
        (Some(Reason::RefNotPermitted), None)
    );
}

#[test]
fn a_listener_sets_certificate_may_not_name_another_namespaces_host() {
    let mut cluster = cluster();
    let mut add = |namespace: &str, names: &[&str]| {
        cluster
            .snapshot
            .secrets
            .insert((namespace.into(), "tls".into()), facts(issue(names)));
        let listener = json!({"name": "own", "port": 443, "protocol": "HTTPS", "hostname": names[0], "tls": {"certificateRefs": [{"name": "tls"}]}});
        let spec =
            json!({"parentRef": {"name": "main", "namespace": "edge"}, "listeners": [listener]});
        cluster.apply(Kind::ListenerSet, &format!("{namespace}/own"), spec)
    };
    let first = add("a", &["a.test"]);
    let second = add("b", &["b.test", "a.test"]);
    assert_eq!(
        (cluster.reason(&first), cluster.reason(&second)),
        (None, Some(Reason::ListenersNotValid))
    );
    let table = cluster
        .compiled
        .table
        .in_scope(Some(&key(Kind::Gateway, "edge/main")));
    assert_eq!(
        Vec::from_iter(table.certificates()),
        [("a".into(), "tls".into())]
    );
}

/// No spec is a deletion.
fn edit() -> impl Strategy<Value = (Kind, String, Option<Value>)> {
    (
        0..5usize,
        0..3usize,
        0..2usize,
        0..4usize,
        0..2usize,
        0..8usize,
    )
        .prop_map(|(kind, namespace, name, host, path, twist)| {
            let host = ["a.test", "b.test", "c.test", "*.x.test"][host];
            let path = ["/a", "/b"][path];
            let mapping =
                json!({"domain": host, "basePath": path, "service": "web", "internalPort": 80});
            let (kind, spec) = match kind {
                0 => (
                    Kind::HTTPRoute,
                    route(
                        &[host][..twist.min(1)],
                        json!({"matches": [{"path": {"value": path}}]}),
                    ),
                ),
                1 => (Kind::GRPCRoute, route(&[host], json!({}))),
                2 => (Kind::Ingress, ingress("pointsman", host, path)),
                3 => (Kind::ServiceDomainMapping, merged(mapping, on_main())),
                _ => (Kind::ServiceDomainMapping, mapping),
            };
            (
                kind,
                format!("{}/o{name}", ["edge", "a", "b"][namespace]),
                (twist < 6).then_some(spec),
            )
        })
}

proptest! {
    #![proptest_config(Config { cases: 100, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn edits_of_every_kind_of_route_compile_the_same_in_part_as_in_whole(edits in prop::collection::vec(edit(), 5..25)) {
        let mut cluster = cluster();
        cluster.apply(Kind::IngressClass, "pointsman", json!({"controller": "pointsman.dev/ingress"}));
        for (kind, path, spec) in edits {
            match spec {
                Some(spec) => drop(cluster.stage(kind, &path, spec)),
                None => drop(cluster.snapshot.objects.remove(&key(kind, &path))),
            }
            cluster.compile();
        }
    }
}
