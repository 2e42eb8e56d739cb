//! What is made of other controllers' annotations, and what the report says of it.

use k8s_openapi::api::core::v1 as core;
use serde_json::{Value, json};

use super::ingresses::{annotated, cluster};
use super::{Cluster, certificates, merged};
use crate::cluster::discovery::Service;
use crate::compiler::Reason;
use crate::model::{
    Balance, FilterKind, Forward, HashKey, Kind, LoadBalancer, ObjectKey, Outcome, Request,
    find_filter,
};

const HOST: &str = "a.own.test";

/// With ingress-nginx's ConfigMap.
fn configured(data: Value) -> Cluster {
    let mut cluster = cluster();
    let name = ("edge".into(), "controller".into());
    cluster.settings.ingress.nginx_config = Some(name);
    cluster.snapshot.config_maps.insert(
        ("edge".into(), "controller".into()),
        serde_json::from_value(data).unwrap(),
    );
    cluster
}

impl Cluster {
    /// An annotation with no prefix is ingress-nginx's.
    fn annotate(
        &mut self,
        name: &str,
        class: &str,
        path: &str,
        annotations: &[(&str, &str)],
    ) -> ObjectKey {
        let full = |name: &str| {
            if name.contains('/') {
                name.to_owned()
            } else {
                format!("nginx.ingress.kubernetes.io/{name}")
            }
        };
        let annotations = annotations
            .iter()
            .map(|(name, value)| (full(name), *value))
            .collect();
        self.apply(
            Kind::Ingress,
            &format!("shop/{name}"),
            annotated(class, &format!("{HOST}{path}"), annotations),
        )
    }

