//! Traffic on the classes that are taken over, in the details that their controllers had.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use futures::future::{FutureExt, LocalBoxFuture, join_all};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::*;

const FLAGS: [&str; 5] = [
    "--ingress-classes=nginx,traefik",
    "--ingress-nginx-config=edge/controller",
    "--traefik-namespaces=none",
    "--default-certificate=edge/default",
    "--ingress-status",
];
/// The load balancer that the gateway trusts.
const BALANCER: &str = "127.0.0.2";
const TRAEFIK: &str = "traefik.ingress.kubernetes.io";

struct Scene {
    stack: Stack,
    ns: Namespace,
    edge: Namespace,
    web: Backend,
    default_certificate: Certificate,
}

impl Scene {
    /// Serves `NAME.test`, and gives that host once every gateway has it.
    async fn serve(&self, name: &str, class: &str, annotations: &[(&str, &str)]) -> String {
        let host = format!("{name}.test");
        self.put(simple(name, class, annotations, &format!("{host}/")))
            .await;
        host
    }

    async fn put(&self, ingress: Value) {
        let name = ingress["metadata"]["name"].as_str().unwrap().to_owned();
        self.ns.put_object(ingress).await;
        until_address(&self.ns, &name, ADDRESS).await;
    }

    async fn middleware(&self, name: &str, spec: Value) -> String {
        self.ns.put("Middleware", name, spec).await;
        format!("{}-{}@kubernetescrd", self.ns, name.replace('.', "-"))
    }

    async fn behind(&self, name: &str, spec: Value) -> String {
        let reference = self.middleware(&format!("{name}.v1"), spec).await;
        self.serve(
            name,
            "traefik",
            &[(&format!("{TRAEFIK}/router.middlewares"), &reference)],
        )
        .await
    }
}

fn lines<'a>(response: &'a Response, name: &str) -> Vec<&'a str> {
    let named = response
        .headers
        .iter()
        .filter(|(key, _)| key.eq_ignore_ascii_case(name));
    named.map(|(_, value)| value.as_str()).collect()
}

#[tokio::test]
async fn each_class_is_served_as_its_controller_served_it() {
    let stack = Stack::builder()
        .operator_args(FLAGS)
        .env("POINTSMAN_TRUSTED_PROXIES", BALANCER)
        .start()
        .await;
    stack.cluster.install_traefik_crds("traefik.io").await;
    give_the_gateway_an_address(&stack).await;
    let ns = team(&stack).await;
    let edge = stack.cluster.namespace_named("edge").await;
    edge.put_object(json!({"kind": "ConfigMap", "metadata": {"name": "controller"}, "data": {"http-redirect-code": "301"}})).await;
    let default_certificate = Authority::trusted().issue(&["*.default.test"]);
    put_pair(&edge, "default", &default_certificate).await;
    let web = app(&ns, "web").await;
    let scene = &Scene {
        stack,
        ns,
        edge,
        web,
        default_certificate,
    };

    let parts = [
        forwarding_headers_and_bodies(scene).boxed_local(),
        snippets_and_cors(scene).boxed_local(),
        certificates(scene).boxed_local(),
        client_certificates(scene).boxed_local(),
        look_ahead(scene).boxed_local(),
        backends(scene).boxed_local(),
        retries(scene).boxed_local(),
        limits_and_satisfy(scene).boxed_local(),
        auth_cache_and_header_maps(scene).boxed_local(),
        traefiks_routers(scene).boxed_local(),
        traefiks_passwords(scene).boxed_local(),
    ];
    let slow = [slow_and_private_auth_services(scene).boxed_local()];
    let failures = tokio::join!(count_failures(parts), count_failures(slow));
    assert_eq!(failures, (0, 0), "see the panics above");
}

/// A part that fails does not keep the next from running.
async fn count_failures(parts: impl IntoIterator<Item = LocalBoxFuture<'_, ()>>) -> usize {
    let mut failures = 0;
    for part in parts {
        failures += usize::from(AssertUnwindSafe(part).catch_unwind().await.is_err());
    }
    failures
}

async fn put_pair(ns: &Namespace, name: &str, certificate: &Certificate) {
    ns.secret(
        name,
        &[
            ("tls.crt", &certificate.pem),
            ("tls.key", &certificate.key_pem),
        ],
    )
    .await;
}

