//! Which TrafficPolicies a route gets, which of them win, and what a tenant can do with one.

use std::sync::Arc;

use serde_json::{Value, json};

use super::closures::{self, guard, prefix, route};
use super::gateways::{self, ingress};
use super::reached::{Reached, request};
use super::{Cluster, key, merged};
use crate::compiler::Reason;
use crate::model::{Forward, Kind, ObjectKey, Outcome, Table};

const CLOSED: Reached = Reached::Status(503);

/// The operator runs in `system`, and `a` is a child of `b`.
fn cluster() -> Cluster {
    let mut cluster = closures::cluster();
    cluster.settings.gateway_namespace = Some("system".into());
    cluster.apply(Kind::Tenant, "a", json!({"parent": "b"}));
    cluster
}

fn on(kind: &str, name: &str) -> Value {
    json!({"targetRefs": [{"kind": kind, "name": name}]})
}

fn on_section(kind: &str, name: &str, section: &str) -> Value {
    json!({"targetRefs": [{"kind": kind, "name": name, "sectionName": section}]})
}

fn invalid_guard() -> Value {
    merged(guard(), json!({"retry": {"attempts": 1, "backoff": "11s"}}))
}

fn forward_in(table: &Table, line: &str) -> Arc<Forward> {
    match table.lookup(&request(line)).outcome {
        Outcome::Forward { forward, .. } => forward,
        other => panic!("{line}: {other:?}"),
    }
}

impl Cluster {
    fn policy(&mut self, path: &str, target: Value, more: Value) -> ObjectKey {
        self.apply(Kind::TrafficPolicy, path, merged(target, more))
    }

    fn web(&mut self, more: Value) -> ObjectKey {
        self.apply(Kind::Route, "a/web", route("a.test", prefix("/"), more))
    }

    fn forward(&self) -> Arc<Forward> {
        forward_in(&self.compiled.table, "GET a.test/")
    }

    fn forward_on(&self, gateway: &str) -> Arc<Forward> {
        let gateway = key(Kind::Gateway, gateway);
        forward_in(&self.compiled.table.in_scope(Some(&gateway)), "GET a.test/")
    }

    fn timeout(&self) -> Option<u64> {
        self.forward().backend.connection.timeout_ms
    }
}

#[test]
fn guards_and_limits_of_all_levels_hold_outermost_first() {
    let mut cluster = cluster();
    let both = merged(guard(), json!({"rateLimit": {"rate": 5}}));
    cluster.web(both.clone());
    cluster.policy("a/route", on("Route", "web"), both.clone());
    cluster.policy("a/namespace", on("Namespace", "a"), both.clone());
    let shared = merged(both.clone(), json!({"sharing": "inherit"}));
    cluster.policy("b/tree", on("Namespace", "b"), shared);
    cluster.policy("b/private", on("Namespace", "b"), both.clone());
    cluster.policy("system/all", on("Namespace", "*"), both);

    let chain = cluster.forward().chain.clone();
    let expected = ["all", "tree", "namespace", "route", "web"];
    let guards = chain.plugins.iter().map(|it| &*it.declared_by.name);
    let limits = chain.limits.iter().map(|it| &*it.declared_by.name);
    assert_eq!(Vec::from_iter(guards), expected);
    assert_eq!(Vec::from_iter(limits), expected);
}

#[test]
fn the_nearest_setting_wins_unless_an_outer_one_is_enforced() {
    let mut cluster = cluster();
    let timeout = |text: &str| json!({"timeout": text});
    let enforced = |text: &str| json!({"timeout": text, "enforce": true});
    cluster.web(json!({}));
    cluster.policy("system/all", on("Namespace", "*"), timeout("1s"));
    assert_eq!(cluster.timeout(), Some(1000));
    cluster.policy("a/namespace", on("Namespace", "a"), timeout("2s"));
    assert_eq!(cluster.timeout(), Some(2000));
    cluster.policy("a/route", on("Route", "web"), timeout("3s"));
    assert_eq!(cluster.timeout(), Some(3000));
    cluster.web(timeout("4s"));
    assert_eq!(cluster.timeout(), Some(4000));

    cluster.policy("a/route", on("Route", "web"), enforced("3s"));
    assert_eq!(cluster.timeout(), Some(3000));
    let of_parent = json!({"timeout": "5s", "sharing": "enforce"});
    cluster.policy("b/tree", on("Namespace", "b"), of_parent);
    assert_eq!(cluster.timeout(), Some(5000));
    cluster.policy("system/all", on("Namespace", "*"), enforced("1s"));
    assert_eq!(cluster.timeout(), Some(1000));
}

