use super::*;

#[tokio::test]
async fn a_prefix_matches_whole_segments_in_their_case() {
    let site = Site::new().await;
    site.route("api", json!({"match": {"http": {"pathPrefix": "/api"}}}))
        .await;
    let cases = [
        ("/api", "web /api"),
        ("/api/", "web /api/"),
        ("/api/x", "web /api/x"),
        ("/apiary", "404"),
        ("/API", "404"),
    ];
    site.expect(&site.host, &cases).await;
    site.expect(
        &site.host,
        &[
            ("/api/a%2Fb", "web /api/a%2Fb"),
            ("/api%2Fx", "400"),
            ("//api", "400"),
            ("/x/../api", "400"),
        ],
    )
    .await;
}

#[tokio::test]
async fn odd_slashes_arrive_unchanged_unless_they_could_choose_another_route() {
    let site = Site::new().await;
    let guard = json!({"items": [{"ref": "required-headers", "config": {"names": ["x-key"]}}]});
    tokio::join!(
        site.route("open", json!({})),
        site.route(
            "admin",
            json!({"match": {"http": {"pathPrefix": "/admin"}}, "plugins": guard})
        ),
        site.map("app", json!({"basePath": "/app"})),
        site.map("scoped", json!({"basePath": "/@scope/v1:a+b"})),
    );
    for target in [
        "/api/queues/%2F/jobs",
        "/view/https%3A%2F%2Fa.example%2Ff",
        "/api//users",
        "//x",
    ] {
        let arrives = format!("web {target}");
        site.expect(
            &site.host,
            &[(target, &arrives), (&format!("/app{target}"), &arrives)],
        )
        .await;
    }
    site.expect(
        &site.host,
        &[
            ("/@scope/v1:a+b/x", "web /x"),
            ("/%40scope/v1%3Aa%2Bb/x", "web /x"),
        ],
    )
    .await;
    for gateway in site.gateways {
        for target in ["//admin", "/%2Fadmin", "/admin%2Fx", "/admin%2f"] {
            let response = gateway
                .https(&site.host, target)
                .header("x-key", "1")
                .send()
                .await;
            assert_eq!(
                (response.status, &response.json()["code"]),
                (400, &json!("invalid_path")),
                "{gateway} {target}"
            );
        }
    }
}

#[tokio::test]
async fn parameters_arrive_unchanged_unless_they_could_lead_round_a_guard() {
    let site = Site::new().await;
    let guard = json!({"items": [{"ref": "required-headers", "config": {"names": ["x-key"]}}]});
    let at = |prefix: &str| json!({"http": {"pathPrefix": prefix}});
    tokio::join!(
        site.route("open", json!({})),
        site.route("shop", json!({"match": at("/shop")})),
        site.route("admin", json!({"match": at("/admin"), "plugins": guard})),
        site.route("help", json!({"match": at("/admin/help")})),
        site.serve(
            "Route",
            "out",
            json!({"upstream": "web", "match": at("/")}),
            json!({})
        ),
        site.serve(
            "Route",
            "out-admin",
            json!({"upstream": "web", "match": at("/admin")}),
            json!({"plugins": guard})
        ),
    );
    let ambiguous = [
        "/admin;x/",
        "/admin;",
        "/;x/admin",
        "/admin%3Bx",
        "/admin;a%2Fb/x",
        "/admin%5Cx",
        r"/\admin",
    ];
    let harmless = ["/shop;jsessionid=1/cart", "/a;b", "/a;b/admin", "/a%5Cb"];
    for target in ambiguous.into_iter().chain(["/admin/help;x"]) {
        site.expect(&site.host, &[(target, "400")]).await;
    }
    for target in harmless.into_iter().chain(["/admin/help/a;b"]) {
        site.expect(&site.host, &[(target, &format!("web {target}"))])
            .await;
    }
    let token = site.ns.token("caller", &["pointsman"]).await;
    for gateway in site.gateways {
        let guarded = gateway.https(&site.host, "/admin/a;b").header("x-key", "1");
        assert_eq!(
            guarded.send().await.echo().target,
            "/admin/a;b",
            "{gateway}"
        );
        let call = async |target| {
            gateway
                .egress(&format!("/proxy/web{target}"))
                .bearer(&token)
                .send()
                .await
        };
        for target in ambiguous {
            assert_eq!(
                call(target).await.json()["code"],
                "invalid_path",
                "{gateway} {target}"
            );
        }
        for target in harmless {
            assert_eq!(call(target).await.echo().target, target, "{gateway}");
        }
    }
}