async fn forwarding_headers_and_bodies(scene: &Scene) {
    let nginx = scene
        .serve(
            "plain",
            "nginx",
            &[
                ("ingress.kubernetes.io/ssl-redirect", "true"),
                ("made-up", "1"),
            ],
        )
        .await;
    event(&scene.ns, "plain", "Ignored", "made-up").await;
    let traefik = scene
        .behind(
            "buffered",
            json!({"buffering": {"maxRequestBodyBytes": 100}}),
        )
        .await;
    for gateway in &scene.stack.gateways {
        let forged = |host| {
            gateway
                .http(host, "/")
                .header("X-Scheme", "forged")
                .header("X-Real-IP", "forged")
                .header("Proxy", "forged")
        };
        let echo = forged(&nginx).until(200).await.echo();
        let names = [
            "x-real-ip",
            "x-forwarded-port",
            "x-forwarded-scheme",
            "x-scheme",
            "proxy",
        ];
        assert_eq!(
            names.map(|name| echo.header(name)),
            [
                Some("127.0.0.1"),
                Some("80"),
                Some("http"),
                Some("http"),
                None
            ],
            "{gateway}"
        );
        assert_eq!(
            echo.header("x-request-id").map(str::len),
            Some(32),
            "{gateway}"
        );
        let echo = forged(&traefik).until(200).await.echo();
        assert_eq!(
            names.map(|name| echo.header(name)),
            [Some("127.0.0.1"), Some("80"), None, None, Some("forged")],
            "{gateway}"
        );

        for host in [&nginx, &traefik] {
            let echo = gateway
                .http(host, "/")
                .method("POST")
                .chunked("hello")
                .send()
                .await
                .echo();
            assert_eq!(
                (
                    echo.header("content-length"),
                    echo.header("transfer-encoding"),
                    &*echo.body
                ),
                (Some("5"), None, "hello"),
                "{gateway} {host}"
            );
        }
        let too_long = gateway
            .http(&traefik, "/")
            .method("POST")
            .chunked(&"a".repeat(101));
        assert_eq!(too_long.send().await.status, 413, "{gateway}");
    }
}

async fn snippets_and_cors(scene: &Scene) {
    let snippet = "add_header Set-Cookie seen=1; add_header Cache-Control no-store; proxy_set_header X-Asked $host$request_uri;";
    let annotations = [
        ("configuration-snippet", snippet),
        (
            "server-snippet",
            "location = /robots.txt { return 200 'Disallow: /'; } location ~* ^/metrics { deny all; }",
        ),
        ("enable-cors", "true"),
        ("cors-expose-headers", "*, X-Id"),
        ("proxy-redirect-from", "http://web/"),
        ("proxy-redirect-to", "https://$host/app/"),
        ("proxy-cookie-path", "/inner /outer"),
        ("upstream-vhost", "$service_name.$namespace.svc:8080"),
    ];
    let host = scene.serve("snippets", "nginx", &annotations).await;
    for gateway in &scene.stack.gateways {
        let get = |path| {
            gateway
                .http(&host, path)
                .header("x-echo-header", "Set-Cookie: session=a; Path=/inner")
        };
        let response = get("/a?b")
            .header("x-echo-header", "Location: http://web/x")
            .until(200)
            .await;
        assert_eq!(
            lines(&response, "set-cookie"),
            ["session=a; Path=/outer", "seen=1"],
            "{gateway}"
        );
        assert_eq!(
            response.header("location"),
            Some("https://snippets.test/app/x"),
            "{gateway}"
        );
        assert_eq!(
            response.header("access-control-expose-headers"),
            Some("*, X-Id"),
            "{gateway}"
        );
        let echo = response.echo();
        assert_eq!(
            (echo.header("x-asked"), echo.host.clone()),
            (
                Some("snippets.test/a?b"),
                format!("web.{}.svc:8080", scene.ns)
            ),
            "{gateway}"
        );

        let failed = get("/").header("x-echo-status", "500").send().await;
        assert_eq!(
            (
                lines(&failed, "set-cookie").len(),
                failed.header("cache-control")
            ),
            (1, None),
            "{gateway}"
        );
        let preflight = get("/").method("OPTIONS").send().await;
        assert_eq!(
            (
                preflight.status,
                preflight.header("access-control-allow-origin")
            ),
            (204, Some("*")),
            "{gateway}"
        );
        let robots = get("/robots.txt").send().await;
        assert_eq!(
            (robots.header("content-type"), &*robots.text()),
            (Some("text/plain"), "Disallow: /"),
            "{gateway}"
        );
        assert_eq!(get("/%4Detrics").send().await.status, 403, "{gateway}");
    }
}

