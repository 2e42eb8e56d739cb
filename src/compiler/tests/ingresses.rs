//! What Ingresses take from other objects: Traefik's, and their neighbours on a host.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use serde_json::{Value, json};

use super::gateways::ingress;
use super::{Cluster, key, merged};
use crate::cluster::discovery::Service;
use crate::compiler::translate::TraefikObject;
use crate::compiler::{Memory, Reason, compile};
use crate::model::{AllowFrom, Kind, ObjectKey, Outcome, Request, TraefikKind, to_json};

const MIDDLEWARES: &str = "traefik.ingress.kubernetes.io/router.middlewares";
const SNIPPET: &str = "nginx.ingress.kubernetes.io/server-snippet";
const NAMESPACES: [&str; 3] = ["shop", "shop-prod", "infra"];

/// Hosts under `shared.test` are shared, and the class `pointsman` is ours.
pub(super) fn cluster() -> Cluster {
    let mut cluster = Cluster::trusting();
    cluster.settings.trusted_domains = vec!["own.test".into()];
    cluster.settings.ingress.classes = vec!["nginx".into(), "traefik".into()];
    cluster.settings.ingress.traefik_namespaces = Some(vec!["infra".into()]);
    for namespace in NAMESPACES {
        cluster
            .snapshot
            .services
            .insert((namespace.into(), "web".into()), Service::with_port(80));
    }
    cluster.stage(
        Kind::IngressClass,
        "pointsman",
        json!({"controller": crate::compiler::translate::CONTROLLER}),
    );
    cluster.own(
        "infra/shared",
        "shared.test",
        json!({"projects": ["shop", "shop-prod"], "shareHosts": true}),
    );
    cluster
}

pub(super) fn annotated(class: &str, place: &str, annotations: Value) -> Value {
    let (host, path) = place.split_at(place.find('/').unwrap());
    merged(
        ingress(class, host, path),
        json!({"annotations": annotations}),
    )
}

impl Cluster {
    pub fn put_traefiks(
        &mut self,
        name: &'static str,
        path: &str,
        spec: Value,
        allow_from: Option<&str>,
    ) {
        let kind = TraefikKind {
            name,
            group: "traefik.io",
        };
        let (namespace, name) = path.split_once('/').unwrap();
        let object = TraefikObject::new(&spec.to_string(), AllowFrom::parse(allow_from));
        self.snapshot
            .traefik
            .insert(kind, (namespace.into(), name.into()), object);
        self.compile();
    }

    fn name_middleware(&mut self, path: &str, reference: &str) -> ObjectKey {
        self.apply(
            Kind::Ingress,
            path,
            annotated("traefik", "a.own.test/", json!({MIDDLEWARES: reference})),
        )
    }

    fn publishes(&self, text: &str) -> bool {
        self.compiled
            .table
            .entries()
            .values()
            .any(|entry| String::from_utf8(to_json(entry)).unwrap().contains(text))
    }
}

#[test]
fn another_namespaces_middleware_holds_unless_it_may_have_a_credential() {
    let sets =
        |name: &str, value: &str| json!({"headers": {"customRequestHeaders": {name: value}}});
    for (spec, is_served) in [
        (
            json!({"ipAllowList": {"sourceRange": ["192.0.2.0/24"]}}),
            true,
        ),
        (sets("X-Forwarded-Ssl", "on"), true),
        (sets("Authorization", ""), true),
        (sets("Authorization", "Bearer hunter2"), false),
        (sets("X-Forwarded-User", "hunter2"), false),
        (
            json!({"forwardAuth": {"address": "https://me:hunter2@sso.example"}}),
            false,
        ),
        (
            json!({"chain": {"middlewares": [{"name": "token"}]}}),
            false,
        ),
        (json!({"basicAuth": {"secret": "staff"}}), false),
    ] {
        let mut cluster = cluster();
        cluster.put_traefiks(
            "Middleware",
            "infra/token",
            sets("X-Token", "hunter2"),
            None,
        );
        cluster.put_traefiks("Middleware", "infra/common", spec.clone(), None);
        let shop = cluster.name_middleware("shop/web", "infra-common@kubernetescrd");
        assert_eq!(
            cluster.forwarder("a.own.test/").is_some(),
            is_served,
            "{spec}"
        );
        assert_eq!(
            cluster.reason(&shop),
            (!is_served).then_some(Reason::NotCarriedOver),
            "{spec}"
        );
        assert!(
            !cluster.publishes("hunter2")
                && !format!("{:?}", cluster.verdict(&shop)).contains("hunter2")
        );
    }
}

