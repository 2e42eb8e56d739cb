//! Several kinds of route on one host, and Gateway API's routes under verified Domains.

use serde_json::{Value, json};

use super::closures::{cluster, guard, prefix, route};
use super::gateways::{self, ingress};
use super::merged;
use super::reached::Reached;
use crate::compiler::Reason;
use crate::model::Kind;

fn on_main(more: Value) -> Value {
    merged(
        json!({"gateway": {"name": "main", "namespace": "edge"}}),
        more,
    )
}

fn matching(type_: &str, path: &str) -> Value {
    json!({"matches": [{"path": {"type": type_, "value": path}}]})
}

fn guarding(rule: Value) -> Value {
    let reference = json!({"group": "pointsman.dev", "kind": "Plugin", "name": "deny"});
    merged(
        rule,
        json!({"filters": [{"type": "ExtensionRef", "extensionRef": reference}]}),
    )
}

#[test]
fn a_namespace_mixes_kinds_on_a_host_and_the_longest_path_wins() {
    for hostnames in [&["a.test"][..], &[]] {
        let mut cluster = cluster();
        let root = cluster.apply(
            Kind::HTTPRoute,
            "a/root",
            gateways::route(hostnames, json!({})),
        );
        let deep = gateways::route(hostnames, matching("PathPrefix", "/api/admin/docs"));
        let deep = cluster.apply(Kind::HTTPRoute, "a/deep", deep);
        let admin = cluster.apply(
            Kind::Route,
            "a/admin",
            route("a.test", prefix("/api/admin"), on_main(guard())),
        );
        assert_eq!(
            [&root, &deep, &admin].map(|key| cluster.reason(key)),
            [None; 3]
        );
        assert_eq!(cluster.send_to_gateway("GET a.test/"), Reached::Open(root));
        assert_eq!(
            cluster.send_to_gateway("GET a.test/api/admin/users"),
            Reached::Guarded(admin)
        );
        assert_eq!(
            cluster.send_to_gateway("GET a.test/api/admin/docs"),
            Reached::Open(deep)
        );
    }
}

#[test]
fn the_solver_of_cert_manager_is_served_beside_a_mapping() {
    let mut cluster = cluster();
    let virtual_host = cluster.map(
        "a/site",
        "a.test",
        on_main(json!({"protocolConfig": {"autoRedirectToHttps": false}})),
    );
    let solver = gateways::route(
        &["a.test"],
        matching("Exact", "/.well-known/acme-challenge/token"),
    );
    let solver = cluster.apply(Kind::HTTPRoute, "a/solver", solver);
    assert_eq!(cluster.reason(&solver), None);
    assert_eq!(
        cluster.send_to_gateway("GET a.test/.well-known/acme-challenge/token"),
        Reached::Open(solver)
    );
    assert_eq!(
        cluster.send_to_gateway("GET a.test/"),
        Reached::Open(virtual_host)
    );
}

#[test]
fn on_one_path_a_guarded_route_wins_and_then_the_oldest() {
    let mut cluster = cluster();
    let mut attach =
        |name: &str, rule| cluster.apply(Kind::HTTPRoute, name, gateways::route(&["a.test"], rule));
    let older = attach("a/older", matching("PathPrefix", "/older"));
    attach("a/open", matching("Exact", "/route"));
    let longer = attach("a/longer", matching("PathPrefix", "/route/longer"));
    let mut add = |name: &str, path, more| {
        cluster.apply(
            Kind::Route,
            name,
            route("a.test", prefix(path), on_main(more)),
        )
    };
    add("a/newer", "/older", json!({}));
    let guarded_route = add("a/guarded", "/route", guard());
    add("a/open", "/attached", json!({}));
    let oldest = add("a/oldest", "/oldest", json!({}));
    let mut attach =
        |name: &str, rule| cluster.apply(Kind::HTTPRoute, name, gateways::route(&["a.test"], rule));
    let guarded_rule = attach("a/guarded", guarding(matching("PathPrefix", "/attached")));
    let expression = attach(
        "a/expression",
        guarding(matching("RegularExpression", "/oldest/secret.*")),
    );
    attach("a/newest", matching("PathPrefix", "/oldest"));

    assert_eq!(
        cluster.send_to_gateway("GET a.test/older"),
        Reached::Open(older)
    );
    assert_eq!(
        cluster.send_to_gateway("GET a.test/oldest"),
        Reached::Open(oldest)
    );
    assert_eq!(
        cluster.send_to_gateway("GET a.test/route"),
        Reached::Guarded(guarded_route)
    );
    assert_eq!(
        cluster.send_to_gateway("GET a.test/route/longer"),
        Reached::Open(longer)
    );
    assert_eq!(
        cluster.send_to_gateway("GET a.test/attached"),
        Reached::Guarded(guarded_rule)
    );
    assert_eq!(
        cluster.send_to_gateway("GET a.test/oldest/secret"),
        Reached::Guarded(expression)
    );
}

