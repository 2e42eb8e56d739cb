//! ingress-nginx's annotations, on real traffic through both engines, held to Traefik's own provider for them.

use super::*;

/// `ann` with the password `secret`, as `htpasswd -s` writes it.
const HTPASSWD: &str = "ann:{SHA}5en6G6MezRroT3XKqkdPOmY/BfQ=";
const SIGNED_IN: (&str, &str) = ("Authorization", "Basic YW5uOnNlY3JldA==");
const ORIGIN: (&str, &str) = ("Origin", "https://app.test");
/// What is compared, besides the status, the backend and its path.
const REQUEST_HEADERS: [&str; 3] = ["x-forwarded-prefix", "x-team", "x-backend"];
const RESPONSE_HEADERS: [&str; 3] = ["location", "access-control-allow-origin", "x-frame-options"];

type Pairs<'a> = &'a [(&'a str, &'a str)];

/// A request, and what ingress-nginx's source says of it. In all texts, `HOST` is the case's own.
#[derive(Default)]
struct Probe<'a> {
    url: &'a str,
    headers: Pairs<'a>,
    body: usize,
    expected: &'a str,
    /// What Traefik answers if that is something else. A comment says why.
    traefiks: Option<&'a str>,
}

fn get<'a>(url: &'a str, expected: &'a str) -> Probe<'a> {
    Probe {
        url,
        expected,
        ..Probe::default()
    }
}

impl<'a> Probe<'a> {
    fn with(self, headers: Pairs<'a>) -> Self {
        Self { headers, ..self }
    }

    fn but(self, traefiks: &'a str) -> Self {
        Self {
            traefiks: Some(traefiks),
            ..self
        }
    }

    async fn send(&self, [plain, secure]: [SocketAddr; 2], own: &str) -> String {
        let url = self.url.replace("HOST", own);
        let (scheme, rest) = url.split_once("://").unwrap_or(("http", &url));
        let (host, path) = rest.split_at(rest.find('/').unwrap());
        let host = if host.is_empty() { own } else { host };
        let request = if scheme == "https" {
            Request::new(secure, host, path).tls(host)
        } else {
            Request::new(plain, host, path)
        };
        let request = self.headers.iter().fold(request, |request, (name, value)| {
            request.header(name, value)
        });
        let request = if self.body > 0 {
            request.method("POST").body(vec![b'x'; self.body])
        } else {
            request
        };
        let Ok(response) = request.try_send().await else {
            return "no answer".into();
        };
        let mut words = vec![response.status.to_string()];
        if let Some(echo) = response.try_echo() {
            words = vec![echo.name.clone(), echo.target.clone()];
            words.extend((echo.host != host).then(|| format!("host={}", echo.host)));
            words.extend(
                REQUEST_HEADERS
                    .iter()
                    .filter_map(|name| Some(format!("{name}={}", echo.header(name)?))),
            );
        }
        words.extend(
            RESPONSE_HEADERS
                .iter()
                .filter_map(|name| Some(response.header(name)?.to_owned())),
        );
        words.extend(
            response
                .header("set-cookie")
                .and_then(|cookie| Some(cookie.split_once('=')?.0.into())),
        );
        words
            .join(" ")
            .replace(own, "HOST")
            .replace(&format!(":{}", secure.port()), "")
    }
}

