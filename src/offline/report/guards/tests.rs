use std::sync::Arc;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

use super::*;
use crate::compiler::Settings;
use crate::model::{Outcome, Request};
use crate::offline::manifests::{compile_yaml, tests::manifests};

const GUARD: &str = "plugins: {items: [{ref: required-headers, config: {names: [X-Staff]}}]}";
const WEB: &str = "Upstream shop/web {endpoints: [{url: 'https://web.example'}]}";
const SITE: &str = "Route shop/site {upstream: web, hosts: [a.test], match: {http: {}}}";

/// Each line is `KIND NAMESPACE/NAME SPEC`. `GUARD` in a spec stands for a guard.
fn table(lines: &[&str]) -> Arc<Table> {
    let mut text = String::new();
    for line in lines {
        let version = match line.split(' ').next() {
            Some("Gateway" | "GatewayClass" | "HTTPRoute") => "gateway.networking.k8s.io/v1",
            Some("Ingress" | "IngressClass") => "networking.k8s.io/v1",
            _ => "pointsman.dev/v1alpha1",
        };
        text +=
            &manifests(&line.replace("GUARD", GUARD)).replace("pointsman.dev/v1alpha1", version);
    }
    compile_yaml(
        &text,
        &Settings {
            trusted_domains: vec!["test".into()],
            ..Settings::default()
        },
    )
    .unwrap()
    .table
}

fn told(dropped: &[DroppedGuard]) -> Vec<String> {
    let tell = |guard: &DroppedGuard| {
        format!(
            "{}: {}",
            guard.requests(&|_| true),
            guard.sentence(&|_| true)
        )
    };
    dropped.iter().map(tell).collect()
}

fn dropped(old: &[&str], new: &[&str]) -> Vec<String> {
    told(&dropped_guards(&table(old), &table(new)))
}

/// What is dropped when `from` is replaced with `to` in each line.
fn edited(lines: &[&str], from: &str, to: &str) -> Vec<DroppedGuard> {
    assert!(lines.iter().any(|line| line.contains(from)));
    let new: Vec<_> = lines.iter().map(|line| line.replace(from, to)).collect();
    dropped_guards(
        &table(lines),
        &table(&Vec::from_iter(new.iter().map(String::as_str))),
    )
}

#[test]
fn a_guard_whose_requests_are_no_longer_served_is_not_dropped() {
    let admin = "Route shop/admin {upstream: web, hosts: [a.test], match: {http: {pathPrefix: /admin}}, GUARD}";
    assert_eq!(dropped(&[WEB, admin], &[WEB]), [""; 0]);
    assert_eq!(dropped(&[WEB, SITE], &[WEB, SITE, admin]), [""; 0]);
    assert_eq!(
        dropped(&[WEB, SITE, admin], &[WEB, SITE]),
        [
            "a.test/admin: loses the guard required-headers of Route shop/admin, as its requests go to Route shop/site"
        ]
    );
}

#[test]
fn a_request_that_meets_the_conditions_of_two_routes_is_found() {
    let guarded = "Route shop/a {upstream: web, hosts: [a.test], match: {http: {headers: [{name: X-A, value: a}]}}, GUARD}";
    let open = "Route shop/b {upstream: web, hosts: [a.test], priority: 5, match: {http: {query: [{name: b, value: b}]}}}";
    assert_eq!(dropped(&[WEB, guarded], &[WEB, guarded, open]).len(), 1);
    let [guarded, open] = [guarded, open].map(|route| route.replace("hosts: [a.test], ", ""));
    assert_eq!(
        dropped(&[WEB, &guarded], &[WEB, &guarded, &open]),
        [
            "/proxy/web/ from shop: loses the guard required-headers of Route shop/a, as its requests go to Route shop/b"
        ]
    );
}