async fn certificates(scene: &Scene) {
    // The default certificate covers the third too, and Traefik would prefer its names.
    let own = Authority::trusted().issue(&[
        "listed.test",
        "unlisted.test",
        "a.default.test",
        "*.a.default.test",
    ]);
    put_pair(&scene.ns, "own", &own).await;
    let rules = [
        "listed.test",
        "unlisted.test",
        "a.default.test",
        "bare.test",
    ]
    .map(|host| rule(host, &[("Prefix", "/", "web")]));
    let mut secure = ingress("secure", "nginx", &[], &rules);
    secure["spec"]["tls"] =
        json!([{"hosts": ["bare.test"]}, {"hosts": ["listed.test"], "secretName": "own"}]);
    scene.put(secure).await;
    event(&scene.ns, "secure", "Served", "").await;
    for gateway in &scene.stack.gateways {
        for (host, expected) in [
            ("listed.test", &own),
            ("unlisted.test", &own),
            ("a.default.test", &own),
            ("bare.test", &scene.default_certificate),
        ] {
            eventually(
                &format!("the certificate of {host} on {gateway}"),
                async || {
                    let response = gateway.https(host, "/").try_send().await;
                    response.is_ok_and(|it| {
                        it.status == 200 && it.certificate.as_ref() == Some(&expected.der)
                    })
                },
            )
            .await;
        }
        let redirect = gateway.http("bare.test", "/a/").send().await;
        let location = redirect.header("location").unwrap_or_default();
        assert!(
            redirect.status == 301
                && location.starts_with("https://bare.test")
                && location.ends_with("/a"),
            "{gateway}: {redirect:?}"
        );
    }
}

async fn client_certificates(scene: &Scene) {
    let clients = Authority::generate();
    scene
        .edge
        .secret("cdn", &[("ca.crt", &clients.pem())])
        .await;
    let annotations = [
        ("auth-tls-secret", "edge/cdn"),
        ("auth-tls-pass-certificate-to-upstream", "true"),
        ("auth-tls-match-cn", "CN=partner"),
        ("force-ssl-redirect", "true"),
    ];
    let host = scene.serve("mutual", "nginx", &annotations).await;
    event(
        &scene.ns,
        "mutual",
        "NotCarriedOver",
        "pointsman.dev/allow-from",
    )
    .await;
    let consent = json!({"metadata": {"annotations": {"pointsman.dev/allow-from": scene.ns.name}}});
    scene.edge.patch("secret/cdn", consent).await;
    let [partner, stranger] = ["partner", "stranger"].map(|name| clients.issue_to_client(name));
    for gateway in &scene.stack.gateways {
        let get = || {
            gateway
                .https(&host, "/")
                .header("ssl-client-subject-dn", "forged")
        };
        let echo = get().identity(&partner).until(200).await.echo();
        assert_eq!(
            echo.headers["ssl-client-subject-dn"],
            ["CN=partner"],
            "{gateway}"
        );
        assert_eq!(
            echo.header("ssl-client-verify"),
            Some("SUCCESS"),
            "{gateway}"
        );
        assert!(
            echo.header("ssl-client-issuer-dn")
                .unwrap()
                .starts_with("CN=Test authority"),
            "{gateway}"
        );
        assert!(
            echo.header("ssl-client-cert")
                .unwrap()
                .starts_with("-----BEGIN%20CERTIFICATE"),
            "{gateway}"
        );
        let statuses = [
            get().identity(&stranger).send().await,
            get().send().await,
            gateway.http(&host, "/").send().await,
        ]
        .map(|it| it.status);
        assert_eq!(statuses, [403, 400, 301], "{gateway}");
    }
}