/// The path of an Ingress, its annotations, and requests. A case with `canary` also gets a plain Ingress, and one that
/// asks over HTTPS gets `tls`.
fn cases<'a>() -> Vec<(&'a str, Pairs<'a>, Vec<Probe<'a>>)> {
    vec![
        (
            "/a",
            &[],
            vec![
                get("/a/b?c", "web /a/b?c"),
                get("/ab", "404"),
                get("/A", "404"),
            ],
        ),
        (
            "/a/[0-9]+",
            &[("use-regex", "true")],
            vec![get("/A/12/x", "web /A/12/x"), get("/a/x", "404")],
        ),
        (
            "/a(/|$)(.*)",
            &[
                ("use-regex", "true"),
                ("rewrite-target", "/$2"),
                ("x-forwarded-prefix", "/a"),
            ],
            vec![
                get("/a/b?c", "web /b?c x-forwarded-prefix=/a"),
                get("/A", "web / x-forwarded-prefix=/a"),
                get("/ab", "404"),
            ],
        ),
        (
            "/a",
            &[("rewrite-target", "/new")],
            // nginx's `rewrite` replaces the whole path, as the test with real nginx shows. Traefik replaces only the match.
            vec![
                get("/a", "web /new"),
                get("/a/b", "web /new").but("web /new/b"),
                get("/ab", "web /new").but("web /newb"),
            ],
        ),
        // A browser goes to the same URL.
        (
            "/",
            &[("app-root", "/app")],
            vec![
                get("/", "302 /app").but("302 http://HOST/app"),
                get("/x", "web /x"),
            ],
        ),
        (
            "/",
            &[("permanent-redirect", "https://new.test/a")],
            vec![get("/x", "301 https://new.test/a")],
        ),
        (
            "/",
            &[
                ("temporal-redirect", "https://new.test$request_uri"),
                ("temporal-redirect-code", "307"),
            ],
            // nginx fills the variable in, and Traefik leaves it empty.
            vec![get("/x?y", "307 https://new.test/x?y").but("307 https://new.test")],
        ),
        (
            "/",
            &[("from-to-www-redirect", "true")],
            vec![get("www.HOST/x", "308 http://HOST/x")],
        ),
        (
            "/",
            &[("server-alias", "alias.test")],
            vec![get("alias.test/x", "web /x")],
        ),
        (
            "/",
            &[],
            vec![get("/x", "308 https://HOST/x"), get("https:///x", "web /x")],
        ),
        (
            "/",
            &[("ssl-redirect", "false")],
            vec![get("/x", "web /x"), get("https:///x", "web /x")],
        ),
        (
            "/",
            &[("force-ssl-redirect", "true")],
            vec![get("/x", "308 https://HOST/x")],
        ),
        (
            "/",
            &[("backend-protocol", "HTTPS")],
            vec![get("/x", "secure /x")],
        ),
        (
            "/",
            &[("upstream-vhost", "inner.test")],
            vec![get("/x", "web /x host=inner.test")],
        ),
        ("/", &[OFFICE], vec![get("/x", "403")]),
        (
            "/",
            &[("allowlist-source-range", "192.0.2.0/24, 127.0.0.1")],
            vec![get("/x", "web /x")],
        ),
        // Traefik does not know this annotation.
        (
            "/",
            &[("denylist-source-range", "127.0.0.0/8")],
            vec![get("/x", "403").but("web /x")],
        ),
        (
            "/",
            &[("auth-type", "basic"), ("auth-secret", "users")],
            vec![get("/x", "401"), get("/x", "web /x").with(&[SIGNED_IN])],
        ),
        (
            "/",
            &[("auth-url", "AUTH"), ("auth-response-headers", "X-Backend")],
            vec![get("/x", "web /x x-backend=auth").with(&[("X-Backend", "forged")])],
        ),
        (
            "/",
            &[
                ("auth-url", "AUTH"),
                (
                    "auth-signin",
                    "https://sso.test/start?rd=$escaped_request_uri",
                ),
            ],
            vec![get("/x", "302 https://sso.test/start?rd=%2Fx").with(&[("x-echo-status", "401")])],
        ),
        // Both refuse a client with no certificate, and Traefik does so in the handshake.
        (
            "/",
            &[("auth-tls-secret", "NAMESPACE/clients")],
            vec![get("https:///x", "403").but("no answer")],
        ),
        (
            "/",
            &[
                ("enable-cors", "true"),
                ("cors-allow-origin", "https://app.test"),
            ],
            vec![
                get("/x", "web /x https://app.test").with(&[ORIGIN]),
                get("/x", "web /x").with(&[("Origin", "https://b.test")]),
            ],
        ),
        (
            "/",
            &[("limit-rpm", "1"), ("limit-burst-multiplier", "1")],
            vec![get("/x", "429")],
        ),
        (
            "/",
            &[("proxy-body-size", "1k")],
            vec![
                Probe {
                    body: 1024,
                    ..get("/x", "web /x")
                },
                Probe {
                    body: 1025,
                    ..get("/x", "413")
                },
            ],
        ),
        (
            "/",
            &[("proxy-read-timeout", "1")],
            vec![get("/x", "504").with(&[("x-echo-delay", "3000")])],
        ),
        (
            "/",
            &[("affinity", "cookie"), ("session-cookie-name", "pod")],
            vec![get("/x", "web /x pod")],
        ),
        (
            "/",
            &[(
                "configuration-snippet",
                "more_set_headers \"X-Frame-Options: DENY\";\nproxy_set_header X-Team shop;",
            )],
            vec![get("/x", "web /x x-team=shop DENY")],
        ),
        // Traefik runs this directive. We close every path whose snippet does more than set headers.
        (
            "/",
            &[("configuration-snippet", "return 403;")],
            vec![get("/x", "503").but("403")],
        ),
        (
            "/",
            &[
                ("canary", "true"),
                ("canary-by-header", "X-Canary"),
                ("canary-by-cookie", "beta"),
            ],
            vec![
                get("/x", "web /x"),
                get("/x", "canary /x").with(&[("X-Canary", "always")]),
                get("/x", "canary /x").with(&[("Cookie", "a=b; beta=always")]),
                get("/x", "web /x").with(&[("X-Canary", "never"), ("Cookie", "beta=always")]),
            ],
        ),
        (
            "/",
            &[("canary", "true"), ("canary-weight", "100")],
            vec![get("/x", "canary /x")],
        ),
    ]
}