#[test]
fn a_credential_is_lent_by_the_middlewares_annotation_or_the_operators_flag() {
    let token = json!({"headers": {"customRequestHeaders": {"X-Token": "hunter2"}}});
    for (allow_from, flag, is_lent) in [
        (Some("blog"), false, false),
        (Some("blog, shop"), false, true),
        (Some("*"), false, true),
        (None, true, true),
    ] {
        let mut cluster = cluster();
        cluster.settings.destinations.allow_cross_namespace = flag;
        cluster.put_traefiks("Middleware", "infra/token", token.clone(), allow_from);
        cluster.name_middleware("shop/web", "infra-token@kubernetescrd");
        assert_eq!(
            cluster.publishes("hunter2"),
            is_lent,
            "{allow_from:?} {flag}"
        );
    }
}

#[test]
fn a_name_that_two_namespaces_can_have_means_the_ingresss_own() {
    let allows = |range: &str| json!({"ipAllowList": {"sourceRange": [range]}});
    let mut cluster = cluster();
    cluster.put_traefiks(
        "Middleware",
        "shop-prod/office",
        allows("192.0.2.0/24"),
        None,
    );
    cluster.put_traefiks("Middleware", "shop/prod-office", allows("0.0.0.0/0"), None);
    let own = cluster.name_middleware("shop-prod/web", "shop-prod-office@kubernetescrd");
    assert!(cluster.publishes("192.0.2.0/24") && !cluster.publishes("0.0.0.0/0"));

    cluster.delete(&own);
    let third = cluster.name_middleware("infra/web", "shop-prod-office@kubernetescrd");
    assert!(cluster.message(&third).contains("several namespaces"));

    cluster.settings.ingress.traefik_namespaces = Some(vec!["shop-prod".into()]);
    cluster.compile();
    assert!(cluster.publishes("192.0.2.0/24") && !cluster.publishes("0.0.0.0/0"));
}

#[test]
fn a_middleware_that_cannot_be_had_closes_the_path_and_says_why() {
    let mut cluster = cluster();
    cluster.put_traefiks(
        "Middleware",
        "shop/loop",
        json!({"chain": {"middlewares": [{"name": "loop"}]}}),
        None,
    );
    cluster.put_traefiks(
        "Middleware",
        "shop/vast",
        json!({"addPrefix": {"prefix": "/a".repeat(40_000)}}),
        None,
    );
    for (reference, words) in [
        ("shop-absent@kubernetescrd", "is not known"),
        ("shop-loop@kubernetescrd", "names itself"),
        ("shop-vast@kubernetescrd", "64 KiB"),
        ("office@file", "no object of the cluster"),
    ] {
        let shop = cluster.name_middleware("shop/web", reference);
        assert!(
            cluster.message(&shop).contains(words),
            "{}",
            cluster.message(&shop)
        );
        assert_eq!(cluster.forwarder("a.own.test/"), None);
    }
}

