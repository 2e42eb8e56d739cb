use std::sync::Arc;

use serde_json::{Value, json};

use super::*;
use crate::compiler::Settings;
use crate::model::Table;
use crate::offline::manifests::{compile_yaml, tests::manifests};

const BASE: &str = "
    Tenant shop {parent: acme}
    Plugin acme/staff {type: guard, source: 'fn on_request(request, config) { return reject(403, \"no\"); }'}
    Upstream acme/vendor {endpoints: [{url: 'https://vendor.example/base'}], headers: {request: {set: {X-Key: hunter2}}}, auth: {sharing: inherit, use: {hosts: true}, ref: bearer, config: {secretRef: {name: vendor, key: token}}}, rateLimit: {sharing: enforce, rate: 5}, plugins: {sharing: inherit, items: [{ref: required-headers, config: {names: [X-Order]}}]}}
    Route acme/out {upstream: vendor, match: {http: {}}}
    Route shop/pay {upstream: vendor, hosts: [pay.test], match: {http: {pathPrefix: /v1}}, replacePrefix: /}
    ServiceDomainMapping shop/site {domain: shop.test, service: web, internalPort: 80}
    ServiceDomainMapping shop/admin {domain: shop.test, basePath: /admin, service: web, internalPort: 80, plugins: {items: [{ref: staff}]}}
";

fn table(lines: &str) -> Arc<Table> {
    let compiled = compile_yaml(
        &manifests(lines),
        &Settings {
            trusted_domains: vec!["test".into()],
            ..Settings::default()
        },
    )
    .unwrap();
    assert!(
        compiled
            .verdicts
            .values()
            .all(|verdict| verdict.refused.is_empty()),
        "{:?}",
        compiled.verdicts
    );
    compiled.table
}

fn explained(url: &str, caller: Option<&str>, visible: Visible<'_>) -> Value {
    json!(explain(
        &table(BASE),
        &request("get", url, caller).unwrap(),
        8443,
        visible
    ))
}

fn edited(from: &str, to: &str) -> Diff {
    assert!(BASE.contains(from));
    diff(&table(BASE), &table(&BASE.replace(from, to)), &|_| true)
}

fn without(name: &str) -> String {
    BASE.lines()
        .filter(|line| !line.contains(name))
        .collect::<Vec<_>>()
        .join("\n")
}

fn alerts(diff: &Diff) -> Vec<String> {
    diff.alerts
        .iter()
        .map(|alert| format!("{:?} {}", alert.reason, alert.message))
        .collect()
}

fn details<'a>(diff: &'a Diff, name: &str) -> &'a [String] {
    &diff
        .changes
        .iter()
        .find(|change| &*change.object.name == name)
        .unwrap()
        .details
}

#[test]
fn explain_names_the_object_the_target_and_where_policy_comes_from() {
    let found = explained("https://PAY.test:8443/v1/a%2Fb?x=1#top", None, &|_| true);
    assert_eq!(
        (&found["action"], &found["target"]),
        (
            &json!("forward"),
            &json!("https://vendor.example/base/a%2Fb?x=1")
        )
    );
    assert_eq!(
        found["object"],
        json!({"kind": "Route", "namespace": "shop", "name": "pay"})
    );
    let vendor = json!({"kind": "Upstream", "namespace": "acme", "name": "vendor"});
    let plugin = |name: &str, phase: &str| json!({"name": name, "type": phase, "declaredBy": vendor, "inherited": true, "sharing": "inherit"});
    assert_eq!(
        found["plugins"],
        json!([
            plugin("required-headers", "guard"),
            plugin("bearer", "auth")
        ])
    );
    assert_eq!(
        (
            &found["rateLimits"][0]["rate"],
            &found["rateLimits"][0]["sharing"]
        ),
        (&json!(5), &json!("enforce"))
    );
    assert!(
        found["requestHeaders"]["set"] == json!(["X-Key"])
            && !found.to_string().contains("hunter2")
    );
}

#[test]
fn explain_gives_redirects_rejections_and_egress() {
    for (url, caller, expected) in [
        (
            "http://shop.test:8080?a",
            None,
            json!(["redirect", 308, "https://shop.test:8443/?a"]),
        ),
        ("https://other.test/", None, json!(["reject", 404, null])),
        (
            "https://shop.test/a/../admin",
            None,
            json!(["reject", 400, null]),
        ),
        (
            "/proxy/vendor/x",
            Some("shop"),
            json!(["forward", null, "https://vendor.example/base/x"]),
        ),
        (
            "http://gateway:9080/proxy/vendor/x",
            Some("stranger"),
            json!(["reject", 404, null]),
        ),
    ] {
        let found = explained(url, caller, &|_| true);
        assert_eq!(
            json!([found["action"], found["status"], found["target"]]),
            expected,
            "{url}"
        );
    }
    let lost = &explained("https://shop.test/admin/x", None, &|_| true)["candidates"][0];
    assert_eq!(
        (&lost["object"]["name"], &lost["reason"]),
        (
            &json!("site"),
            &json!("its prefix / is shorter than /admin")
        )
    );
}