#[tokio::test]
async fn the_annotations_mean_what_they_do_to_traefik_or_the_case_says_why_not() {
    let stack = Stack::builder()
        .operator_args(["--ingress-classes=nginx", "--ingress-nginx-config=none"])
        .start()
        .await;
    let ns = stack.namespace().await;
    put_class(&ns, "nginx", NGINX).await;
    let web = app(&ns, "web").await;
    let _canary = app(&ns, "canary").await;
    let secure = Backend::start_tls("secure");
    let auth = Backend::start("auth");
    expose(&ns, "secure", &secure).await;
    ns.secret("users", &[("auth", HTPASSWD)]).await;
    ns.secret("clients", &[("ca.crt", &Authority::generate().pem())])
        .await;
    let certificate = Authority::trusted().issue(&[&ns.host("*")]);
    ns.secret(
        "tls",
        &[
            ("tls.crt", &certificate.pem),
            ("tls.key", &certificate.key_pem),
        ],
    )
    .await;

    let cases = cases();
    for (at, (path, annotations, probes)) in cases.iter().enumerate() {
        let (name, has) = (format!("c{at}"), |wanted: &str| {
            annotations.iter().any(|(name, _)| *name == wanted)
        });
        let host = ns.host(&name);
        let service = [("canary", "canary"), ("backend-protocol", "secure")]
            .into_iter()
            .find(|(name, _)| has(name));
        let rules = [rule(
            &host,
            &[(
                "ImplementationSpecific",
                path,
                service.map_or("web", |(_, service)| service),
            )],
        )];
        let text = ingress(&name, "nginx", annotations, &rules).to_string();
        let mut object: Value = text
            .replace("AUTH", &auth.url)
            .replace("NAMESPACE", &ns.name)
            .parse()
            .unwrap();
        if probes.iter().any(|probe| probe.url.starts_with("https:")) {
            object["spec"]["tls"] = json!([{"hosts": [host], "secretName": "tls"}]);
        }
        if has("canary") {
            // Traefik gives a canary to every Ingress of the main one's Service.
            expose(&ns, &name, &web).await;
            let rules = [rule(&host, &[("ImplementationSpecific", path, &name)])];
            ns.put_object(ingress(&format!("{name}-main"), "nginx", &[], &rules))
                .await;
        }
        ns.put_object(object).await;
    }
    ns.put_object(simple("ready", "nginx", &[], "ready.test/"))
        .await;
    let flags = [
        "allowSnippetAnnotations=true",
        "proxyRequestBuffering=true",
        "strictValidatePathType=false",
        "httpEntryPoint=web",
        "httpsEntryPoint=websecure",
    ];
    let (_traefik, peer) = start_traefik(
        &ns,
        &flags.map(|flag| format!("--providers.kubernetesingressnginx.{flag}")),
    );
    Request::new(peer[0], "ready.test", "/").until(200).await;
    expect(&stack.gateways, &[("ready.test/", "web")]).await;

    let ours = stack.gateways.iter().map(|gateway| {
        (
            gateway.engine,
            [gateway.http_address, gateway.https_address],
        )
    });
    let sides = Vec::from_iter(ours.chain([("the peer", peer)]));
    let mut wrong = Vec::new();
    for (at, (_, annotations, probes)) in cases.iter().enumerate() {
        let host = ns.host(&format!("c{at}"));
        for (probe, (side, addresses)) in probes
            .iter()
            .flat_map(|probe| sides.iter().map(move |side| (probe, side)))
        {
            let expected = probe
                .traefiks
                .filter(|_| *side == "the peer")
                .unwrap_or(probe.expected);
            let mut seen = probe.send(*addresses, &host).await;
            // A limit shows only once its burst is spent.
            for _ in (0..3).filter(|_| probe.expected == "429") {
                seen = probe.send(*addresses, &host).await;
            }
            wrong.extend((seen != expected).then(|| {
                format!(
                    "{side}, {annotations:?}, {}: {seen}, not {expected}",
                    probe.url
                )
            }));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}