#[test]
fn the_default_tls_option_holds_for_traefiks_class_and_not_for_ours() {
    let mut cluster = cluster();
    let has_tls = json!({"traefik.ingress.kubernetes.io/router.tls": "true"});
    let theirs = cluster.apply(
        Kind::Ingress,
        "shop/theirs",
        annotated("traefik", "a.own.test/", has_tls.clone()),
    );
    let ours = cluster.apply(
        Kind::Ingress,
        "shop/ours",
        annotated("pointsman", "b.own.test/", has_tls),
    );
    let reasons = |cluster: &Cluster| [&theirs, &ours].map(|key| cluster.reason(key));
    cluster.put_traefiks(
        "TLSOption",
        "infra/default",
        json!({"minVersion": "VersionTLS12"}),
        None,
    );
    assert_eq!(reasons(&cluster), [None, None]);

    cluster
        .snapshot
        .traefik
        .unlisted
        .extend(TraefikKind::watched());
    cluster.compile();
    assert_eq!(reasons(&cluster), [Some(Reason::NotCarriedOver), None]);

    cluster.snapshot.traefik.unlisted.clear();
    let verifies = json!({"clientAuth": {"clientAuthType": "RequireAndVerifyClientCert", "secretNames": ["ca"]}});
    cluster.put_traefiks("TLSOption", "infra/default", verifies, None);
    assert_eq!(reasons(&cluster), [Some(Reason::NotCarriedOver), None]);
}

#[test]
fn a_default_tls_option_holds_only_from_the_listed_namespaces() {
    let mut cluster = cluster();
    let shop = cluster.apply(
        Kind::Ingress,
        "shop/web",
        annotated("traefik", "a.own.test/", json!({})),
    );
    let verifies = json!({"clientAuth": {"clientAuthType": "RequireAndVerifyClientCert", "secretNames": ["ca"]}});
    cluster.put_traefiks("TLSOption", "shop-prod/default", verifies, None);
    for (listed, is_served) in [
        (vec!["infra"], true),
        (vec![], true),
        (vec!["infra", "shop-prod"], false),
    ] {
        cluster.settings.ingress.traefik_namespaces =
            Some(listed.iter().map(ToString::to_string).collect());
        cluster.compile();
        assert_eq!(
            cluster.forwarder("a.own.test/").is_some(),
            is_served,
            "{listed:?}"
        );
    }
    cluster.settings.ingress.traefik_namespaces = None;
    cluster.compile();
    assert!(cluster.message(&shop).contains("--traefik-namespaces"));
    assert_eq!(cluster.forwarder("a.own.test/"), None);
}

#[test]
fn a_namespace_that_may_not_serve_a_host_neither_learns_of_its_settings_nor_adds_any() {
    let mut cluster = cluster();
    let spec = annotated(
        "nginx",
        "a.shared.test/",
        json!({SNIPPET: "add_header X-A b;"}),
    );
    let owner = cluster.apply(Kind::Ingress, "shop/web", spec.clone());
    let stranger = cluster.apply(Kind::Ingress, "eve/web", spec);
    assert!(cluster.verdict(&owner).is_faultless());
    assert_eq!(cluster.verdict(&stranger).warnings, []);
}

#[test]
fn a_neighbours_guard_for_the_whole_host_closes_only_a_shared_host_of_a_taken_over_class() {
    // The host, the classes of the open and of the guarded Ingress, and whether the open one is closed or told.
    for (host, classes, is_closed, is_told) in [
        ("a.shared.test", ["nginx", "nginx"], true, false),
        ("a.own.test", ["nginx", "nginx"], false, true),
        ("a.shared.test", ["pointsman", "nginx"], false, false),
        ("a.shared.test", ["nginx", "pointsman"], false, false),
    ] {
        for guard in [
            json!({SNIPPET: "deny all;"}),
            json!({"nginx.ingress.kubernetes.io/auth-tls-secret": "ca"}),
        ] {
            let mut cluster = cluster();
            let open = cluster.apply(
                Kind::Ingress,
                "shop/web",
                annotated(classes[0], &format!("{host}/a"), json!({})),
            );
            let guarded = cluster.apply(
                Kind::Ingress,
                "infra/web",
                annotated(classes[1], &format!("{host}/b"), guard),
            );
            let told = cluster
                .verdict(&open)
                .warnings
                .iter()
                .any(|it| it.fault.message.contains("another namespace's"));
            let closed = cluster
                .problem(&open)
                .is_some_and(|it| it.fault.message.contains("another namespace's"));
            assert!(!format!("{:?}", cluster.verdict(&open)).contains("infra"));
            assert_eq!((closed, told), (is_closed, is_told), "{host} {classes:?}");
            assert!(!is_closed || cluster.forwarder(&format!("{host}/a")).is_none());

            cluster.delete(&guarded);
            assert_eq!(
                (cluster.reason(&open), cluster.verdict(&open).warnings.len()),
                (None, 0)
            );
        }
    }
}