#[test]
fn a_url_is_read_as_a_client_would_send_it_or_refused() {
    assert_eq!(
        request("GET", "https://Bücher.test:8443/x", None)
            .unwrap()
            .host,
        "xn--bcher-kva.test:8443"
    );
    for url in [
        "shop.test/x",
        "/x",
        "ftp://a.test",
        "https://",
        "https://a.test:port",
        "https://u:p@a.test",
        "https://a.test/a b",
    ] {
        assert!(request("GET", url, None).is_err(), "{url}");
    }
}

#[test]
fn a_reader_learns_no_name_from_a_namespace_that_it_may_not_see() {
    let only_shop = |namespace: &str| namespace == "shop";
    let found = explained("https://pay.test/v1", None, &only_shop);
    assert!(
        found["plugins"][0]["inherited"] == true && !found.to_string().contains("acme"),
        "{found}"
    );
    assert_eq!(
        explained("https://pay.test/v1", None, &|namespace| namespace
            == "other"),
        Value::Null
    );

    let old = table(BASE);
    let new = table(&BASE.replace("plugins: {sharing: inherit", "plugins: {sharing: private"));
    let seen = diff(&old, &new, &only_shop);
    assert!(
        seen.alerts.len() == 2 && !json!(seen).to_string().contains("acme"),
        "{seen:?}"
    );
    assert!(diff(&old, &new, &|namespace| namespace == "other").is_empty());
}

#[test]
fn equal_tables_have_no_differences() {
    assert!(diff(&table(BASE), &table(BASE), &|_| true).is_empty());
}

#[test]
fn an_ancestors_edit_that_takes_a_guard_from_descendants_is_loud() {
    let found = edited("plugins: {sharing: inherit", "plugins: {sharing: private");
    let lost = "loses the guard required-headers of Upstream acme/vendor";
    assert_eq!(
        alerts(&found),
        [
            format!("GuardLost /proxy/vendor/ from shop: {lost}"),
            format!("GuardLost pay.test/v1: {lost}")
        ]
    );
    assert_eq!(
        details(&found, "out"),
        [format!("for callers in shop: {lost}")]
    );
    assert_eq!(details(&found, "vendor"), ["changes in plugins"]);
}

#[test]
fn requests_that_pass_to_an_unguarded_route_are_loud_however_they_get_there() {
    let guarded = "Upstream shop/web {endpoints: [{service: web, port: 80}]}
        Route shop/admin {upstream: web, hosts: [shop.test], match: {http: {pathPrefix: /admin}}, plugins: {items: [{ref: staff}]}}";
    let old = format!("{}\n{guarded}", without("shop/admin"));
    for (new, place, taker) in [
        (without("shop/admin"), "/admin", "ServiceDomainMapping shop/site"),
        (
            old.replace("pathPrefix: /admin", "pathPrefix: /admin, methods: [GET]"),
            "/admin",
            "ServiceDomainMapping shop/site",
        ),
        (
            old.replace("pathPrefix: /admin", "pathPrefix: /admin, pathSuffixMode: disabled"),
            "/admin",
            "ServiceDomainMapping shop/site",
        ),
        (
            format!(
                "{old}\nRoute shop/new {{upstream: web, hosts: [shop.test], match: {{http: {{pathPrefix: /admin/x}}}}}}"
            ),
            "/admin/x",
            "Route shop/new",
        ),
        (
            "ServiceDomainMapping shop/any {domain: test, subdomain: '*', service: web, internalPort: 80}".into(),
            "/admin",
            "ServiceDomainMapping shop/any",
        ),
    ] {
        let found = alerts(&diff(&table(&old), &table(&new), &|_| true));
        let expected = format!(
            "GuardLost shop.test{place}: loses the guard staff of Route shop/admin, as its requests go to {taker}"
        );
        assert!(found.contains(&expected), "{found:?}");
    }
}