#[test]
fn an_edit_of_a_guard_is_a_change_and_another_routes_guard_of_the_same_name_is_a_loss() {
    let virtual_host = "Route shop/site {upstream: web, hosts: [a.test], match: {http: {}}, GUARD}";
    let admin = "Route shop/admin {upstream: web, hosts: [a.test], match: {http: {pathPrefix: /admin}}, \
                 plugins: {items: [{ref: required-headers, config: {names: [X-Admin]}}]}}";
    let changed = edited(&[WEB, virtual_host, admin], "X-Admin", "X-Other");
    assert!(changed.len() == 1 && changed[0].is_change(), "{changed:?}");
    let lost = dropped_guards(
        &table(&[WEB, virtual_host, admin]),
        &table(&[WEB, virtual_host]),
    );
    assert!(lost.len() == 1 && !lost[0].is_change(), "{lost:?}");
}

#[test]
fn query_allowlists_client_cas_and_the_guards_of_mirrors_count() {
    let route = "Route shop/all {upstream: web, hosts: ['*.a.test'], match: {http: {queryAllowlist: [page]}}, \
                 mirror: [{upstream: copy}]}";
    let partners = "Route shop/b2b {upstream: web, hosts: [b.test], match: {http: {}}, tls: {clientCA: {secretName: ca}}}";
    let copy = "Upstream shop/copy {endpoints: [{url: 'https://copy.example'}], GUARD}";
    for (from, to, expected) in [
        (
            "queryAllowlist: [page]",
            "",
            "*.a.test/: loses its query allowlist",
        ),
        (
            "[page]",
            "[page, debug]",
            "*.a.test/: has a changed query allowlist",
        ),
        (
            ", GUARD",
            "",
            "*.a.test/: loses the guard required-headers of Upstream shop/copy",
        ),
        (
            ", tls: {clientCA: {secretName: ca}}",
            "",
            "b.test/: no longer asks for client certificates",
        ),
    ] {
        assert_eq!(
            told(&edited(&[WEB, route, partners, copy], from, to)),
            [expected]
        );
    }
}

#[test]
fn a_guard_that_an_ancestor_enforces_on_egress_counts_for_each_caller() {
    let lines = [
        "Tenant shop {parent: acme}",
        "Upstream acme/vendor {endpoints: [{url: 'https://vendor.example'}]}",
        "Route acme/all {upstream: vendor, match: {http: {headers: [{name: X-A, value: a}]}}, \
         plugins: {sharing: enforce, items: [{ref: required-headers, config: {names: [X-Staff]}}]}}",
        "Route shop/deep {upstream: vendor, match: {http: {pathPrefix: /v1, query: [{name: b, value: b}]}}}",
    ];
    let found = told(&edited(&lines, "sharing: enforce", "sharing: inherit"));
    assert_eq!(
        found,
        ["/proxy/vendor/v1 from shop: loses the guard required-headers of Route acme/all"]
    );

    let closed =
        lines.map(|line| line.replace("vendor.example'}]", "vendor.example'}], enabled: false"));
    let opened = lines.map(|line| line.replace("sharing: enforce", "sharing: inherit"));
    assert_eq!(
        dropped(
            &closed.each_ref().map(String::as_str),
            &opened.each_ref().map(String::as_str)
        ),
        found
    );
}

#[test]
fn a_route_that_refuses_still_stands_for_the_guards_that_it_and_its_upstream_name() {
    let disabled =
        "Upstream shop/inner {endpoints: [{url: 'https://inner.example'}], enabled: false, GUARD}";
    let admin =
        "Route shop/admin {upstream: inner, hosts: [a.test], match: {http: {pathPrefix: /admin}}}";
    let lines = [WEB, SITE, disabled, admin];
    assert_eq!(edited(&lines, "enabled: false, ", ""), []);
    let found = told(&edited(&lines, ", enabled: false, GUARD", ""));
    assert_eq!(
        found,
        ["a.test/admin: loses the guard required-headers of Upstream shop/inner"]
    );
    assert_eq!(dropped(&lines, &[WEB, SITE]).len(), 1);
}