async fn slow_and_private_auth_services(scene: &Scene) {
    let auth = Backend::listen("auth", Some(&Certificate::self_signed(&["elsewhere.test"])));
    let url = format!("{}/check?for=$host", auth.url);
    let host = scene
        .serve(
            "queues",
            "nginx",
            &[
                ("auth-url", &url),
                ("auth-snippet", "proxy_set_header X-Echo-Delay $arg_delay;"),
            ],
        )
        .await;
    join_all(scene.stack.gateways.iter().map(async |gateway| {
        gateway.http(&host, "/").until(200).await;
        let response = gateway
            .http(&host, "/queues/%2F/jobs?delay=5500")
            .send()
            .await;
        assert_eq!(
            response.echo().target,
            "/queues/%2F/jobs?delay=5500",
            "{gateway}"
        );
    }))
    .await;
    assert_eq!(auth.last().unwrap().target, "/check?for=queues.test");
}

async fn look_ahead(scene: &Scene) {
    let _others = [app(&scene.ns, "api").await, app(&scene.ns, "docs").await];
    let api = rule(
        "ahead.test",
        &[("ImplementationSpecific", "/api/((?!login|invite).*)", "api")],
    );
    scene
        .put(ingress(
            "ahead",
            "nginx",
            &[("use-regex", "true"), ("rewrite-target", "/$1")],
            &[api],
        ))
        .await;
    scene
        .put(ingress(
            "docs",
            "nginx",
            &[],
            &[rule(
                "ahead.test",
                &[("Prefix", "/docs", "docs"), ("Prefix", "/", "web")],
            )],
        ))
        .await;
    let cases = [
        ("ahead.test/api/users", "api"),
        ("ahead.test/api/login", "web"),
        ("ahead.test/docs", "docs"),
    ];
    expect(&scene.stack.gateways, &cases).await;
    for gateway in &scene.stack.gateways {
        assert_eq!(
            gateway
                .http("ahead.test", "/API/users")
                .send()
                .await
                .echo()
                .target,
            "/users",
            "{gateway}"
        );
    }
}

async fn backends(scene: &Scene) {
    let ns = &scene.ns;
    ns.put(
        "Service",
        "podless",
        json!({"ports": [{"name": "http", "port": 80}]}),
    )
    .await;
    let sticky = [
        ("affinity", "cookie"),
        ("session-cookie-path", "/"),
        ("session-cookie-samesite", "Lax"),
    ];
    scene
        .put(ingress(
            "sticky",
            "nginx",
            &sticky,
            &[rule(
                "sticky.test",
                &[("Prefix", "/a", "web"), ("Prefix", "/b", "web")],
            )],
        ))
        .await;
    let stable = scene.serve("stable", "nginx", &[]).await;
    let podless = |host| [rule(host, &[("Prefix", "/", "podless")])];
    // It shows the address of its main Ingress.
    scene
        .put(ingress(
            "canary",
            "nginx",
            &[("canary", "true"), ("canary-weight", "100")],
            &podless(&stable),
        ))
        .await;
    scene
        .put(ingress(
            "standby",
            "nginx",
            &[("default-backend", "web")],
            &podless("standby.test"),
        ))
        .await;
    let mut rest = ingress(
        "rest",
        "nginx",
        &[],
        &[rule("rest.test", &[("Prefix", "/api", "podless")])],
    );
    rest["spec"]["defaultBackend"] = to("web");
    scene.put(rest).await;
    expect(
        &scene.stack.gateways,
        &[
            ("standby.test/", "web"),
            ("rest.test/other", "web"),
            ("rest.test/api", "503"),
        ],
    )
    .await;
    for gateway in &scene.stack.gateways {
        assert_eq!(
            gateway.http(&stable, "/").send().await.echo().name,
            "web",
            "{gateway}"
        );
        assert_eq!(
            gateway
                .http("standby.test", "/")
                .send()
                .await
                .echo()
                .header("x-code"),
            Some("503"),
            "{gateway}"
        );
        let first = gateway.http("sticky.test", "/a").send().await;
        let (cookie, attributes) = first
            .header("set-cookie")
            .unwrap()
            .split_once("; ")
            .unwrap();
        assert_eq!(attributes, "Path=/; HttpOnly; SameSite=Lax", "{gateway}");
        let second = gateway
            .http("sticky.test", "/b")
            .header("Cookie", cookie)
            .send()
            .await;
        assert_eq!(
            (second.status, second.header("set-cookie")),
            (200, None),
            "{gateway}"
        );
    }
}