#[test]
fn a_value_that_is_refused_is_reported_at_its_annotation() {
    let sign_in = ("auth-url", "https://auth.example/check");
    let cors = ("enable-cors", "true");
    for (name, value, beside) in [
        ("whitelist-source-range", "10.0.0.0/8, office", cors),
        (
            "denylist-source-range",
            "10.0.0.0/33",
            ("whitelist-source-range", "10.0.0.0/8"),
        ),
        ("auth-url", "auth.example", cors),
        ("auth-response-headers", "X User", sign_in),
        ("cors-allow-origin", "https://a.example/path?", cors),
        ("cors-allow-headers", "X(Y)", cors),
        ("session-cookie-name", "a;b", ("affinity", "cookie")),
    ] {
        let full = |name: &str| format!("nginx.ingress.kubernetes.io/{name}");
        let annotations = json!({full(name): value, full(beside.0): beside.1});
        let mut cluster = cluster();
        let key = cluster.apply(
            Kind::Ingress,
            "shop/web",
            annotated("nginx", "a.own.test/", annotations),
        );
        let verdict = &cluster.compiled.verdicts[&key];
        let all = verdict.problems().chain(&verdict.warnings);
        let fields: Vec<_> = all.map(|problem| problem.fault.field.clone()).collect();
        assert!(
            fields.contains(&format!("metadata.annotations.{}", full(name))),
            "{name}: {verdict:?}"
        );
    }
}

#[test]
fn an_ingress_that_would_grow_without_bound_is_cut_short_and_opens_nothing() {
    let list =
        |count: usize, item: fn(usize) -> String| Vec::from_iter((0..count).map(item)).join(" ");
    let range = |n| format!("10.{}.{}.0/24,", n / 250, n % 250);
    let headers = list(1000, |n| format!("add_header X-{n} {};", "a".repeat(200)));
    for (name, value, paths, is_closed, words) in [
        (
            "whitelist-source-range",
            list(300, range),
            180,
            true,
            "more routes than one object may have",
        ),
        (
            "whitelist-source-range",
            list(10_000, range),
            2000,
            true,
            "more routes than one object may have",
        ),
        (
            "configuration-snippet",
            headers.clone(),
            2000,
            true,
            "more routes than one object may have",
        ),
        ("server-snippet", headers, 2, true, "too much"),
        (
            "server-alias",
            list(2000, |n| format!("a{n}.own.test")),
            50,
            false,
            "more names",
        ),
    ] {
        let mut cluster = cluster();
        cluster.stage(
            Kind::Ingress,
            "shop/open",
            annotated("nginx", "a.own.test/open", json!({})),
        );
        cluster.stage(
            Kind::Ingress,
            "infra/other",
            annotated("nginx", "b.own.test/", json!({})),
        );
        let mut spec = annotated(
            "nginx",
            "a.own.test/",
            json!({format!("nginx.ingress.kubernetes.io/{name}"): value}),
        );
        let path = spec["rules"][0]["http"]["paths"][0].take();
        let all = (0..paths).map(|n| merged(path.clone(), json!({"path": format!("/open/{n}")})));
        spec["rules"][0]["http"]["paths"] = all.collect();
        let vast = cluster.stage(Kind::Ingress, "shop/vast", spec);
        cluster.compiled = compile(&cluster.snapshot, &Memory::default(), &cluster.settings);

        assert!(
            cluster
                .verdict(&vast)
                .problems()
                .any(|it| it.fault.message.contains(words)),
            "{name}"
        );
        assert!(cluster.compiled.table.routes().count() < 4000, "{name}");
        assert!(
            !is_closed || cluster.forwarder("a.own.test/open/1").is_none(),
            "{name}"
        );
        assert!(cluster.forwarder("b.own.test/").is_some(), "{name}");
    }
}

