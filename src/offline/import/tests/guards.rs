//! A request that the original controller guarded is guarded or refused, whether it is imported or served as it stands.

use super::*;

const OFFICE: (&str, &str) = (
    "nginx.ingress.kubernetes.io/whitelist-source-range",
    "192.0.2.0/24",
);
const REGEX: (&str, &str) = ("nginx.ingress.kubernetes.io/use-regex", "true");

pub(super) fn object(
    version: &str,
    kind: &str,
    name: &str,
    annotations: &[(&str, &str)],
    spec: Value,
) -> Value {
    let annotations: Value = annotations.iter().copied().collect();
    json!({"apiVersion": version, "kind": kind, "metadata": {"name": name, "annotations": annotations}, "spec": spec})
}

/// `place` is a host and a path. The Service has the Ingress's name.
pub(super) fn ingress(name: &str, place: &str, annotations: &[(&str, &str)]) -> Value {
    let (host, path) = place.split_at(place.find('/').unwrap());
    let paths =
        json!([{"path": path, "backend": {"service": {"name": name, "port": {"number": 80}}}}]);
    let spec = json!({"rules": [{"host": host, "http": {"paths": paths}}]});
    object("networking.k8s.io/v1", "Ingress", name, annotations, spec)
}

fn ingress_route(name: &str, rule: &str, is_guarded: bool) -> Value {
    let middlewares = if is_guarded {
        json!([{"name": "office"}])
    } else {
        json!([])
    };
    let route = json!({"match": rule, "middlewares": middlewares, "services": [{"name": name, "port": 80}]});
    object(
        "traefik.io/v1alpha1",
        "IngressRoute",
        name,
        &[],
        json!({"routes": [route]}),
    )
}

fn table_of(objects: &[Value]) -> Arc<Table> {
    let office = json!({"ipAllowList": {"sourceRange": ["192.0.2.0/24"]}});
    let office = object("traefik.io/v1alpha1", "Middleware", "office", &[], office);
    import(
        &objects
            .iter()
            .chain([&office])
            .map(Value::to_string)
            .collect::<String>(),
    )
    .1
}

/// Each case is a host and path, and the status or the Service with its guards.
#[track_caller]
fn expect(objects: &[Value], cases: &[(&str, &str)]) {
    let table = table_of(objects);
    for (place, expected) in cases {
        assert_eq!(served_by(&table, place), *expected, "{place}");
    }
}

/// As the operator compiles them, if `class` is the default one and is taken over.
pub(super) fn served(objects: &[Value], class: &str) -> Arc<Table> {
    let default = [("ingressclass.kubernetes.io/is-default-class", "true")];
    let default = object(
        "networking.k8s.io/v1",
        "IngressClass",
        class,
        &default,
        json!({}),
    );
    let text: String = objects
        .iter()
        .chain([&default])
        .map(Value::to_string)
        .collect();
    compile_yaml(&text, &with_classes(&[class])).unwrap().table
}

/// Both imported, and served as Ingresses of `class`.
#[track_caller]
fn expect_both(class: &str, objects: &[Value], cases: &[(&str, &str)]) {
    expect(objects, cases);
    let table = served(objects, class);
    for (place, expected) in cases {
        assert_eq!(served_by(&table, place), *expected, "{place}, served");
    }
}

pub(super) fn served_by(table: &Table, place: &str) -> String {
    let answer = answer(table, "GET", &format!("https://{place}"));
    let words = answer.split(' ').map(|word| {
        word.trim_start_matches("http://")
            .split('.')
            .next()
            .unwrap()
    });
    words.collect::<Vec<_>>().join(" ")
}

#[test]
fn only_classes_that_are_known_to_be_public_are_served() {
    let class = |name| [("kubernetes.io/ingress.class", name)];
    expect(
        &[ingress("app", "a.test/", &class("nginx"))],
        &[("a.test/", "app")],
    );
    let mut named = ingress("app", "a.test/", &[]);
    named["spec"]["ingressClassName"] = "tailscale".into();
    let mut route = ingress_route("app", "Host(`a.test`)", false);
    route["metadata"]["annotations"] = class("traefik-internal").into_iter().collect();
    let default = [("ingressclass.kubernetes.io/is-default-class", "true")];
    let default = object(
        "networking.k8s.io/v1",
        "IngressClass",
        "office",
        &default,
        json!({}),
    );
    for objects in [
        vec![named.clone()],
        vec![route],
        vec![default, ingress("app", "a.test/", &[])],
    ] {
        expect(&objects, &[("a.test/", "404")]);
    }
    assert_eq!(
        served_by(&served(&[named.clone()], "nginx"), "a.test/"),
        "404"
    );
    let imported = read(&named.to_string())
        .convert(&with_classes(&["tailscale"]))
        .unwrap();
    assert_eq!(reasons(&imported), []);
}

