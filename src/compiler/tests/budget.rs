//! `maxConfigCost`.

use serde_json::{Value, json};

use super::closures::{self, guard, prefix, route};
use super::gateways::{self, ingress};
use super::reached::Reached;
use super::tenancy::adopt;
use super::{Cluster, merged};
use crate::compiler::{Memory, Reason, Retained, Serving};
use crate::model::{Cost, Kind, ObjectKey};

const OVER: Option<Reason> = Some(Reason::QuotaExceeded);

impl Cluster {
    pub fn cost_of(&self, namespace: &str) -> u64 {
        let mut usages = self.compiled.usages();
        usages
            .find(|(name, _)| ***name == *namespace)
            .map_or(0, |(_, usage)| usage.cost.rules())
    }

    pub fn limit_cost(&mut self, namespace: &str, limit: u64) {
        self.apply(
            Kind::Tenant,
            namespace,
            json!({"limits": {"maxConfigCost": limit}}),
        );
    }

    fn plain(&mut self, name: &str) -> ObjectKey {
        let spec = route("b.test", prefix(&format!("/{name}")), json!({}));
        self.apply(Kind::Route, &format!("b/{name}"), spec)
    }
}

/// The namespace `b` has an Upstream, and `room` for more.
fn cluster(room: u64) -> Cluster {
    let mut cluster = closures::cluster();
    assert_eq!(cluster.cost_of("b"), 1);
    cluster.limit_cost("b", 1 + room);
    cluster
}

fn on_hosts(count: usize) -> Value {
    json!({"hosts": Vec::from_iter((0..count).map(|n| format!("h{n}.test")))})
}

fn with_paths(count: usize) -> Value {
    let mut spec = ingress("pointsman", "b.test", "/");
    let first = spec["rules"][0]["http"]["paths"][0].clone();
    let paths = (0..count).map(|n| merged(first.clone(), json!({"path": format!("/p{n}")})));
    spec["rules"][0]["http"]["paths"] = paths.collect();
    spec
}

#[test]
fn a_plain_rule_on_one_host_costs_1_whatever_its_kind() {
    let mut cluster = cluster(100);
    cluster.apply(Kind::Route, "b/wide", route("", prefix("/"), on_hosts(5)));
    assert_eq!(cluster.cost_of("b"), 6);
    cluster.map("b/mapping", "mapped.test", json!({}));
    assert_eq!(cluster.cost_of("b"), 7);
    cluster.apply(Kind::Ingress, "b/ingress", with_paths(3));
    assert_eq!(cluster.cost_of("b"), 10);
    cluster.apply(
        Kind::HTTPRoute,
        "b/attached",
        gateways::route(&["x.test", "y.test"], json!({})),
    );
    assert_eq!(cluster.cost_of("b"), 12);
    let backend = json!({"pathPrefix": "/api/*", "upstream": "http://b.example"});
    cluster.apply(Kind::EnvironmentBackend, "b/backend", backend);
    cluster.map("b/second", "second.test", json!({}));
    assert_eq!(
        cluster.cost_of("b"),
        15,
        "the backend is on the hosts of both mappings"
    );
}

#[test]
fn past_the_limit_the_newest_are_refused_with_their_guards_closed_until_there_is_room() {
    let mut cluster = cluster(4);
    let open = cluster.apply(
        Kind::Route,
        "b/open",
        route("b.test", prefix("/"), json!({})),
    );
    let second = cluster.apply(Kind::Route, "b/second", route("", prefix("/"), on_hosts(3)));
    let guarded = cluster.apply(
        Kind::Route,
        "b/admin",
        route("b.test", prefix("/admin"), guard()),
    );
    assert_eq!(cluster.reason(&guarded), OVER);
    assert!(cluster.message(&guarded).contains("limits.maxConfigCost"));
    assert_eq!(cluster.send("GET b.test/admin"), Reached::Status(503));
    assert_eq!(cluster.send("GET b.test/"), Reached::Open(open));
    let others = cluster.apply(
        Kind::Route,
        "a/open",
        route("a.test", prefix("/"), json!({})),
    );
    assert_eq!(cluster.reason(&others), None);

    cluster.delete(&second);
    assert_eq!(cluster.send("GET b.test/admin"), Reached::Guarded(guarded));
}