#[test]
fn a_guard_that_stays_or_a_path_that_closes_is_not_loud() {
    assert_eq!(alerts(&edited("shop/admin", "shop/renamed")), [""; 0]);
    assert_eq!(
        alerts(&diff(&table(BASE), &table(&without("shop/pay")), &|_| true)),
        [""; 0]
    );
    let closed = diff(&table(BASE), &table(&without("acme/staff")), &|_| true);
    assert_eq!(alerts(&closed), [""; 0]);
    assert!(details(&closed, "admin")[0].starts_with("answers 503 plugin_not_found"));
}

#[test]
fn a_closed_route_that_opens_without_its_guard_is_loud() {
    let closed = without("acme/staff");
    let found = diff(
        &table(&closed),
        &table(&closed.replace("{ref: staff}", "")),
        &|_| true,
    );
    assert_eq!(
        alerts(&found),
        ["GuardLost shop.test/admin: was closed, and opens with fewer guards than it named"]
    );
}

#[test]
fn an_edited_guard_is_loud_with_its_values_but_not_its_script() {
    let found = edited("403", "418");
    assert_eq!(
        alerts(&found),
        [
            "GuardChanged shop.test/admin: the guard staff of ServiceDomainMapping shop/admin runs a changed script"
        ]
    );
    let found = alerts(&edited("X-Order", "X-Cart"));
    let has_values = |alert: &String| {
        alert.ends_with(r#"has a changed config (names: ["X-Order"] → ["X-Cart"])"#)
    };
    assert!(
        found.len() == 2 && found.iter().all(has_values),
        "{found:?}"
    );

    let inherited = diff(
        &table(BASE),
        &table(&BASE.replace("X-Order", "X-Cart")),
        &|name| name == "shop",
    );
    assert!(
        !inherited.alerts.is_empty() && !json!(inherited).to_string().contains("X-Cart"),
        "{inherited:?}"
    );
}

#[test]
fn a_host_that_changes_owner_is_loud() {
    assert_eq!(
        alerts(&edited("shop/pay", "acme/pay")),
        ["HostOwnerChanged pay.test: belongs to acme (was shop)"]
    );
}

#[test]
fn changes_are_told_in_words_with_no_header_value() {
    let found = edited(
        "{url: 'https://vendor.example/base'}], headers: {request: {set: {X-Key: hunter2",
        "{url: 'https://b.example'}], timeout: 5s, headers: {request: {set: {X-Key: hunter3",
    );
    let expected = [
        "goes to https://b.example (until now it goes to https://vendor.example/base)",
        "sets the request header X-Key to another value",
        "timeout: 5s (was none)",
    ];
    assert_eq!(details(&found, "pay"), expected);
    assert!(!json!(found).to_string().contains("hunter"));
}

const CANARY: &str = "
    Upstream shop/stable {endpoints: [{url: 'https://stable.example'}], plugins: {items: [{ref: required-headers, config: {names: [X-Order]}}]}}
    Upstream shop/next {endpoints: [{url: 'https://next.example'}]}
    Route shop/all {split: [{upstream: stable, weight: 9}], hosts: [a.test], match: {http: {}}, retry: {attempts: 2}, tls: {clientCA: {secretName: partners}}}
    Route shop/testers {upstream: stable, hosts: [a.test], match: {http: {headers: [{name: X-Canary, value: one}]}}}
    Route shop/users {upstream: stable, hosts: [a.test], match: {http: {pathRegex: '/users/[0-9]+'}}}
    Route shop/versions {upstream: stable, hosts: [a.test], match: {http: {query: [{name: v, value: two}]}}}
";

fn canary_edited(from: &str, to: &str) -> Diff {
    assert!(CANARY.contains(from));
    diff(&table(CANARY), &table(&CANARY.replace(from, to)), &|_| true)
}

#[test]
fn explain_gives_every_share_of_a_split_and_what_the_agent_does() {
    let table = table(&CANARY.replace("weight: 9}", "weight: 9}, {upstream: next, weight: 1}"));
    let found = json!(explain(
        &table,
        &request("get", "https://a.test/x", None).unwrap(),
        443,
        &|_| true
    ));
    let shares = found["split"].as_array().unwrap().iter();
    assert_eq!(
        Value::from_iter(shares.map(|share| json!([
            share["weight"],
            share["target"],
            share["plugins"][0]["name"]
        ]))),
        json!([
            [9, "https://stable.example/x", "required-headers"],
            [1, "https://next.example/x", null]
        ])
    );
    assert_eq!(
        found["settings"]["retry"],
        "up to 2 more, on 502, 503, 504, after 25ms"
    );
    assert_eq!(
        found["settings"]["client cert"],
        "required, from the CAs in the Secret partners"
    );
}

#[test]
fn a_change_that_only_a_header_a_pattern_or_a_query_reveals_is_seen() {
    for (name, from, to) in [
        ("testers", "value: one", "value: uno"),
        ("users", "[0-9]+", "[0-8]+"),
        ("versions", "value: two", "value: dos"),
    ] {
        assert!(
            !details(&canary_edited(from, to), name).is_empty(),
            "{name}"
        );
        let opened = canary_edited(
            &format!("{name} {{upstream: stable"),
            &format!("{name} {{upstream: next"),
        );
        assert!(
            alerts(&opened).len() == 1 && alerts(&opened)[0].starts_with("GuardLost"),
            "{name}: {opened:?}"
        );
    }
}

#[test]
fn an_unguarded_share_and_a_weaker_client_ca_are_loud() {
    for (from, to, expected) in [
        (
            "weight: 9}",
            "weight: 9}, {upstream: next}",
            "loses the guard required-headers",
        ),
        (
            ", tls: {clientCA: {secretName: partners}}",
            "",
            "no longer asks for client certificates",
        ),
        (
            "secretName: partners",
            "secretName: partners, optional: true",
            "no longer needs a client certificate",
        ),
        (
            "secretName: partners",
            "secretName: others",
            "takes client certificates from other CAs",
        ),
    ] {
        let alerts = alerts(&canary_edited(from, to));
        assert!(
            alerts.iter().any(|alert| alert.contains(expected)),
            "{expected}: {alerts:?}"
        );
    }
}

const WITH_POLICIES: &str = "
    ServiceDomainMapping shop/site {domain: shop.test, service: web, internalPort: 80, headers: {response: {set: {X-Own: a}}}}
    ServiceDomainMapping shop/admin {domain: shop.test, basePath: /admin, service: web, internalPort: 80}
    TrafficPolicy shop/staff {targetRefs: [{kind: ServiceDomainMapping, name: admin}], plugins: {items: [{ref: ip-allowlist, config: {cidrs: [192.0.2.0/24]}}]}}
    TrafficPolicy pointsman-system/all {targetRefs: [{kind: Namespace, name: '*'}], timeout: 9s, compress: true, headers: {response: {set: {X-All: a}}}}
";

#[test]
fn explain_says_which_policy_each_filter_comes_from() {
    let explained = |url: &str, visible: Visible<'_>| {
        let request = request("get", url, None).unwrap();
        json!(explain(&table(WITH_POLICIES), &request, 443, visible))
    };
    let all = "TrafficPolicy pointsman-system/all";
    assert_eq!(
        explained("https://shop.test/", &|_| true)["sources"],
        json!({"timeout": [all], "compression": [all], "response": [all, "ServiceDomainMapping shop/site"]})
    );
    let admin = explained("https://shop.test/admin", &|namespace| namespace == "shop");
    assert_eq!(admin["plugins"][0]["declaredBy"]["name"], "staff");
    assert!(!admin.to_string().contains("pointsman-system"), "{admin}");
}