#[test]
fn an_alias_has_every_path_of_its_host() {
    let alias = [("nginx.ingress.kubernetes.io/server-alias", "b.test, c.test")];
    expect_both(
        "nginx",
        &[
            ingress("open", "a.test/", &alias),
            ingress("admin", "a.test/admin", &[OFFICE]),
            ingress("c", "c.test/", &[OFFICE]),
        ],
        &[
            ("b.test/", "open"),
            ("b.test/admin", "admin ip-allowlist"),
            ("c.test/", "c ip-allowlist"),
        ],
    );
}

#[test]
fn client_certificates_are_asked_for_on_every_path_of_the_host() {
    let guarded = ingress(
        "app",
        "a.test/app",
        &[(
            "nginx.ingress.kubernetes.io/auth-tls-secret",
            "default/clients",
        )],
    );
    let objects = [
        ingress("api", "a.test/api", &[]),
        guarded,
        ingress("other", "b.test/", &[]),
    ];
    for (table, refusal) in [(table_of(&objects), 403), (served(&objects, "nginx"), 400)] {
        let status = |url, has_certificate| {
            let request = crate::model::Request {
                has_certificate,
                ..request("GET", url, None).unwrap()
            };
            explain(&table, &request, 443, &|_| true).unwrap().status
        };
        assert_eq!(
            [
                status("https://a.test/api", false),
                status("https://a.test/api", true)
            ],
            [Some(refusal), None]
        );
        assert_eq!(
            [
                status("http://a.test/api", false).is_some(),
                status("https://b.test/", false).is_some()
            ],
            [true, false]
        );
    }
}

#[test]
fn a_guard_of_a_whole_host_is_lost_for_all_on_it() {
    let cases = [("a.test/api", "404"), ("b.test/", "other")];
    let others = [
        ingress("api", "a.test/api", &[]),
        ingress("other", "b.test/", &[]),
    ];
    for annotation in [
        (
            "nginx.ingress.kubernetes.io/auth-tls-secret",
            "other/clients",
        ),
        (
            "nginx.ingress.kubernetes.io/server-snippet",
            "ssl_verify_client on;",
        ),
        (
            "traefik.ingress.kubernetes.io/router.tls.options",
            "default-clients@kubernetescrd",
        ),
    ] {
        let mut guarded = ingress("app", "a.test/app", &[annotation]);
        let with_paths = [&others[..], &[guarded.clone()]].concat();
        guarded["spec"]["rules"] = json!([{"host": "a.test"}]);
        for objects in [with_paths, [&others[..], &[guarded]].concat()] {
            expect(&objects, &cases);
            let table = served(&objects, annotation.0.split('.').next().unwrap());
            assert_eq!(
                cases.map(|(place, _)| served_by(&table, place)),
                ["503", "other"],
                "{annotation:?}"
            );
        }
    }
    let mut route = ingress_route("app", "Host(`a.test`) && Path(`/app`)", false);
    route["spec"]["tls"] = json!({"options": {"name": "clients"}});
    expect(&[&others[..], &[route]].concat(), &cases);
    let options = object(
        "traefik.io/v1alpha1",
        "TLSOption",
        "default",
        &[],
        json!({"clientAuth": {}}),
    );
    expect(
        &[options, ingress_route("app", "Host(`a.test`)", false)],
        &[("a.test/", "404")],
    );
}