    fn decide_on(&self, method: &str, target: &str, headers: &[(&'static str, &str)]) -> Outcome {
        let headers = headers
            .iter()
            .map(|(name, value)| (http::HeaderName::from_static(name), value.parse().unwrap()))
            .collect();
        let request = Request {
            method: method.into(),
            host: HOST.into(),
            target: target.into(),
            headers,
            ..Request::default()
        };
        self.compiled.table.decide(&request).outcome
    }

    /// The backend's path, or the status and where it leads.
    fn response_to(&self, target: &str, headers: &[(&'static str, &str)]) -> String {
        match self.decide_on("GET", target, headers) {
            Outcome::Forward { target, .. } => target,
            Outcome::Redirect {
                status, location, ..
            } => format!("{status} {}", location.url(443)),
            Outcome::Respond { response, .. } => response.status.to_string(),
            Outcome::Refuse(refusal) => refusal.status().to_string(),
            other => panic!("{other:?}"),
        }
    }

    fn forward_of_root(&self) -> std::sync::Arc<Forward> {
        match self.decide_on("GET", "/", &[]) {
            Outcome::Forward { forward, .. } => forward,
            other => panic!("{other:?}"),
        }
    }

    /// As the report has it.
    fn grade(&self, key: &ObjectKey) -> &'static str {
        let verdict = self.verdict(key);
        match verdict.problems().next() {
            Some(_) => "closed",
            None if verdict.differs() => "differs",
            None if verdict.warnings.is_empty() => "same",
            None => "ignored",
        }
    }
}

#[test]
fn only_what_guarded_something_on_that_controller_closes_a_path() {
    for (name, on_nginx, on_traefik, on_ours) in [
        (
            "ingress.kubernetes.io/ssl-redirect",
            "ignored",
            "ignored",
            "ignored",
        ),
        (
            "nginx.org/websocket-services",
            "ignored",
            "ignored",
            "ignored",
        ),
        (
            "nginx.org/basic-auth-secret",
            "ignored",
            "ignored",
            "closed",
        ),
        ("made-up", "ignored", "ignored", "closed"),
        ("rate-limit", "ignored", "ignored", "ignored"),
        ("enable-modsecurity", "closed", "ignored", "closed"),
        ("ssl-passthrough", "differs", "ignored", "differs"),
        (
            "traefik.ingress.kubernetes.io/made-up",
            "ignored",
            "ignored",
            "closed",
        ),
        (
            "traefik.ingress.kubernetes.io/router.made-up",
            "ignored",
            "closed",
            "closed",
        ),
        ("example.com/owner", "same", "same", "same"),
    ] {
        for (class, expected) in [
            ("nginx", on_nginx),
            ("traefik", on_traefik),
            ("pointsman", on_ours),
        ] {
            let mut cluster = cluster();
            let key = cluster.annotate("web", class, "/", &[(name, "true")]);
            assert_eq!(cluster.grade(&key), expected, "{name} on {class}");
            assert_eq!(
                cluster.response_to("/", &[]) == "503",
                expected == "closed",
                "{name} on {class}"
            );
        }
    }
}

#[test]
fn every_cause_is_told_at_once() {
    let mut cluster = cluster();
    let annotations = [
        ("one", "1"),
        ("two", "2"),
        (
            "configuration-snippet",
            "sub_filter a b; lua_need_request_body on;",
        ),
    ];
    let key = cluster.annotate("web", "pointsman", "/", &annotations);
    let told = format!("{:?}", cluster.verdict(&key).refused);
    for cause in ["/one", "/two", "sub_filter", "lua_need_request_body"] {
        assert!(told.contains(cause), "{cause} in {told}");
    }
}

#[test]
fn a_key_of_the_configmap_is_honoured_or_reported() {
    for (key, value, expected) in [
        ("enable-underscores-in-headers", "true", "differs"),
        ("use-gzip", "true", "differs"),
        ("use-gzip", "false", "same"),
        ("ssl-protocols", "TLSv1.3", "differs"),
        ("ssl-protocols", "TLSv1.3 TLSv1.2", "same"),
        ("forwarded-for-header", "CF-Connecting-IP", "differs"),
        ("use-forwarded-headers", "true", "differs"),
        ("use-http2", "false", "differs"),
        ("worker-processes", "2", "same"),
        ("made-up", "1", "ignored"),
        ("http-snippet", "deny all;", "closed"),
    ] {
        let mut cluster = configured(json!({key: value}));
        let web = cluster.annotate("web", "nginx", "/", &[]);
        assert_eq!(cluster.grade(&web), expected, "{key}: {value}");
    }
    let mut cluster = configured(
        json!({"enable-underscores-in-headers": "true", "use-forwarded-headers": "true", "http-redirect-code": "301"}),
    );
    cluster.settings.kept_headers.0 = vec!["*".into()];
    cluster.settings.ingress.trusts_proxies = Some(true);
    let web = cluster.annotate("web", "nginx", "/", &[("force-ssl-redirect", "true")]);
    assert_eq!(
        (cluster.grade(&web), &*cluster.response_to("/a/", &[])),
        ("same", "301 https://a.own.test/a")
    );

    let mut cluster = configured(
        json!({"use-forwarded-headers": "true", "forwarded-for-header": "CF-Connecting-IP"}),
    );
    cluster.settings.ingress.trusts_proxies = Some(true);
    cluster.annotate(
        "web",
        "nginx",
        "/",
        &[("whitelist-source-range", "192.0.2.0/24")],
    );
    assert_eq!(cluster.response_to("/", &[]), "503");
}

#[test]
fn a_size_that_nginx_cannot_read_leaves_its_default() {
    for (class, expected, bytes) in [
        ("nginx", "ignored", 1 << 20),
        ("pointsman", "same", 50 << 20),
    ] {
        let mut cluster = configured(json!({}));
        let key = cluster.annotate("web", class, "/", &[("proxy-body-size", "50mb")]);
        assert_eq!(cluster.grade(&key), expected);
        assert_eq!(
            find_filter!(cluster.forward_of_root().filters(), MaxRequestBody),
            Some(&bytes)
        );
    }
}

#[test]
fn a_service_is_reached_by_its_target_port_and_at_its_pods() {
    let spec = json!({"sessionAffinity": "ClientIP", "ports": [{"port": 8000, "targetPort": 80}]});
    let service: core::Service = serde_json::from_value(json!({"spec": spec})).unwrap();
    let mut cluster = cluster();
    cluster
        .snapshot
        .services
        .insert(("shop".into(), "web".into()), Service::from(&service));
    let key = cluster.annotate(
        "web",
        "nginx",
        "/",
        &[("upstream-hash-by", "$cookie_Session")],
    );
    let forward = cluster.forward_of_root();
    assert_eq!(cluster.grade(&key), "same");
    assert_eq!(
        (
            forward.backend.endpoints[0].port,
            forward.backend.connection.balance
        ),
        (8000, Some(Balance::Pods))
    );
    assert_eq!(
        find_filter!(forward.filters(), LoadBalancer),
        Some(&LoadBalancer::Hash(HashKey::Cookie("Session".into())))
    );
}

#[test]
fn error_pages_and_mirrors_are_carried_over() {
    let mut cluster = cluster();
    let annotations = [
        ("custom-http-errors", "404,503"),
        ("default-backend", "web"),
        ("mirror-target", "https://copy.example$request_uri"),
    ];
    let key = cluster.annotate("web", "nginx", "/", &annotations);
    let forward = cluster.forward_of_root();
    assert_eq!(cluster.grade(&key), "differs");
    assert_eq!(forward.filters().error_pages()[0].statuses, [404, 503]);
    assert_eq!(
        forward.mirrors[0].forward.backend.endpoints[0].origin(),
        "https://copy.example"
    );

    let errors = json!({"errors": {"status": ["500-502", 404], "service": {"name": "web", "port": 80}, "query": "/{status}.html"}});
    cluster.put_traefiks("Middleware", "shop/errors", errors, None);
    cluster.put_traefiks(
        "Middleware",
        "shop/breaker",
        json!({"circuitBreaker": {"expression": "NetworkErrorRatio() > 0.5"}}),
        None,
    );
    cluster.put_traefiks(
        "Middleware",
        "shop/few",
        json!({"inFlightReq": {"amount": 2}}),
        None,
    );
    let names = "shop-errors@kubernetescrd,shop-breaker@kubernetescrd,shop-few@kubernetescrd";
    let key = cluster.annotate(
        "web",
        "traefik",
        "/",
        &[("traefik.ingress.kubernetes.io/router.middlewares", names)],
    );
    let forward = cluster.forward_of_root();
    assert_eq!(cluster.grade(&key), "differs");
    assert_eq!(
        forward.filters().error_pages()[0].statuses,
        [404, 500, 501, 502]
    );
    assert!(forward.filters().has(FilterKind::CircuitBreaker));
    assert_eq!(
        find_filter!(forward.filters(), Emulation)
            .unwrap()
            .limits
            .len(),
        1
    );
}

#[test]
fn the_common_forms_of_snippets_respond_as_in_nginx() {
    let bot = [("user-agent", "SomeBot/1")];
    for (name, snippet, target, headers, expected) in [
        ("configuration-snippet", "return 403;", "/", &[][..], "403"),
        (
            "configuration-snippet",
            "if ($http_user_agent ~* \"bot|spider\") { return 429; }",
            "/",
            &bot,
            "429",
        ),
        (
            "configuration-snippet",
            "if ($http_user_agent ~* \"bot|spider\") { return 429; }",
            "/",
            &[],
            "/",
        ),
        (
            "configuration-snippet",
            "rewrite ^/a/(.*)$ https://new.test/$1 redirect;",
            "/a/50%25%20%3F",
            &[],
            "302 https://new.test/50%25%20%3F",
        ),
        (
            "configuration-snippet",
            "rewrite ^(/app)$ $1/ redirect;",
            "/app?a",
            &[],
            "302 http://a.own.test/app/?a",
        ),
        (
            "configuration-snippet",
            "rewrite ^/old/(.*)$ /new/$1 break; return 404;",
            "/old/a%2Fb?c",
            &[],
            "/new/a%2Fb?c",
        ),
        (
            "configuration-snippet",
            "rewrite ^/old/(.*)$ /new/$1 break; return 404;",
            "/other",
            &[],
            "404",
        ),
        (
            "configuration-snippet",
            "set $to b.test; return 301 https://$to$request_uri;",
            "/a?b",
            &[],
            "301 https://b.test/a?b",
        ),
        (
            "configuration-snippet",
            "location ~* /internal { deny all; }",
            "/a/%49nternal",
            &[],
            "403",
        ),
        (
            "server-snippet",
            "if ($host != 'www.a.test') { return 308 https://www.a.test; }",
            "/",
            &[],
            "308 https://www.a.test",
        ),
        (
            "server-snippet",
            "location /admin { return 404; }",
            "/admin.php",
            &[],
            "404",
        ),
        (
            "server-snippet",
            "location /admin { return 404; }",
            "/other",
            &[],
            "/other",
        ),
        (
            "server-snippet",
            "location /legacy { proxy_pass http://old; }",
            "/legacy",
            &[],
            "503",
        ),
        (
            "server-snippet",
            "location /legacy { proxy_pass http://old; }",
            "/other",
            &[],
            "/other",
        ),
        (
            "server-snippet",
            "if ($geoip_country_code = XX) { return 403; }",
            "/",
            &[],
            "503",
        ),
        (
            "configuration-snippet",
            "if ($arg_a) { set $b 1; } if ($b) { return 403; }",
            "/",
            &[],
            "503",
        ),
        ("configuration-snippet", "add_header A \"b", "/", &[], "503"),
    ] {
        for class in ["nginx", "pointsman"] {
            let mut cluster = cluster();
            cluster.annotate("web", class, "/", &[(name, snippet)]);
            assert_eq!(
                cluster.response_to(target, headers),
                expected,
                "{class}: {snippet} for {target}"
            );
        }
    }
    let mut cluster = configured(json!({"allow-snippet-annotations": "false"}));
    let key = cluster.annotate(
        "web",
        "nginx",
        "/",
        &[("configuration-snippet", "return 403;")],
    );
    assert_eq!(
        (cluster.grade(&key), &*cluster.response_to("/", &[])),
        ("ignored", "/")
    );
}

#[test]
fn on_our_class_fixed_headers_need_no_agent() {
    let mut cluster = cluster();
    let snippet = "more_set_headers 'X-A: b'; add_header X-Frame-Options DENY; proxy_set_header X-Forwarded-Proto $scheme;";
    cluster.annotate(
        "web",
        "pointsman",
        "/",
        &[("configuration-snippet", snippet), ("ssl-redirect", "true")],
    );
    let forward = cluster.forward_of_root();
    assert!(!forward.filters().has(FilterKind::Emulation));
    assert_eq!(forward.filters().response_headers().len(), 2);
}

#[test]
fn a_policys_guard_is_asked_before_a_snippets_response() {
    let mut cluster = cluster();
    let guard = json!({"items": [{"ref": "ip-allowlist", "config": {"cidrs": ["192.0.2.0/24"]}}]});
    cluster.stage(Kind::TrafficPolicy, "shop/office", json!({"targetRefs": [{"group": "", "kind": "Namespace", "name": "shop"}], "plugins": guard}));
    cluster.annotate(
        "web",
        "nginx",
        "/",
        &[("configuration-snippet", "return 200 secret;")],
    );
    let Outcome::Respond { chain, response } = cluster.decide_on("GET", "/", &[]) else {
        panic!("no response")
    };
    assert!(chain.has_guard() && response.body == "secret");
}

#[test]
fn a_look_ahead_that_meets_its_bound_refuses_the_request() {
    let mut cluster = cluster();
    cluster.annotate("open", "nginx", "/", &[]);
    let guarded = [
        ("use-regex", "true"),
        ("whitelist-source-range", "192.0.2.0/24"),
    ];
    let key = cluster.annotate("api", "nginx", "/api/(?!public)", &guarded);
    assert_eq!(cluster.grade(&key), "same");
    let is_guarded = |target: &str| match cluster.decide_on("GET", target, &[]) {
        Outcome::Forward { forward, .. } => Some(forward.chain.has_guard()),
        _ => None,
    };
    let long = format!("/api/{}", "a".repeat(2000));
    assert_eq!(
        ["/api/users", "/api/public", &long].map(is_guarded),
        [Some(true), Some(false), None]
    );
}

#[test]
fn an_ingress_is_told_when_a_neighbours_pattern_closes_its_path() {
    let mut cluster = cluster();
    let docs = cluster.annotate("docs", "nginx", "/docs", &[]);
    let old = cluster.annotate("old", "nginx", "/api/v1", &[]);
    cluster.annotate(
        "api",
        "nginx",
        "/api/((?<!a|b).*)",
        &[("use-regex", "true")],
    );
    assert_eq!(
        (cluster.grade(&docs), &*cluster.response_to("/docs", &[])),
        ("same", "/docs")
    );
    assert_eq!(
        (cluster.reason(&old), &*cluster.response_to("/api/v1", &[])),
        (Some(Reason::Conflict), "503")
    );
    assert!(cluster.message(&old).contains("\"api\""));
}

#[test]
fn another_namespaces_ca_needs_its_consent_or_the_flag() {
    for (allow_from, flag, is_lent) in [
        (None, false, false),
        (Some("blog"), false, false),
        (Some("shop"), false, true),
        (None, true, true),
    ] {
        let mut cluster = cluster();
        cluster.settings.destinations.allow_cross_namespace = flag;
        let facts = crate::compiler::SecretFacts {
            authorities: Ok(()),
            ..crate::compiler::SecretFacts::of(&Default::default())
        };
        cluster
            .snapshot
            .secrets
            .insert(("edge".into(), "cdn".into()), facts.allowing(allow_from));
        cluster.annotate("web", "nginx", "/", &[("auth-tls-secret", "edge/cdn")]);
        let is_copied = cluster
            .compiled
            .table
            .secrets()
            .contains_key(&("edge".into(), "cdn".into()));
        assert_eq!(is_copied, is_lent, "{allow_from:?} {flag}");
    }
}

#[test]
fn tls_with_no_secret_is_the_same_only_with_a_default_certificate() {
    for (default, expected) in [
        (None, "differs"),
        (Some("missing"), "differs"),
        (Some("default"), "same"),
    ] {
        let mut cluster = cluster();
        cluster.settings.default_certificate = default.map(|name| ("edge".into(), name.into()));
        let pair = certificates::facts(certificates::issue(&["default.test"]));
        cluster
            .snapshot
            .secrets
            .insert(("edge".into(), "default".into()), pair);
        let spec = merged(
            annotated("nginx", &format!("{HOST}/"), json!({})),
            json!({"tls": [{"hosts": [HOST]}]}),
        );
        let key = cluster.apply(Kind::Ingress, "shop/web", spec);
        assert_eq!(cluster.grade(&key), expected);
    }
}