#[test]
fn every_kind_is_refused_past_the_limit() {
    let mut cluster = cluster(0);
    let listener = json!({"name": "more", "port": 81, "protocol": "HTTP"});
    for (kind, spec) in [
        (Kind::Domain, json!({"domain": "b.example.com"})),
        (
            Kind::Plugin,
            json!({"type": "guard", "source": "fn on_request(request, config) {}"}),
        ),
        (
            Kind::Gateway,
            json!({"gatewayClassName": "pointsman-caddy", "listeners": [listener]}),
        ),
        (
            Kind::ListenerSet,
            json!({"parentRef": {"name": "main", "namespace": "edge"}, "listeners": [listener]}),
        ),
        (
            Kind::Upstream,
            json!({"endpoints": [{"url": "http://b.example"}]}),
        ),
        (
            Kind::ServiceDomainMapping,
            json!({"domain": "b.test", "service": "web", "internalPort": 80}),
        ),
        (
            Kind::EnvironmentBackend,
            json!({"pathPrefix": "/api/*", "upstream": "http://b.example"}),
        ),
        (Kind::Ingress, with_paths(1)),
        (Kind::HTTPRoute, gateways::route(&["b.test"], json!({}))),
        (Kind::GRPCRoute, gateways::route(&["b.test"], json!({}))),
    ] {
        let key = cluster.apply(kind, "b/new", spec);
        assert_eq!(cluster.reason(&key), OVER, "{kind}");
        assert!(
            !cluster.compiled.table.entries().contains_key(&key),
            "{kind}"
        );
        cluster.delete(&key);
    }
}

#[test]
fn an_upstream_past_the_limit_closes_its_alias_if_it_has_a_guard() {
    let mut cluster = closures::cluster();
    cluster.apply(
        Kind::Upstream,
        "a/shared",
        json!({"endpoints": [{"url": "http://a.example"}]}),
    );
    let spec = route("b.test", prefix("/"), json!({"upstream": "shared"}));
    cluster.apply(
        Kind::Tenant,
        "b",
        json!({"parent": "a", "limits": {"maxConfigCost": 2}}),
    );
    let open = cluster.apply(Kind::Route, "b/open", spec);
    assert_eq!(cluster.send("GET b.test/"), Reached::Open(open));
    let shadow = cluster.apply(Kind::Upstream, "b/shared", guard());
    assert_eq!(cluster.reason(&shadow), OVER);
    assert_eq!(cluster.send("GET b.test/"), Reached::Status(503));
}

#[test]
fn refused_objects_use_up_the_limit_too() {
    let mut cluster = cluster(3);
    for name in ["b/invalid", "b/invalid-too"] {
        cluster.apply(Kind::Route, name, json!({}));
    }
    cluster.plain("fits");
    let late = cluster.plain("late");
    assert_eq!(cluster.reason(&late), OVER);
}

#[test]
fn an_edit_that_does_not_fit_leaves_the_last_accepted_spec_served() {
    let mut cluster = cluster(3);
    let own = cluster.plain("own");
    let attached = cluster.apply(
        Kind::HTTPRoute,
        "b/attached",
        gateways::route(&["g.test"], json!({})),
    );
    cluster.apply(Kind::Route, "b/own", route("", prefix("/own"), on_hosts(3)));
    cluster.apply(
        Kind::HTTPRoute,
        "b/attached",
        gateways::route(&["x.test", "y.test", "z.test"], json!({})),
    );
    for key in [&own, &attached] {
        assert_eq!(cluster.reason(key), OVER);
        assert_eq!(cluster.verdict(key).serving, Serving::Previous(1));
    }
    assert_eq!(cluster.send("GET b.test/own"), Reached::Open(own));
    assert_eq!(
        cluster.send_to_gateway("GET g.test/"),
        Reached::Open(attached)
    );
}

#[test]
fn an_ingress_keeps_the_paths_that_fit() {
    let mut cluster = cluster(3);
    let key = cluster.apply(Kind::Ingress, "b/app", with_paths(3));
    assert_eq!(cluster.reason(&key), None);
    cluster.apply(Kind::Ingress, "b/app", with_paths(5));
    assert_eq!(cluster.reason(&key), OVER);
    assert_eq!(cluster.compiled.table.entries()[&key].routes().len(), 3);
}

#[test]
fn what_is_served_at_an_upgrade_stays_past_the_limit_and_can_be_edited_but_not_grow() {
    let mut cluster = cluster(100);
    let mut served = vec![cluster.plain("one"), cluster.plain("two")];
    served.push(cluster.apply(Kind::Ingress, "b/app", with_paths(3)));
    served.push(cluster.apply(
        Kind::HTTPRoute,
        "b/attached",
        gateways::route(&["g.test"], json!({})),
    ));
    let mut stored = cluster.compiled.memory.clone();
    stored
        .values_mut()
        .for_each(|accepted| accepted.cost = None);
    cluster.stage(Kind::Tenant, "b", json!({"limits": {"maxConfigCost": 3}}));
    let new = cluster.stage(
        Kind::Upstream,
        "b/new",
        json!({"endpoints": [{"url": "http://b.example"}]}),
    );
    cluster.restart(&stored);
    cluster.compile();
    assert!(served.iter().all(|key| cluster.reason(key).is_none()));
    assert_eq!(cluster.cost_of("b"), 7);
    assert_eq!(cluster.reason(&new), OVER);

    let edited = cluster.apply(
        Kind::Route,
        "b/one",
        route("b.test", prefix("/moved"), json!({})),
    );
    assert_eq!(cluster.reason(&edited), None);
    cluster.apply(
        Kind::Route,
        "b/one",
        route("", prefix("/moved"), on_hosts(2)),
    );
    assert_eq!(cluster.reason(&edited), OVER);

    // Its routes cost less while their Service is missing, and must have room when it is back.
    let service = cluster
        .snapshot
        .services
        .remove_entry(&("b".into(), "web".into()))
        .unwrap();
    cluster.compile();
    cluster.snapshot.services.extend([service]);
    cluster.compile();
    assert!(served[1..].iter().all(|key| cluster.reason(key).is_none()));
}