#[tokio::test]
async fn a_backend_has_the_guards_of_what_it_displaces_and_yields_to_another_environment() {
    let site = Site::new().await;
    let other = Backend::start("other");
    let guard = json!({"items": [{"ref": "ip-allowlist", "config": {"cidrs": ["192.0.2.1"]}}]});
    tokio::join!(
        site.map("root", json!({})),
        site.map("admin", json!({"basePath": "/admin", "plugins": guard})),
        site.map(
            "preview",
            json!({"basePath": "/preview", "environment": "staging"})
        ),
        site.route(
            "ops",
            json!({"match": {"http": {"pathPrefix": "/ops", "methods": ["GET"]}}, "plugins": guard})
        ),
    );
    let backend = |prefix: &str, environment: &str| json!({"pathPrefix": prefix, "upstream": other.url, "environment": environment});
    site.ns
        .put(
            "EnvironmentBackend",
            "staging",
            backend("/api/*", "staging"),
        )
        .await;
    for (name, prefix, environment) in [
        ("a", "/admin/api/*", "default"),
        ("o", "/ops/api/*", "default"),
        ("p", "/preview/api/*", "staging"),
    ] {
        site.serve(
            "EnvironmentBackend",
            name,
            backend(prefix, environment),
            json!({}),
        )
        .await;
    }
    let yields = site
        .ns
        .wait("pmeb/staging", "ResolvedRefs=False/NoHosts")
        .await;
    assert!(
        yields["message"]
            .as_str()
            .unwrap()
            .contains("it yields /api"),
        "{yields}"
    );
    let cases = [
        ("/admin/api/x", "403"),
        ("/ops/api/x", "403"),
        ("/api/x", "web /api/x"),
        ("/preview/api/x", "other /preview/api/x"),
    ];
    site.expect(&site.host, &cases).await;
    for gateway in site.gateways {
        assert_eq!(
            gateway
                .https(&site.host, "/ops/api/x")
                .method("POST")
                .send()
                .await
                .echo()
                .name,
            "other"
        );
    }
}

#[tokio::test]
async fn a_mapping_rewrites_as_documented_and_keeps_the_clients_host() {
    let site = Site::new().await;
    let domain = format!("{}.test", site.ns);
    let dashboard = site.ns.host("dashboard");
    tokio::join!(
        site.map("api", json!({"basePath": "/v1", "internalPath": "/api"})),
        site.map("app", json!({"basePath": "/app"})),
        site.map(
            "dashboard",
            json!({"domain": domain, "subdomain": "dashboard", "stripPathEnabled": false})
        ),
    );
    let cases = [
        ("/v1/users", "web /api/users"),
        ("/v1", "web /api"),
        ("/v1/", "web /api/"),
        ("/app?x=1", "web /?x=1"),
    ];
    site.expect(&site.host, &cases).await;
    site.expect(&dashboard, &[("/settings", "web /settings")])
        .await;
    assert_eq!(site.web.last().unwrap().host, dashboard);
}

#[tokio::test]
async fn trailing_slashes_in_a_mapping_never_double() {
    let site = Site::new().await;
    let forms = [
        ("/shop", "/v2"),
        ("/shop/", "/v2"),
        ("/shop", "/v2/"),
        ("/shop/", "/v2/"),
    ];
    futures::future::join_all(forms.iter().enumerate().map(async |(n, (base, internal))| {
        let host = site.ns.host(&format!("h{n}"));
        site.map(
            &format!("m{n}"),
            json!({"domain": host, "basePath": base, "internalPath": internal}),
        )
        .await;
        site.expect(&host, &[("/shop/cart", "web /v2/cart")]).await;
    }))
    .await;
}

#[tokio::test]
async fn the_redirect_is_a_308_to_the_path_before_it_is_stripped() {
    let site = Site::new().await;
    site.map("ext", json!({"basePath": "/ext"})).await;
    for gateway in site.gateways {
        for method in ["GET", "HEAD", "POST"] {
            let response = gateway
                .http(&format!("{}:8080", site.host), "/ext/a?q=1")
                .method(method)
                .send()
                .await;
            let location = format!("https://{}/ext/a?q=1", site.host);
            assert_eq!(
                (response.status, response.header("location")),
                (308, Some(location.as_str())),
                "{gateway} {method}"
            );
        }
    }
    assert_eq!(site.web.hits(), 0);
}