#[test]
fn a_wildcards_paths_are_not_copied_to_its_hosts_without_bound() {
    let mut cluster = cluster();
    cluster.settings.default_limits.max_config_cost = Some(1_000_000);
    let ranges = Vec::from_iter((0..500).map(|n| format!("10.{}.{}.0/24", n / 250, n % 250)));
    cluster.put_traefiks(
        "Middleware",
        "shop/office",
        json!({"ipAllowList": {"sourceRange": ranges}}),
        None,
    );
    let mut wildcard = annotated(
        "traefik",
        "*.own.test/",
        json!({MIDDLEWARES: "shop-office@kubernetescrd"}),
    );
    let path = wildcard["rules"][0]["http"]["paths"][0].take();
    let paths = (0..50).map(|n| {
        merged(
            path.clone(),
            json!({"path": format!("/a/long/guarded/path/{n}/")}),
        )
    });
    wildcard["rules"][0]["http"]["paths"] = paths.collect();
    cluster.stage(Kind::Ingress, "shop/wildcard", wildcard);
    for n in 10..60 {
        cluster.stage(
            Kind::Ingress,
            &format!("shop/h{n}"),
            annotated("traefik", &format!("h{n}.own.test/"), json!({})),
        );
    }
    cluster.compiled = compile(&cluster.snapshot, &Memory::default(), &cluster.settings);
    assert!(
        cluster
            .message(&key(Kind::Ingress, "shop/h59"))
            .contains("too many")
    );
    assert_eq!(
        cluster.forwarder("h59.own.test/a/long/guarded/path/1/"),
        None
    );
}

const OFFICE: &str = "nginx.ingress.kubernetes.io/whitelist-source-range";

impl Cluster {
    fn is_closed(&self, host: &str, path: &str) -> bool {
        let request = Request {
            method: "GET".into(),
            host: host.into(),
            target: path.into(),
            secure: true,
            ..Request::default()
        };
        matches!(self.compiled.table.lookup(&request).outcome, Outcome::Refuse(refusal) if refusal.status() == 503)
    }
}

/// An Ingress of nginx's class with many paths under `prefix`, each of which copies a long allowlist.
fn oversized(host: &str, prefix: &str, more: Value) -> Value {
    let ranges = Vec::from_iter((0..10_000).map(|n| format!("10.{}.{}.0/24", n / 250, n % 250)));
    let mut spec = annotated(
        "nginx",
        &format!("{host}/"),
        merged(json!({OFFICE: ranges.join(",")}), more),
    );
    let path = spec["rules"][0]["http"]["paths"][0].take();
    let paths = (0..20).map(|n| merged(path.clone(), json!({"path": format!("{prefix}/{n}")})));
    spec["rules"][0]["http"]["paths"] = paths.collect();
    spec
}