async fn retries(scene: &Scene) {
    // It reads each request, and closes the connection on two of every three.
    let listener = tokio::net::TcpListener::bind(free_address()).await.unwrap();
    scene.ns.put("Service", "flaky", json!({"type": "ExternalName", "externalName": "localhost", "ports": [{"name": "http", "port": listener.local_addr().unwrap().port()}]})).await;
    let requests = Arc::new(AtomicUsize::new(0));
    let counted = requests.clone();
    let server = tokio::spawn(async move {
        while let Ok((mut socket, _)) = listener.accept().await {
            if socket
                .read(&mut [0; 4096])
                .await
                .is_ok_and(|bytes| bytes > 0)
                && counted.fetch_add(1, SeqCst) % 3 == 2
            {
                let _ = socket
                    .write_all(b"HTTP/1.1 204 No Content\r\nConnection: close\r\n\r\n")
                    .await;
            }
        }
    });
    scene
        .put(ingress(
            "flaky",
            "nginx",
            &[],
            &[rule("flaky.test", &[("Prefix", "/", "flaky")])],
        ))
        .await;
    for gateway in &scene.stack.gateways {
        gateway.http("flaky.test", "/").until(204).await;
        for (method, status, tries) in [("POST", 502, 1), ("GET", 204, 3)] {
            requests.store(0, SeqCst);
            let response = gateway.http("flaky.test", "/").method(method).send().await;
            assert_eq!(
                (response.status, requests.load(SeqCst)),
                (status, tries),
                "{gateway} {method}"
            );
        }
    }
    server.abort();
}

async fn limits_and_satisfy(scene: &Scene) {
    let limits = [
        ("limit-rpm", "1"),
        ("limit-burst-multiplier", "1"),
        ("limit-whitelist", "127.0.0.3"),
    ];
    let limited = scene.serve("limited", "nginx", &limits).await;
    let single = scene
        .serve("single", "nginx", &[("limit-connections", "1")])
        .await;
    scene
        .ns
        .secret(
            "staff",
            &[("auth", "ann:{SHA}zNktil/Z2OZYj1TuhevHHchq4k8=")],
        )
        .await;
    let either = [
        ("satisfy", "any"),
        ("whitelist-source-range", "127.0.0.3"),
        ("auth-type", "basic"),
        ("auth-secret", "staff"),
    ];
    let either = scene.serve("either", "nginx", &either).await;
    let criterion = json!({"rateLimit": {"average": 1, "period": "1h", "sourceCriterion": {"requestHeaderName": "X-Org"}}});
    let by_header = scene.behind("by-header", criterion).await;
    for gateway in &scene.stack.gateways {
        gateway
            .http(&by_header, "/")
            .header("X-Org", "a")
            .until(200)
            .await;
        let mut statuses = Vec::new();
        for request in [
            gateway.http(&by_header, "/").header("X-Org", "a"),
            gateway.http(&by_header, "/").header("X-Org", "b"),
            gateway.http(&either, "/"),
            gateway.http(&either, "/").source("127.0.0.3"),
            gateway
                .http(&either, "/")
                .header("Authorization", basic("ann:a password of some length")),
        ] {
            statuses.push(request.send().await.status);
        }
        assert_eq!(statuses, [429, 200, 401, 200, 200], "{gateway}");
        for (client, expected) in [
            ("127.0.0.1", [200, 200, 503]),
            ("127.0.0.3", [200, 200, 200]),
        ] {
            for status in expected {
                assert_eq!(
                    gateway
                        .http(&limited, "/")
                        .source(client)
                        .send()
                        .await
                        .status,
                    status,
                    "{gateway} {client}"
                );
            }
        }
        let (mut open, _) = gateway
            .http(&single, "/")
            .header("x-echo-stream", "yes")
            .try_begin()
            .await
            .unwrap();
        assert_eq!(
            gateway.http(&single, "/").send().await.status,
            503,
            "{gateway}"
        );
        scene.web.release();
        while open.chunk().await.unwrap().is_some() {}
        gateway.http(&single, "/").until(200).await;
    }
}