#[test]
fn a_path_that_is_closed_for_a_refused_guard_opens_only_with_a_guard() {
    for (hosts, requests) in [
        ("hosts: [a.test], ", "a.test/admin"),
        ("", "/proxy/web/admin from shop"),
    ] {
        let open = format!("Route shop/site {{upstream: web, {hosts}match: {{http: {{}}}}}}");
        let refused = format!(
            "Route shop/admin {{upstream: web, {hosts}match: {{http: {{pathPrefix: /admin}}}}, \
             retry: {{attempts: 1, backoff: 11s}}, GUARD}}"
        );
        let lines = [WEB, &open, &refused];
        let opened = format!("{requests}: was closed, and opens with fewer guards than it named");
        assert_eq!(edited(&lines, "11s", "1s"), []);
        assert_eq!(
            told(&edited(&lines, "11s}, GUARD", "1s}")),
            [opened.as_str()]
        );
        assert_eq!(
            dropped(&lines, &[WEB, &open]),
            [format!("{opened}, as its requests go to Route shop/site")]
        );
    }
}

#[test]
fn an_environment_backend_loses_the_guard_that_it_took_from_a_mapping() {
    let lines = [
        "ServiceDomainMapping shop/site {domain: a.test, service: web, internalPort: 80, GUARD}",
        "EnvironmentBackend shop/api {pathPrefix: /api/*, upstream: 'https://api.example'}",
    ];
    let found = told(&edited(&lines, ", GUARD", ""));
    assert!(
        found
            .iter()
            .any(|found| found.starts_with("a.test/api: loses the guard")),
        "{found:?}"
    );
}

#[test]
fn each_gateway_is_compared_by_port_and_at_every_depth_of_a_wildcard() {
    let class = "GatewayClass pointsman-caddy {controllerName: pointsman.dev/gateway}";
    let gateway = "Gateway shop/edge {gatewayClassName: pointsman-caddy, listeners: \
                   [{name: public, port: 80, protocol: HTTP}, {name: staff, port: 81, protocol: HTTP}]}";
    let plugin = "Plugin shop/staff {type: guard, source: 'fn on_request(request, config) {}'}";
    let route = |name: &str, listener: &str, filters: &str| {
        format!(
            "HTTPRoute shop/{name} {{parentRefs: [{{name: edge, sectionName: {listener}}}], hostnames: ['*.a.test'], \
             rules: [{{filters: [{filters}], backendRefs: [{{name: web, port: 80}}]}}]}}"
        )
    };
    let filter =
        "{type: ExtensionRef, extensionRef: {group: pointsman.dev, kind: Plugin, name: staff}}";
    let guarded = route("z-guarded", "staff", filter);
    let old = [class, gateway, plugin, &guarded];
    assert_eq!(
        dropped(
            &old,
            &[
                class,
                gateway,
                plugin,
                &guarded,
                &route("open", "public", "")
            ]
        ),
        [""; 0]
    );
    assert_eq!(
        dropped(&old, &[class, gateway, plugin, &route("open", "staff", "")]).len(),
        1
    );
    assert_eq!(
        told(&edited(&old, filter, "")),
        ["*.a.test/: loses the guard staff of HTTPRoute shop/z-guarded"]
    );
    let changed = edited(&old, "config) {}", "config) { let a = 1; }");
    assert!(changed.len() == 1 && changed[0].is_change(), "{changed:?}");
}