#[tokio::test]
async fn a_backend_puts_its_urls_path_in_front_and_the_longer_prefix_wins_in_any_order() {
    let site = Site::new().await;
    let short = Backend::start("short");
    let long = Backend::start_tls("long");
    site.map("web", json!({})).await;
    let backend = |prefix: &str, url: String| json!({"pathPrefix": prefix, "upstream": url});
    for (name, spec) in [
        ("a", backend("/api/*", short.url.clone())),
        ("b", backend("/api/v1/*", long.url.clone())),
        ("c", backend("/rev/v1/*", long.url.clone())),
        ("d", backend("/rev/*", short.url.clone())),
        ("pay", backend("/pay/*", format!("{}/v1/", short.url))),
    ] {
        site.serve("EnvironmentBackend", name, spec, json!({}))
            .await;
    }
    let cases = [
        ("/pay/x", "short /v1/pay/x"),
        ("/api/x", "short /api/x"),
        ("/api/v1/x", "long /api/v1/x"),
        ("/rev/x", "short /rev/x"),
        ("/rev/v1/x", "long /rev/v1/x"),
        ("/other", "web /other"),
    ];
    site.expect(&site.host, &cases).await;
    for gateway in site.gateways {
        let echo = gateway.https(&site.host, "/api/v1").send().await.echo();
        assert_eq!(
            (echo.host, echo.sni.as_deref()),
            (format!("localhost:{}", long.port), Some("localhost")),
            "{gateway}"
        );
    }
}

#[tokio::test]
async fn an_exact_host_wins_over_a_wildcard_which_is_one_label() {
    let site = Site::new().await;
    tokio::join!(
        site.route(
            "any",
            json!({"hosts": [site.ns.host("*")], "replacePrefix": "/wild"})
        ),
        site.route("exact", json!({"match": {"http": {"pathPrefix": "/x"}}})),
    );
    site.expect(&site.host, &[("/x", "web /x"), ("/y", "404")])
        .await;
    site.expect(&site.ns.host("other"), &[("/x", "web /wild/x")])
        .await;
    site.expect(&site.ns.host("two.labels"), &[("/x", "404")])
        .await;
}

#[tokio::test]
async fn a_domain_is_served_however_it_was_typed_and_kubectl_refuses_what_is_no_domain() {
    let site = Site::new().await;
    site.map(
        "typed",
        json!({"domain": format!("{} ", site.host.to_uppercase())}),
    )
    .await;
    site.expect(&format!("{}.", site.host), &[("/", "web /")])
        .await;
    for domain in ["https://example.test/", ""] {
        let spec = json!({"domain": domain, "service": "web", "internalPort": 80});
        let object = json!({"apiVersion": "pointsman.dev/v1alpha1", "kind": "ServiceDomainMapping", "metadata": {"name": "bad"}, "spec": spec});
        let error = site.ns.try_apply(object.to_string()).await.unwrap_err();
        assert!(
            error.contains("spec.domain") && error.contains("such as example.com"),
            "{error}"
        );
    }
}

#[tokio::test]
async fn a_missing_service_answers_503_until_it_is_there_and_never_falls_through() {
    let site = Site::new().await;
    site.map("root", json!({})).await;
    let spec = json!({"domain": site.host, "basePath": "/late", "service": "late", "internalPort": site.web.port});
    site.ns.put("ServiceDomainMapping", "late", spec).await;
    let refs = site
        .ns
        .wait("pmsdm/late", "ResolvedRefs=False/ServiceNotFound")
        .await;
    assert!(
        refs["message"]
            .as_str()
            .unwrap()
            .starts_with("spec.service: there is no Service \"late\"")
    );
    site.ns.wait("pmsdm/late", "Programmed=True").await;
    for gateway in site.gateways {
        let response = gateway.https(&site.host, "/late/x").send().await;
        assert_eq!(
            (response.status, response.header("content-type")),
            (503, Some("application/problem+json")),
            "{gateway}"
        );
        assert_eq!(response.json()["code"], "service_not_found");
    }
    site.ns.service("late", site.web.port).await;
    site.ns.programmed("pmsdm/late").await;
    site.expect(&site.host, &[("/late/x", "web /x")]).await;
}

#[tokio::test]
async fn an_escaped_slash_that_would_become_a_slash_is_refused() {
    let site = Site::new().await;
    for host in plain_and_guarded(&site.ns, site.web.port).await {
        for gateway in site.gateways {
            for path in ["/a%2Fb/é", "/é/a%2fb", "/a|b%2Fc"] {
                let status = gateway.http(&host, path).send().await.status;
                assert_eq!(status, 400, "{gateway} {host} {path}");
            }
            for (path, arrives) in [
                ("/a%2Fb/%C3%A9", "/a%2Fb/%C3%A9"),
                ("/a|b", "/a%7Cb"),
                ("/a%2Fb?c|d", "/a%2Fb?c|d"),
            ] {
                let echo = gateway.http(&host, path).send().await.echo();
                assert_eq!(echo.target, arrives, "{gateway} {host}");
            }
        }
    }
}