#[test]
fn a_guard_keeps_every_path_that_nginx_gave_it() {
    let open = ingress("open", "a.test/", &[]);
    let guarded = "admin ip-allowlist";
    let wide = [
        ("a.test/admin/x", guarded),
        ("a.test/admin.php", guarded),
        ("a.test/Admin", guarded),
        ("a.test/x", "open"),
    ];
    expect_both(
        "nginx",
        &[
            open.clone(),
            ingress("admin", "a.test/admin.*", &[OFFICE, REGEX]),
        ],
        &wide,
    );
    // A neighbour's use-regex holds for the host.
    expect_both(
        "nginx",
        &[
            ingress("open", "a.test/", &[REGEX]),
            ingress("admin", "a.test/admin", &[OFFICE]),
        ],
        &wide,
    );
    // Without one, `ImplementationSpecific` is `Prefix`.
    let narrow = [
        wide[0],
        ("a.test/admin.php", "open"),
        ("a.test/Admin", "open"),
    ];
    expect_both(
        "nginx",
        &[open.clone(), ingress("admin", "a.test/admin", &[OFFICE])],
        &narrow,
    );
    let api = [
        ingress("api", "a.test/api", &[]),
        ingress("admin", "a.test/", &[OFFICE]),
    ];
    expect_both(
        "nginx",
        &api,
        &[("a.test/api/x", "api"), ("a.test/apiary", guarded)],
    );
    let mut home = ingress("a-home", "a.test/", &[REGEX]);
    home["spec"]["rules"][0]["http"]["paths"][0]["pathType"] = "Exact".into();
    expect_both(
        "nginx",
        &[home, api[1].clone()],
        &[("a.test/", guarded), ("a.test/x", guarded)],
    );
    expect_both(
        "nginx",
        &[
            ingress("open", "*.a.test/", &[]),
            ingress("admin", "b.a.test/admin", &[OFFICE]),
        ],
        &[("b.a.test/admin/x", guarded), ("b.a.test/admins", "404")],
    );
    let rewrite = ("nginx.ingress.kubernetes.io/rewrite-target", "/$2");
    expect_both(
        "nginx",
        &[
            open,
            ingress("admin", "a.test/admin(/|$)(.*)", &[OFFICE, rewrite]),
        ],
        &[
            wide[0],
            ("a.test/ADMIN/x", guarded),
            ("a.test/admins", "open"),
        ],
    );
    expect_both(
        "nginx",
        &[
            ingress("open", "a.test/api/v1", &[]),
            ingress("admin", "a.test/api/(v1|v2)/admin", &[OFFICE, REGEX]),
        ],
        &[
            ("a.test/api/v1/admin", guarded),
            ("a.test/api/v2/admin", guarded),
            ("a.test/api/v1/x", "open"),
        ],
    );
}

#[test]
fn a_guard_keeps_every_request_that_traefik_gave_it() {
    let api = ingress_route("api", "Host(`a.test`) && PathPrefix(`/api`)", false);
    let guarded = "all ip-allowlist";
    let longer = ingress_route(
        "all",
        "Host(`a.test`) || Host(`b.test`) || Host(`c.test`)",
        true,
    );
    expect(
        &[api.clone(), longer],
        &[("a.test/api/x", guarded), ("b.test/api", guarded)],
    );
    let mut shorter = ingress_route("all", "Host(`a.test`)", true);
    expect(
        &[api.clone(), shorter.clone()],
        &[("a.test/api/x", "api"), ("a.test/x", guarded)],
    );
    let below = ingress_route("api", "Host(`a.test`) && PathPrefix(`/api/`)", false);
    expect(
        &[below, shorter.clone()],
        &[("a.test/api/", "api"), ("a.test/api", guarded)],
    );
    shorter["spec"]["routes"][0]["priority"] = 100.into();
    expect(&[api.clone(), shorter], &[("a.test/api/x", guarded)]);
    let pattern = ingress_route(
        "all",
        "HostRegexp(`^a\\.te.+$`) && PathPrefix(`/api/admin`)",
        true,
    );
    expect(
        &[
            api,
            pattern,
            ingress_route("other", "Host(`b.test`)", false),
        ],
        &[
            ("a.test/api/admin", guarded),
            ("a.test/api/x", "api"),
            ("b.test/api/admin", "other"),
        ],
    );
}

#[test]
fn a_rule_with_no_path_is_as_short_as_traefik_wrote_it() {
    let mut open = ingress(
        "open",
        "a.test/",
        &[(
            "traefik.ingress.kubernetes.io/router.entrypoints",
            "web,websecure",
        )],
    );
    open["spec"]["rules"][0]["http"]["paths"][0]["path"] = Value::Null;
    let guarded = ingress_route("admin", "Host(`a.test`) && Path(`/a`)", true);
    expect(
        &[open, guarded],
        &[("a.test/a", "admin ip-allowlist"), ("a.test/b", "open")],
    );
}