#[test]
fn served_routes_cannot_grow_past_the_limit_through_what_they_name() {
    let mut cluster = cluster(20);
    let routes: Vec<_> = (0..16)
        .map(|n| cluster.plain(&format!("r{n:02}")))
        .collect();
    let endpoints = (0..16).map(|n| json!({"url": format!("http://e{n}.example")}));
    cluster.apply(
        Kind::Upstream,
        "b/up",
        json!({"endpoints": Vec::from_iter(endpoints)}),
    );
    assert!(cluster.cost_of("b") <= 21);
    assert_eq!(cluster.reason(&routes[0]), None);
    assert_eq!(cluster.reason(&routes[15]), OVER);
}

#[test]
fn a_child_has_its_ancestors_limit_and_spends_only_its_own() {
    let mut cluster = cluster(1);
    adopt(&mut cluster, "child", "b");
    let spec = route("", prefix("/"), on_hosts(3));
    let wide = cluster.apply(Kind::Route, "child/wide", spec);
    assert_eq!(cluster.reason(&wide), OVER);
    let parents = cluster.plain("fits");
    assert_eq!(cluster.reason(&parents), None);
}

#[test]
fn deleting_guarded_routes_again_and_again_does_not_pile_up_what_stands_in_for_them() {
    let mut cluster = cluster(20);
    let mut served = 0;
    for round in 0..6 {
        let spec = route(
            "",
            prefix(&format!("/{round}")),
            merged(on_hosts(15), guard()),
        );
        let key = cluster.apply(Kind::Route, &format!("b/r{round}"), spec);
        if let Some(last) = cluster.compiled.memory.get(&key).cloned() {
            served += 1;
            let closed = cluster.compiled.table.closed(&key);
            cluster.snapshot.retained.push(Retained {
                last,
                holder: key.clone(),
                closed,
                is_awaited: false,
                until: Default::default(),
            });
        }
        cluster.delete(&key);
    }
    assert_eq!(served, 2);
}

/// What the entries of a namespace cost, closures included.
fn published(cluster: &Cluster, namespace: &str) -> Cost {
    let entries = cluster.compiled.table.entries().iter();
    entries
        .filter(|(key, _)| &*key.namespace == namespace)
        .map(|(_, entry)| entry.cost())
        .sum()
}

#[test]
fn large_patterns_on_many_hosts_reach_no_proxy_by_default_even_as_closures() {
    let mut cluster = closures::cluster();
    let pattern = "[a-z]{1000}[a-z]{1000}[a-z]{1000}";
    let headers =
        Vec::from_iter((0..16).map(|n| json!({"name": format!("x-{n}"), "regex": pattern})));
    for n in 0..8 {
        let http = json!({"pathPrefix": format!("/{n}"), "headers": headers});
        cluster.stage(
            Kind::Route,
            &format!("b/r{n}"),
            route("", http, merged(on_hosts(64), guard())),
        );
    }
    cluster.restart(&Memory::default());
    assert_eq!(cluster.reason(&super::key(Kind::Route, "b/r7")), OVER);
    assert!(published(&cluster, "b") <= Cost::of_rules(10_300));
}

#[test]
fn frequent_probes_of_many_endpoints_are_refused_by_default() {
    let mut cluster = closures::cluster();
    let endpoints = Vec::from_iter((0..64).map(|n| json!({"url": format!("http://e{n}.example")})));
    let spec = json!({"endpoints": endpoints, "healthCheck": {"path": "/", "interval": "100ms"}});
    let keys: Vec<_> = (0..60)
        .map(|n| cluster.stage(Kind::Upstream, &format!("b/u{n}"), spec.clone()))
        .collect();
    cluster.compile();
    assert_eq!(cluster.reason(&keys[0]), None);
    assert!(keys[2..].iter().all(|key| cluster.reason(key) == OVER));
}