fn basic(pair: &str) -> String {
    use base64::prelude::*;
    format!("Basic {}", BASE64_STANDARD.encode(pair))
}

async fn auth_cache_and_header_maps(scene: &Scene) {
    let auth = Backend::start("auth");
    let put_headers = async |name: &str, value: &str| {
        scene
            .ns
            .put_object(
                json!({"kind": "ConfigMap", "metadata": {"name": name}, "data": {"X-Team": value}}),
            )
            .await;
    };
    put_headers("asked", "shop").await;
    put_headers("told", "first").await;
    let annotations = [
        ("auth-url", &*auth.url),
        ("auth-cache-key", "$http_x_token"),
        ("auth-proxy-set-headers", "asked"),
        ("custom-headers", "told"),
    ];
    let host = scene.serve("cached", "nginx", &annotations).await;
    put_headers("told", "second").await;
    for gateway in &scene.stack.gateways {
        let get = |token| gateway.http(&host, "/").header("X-Token", token);
        eventually("the edited header", async || {
            get("a").send().await.header("x-team") == Some("second")
        })
        .await;
        let before = auth.hits();
        for token in ["a", "b", "b"] {
            assert_eq!(get(token).send().await.status, 200, "{gateway}");
        }
        assert_eq!(
            (auth.hits() - before, auth.last().unwrap().header("x-team")),
            (1, Some("shop")),
            "{gateway}"
        );
    }
}

async fn traefiks_routers(scene: &Scene) {
    let ns = &scene.ns;
    let secure = Backend::start_tls("secure");
    let service = json!({
        "kind": "Service",
        "metadata": {"name": "secure", "annotations": {format!("{TRAEFIK}/service.serversscheme"): "https"}},
        "spec": {"type": "ExternalName", "externalName": "localhost", "ports": [{"name": "http", "port": secure.port}]},
    });
    ns.put_object(service).await;
    scene
        .put(ingress(
            "grpc",
            "traefik",
            &[],
            &[rule("grpc.test", &[("Prefix", "/", "secure")])],
        ))
        .await;
    let redirect = scene
        .middleware(
            "secure",
            json!({"redirectScheme": {"scheme": "https", "permanent": true}}),
        )
        .await;
    let annotations = [
        (&*format!("{TRAEFIK}/router.entryPoints"), "web"),
        (&*format!("{TRAEFIK}/router.middlewares"), &*redirect),
    ];
    let host = scene.serve("balanced", "traefik", &annotations).await;
    for gateway in &scene.stack.gateways {
        assert_eq!(
            gateway
                .http("grpc.test", "/")
                .until(200)
                .await
                .echo()
                .version,
            "HTTP/2.0",
            "{gateway}"
        );
        gateway
            .http(&host, "/")
            .source(BALANCER)
            .header("X-Forwarded-Proto", "https")
            .until(200)
            .await;
        for (method, status) in [("GET", 301), ("POST", 308)] {
            assert_eq!(
                gateway.http(&host, "/").method(method).send().await.status,
                status,
                "{gateway}"
            );
        }
    }
}

async fn traefiks_passwords(scene: &Scene) {
    let sha512 = "ann:$6$saltSALT$cI89iEMjDOkbG/EJpgKHuhp4tQjqeQwD9aiSzEmffRSTPklDt1ifyx5M.q38c7HdD71tot3Pgsgh3qq7Nhi4f0";
    scene.ns.secret("hashed", &[("users", sha512)]).await;
    let user = json!({"username": "ann", "password": "secret"});
    let typed = json!({"kind": "Secret", "metadata": {"name": "one"}, "type": "kubernetes.io/basic-auth", "stringData": user});
    scene.ns.put_object(typed).await;
    for name in ["hashed", "one"] {
        let host = scene
            .behind(name, json!({"basicAuth": {"secret": name}}))
            .await;
        for gateway in &scene.stack.gateways {
            gateway
                .http(&host, "/")
                .header("Authorization", basic("ann:secret"))
                .until(200)
                .await;
            let refused = gateway
                .http(&host, "/")
                .header("Authorization", basic("ann:wrong"))
                .send()
                .await;
            assert_eq!(
                (refused.status, refused.header("www-authenticate")),
                (401, Some("Basic realm=\"traefik\"")),
                "{gateway} {name}"
            );
        }
    }
}