#[test]
fn an_expression_keeps_its_backend_and_its_rewrite() {
    let open = [
        ingress("open", "a.test/", &[]),
        ingress("old", "a.test/api/v1", &[]),
    ];
    expect_both(
        "nginx",
        &[&open[..], &[ingress("api", "a.test/api/v.*", &[REGEX])]].concat(),
        &[
            ("a.test/api/v1/users", "api"),
            ("a.test/api/v2", "api"),
            ("a.test/api/x", "open"),
        ],
    );
    let rewrite = [("nginx.ingress.kubernetes.io/rewrite-target", "/$2/$1")];
    let objects = [ingress("api", "a.test/v([0-9]+)/(.*)", &rewrite)];
    for table in [table_of(&objects), served(&objects, "nginx")] {
        assert_eq!(
            answer(&table, "GET", "http://a.test/v2/users"),
            "http://api.default.svc/users/2"
        );
    }
}

#[test]
fn a_service_says_that_traefik_speaks_tls_to_it() {
    let scheme = [(
        "traefik.ingress.kubernetes.io/service.serversscheme",
        "https",
    )];
    let service = object(
        "v1",
        "Service",
        "app",
        &scheme,
        json!({"ports": [{"port": 80}]}),
    );
    let objects = [service, ingress("app", "a.test/", &[])];
    for table in [table_of(&objects), served(&objects, "traefik")] {
        assert_eq!(
            answer(&table, "GET", "http://a.test/"),
            "https://app.default.svc:80/"
        );
    }
}

#[test]
fn an_ingress_is_served_on_its_entry_points_only() {
    let on = |entry_point: &str| {
        let mut twin = ingress(
            "app",
            "a.test/",
            &[(
                "traefik.ingress.kubernetes.io/router.entrypoints",
                entry_point,
            )],
        );
        twin["metadata"]["name"] = entry_point.into();
        twin
    };
    let answers = |table: Arc<Table>| {
        ["http", "https"].map(|scheme| answer(&table, "GET", &format!("{scheme}://a.test/")))
    };
    let sent = "http://app.default.svc/";
    for (objects, expected) in [
        (vec![on("websecure")], ["308", sent]),
        (vec![on("web"), on("websecure")], [sent, sent]),
    ] {
        assert_eq!(answers(table_of(&objects)), expected);
        assert_eq!(answers(served(&objects, "traefik")), expected);
    }
    assert_eq!(answers(table_of(&[on("office")])), ["404", "404"]);
    assert_eq!(answers(served(&[on("office")], "traefik")), ["503", "503"]);
}

/// The model is Traefik's: of the rules that match, the one with the highest priority.
#[test]
fn no_mix_of_ranked_rules_opens_a_request() {
    let paths = [
        "/", "/a", "/a/", "/ab", "/a/b", "/a/bc", "/a/b/c", "/b", "/A",
    ];
    let mut random = fastrand::Rng::with_seed(18);
    for _ in 0..100 {
        let rule = |priority: usize| {
            let matcher = random
                .choice(["Path", "PathPrefix", "PathPrefix", "PathRegexp"])
                .unwrap();
            (
                matcher,
                random.choice(paths).unwrap(),
                random.bool(),
                priority,
            )
        };
        let rules: Vec<_> = (1..=4).map(rule).collect();
        let routes = rules.iter().map(|(matcher, path, is_guarded, priority)| {
            let mut route = ingress_route(
                &format!("r{priority}"),
                &format!("Host(`a.test`) && {matcher}(`{path}`)"),
                *is_guarded,
            );
            route["spec"]["routes"][0]["priority"] = (*priority).into();
            route
        });
        let table = table_of(&routes.collect::<Vec<_>>());
        for request in paths {
            let winner = rules
                .iter()
                .rev()
                .find(|(matcher, path, ..)| match *matcher {
                    "Path" => request == *path,
                    "PathPrefix" => request.starts_with(path),
                    _ => request.contains(path),
                });
            if let Some((.., true, _)) = winner {
                let served = served_by(&table, &format!("a.test{request}"));
                assert!(
                    served.ends_with("ip-allowlist") || served == "404",
                    "{request}: {served} in {rules:?}"
                );
            }
        }
    }
}