#[test]
fn a_comparison_that_is_cut_short_counts_as_a_drop_on_that_host_alone() {
    let busy = (0..20).map(|n| {
        format!("Route shop/r{n} {{upstream: web, hosts: [a.test], match: {{http: {{pathRegex: '/{n}'}}}}, GUARD}}")
    });
    let busy: Vec<_> = busy.collect();
    let calm = "Route shop/calm {upstream: web, hosts: [b.test], match: {http: {}}, GUARD}";
    let mut lines: Vec<_> = busy.iter().map(String::as_str).chain([WEB, calm]).collect();
    let old = table(&lines);
    lines.retain(|line| *line != WEB);
    lines.push("Upstream shop/web {endpoints: [{url: 'https://moved.example'}]}");
    let new = table(&lines);
    assert_eq!(dropped_guards(&old, &new), []);
    let found = search(
        &old,
        &new,
        Limits {
            each: 5000,
            total: 100_000,
        },
    );
    assert_eq!(
        told(&found),
        ["a.test/: may lose a guard, as there are too many routes and conditions to compare"]
    );
    assert!(!found[0].is_change());
    assert_eq!(
        search(
            &old,
            &new,
            Limits {
                each: 5000,
                total: 0
            }
        )
        .len(),
        2
    );
}

/// The spec of a Route, less its priority.
fn route() -> impl Strategy<Value = String> {
    let one_of = |choices: &'static [&'static str]| proptest::sample::select(choices);
    let parts = (
        one_of(&["hosts: [x.a.test], ", "hosts: ['*.a.test'], ", ""]),
        one_of(&[
            "pathPrefix: /",
            "pathPrefix: /a",
            "pathPrefix: /a/b",
            "pathPrefix: /a, pathSuffixMode: disabled",
        ]),
        one_of(&["", "", ", methods: [GET]"]),
        one_of(&[
            "",
            "",
            ", headers: [{name: X-A, value: a}]",
            ", query: [{name: b, value: b}]",
        ]),
        one_of(&["", ", GUARD"]),
    );
    parts.prop_map(|(hosts, path, methods, conditions, guard)| {
        format!("upstream: web, {hosts}match: {{http: {{{path}{methods}{conditions}}}}}{guard}")
    })
}

/// One of each sort that those Routes can tell apart.
fn requests() -> Vec<Request> {
    let mut requests = Vec::new();
    for (host, mount) in [("x.a.test", ""), ("y.a.test", ""), ("", "/proxy/web")] {
        for path in ["/", "/a", "/a/c", "/a/b"] {
            for (method, query) in [("GET", ""), ("GET", "?b=b"), ("POST", ""), ("POST", "?b=b")] {
                for headers in [&[][..], &["X-A: a"]] {
                    requests.push(Request {
                        method: method.into(),
                        host: host.into(),
                        target: format!("{mount}{path}{query}"),
                        secure: true,
                        headers: crate::offline::report::headers(headers).unwrap(),
                        caller: host.is_empty().then(|| "shop".into()),
                        ..Request::default()
                    });
                }
            }
        }
    }
    requests
}

/// `None` if it is not forwarded.
fn is_guarded(table: &Table, request: &Request) -> Option<bool> {
    let Outcome::Forward { forward, .. } = table.decide(request).outcome else {
        return None;
    };
    Some(!forward.chain.plugins.is_empty())
}

proptest! {
    #![proptest_config(Config { cases: 200, rng_seed: RngSeed::Fixed(24), failure_persistence: None, ..Config::default() })]

    #[test]
    fn a_guard_is_found_dropped_just_when_lookup_serves_one_of_its_requests_without_it(
        routes in proptest::collection::vec((route(), any::<[bool; 2]>()), 2..8),
    ) {
        let [old, new] = [0, 1].map(|side| {
            let present = routes.iter().enumerate().filter(|(_, (_, sides))| sides[side]);
            let lines: Vec<_> = present.map(|(n, (spec, _))| format!("Route shop/r{n} {{priority: {n}, {spec}}}")).collect();
            table(&Vec::from_iter(lines.iter().map(String::as_str).chain([WEB])))
        });
        let is_opened = |request: &Request| is_guarded(&old, request) == Some(true) && is_guarded(&new, request) == Some(false);
        let found = dropped_guards(&old, &new);
        prop_assert_eq!(requests().iter().any(is_opened), !found.is_empty(), "{:?}", told(&found));
    }
}