#[test]
fn among_equals_the_oldest_wins_and_the_other_is_told() {
    let mut cluster = cluster();
    cluster.web(json!({}));
    let older = cluster.policy("a/z", on("Route", "web"), json!({"timeout": "1s"}));
    let newer = merged(guard(), json!({"timeout": "2s"}));
    let newer = cluster.policy("a/a", on("Route", "web"), newer);
    assert_eq!(cluster.timeout(), Some(1000));
    assert!(cluster.forward().chain.has_guard());
    assert_eq!(cluster.reason(&older), None);
    assert_eq!(cluster.reason(&newer), Some(Reason::Conflicted));
    assert!(cluster.message(&newer).contains("\"z\" sets timeout"));

    cluster.delete(&older);
    assert_eq!(cluster.timeout(), Some(2000));
    assert_eq!(cluster.reason(&newer), None);
}

#[test]
fn headers_merge_by_name_and_an_enforced_one_cannot_be_removed() {
    let mut cluster = cluster();
    let set = |set: Value| json!({"headers": {"response": {"set": set}}});
    let hsts = merged(set(json!({"X-Hsts": "outer"})), json!({"enforce": true}));
    cluster.policy("system/hsts", on("Namespace", "*"), hsts);
    let defaults = set(json!({"X-Kept": "outer", "X-Replaced": "outer"}));
    cluster.policy("system/defaults", on("Namespace", "*"), defaults);
    let own = json!({"set": {"x-replaced": "own"}, "remove": ["x-hsts"]});
    cluster.web(json!({"headers": {"response": own}}));

    let forward = cluster.forward();
    let values = forward.filters().response_headers().values();
    assert_eq!(
        Vec::from_iter(values.map(Option::as_deref)),
        [Some("outer"), Some("outer"), Some("own")]
    );
}

#[test]
fn a_tenants_own_gateway_does_not_outrank_its_ancestors() {
    let mut cluster = cluster();
    let listeners = json!([{"name": "web", "port": 80, "protocol": "HTTP"}]);
    let own = json!({"gatewayClassName": "pointsman-caddy", "listeners": listeners});
    cluster.apply(Kind::Gateway, "a/own", own);
    let mut spec = gateways::route(&["a.test"], json!({}));
    spec["parentRefs"] = json!([{"name": "own"}, {"name": "main", "namespace": "edge"}]);
    cluster.apply(Kind::HTTPRoute, "a/web", spec);
    let enforced = |text: &str| json!({"timeout": text, "enforce": true});
    let of_parent = json!({"timeout": "1s", "sharing": "enforce"});
    cluster.policy("b/tree", on("Namespace", "b"), of_parent);
    cluster.policy("a/own", on("Gateway", "own"), enforced("2s"));
    cluster.policy("edge/main", on("Gateway", "main"), enforced("3s"));

    let timeout = |gateway| cluster.forward_on(gateway).backend.connection.timeout_ms;
    assert_eq!(timeout("a/own"), Some(1000));
    assert_eq!(timeout("edge/main"), Some(3000));
}

#[test]
fn a_tenant_reaches_no_other_namespace() {
    let mut cluster = cluster();
    let web = cluster.web(json!({}));
    for name in ["*", "a"] {
        let policy = cluster.policy("edge/grab", on("Namespace", name), guard());
        assert_eq!(cluster.reason(&policy), Some(Reason::Invalid), "{name}");
        assert!(cluster.message(&policy).contains("write edge"), "{name}");
        assert_eq!(cluster.send("GET a.test/"), Reached::Open(web.clone()));
    }
    let policy = cluster.policy("edge/route", on("Route", "web"), guard());
    assert_eq!(cluster.reason(&policy), Some(Reason::TargetNotFound));
    assert_eq!(cluster.send("GET a.test/"), Reached::Open(web));

    let auth = json!({"ref": "forward-auth", "config": {"url": "http://web.edge.svc/auth"}});
    let plugins = json!({"plugins": {"items": [auth]}});
    let policy = cluster.policy("a/auth", on("Route", "web"), plugins);
    assert_eq!(cluster.reason(&policy), Some(Reason::DestinationDenied));
    assert_eq!(cluster.send("GET a.test/"), CLOSED);
}

#[test]
fn a_refused_policy_keeps_its_last_spec_and_with_none_its_guard_closes_its_targets() {
    let mut cluster = cluster();
    let web = cluster.web(json!({}));
    let harmless = json!({"retry": {"attempts": 1, "backoff": "11s"}});
    let policy = cluster.policy("a/staff", on("Route", "web"), harmless);
    assert_eq!(cluster.reason(&policy), Some(Reason::Invalid));
    assert_eq!(cluster.send("GET a.test/"), Reached::Open(web.clone()));

    for target in [on("Route", "web"), on("route", "web"), on("Rout", "web")] {
        cluster.policy("a/staff", target, invalid_guard());
        assert_eq!(cluster.send("GET a.test/"), CLOSED);
        assert_eq!(cluster.reason(&web), Some(Reason::PolicyNotInForce));
    }

    cluster.policy("a/staff", on("Route", "web"), guard());
    cluster.policy("a/staff", on("Route", "other"), invalid_guard());
    assert_eq!(cluster.send("GET a.test/"), Reached::Guarded(web.clone()));
    assert_eq!(cluster.reason(&web), None);
    cluster.delete(&policy);
    assert_eq!(cluster.send("GET a.test/"), Reached::Open(web));
}