#[test]
fn diff_sees_the_guard_that_a_deleted_or_retargeted_policy_loses() {
    let before = table(WITH_POLICIES);
    let staff = WITH_POLICIES.lines().find(|it| it.contains("shop/staff"));
    for after in [
        WITH_POLICIES.replace(staff.unwrap(), ""),
        WITH_POLICIES.replace("name: admin", "name: site"),
    ] {
        let found = alerts(&diff(&before, &table(&after), &|_| true));
        let is_the_loss = |it: &String| it.contains("/admin") && it.contains("ip-allowlist");
        assert!(found.iter().any(is_the_loss), "{found:?}");
    }
    let slower = diff(&before, &table(&WITH_POLICIES.replace("9s", "8s")), &|_| {
        true
    });
    assert!(slower.alerts.is_empty(), "{slower:?}");
    assert!(!details(&slower, "all").is_empty());
}

#[test]
fn diff_sees_a_credential_that_may_be_used_for_more() {
    let limited = BASE.replace("use: {hosts: true}", "use: {hosts: true, methods: [GET]}");
    let found = alerts(&diff(&table(&limited), &table(BASE), &|_| true));
    let is_the_change = |it: &String| it.contains("use of its credential");
    assert!(found.iter().any(is_the_change), "{found:?}");
    let found = alerts(&diff(&table(BASE), &table(&limited), &|_| true));
    assert!(!found.iter().any(is_the_change), "{found:?}");
}