#[test]
fn a_guarded_path_that_is_left_out_does_not_fall_to_an_open_one() {
    let office = json!({OFFICE: "192.0.2.0/24"});
    let canary = merged(
        office.clone(),
        json!({"nginx.ingress.kubernetes.io/canary": "true"}),
    );
    let long = |end: &str| format!("/{}/{end}", "a".repeat(245));
    let mut two_long = annotated("nginx", &format!("a.own.test{}", long("x")), office.clone());
    let second = merged(
        two_long["rules"][0]["http"]["paths"][0].clone(),
        json!({"path": long("y")}),
    );
    two_long["rules"][0]["http"]["paths"]
        .as_array_mut()
        .unwrap()
        .push(second);
    let alias = json!({"nginx.ingress.kubernetes.io/server-alias": "b.own.test"});
    let invalid = format!("{}.own.test", "a".repeat(64));
    for (open, guarded, host, path) in [
        (
            "a.own.test/",
            annotated("nginx", "a.own.test/admin", canary),
            "a.own.test",
            "/admin".into(),
        ),
        ("a.own.test/", two_long, "a.own.test", long("y")),
        (
            "*.own.test/",
            oversized("a.own.test", "/admin", alias),
            "b.own.test",
            "/admin/1".into(),
        ),
        (
            "*.own.test/",
            annotated("nginx", &format!("{invalid}/admin"), office),
            &invalid,
            "/admin".into(),
        ),
    ] {
        let mut cluster = cluster();
        cluster.stage(
            Kind::Ingress,
            "shop/open",
            annotated("nginx", open, json!({})),
        );
        cluster.apply(Kind::Ingress, "shop/guarded", guarded);
        assert!(cluster.is_closed(host, &path), "{host}{path}");
    }
}

#[test]
fn an_alias_that_there_is_no_room_for_is_closed_if_its_host_has_a_guard() {
    let mut cluster = cluster();
    let ranges = Vec::from_iter((0..500).map(|n| format!("10.{}.{}.0/24", n / 250, n % 250)));
    let aliases = Vec::from_iter((0..300).map(|n| format!("a{n}.own.test")));
    let annotations = json!({OFFICE: ranges.join(","), "nginx.ingress.kubernetes.io/server-alias": aliases.join(",")});
    cluster.stage(
        Kind::Ingress,
        "shop/open",
        annotated("nginx", "*.own.test/", json!({})),
    );
    cluster.stage(
        Kind::Ingress,
        "shop/guarded",
        annotated("nginx", "a.own.test/admin", annotations),
    );
    cluster.compiled = compile(&cluster.snapshot, &Memory::default(), &cluster.settings);
    assert!(cluster.is_closed("a299.own.test", "/admin"));
}

#[test]
fn an_oversized_ingress_closes_its_paths_under_a_mapping_and_none_of_another_namespace() {
    let mut cluster = cluster();
    cluster.stage(
        Kind::Ingress,
        "shop-prod/web",
        annotated("nginx", "a.shared.test/theirs", json!({})),
    );
    cluster.map("shop/app", "a.shared.test", json!({"basePath": "/app"}));
    cluster.apply(
        Kind::Ingress,
        "shop/vast",
        oversized("a.shared.test", "/app", json!({})),
    );
    assert!(cluster.is_closed("a.shared.test", "/app/19"));
    assert_eq!(
        cluster.forwarder("a.shared.test/theirs"),
        Some(key(Kind::Ingress, "shop-prod/web"))
    );
}

#[test]
fn on_a_shared_host_a_guard_keeps_its_paths_from_a_shorter_prefix_of_its_namespace() {
    let mut cluster = cluster();
    cluster.put_traefiks(
        "Middleware",
        "shop/office",
        json!({"ipAllowList": {"sourceRange": ["192.0.2.0/24"]}}),
        None,
    );
    let open = cluster.apply(
        Kind::Ingress,
        "shop/open",
        annotated("traefik", "a.shared.test/", json!({})),
    );
    let spec = annotated(
        "traefik",
        "a.shared.test/api/admin",
        json!({MIDDLEWARES: "shop-office@kubernetescrd"}),
    );
    let guarded = cluster.apply(Kind::Ingress, "shop/guarded", spec);
    assert_eq!(
        cluster.forwarder("a.shared.test/api/admin.php"),
        Some(guarded)
    );
    assert_eq!(cluster.forwarder("a.shared.test/api/other"), Some(open));
}