#[test]
fn a_route_that_names_a_policy_is_closed_while_that_is_missing() {
    let mut cluster = cluster();
    let reference = json!({"group": "pointsman.dev", "kind": "TrafficPolicy", "name": "staff"});
    let filters = json!({"filters": [{"type": "ExtensionRef", "extensionRef": reference}]});
    let attached = gateways::route(&["a.test"], filters);
    let attached = cluster.apply(Kind::HTTPRoute, "a/web", attached);
    let annotations = json!({"annotations": {"pointsman.dev/policy": "staff"}});
    let annotated = merged(ingress("pointsman", "a.test", "/"), annotations);
    let annotated = cluster.apply(Kind::Ingress, "a/web", annotated);
    // Only its own namespace's counts.
    cluster.policy("b/staff", json!({}), guard());
    assert_eq!(cluster.send("GET a.test/"), CLOSED);
    assert_eq!(cluster.send_to_gateway("GET a.test/"), CLOSED);
    for route in [&attached, &annotated] {
        assert_eq!(cluster.reason(route), Some(Reason::PolicyNotFound));
    }

    let policy = cluster.policy("a/staff", json!({}), guard());
    assert_eq!(cluster.send("GET a.test/"), Reached::Guarded(annotated));
    let reached = cluster.send_to_gateway("GET a.test/");
    assert_eq!(reached, Reached::Guarded(attached));
    cluster.delete(&policy);
    assert_eq!(cluster.send("GET a.test/"), CLOSED);
}

#[test]
fn a_section_is_one_rule_or_one_listener() {
    let mut cluster = cluster();
    let all = json!({"namespaces": {"from": "All"}});
    let listener = |name: &str| json!({"name": name, "hostname": format!("{name}.test"), "port": 80, "protocol": "HTTP", "allowedRoutes": all});
    let listeners = [listener("a"), listener("inner")];
    let spec = json!({"gatewayClassName": "pointsman-caddy", "listeners": listeners});
    cluster.apply(Kind::Gateway, "edge/main", spec);
    let mut spec = gateways::route(&["a.test", "inner.test"], json!({}));
    let admin = json!({"name": "admin", "matches": [{"path": {"value": "/admin"}}]});
    let admin = merged(spec["rules"][0].clone(), admin);
    spec["rules"].as_array_mut().unwrap().push(admin);
    let web = cluster.apply(Kind::HTTPRoute, "a/web", spec);

    cluster.policy("a/admin", on_section("HTTPRoute", "web", "admin"), guard());
    cluster.policy(
        "edge/inner",
        on_section("Gateway", "main", "inner"),
        guard(),
    );
    for (line, expected) in [
        ("GET a.test/", Reached::Open(web.clone())),
        ("GET a.test/admin", Reached::Guarded(web.clone())),
        ("GET inner.test/", Reached::Guarded(web.clone())),
    ] {
        assert_eq!(cluster.send_to_gateway(line), expected, "{line}");
    }

    let typo = cluster.policy("a/typo", on_section("HTTPRoute", "web", "admn"), guard());
    assert_eq!(cluster.reason(&typo), Some(Reason::TargetNotFound));
    assert!(cluster.message(&typo).contains("no rule named \"admn\""));
}

#[test]
fn a_maintenance_page_needs_no_backend_and_keeps_the_guards() {
    let mut cluster = cluster();
    cluster.web(merged(guard(), json!({"upstream": "missing"})));
    let respond = json!({"respond": {"status": 503, "body": "Back soon"}});
    cluster.policy("a/maintenance", on("Namespace", "a"), respond);
    let lookup = cluster.compiled.table.lookup(&request("GET a.test/"));
    let Outcome::Respond { chain, response } = lookup.outcome else {
        panic!("{lookup:?}");
    };
    assert_eq!(response.status, 503);
    assert!(chain.has_guard());
}

#[test]
fn a_tenants_policy_is_charged_to_its_routes_and_the_administrators_is_not() {
    let mut cluster = cluster();
    let limits = json!({"parent": "b", "limits": {"maxConfigCost": 50}});
    cluster.apply(Kind::Tenant, "a", limits);
    let probes = json!({"healthCheck": {"path": "/", "interval": "100ms"}});
    cluster.policy("system/all", on("Namespace", "*"), probes.clone());
    let web = cluster.web(json!({}));
    assert_eq!(cluster.reason(&web), None);

    cluster.policy("a/namespace", on("Namespace", "a"), probes);
    let spec = route("a.test", prefix("/more"), json!({}));
    let more = cluster.apply(Kind::Route, "a/more", spec);
    assert_eq!(cluster.reason(&more), Some(Reason::QuotaExceeded));
}