#[test]
fn a_guarded_route_comes_before_an_older_open_ingress_on_its_path() {
    let mut cluster = cluster();
    let open = cluster.apply(
        Kind::Ingress,
        "a/open",
        ingress("pointsman", "a.test", "/admin"),
    );
    let posts = json!({"pathPrefix": "/admin", "methods": ["POST"]});
    let guarded = cluster.apply(Kind::Route, "a/guarded", route("a.test", posts, guard()));
    assert_eq!(cluster.send("POST a.test/admin"), Reached::Guarded(guarded));
    assert_eq!(cluster.send("GET a.test/admin"), Reached::Open(open));

    let gets = json!({"pathPrefix": "/admin", "methods": ["GET"]});
    let newer = cluster.apply(Kind::Route, "a/newer", route("a.test", gets, json!({})));
    assert_eq!(cluster.reason(&newer), Some(Reason::Conflict));
}

#[test]
fn a_verified_domain_keeps_its_hosts_from_other_namespaces_routes_whatever_they_name() {
    let login = matching("PathPrefix", "/login");
    for (hostnames, reason) in [
        (&["www.shop.test"][..], Some(Reason::HostOwned)),
        (&["*.shop.test"], Some(Reason::HostOwned)),
        (&["www.shop.test", "b.test"], Some(Reason::HostOwned)),
        (&["*.test"], None),
        (&[], None),
    ] {
        let mut cluster = cluster();
        cluster.settings.trusted_domains.clear();
        let stranger = cluster.apply(
            Kind::HTTPRoute,
            "b/login",
            gateways::route(hostnames, login.clone()),
        );
        cluster.own("a/shop", "shop.test", json!({}));
        let own = cluster.apply(Kind::HTTPRoute, "a/shop", gateways::route(&[], json!({})));
        assert_eq!(cluster.reason(&stranger), reason, "{hostnames:?}");
        for host in ["shop.test", "www.shop.test", "a.b.shop.test"] {
            let reached = cluster.send_to_gateway(&format!("GET {host}/login"));
            assert_eq!(
                reached,
                Reached::Open(own.clone()),
                "{hostnames:?} on {host}"
            );
        }
        if hostnames.len() != 1 {
            assert_eq!(
                cluster.send_to_gateway("GET b.test/login"),
                Reached::Open(stranger.clone())
            );
        }

        cluster.own("a/shop", "shop.test", json!({"projects": ["b"]}));
        assert_eq!(
            cluster.send_to_gateway("GET www.shop.test/login"),
            Reached::Open(stranger),
            "{hostnames:?}"
        );
    }
}

#[test]
fn on_a_gateway_a_wildcard_does_not_answer_for_a_name_that_another_namespace_has_verified() {
    let mut cluster = cluster();
    cluster.settings.trusted_domains.clear();
    cluster.own("a/shop", "shop.test", json!({}));
    let wildcard = cluster.apply(
        Kind::Route,
        "a/all",
        route("*.shop.test", prefix("/"), on_main(json!({}))),
    );
    cluster.own("b/eu", "eu.shop.test", json!({}));
    assert_eq!(
        cluster.send_to_gateway("GET eu.shop.test/"),
        Reached::Status(404)
    );
    assert_eq!(
        cluster.send_to_gateway("GET us.shop.test/"),
        Reached::Open(wildcard)
    );
}

#[test]
fn an_ingresses_guarded_expression_comes_before_its_own_namespaces_prefix_and_no_others() {
    for pattern in ["/api/admin.*", "/api/admin(?!/public)"] {
        let mut cluster = cluster();
        let shared = json!({"projects": ["a", "b"], "shareHosts": true});
        cluster.own("edge/shop", "shop.test", shared);
        let on = |path| route("shop.test", prefix(path), json!({}));
        let open = cluster.apply(Kind::Route, "a/api", on("/api"));
        let mut spec = ingress("pointsman", "shop.test", pattern);
        spec["rules"][0]["http"]["paths"][0]["pathType"] = "ImplementationSpecific".into();
        spec["annotations"] = json!({
            "nginx.ingress.kubernetes.io/use-regex": "true",
            "nginx.ingress.kubernetes.io/whitelist-source-range": "192.0.2.0/24",
        });
        let guarded = cluster.apply(Kind::Ingress, "a/admin", spec);
        let admin = "GET shop.test/api/admin/users";
        assert_eq!(cluster.send(admin), Reached::Guarded(guarded), "{pattern}");
        assert_eq!(cluster.send("GET shop.test/api/cart"), Reached::Open(open));

        let theirs = cluster.apply(Kind::Route, "b/theirs", on("/api/admin/users"));
        assert_eq!(cluster.send(admin), Reached::Open(theirs), "{pattern}");
    }
}