#[test]
fn a_guarded_path_stays_closed_when_the_open_one_that_it_lost_to_is_over_quota() {
    let mut cluster = cluster();
    cluster.stage(
        Kind::Tenant,
        "shop",
        json!({"limits": {"maxRoutesPerProject": 1}}),
    );
    cluster.stage(
        Kind::Ingress,
        "shop/root",
        annotated("nginx", "a.own.test/", json!({})),
    );
    cluster.stage(
        Kind::Ingress,
        "shop/open",
        annotated("nginx", "a.own.test/admin", json!({})),
    );
    cluster.apply(
        Kind::Ingress,
        "shop/guarded",
        annotated("nginx", "a.own.test/admin", json!({OFFICE: "192.0.2.0/24"})),
    );
    assert!(cluster.is_closed("a.own.test", "/admin"));
}

#[test]
fn an_ingress_that_the_budget_does_not_reach_closes_what_it_may_guard_and_no_more() {
    const PREFIX: &str = "nginx.ingress.kubernetes.io";
    let office = json!({OFFICE: "192.0.2.0/24"});
    let patterns = merged(
        office.clone(),
        json!({format!("{PREFIX}/use-regex"): "true"}),
    );
    let certificates = json!({format!("{PREFIX}/auth-tls-secret"): "ca"});
    // Its annotations, whether its own paths close, and whether its host's other paths do.
    for (annotations, closes_own, closes_host) in [
        (json!({}), false, false),
        (office, true, false),
        (patterns, true, true),
        (certificates, true, true),
    ] {
        let mut cluster = cluster();
        cluster.stage(
            Kind::Tenant,
            "shop",
            json!({"limits": {"maxConfigCost": 50}}),
        );
        let open = cluster.stage(
            Kind::Ingress,
            "shop/open",
            annotated("nginx", "a.own.test/", json!({})),
        );
        let other = cluster.stage(
            Kind::Ingress,
            "shop/other",
            annotated("nginx", "b.own.test/", json!({})),
        );
        let mut spec = annotated("nginx", "a.own.test/", annotations.clone());
        let path = spec["rules"][0]["http"]["paths"][0].take();
        let paths = (0..400).map(|n| merged(path.clone(), json!({"path": format!("/admin/{n}")})));
        spec["rules"][0]["http"]["paths"] = paths.collect();
        let vast = cluster.apply(Kind::Ingress, "shop/vast", spec);

        assert_eq!(
            cluster.reason(&vast),
            Some(Reason::QuotaExceeded),
            "{annotations}"
        );
        for path in ["/admin/0", "/admin/399/users"] {
            assert_eq!(
                cluster.is_closed("a.own.test", path),
                closes_own,
                "{annotations} {path}"
            );
        }
        assert_eq!(
            cluster.forwarder("a.own.test/shop"),
            (!closes_host).then_some(open),
            "{annotations}"
        );
        assert_eq!(
            cluster.forwarder("b.own.test/"),
            Some(other),
            "{annotations}"
        );
    }
}

/// No spec is a deletion.
fn edit() -> impl Strategy<Value = (String, Option<Value>)> {
    (0..3usize, 0..2usize, 0..3usize, 0..9usize).prop_map(|(namespace, name, host, twist)| {
        let annotations = match twist {
            0 => json!({SNIPPET: "deny all;"}),
            1 => json!({SNIPPET: "add_header X-A b;"}),
            2 => json!({"nginx.ingress.kubernetes.io/use-regex": "true"}),
            _ => json!({}),
        };
        let host = ["a.shared.test", "b.shared.test", "a.own.test"][host];
        let namespace = NAMESPACES[namespace];
        let spec = annotated("nginx", &format!("{host}/{namespace}{name}"), annotations);
        (format!("{namespace}/o{name}"), (twist < 7).then_some(spec))
    })
}

proptest! {
    #![proptest_config(Config { cases: 60, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn neighbours_are_followed_the_same_in_part_as_in_whole(edits in prop::collection::vec(edit(), 5..20)) {
        let mut cluster = cluster();
        for (path, spec) in edits {
            match spec {
                Some(spec) => drop(cluster.stage(Kind::Ingress, &path, spec)),
                None => drop(cluster.snapshot.objects.remove(&key(Kind::Ingress, &path))),
            }
            cluster.compile();
        }
    }
}
