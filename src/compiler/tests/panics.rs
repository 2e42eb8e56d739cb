//! A panic costs at most the namespace that caused it. Objects named `panics-in-STAGE` cause one.

use serde_json::json;

use super::closures::{self, guard, prefix, route};
use super::gateways::{self, ingress};
use super::reached::Reached;
use super::{Cluster, key, merged};
use crate::compiler::{Previous, Reason, Serving, compile, recompile};
use crate::model::Kind;

const FAILED: Option<Reason> = Some(Reason::InternalError);

/// The namespaces `a` and `b` each serve all of their host, also on the Gateway.
fn cluster() -> Cluster {
    let mut cluster = closures::cluster();
    for namespace in ["a", "b"] {
        let host = format!("{namespace}.test");
        cluster.apply(
            Kind::Route,
            &format!("{namespace}/open"),
            route(&host, prefix("/"), json!({})),
        );
        cluster.apply(
            Kind::HTTPRoute,
            &format!("{namespace}/open"),
            gateways::route(&[&host], json!({})),
        );
    }
    cluster
}

fn assert_the_bystander_goes_on(cluster: &mut Cluster) {
    assert_eq!(
        cluster.send("GET b.test/admin"),
        Reached::Open(key(Kind::Route, "b/open"))
    );
    assert_eq!(
        cluster.send_to_gateway("GET b.test/admin"),
        Reached::Open(key(Kind::HTTPRoute, "b/open"))
    );
    let new = cluster.apply(
        Kind::Route,
        "b/new",
        route("b.test", prefix("/new"), json!({})),
    );
    assert_eq!(cluster.send("GET b.test/new"), Reached::Open(new));
    assert!(
        cluster
            .compiled
            .work
            .compiled
            .iter()
            .map(|it| &**it)
            .eq(["b"])
    );
}

#[test]
fn a_panic_on_one_route_refuses_it_and_closes_what_it_may_guard() {
    let admin = json!({"matches": [{"path": {"type": "PathPrefix", "value": "/admin"}}]});
    for (kind, stage) in [
        (Kind::Route, "validation"),
        (Kind::Route, "resolution"),
        (Kind::Ingress, "validation"),
        (Kind::Ingress, "translation"),
        (Kind::Ingress, "resolution"),
        (Kind::HTTPRoute, "validation"),
        (Kind::HTTPRoute, "resolution"),
    ] {
        let mut cluster = cluster();
        let spec = match kind {
            Kind::Route => route("a.test", prefix("/admin"), guard()),
            Kind::Ingress => ingress("pointsman", "a.test", "/admin"),
            _ => gateways::route(&["a.test"], admin.clone()),
        };
        let failed = cluster.apply(kind, &format!("a/panics-in-{stage}"), spec);
        assert_eq!(cluster.reason(&failed), FAILED, "{kind} {stage}");
        assert!(
            cluster
                .message(&failed)
                .contains(&format!("a test's panic in {stage}"))
        );
        let send = if kind == Kind::HTTPRoute {
            Cluster::send_to_gateway
        } else {
            Cluster::send
        };
        assert_eq!(
            send(&cluster, "GET a.test/admin"),
            Reached::Status(503),
            "{kind} {stage}"
        );
        assert_the_bystander_goes_on(&mut cluster);

        cluster.delete(&failed);
        assert!(matches!(
            send(&cluster, "GET a.test/admin"),
            Reached::Open(_)
        ));
    }
}

#[test]
fn a_panic_on_an_upstream_or_a_plugin_closes_the_routes_that_use_it() {
    for stage in ["validation", "resolution"] {
        let mut cluster = cluster();
        let name = format!("panics-in-{stage}");
        let path = format!("a/{name}");
        let upstream = merged(json!({"endpoints": [{"url": "http://a.example"}]}), guard());
        let upstream = cluster.apply(Kind::Upstream, &path, upstream);
        let plugin = cluster.apply(
            Kind::Plugin,
            &path,
            json!({"type": "guard", "source": "fn on_request(request, config) {}"}),
        );
        cluster.apply(
            Kind::Route,
            "a/one",
            route("a.test", prefix("/one"), json!({"upstream": name})),
        );
        cluster.apply(
            Kind::Route,
            "a/two",
            route(
                "a.test",
                prefix("/two"),
                json!({"plugins": {"items": [{"ref": name}]}}),
            ),
        );
        assert_eq!(
            [cluster.reason(&upstream), cluster.reason(&plugin)],
            [FAILED; 2]
        );
        assert_eq!(cluster.send("GET a.test/one"), Reached::Status(503));
        assert_eq!(cluster.send("GET a.test/two"), Reached::Status(503));
        assert_the_bystander_goes_on(&mut cluster);
    }
}

#[test]
fn a_new_ingress_that_fails_its_namespaces_translation_leaves_the_served_ones_alone() {
    let mut cluster = cluster();
    let served = cluster.apply(
        Kind::Ingress,
        "a/served",
        ingress("pointsman", "app.test", "/"),
    );
    cluster.apply(
        Kind::Ingress,
        "a/panics-in-translation",
        ingress("pointsman", "new.test", "/"),
    );
    assert_eq!(cluster.reason(&served), None);
    assert_eq!(cluster.verdict(&served).serving, Serving::Current);
}

#[test]
fn a_panic_in_a_step_on_all_namespaces_is_traced_to_one_which_keeps_what_it_had() {
    let mut cluster = cluster();
    let before = cluster.snapshot.clone();
    let invalid = merged(guard(), json!({"priority": "high"}));
    let culprit = cluster.stage(
        Kind::Route,
        "a/panics-in-closing",
        route("a.test", prefix("/admin"), invalid),
    );
    let memory = &cluster.compiled.memory;
    let previous = Previous {
        compiled: &cluster.compiled,
        snapshot: &before,
        memory,
    };
    let quick = recompile(&cluster.snapshot, memory, &cluster.settings, previous);
    assert_eq!(
        quick.table,
        compile(&cluster.snapshot, memory, &cluster.settings).table
    );
    cluster.compile();

    let open = key(Kind::Route, "a/open");
    assert_eq!(
        [cluster.reason(&culprit), cluster.reason(&open)],
        [FAILED; 2]
    );
    assert_eq!(cluster.send("GET a.test/"), Reached::Open(open.clone()));
    assert_eq!(cluster.send("GET a.test/admin"), Reached::Status(503));
    assert_the_bystander_goes_on(&mut cluster);

    cluster.delete(&culprit);
    assert_eq!(cluster.reason(&open), None);
}
