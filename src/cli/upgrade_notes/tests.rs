use serde_json::{Value, json};

use super::findings;
use crate::cluster::discovery::Service;
use crate::compiler::tests::closures::{cluster, guard, prefix, route};
use crate::compiler::tests::{Cluster, gateways, merged};
use crate::model::{Kind, TraefikKind};

/// The objects that have a warning with these words.
fn named(cluster: &Cluster, words: &str) -> Vec<String> {
    findings(&cluster.snapshot, &cluster.compiled, &cluster.settings)
        .into_iter()
        .filter(|finding| finding.message.contains(words))
        .map(|finding| format!("{} {}/{}", finding.kind, finding.namespace, finding.name))
        .collect()
}

fn add_route(cluster: &mut Cluster, name: &str, path: &str, more: Value) {
    cluster.apply(Kind::Route, name, route("a.test", prefix(path), more));
}

#[test]
fn an_open_route_is_not_named_and_a_gateway_is() {
    let mut cluster = cluster();
    add_route(&mut cluster, "a/open", "/", json!({}));
    assert_eq!(named(&cluster, ""), ["Gateway edge/main"]);
}

#[test]
fn a_guard_on_some_paths_of_a_host_is_named() {
    let mut cluster = cluster();
    add_route(&mut cluster, "a/open", "/", json!({}));
    add_route(&mut cluster, "a/admin", "/admin", guard());
    assert_eq!(named(&cluster, ";parameters"), ["Route a/admin"]);
}

#[test]
fn a_route_beside_another_kind_is_named() {
    let mut cluster = cluster();
    let attached = gateways::route(&["a.test"], json!({}));
    cluster.apply(Kind::HTTPRoute, "a/attached", attached);
    assert!(named(&cluster, "other kinds").is_empty());

    let on_main = json!({"gateway": {"name": "main", "namespace": "edge"}});
    add_route(&mut cluster, "a/own", "/", merged(on_main, guard()));
    assert_eq!(named(&cluster, "other kinds"), ["HTTPRoute a/attached"]);
    assert_eq!(named(&cluster, "comes before"), ["HTTPRoute a/attached"]);
}

#[test]
fn a_wildcard_that_loses_the_names_of_a_domain_is_named() {
    let mut cluster = cluster();
    cluster.settings.trusted_domains.clear();
    let everything = gateways::route(&["*.shop.test"], json!({}));
    cluster.apply(Kind::HTTPRoute, "b/all", everything);
    assert!(named(&cluster, "no more requests").is_empty());

    cluster.own("a/pay", "pay.shop.test", json!({}));
    assert_eq!(named(&cluster, "no more requests"), ["HTTPRoute b/all"]);

    cluster.own("a/pay", "pay.shop.test", json!({"projects": ["b"]}));
    assert!(named(&cluster, "no more requests").is_empty());
}

#[test]
fn both_domains_of_a_name_that_is_proven_twice_are_named() {
    let mut cluster = cluster();
    cluster.own("a/shop", "shop.test", json!({}));
    assert!(named(&cluster, "has proven").is_empty());

    cluster.own("b/shop", "shop.test", json!({}));
    assert_eq!(
        named(&cluster, "has proven"),
        ["Domain a/shop", "Domain b/shop"]
    );
}

#[test]
fn a_short_name_that_becomes_an_outside_one_is_named() {
    let mut cluster = cluster();
    let service = ("app".into(), "run".into());
    cluster
        .snapshot
        .services
        .insert(service, Service::with_port(80));
    for (name, url) in [
        ("a/short", "http://run.app"),
        ("a/outside", "http://other.app"),
        ("app/own", "http://run.app"),
    ] {
        cluster.apply(Kind::Upstream, name, json!({"endpoints": [{"url": url}]}));
    }
    assert_eq!(named(&cluster, "outside name"), ["Upstream a/short"]);
}

#[test]
fn a_descendants_route_with_plugins_under_enforced_ones_is_named() {
    let mut cluster = cluster();
    cluster.apply(Kind::Tenant, "c", json!({"parent": "a"}));
    let mut vendor = merged(
        json!({"endpoints": [{"url": "https://vendor.example"}]}),
        guard(),
    );
    vendor["plugins"]["sharing"] = "enforce".into();
    cluster.apply(Kind::Upstream, "a/vendor", vendor);

    let egress = |path| json!({"upstream": "vendor", "match": {"http": prefix(path)}});
    cluster.apply(Kind::Route, "c/plain", egress("/plain"));
    cluster.apply(Kind::Route, "c/more", merged(egress("/more"), guard()));
    assert_eq!(named(&cluster, "enforced plugins"), ["Route c/more"]);
}

#[test]
fn a_default_tls_option_outside_the_listed_namespaces_is_named() {
    let mut cluster = cluster();
    cluster.settings.ingress.traefik_namespaces = Some(vec!["edge".into()]);
    for name in ["edge/default", "a/default", "a/strict"] {
        cluster.put_traefiks(TraefikKind::TLS_OPTION, name, json!({}), None);
    }
    assert_eq!(
        named(&cluster, "--traefik-namespaces"),
        ["TLSOption a/default"]
    );
}

#[test]
fn what_is_served_past_the_limit_on_cost_is_named() {
    let mut cluster = cluster();
    for name in ["one", "two", "three"] {
        add_route(
            &mut cluster,
            &format!("b/{name}"),
            &format!("/{name}"),
            json!({}),
        );
    }
    assert!(named(&cluster, "maxConfigCost").is_empty());
    cluster.limit_cost("b", 3);
    assert_eq!(named(&cluster, "maxConfigCost"), ["Route b/three"]);
}

#[test]
fn a_rate_limit_compression_and_a_traffic_distribution_are_named() {
    let mut cluster = cluster();
    let near = Service {
        prefers_near_pods: true,
        ..Service::with_port(80)
    };
    let web = ("b".into(), "web".into());
    cluster.snapshot.services.insert(web, near);
    add_route(
        &mut cluster,
        "a/limited",
        "/",
        json!({"rateLimit": {"rate": 1}}),
    );
    add_route(&mut cluster, "a/packed", "/text", json!({"compress": true}));
    assert_eq!(named(&cluster, "pods together"), ["Route a/limited"]);
    assert_eq!(named(&cluster, "brotli"), ["Route a/packed"]);
    assert_eq!(named(&cluster, "nearest pods"), ["Upstream b/up"]);
}
