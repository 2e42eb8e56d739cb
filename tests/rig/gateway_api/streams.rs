//! TCPRoutes, TLSRoutes and UDPRoutes.

use futures::future::join_all;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio_util::task::AbortOnDropHandle;

use super::*;

#[tokio::test]
async fn tcp_udp_and_tls_are_routed_on_every_engine() {
    let scene = Scene::start(Stack::builder().gateways(&[]), "standard").await;
    Box::pin(one_port_passes_tls_through_ends_it_and_serves_https(&scene)).await;
    Box::pin(a_drain_takes_no_new_connection_and_waits_for_those_that_are_open(&scene)).await;
    Box::pin(policies_hold_for_connections_that_are_new_and_for_those_that_are_open(&scene)).await;
    Box::pin(dig_reaches_coredns(&scene)).await;
    Box::pin(psql_keeps_its_session_through_100_edits_of_other_routes(
        &scene,
    ))
    .await;
}

fn own(name: &str, port: OwnPort, protocol: &str, more: Value) -> Value {
    let mut own = listener(name, port.0, more);
    own["protocol"] = protocol.into();
    own
}

fn route(listener: &str, service: &str, port: u16) -> Value {
    json!({
        "parentRefs": [{"name": "edge", "sectionName": listener}],
        "rules": [{"backendRefs": [{"name": service, "port": port}]}],
    })
}

async fn policy(ns: &Namespace, kind: &str, name: &str, mut spec: Value) {
    spec["targetRefs"] = json!([{"kind": kind, "name": name}]);
    ns.put("TrafficPolicy", name, spec).await;
}

/// A server that sends back each byte.
struct Mirror {
    port: u16,
    _server: AbortOnDropHandle<()>,
}

impl Mirror {
    async fn start(ns: &Namespace, service: &str) -> Self {
        let port = free_port();
        let listener = TcpListener::bind(("127.0.0.1", port)).await.unwrap();
        let server = tokio::spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                let (mut from, mut to) = socket.into_split();
                tokio::spawn(async move { tokio::io::copy(&mut from, &mut to).await });
            }
        });
        ns.service(service, port).await;
        Self {
            port,
            _server: AbortOnDropHandle::new(server),
        }
    }
}

struct Session(BufReader<TcpStream>);

impl Session {
    /// With the first line that comes back. `None` if the gateway closes the connection.
    async fn open(port: OwnPort, source: [u8; 4]) -> Option<(Self, String)> {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind((source, 0).into()).unwrap();
        let mut session = Self(BufReader::new(socket.connect(port.address()).await.ok()?));
        let line = session.say("hello").await?;
        Some((session, line))
    }

    async fn say(&mut self, text: &str) -> Option<String> {
        self.0
            .write_all(format!("{text}\n").as_bytes())
            .await
            .ok()?;
        let mut line = String::new();
        self.0.read_line(&mut line).await.ok()?;
        Some(line.trim_end().to_owned()).filter(|line| !line.is_empty())
    }
}

async fn psql_keeps_its_session_through_100_edits_of_other_routes(scene: &Scene) {
    let postgres = Postgres::start().await;
    postgres
        .database
        .execute("CREATE TABLE done (engine text)")
        .await;
    join_all(ENGINES.map(async |engine| {
        let ns = scene.namespace().await;
        let [database, other] = [OwnPort::free(), OwnPort::free()];
        let listeners = json!([
            listener("web", 80, json!({})),
            own("database", database, "TCP", json!({})),
            own("other", other, "TCP", json!({})),
        ]);
        ns.service("postgres", postgres.port()).await;
        put(&ns, "TCPRoute", "database", route("database", "postgres", postgres.port())).await;
        let pod = scene.edge(engine, &ns, json!({"listeners": listeners})).await;
        wait(&ns, "tcproute/database", "/parents/0", &["Accepted=True", "ResolvedRefs=True"]).await;

        let waiting = format!(
            "DO $$ BEGIN WHILE NOT EXISTS (SELECT FROM done WHERE engine = '{engine}') LOOP PERFORM pg_sleep(0.1); END LOOP; END $$"
        );
        let psql = Launch::new("psql", part("psql"))
            .arg(format!("postgres://postgres@{}/postgres?application_name={engine}", database.address()))
            .args(["--no-psqlrc", "--quiet", "--tuples-only", "--no-align", "--set=ON_ERROR_STOP=1"])
            .args(["-c", "SELECT pg_backend_pid()", "-c", &waiting, "-c", "SELECT pg_backend_pid()"])
            .start();
        let sessions = format!("SELECT pid FROM pg_stat_activity WHERE application_name = '{engine}'");
        let pid = eventually("its session", async || postgres.database.query(&sessions).await.pop()).await;

        let backends = [ns.backend("blue").await, ns.backend("green").await];
        for edit in 0..100 {
            let name = ["blue", "green"][edit / 2 % 2];
            let (kind, listener, address) = match edit % 2 {
                0 => ("HTTPRoute", "web", pod.http_address),
                _ => ("TCPRoute", "other", other.address()),
            };
            let spec = route(listener, name, backends[edit / 2 % 2].port);
            ns.put_object(object(&ns, kind, "other", spec)).await;
            eventually(&format!("edit {edit} on {pod}"), async || {
                let response = Request::new(address, "app.example", "/").try_send().await;
                response.is_ok_and(|it| it.try_echo().is_some_and(|echo| echo.name == name))
            })
            .await;
        }
        postgres.database.execute(&format!("INSERT INTO done VALUES ('{engine}')")).await;
        assert!(psql.wait().await.success(), "{pod}: {}", psql.log());
        assert_eq!(psql.log(), format!("{0}\n{0}\n", pid["pid"]), "{pod}");
    }))
    .await;
}

async fn dig_reaches_coredns(scene: &Scene) {
    let dns_port = free_port();
    let config = scratch_dir("coredns").join("Corefile");
    std::fs::write(
        &config,
        format!(".:{dns_port} {{\n bind 127.0.0.1\n whoami\n}}\n"),
    )
    .unwrap();
    let _coredns = Launch::new("coredns", part("coredns"))
        .arg("-conf")
        .arg(&config)
        .start();
    let dig = async |port: u16, source: &str| {
        Launch::new("dig", part("dig"))
            .args([
                "@127.0.0.1",
                "-p",
                &port.to_string(),
                "-b",
                source,
                "+tries=1",
                "+time=2",
                "app.test",
            ])
            .try_run()
            .await
    };
    eventually("CoreDNS", async || dig(dns_port, "127.0.0.1").await).await;
    join_all(ENGINES.map(async |engine| {
        let ns = scene.namespace().await;
        let port = OwnPort::free();
        let ports = json!([{"port": dns_port, "protocol": "UDP"}]);
        ns.put(
            "Service",
            "dns",
            json!({"type": "ExternalName", "externalName": "localhost", "ports": ports}),
        )
        .await;
        put(&ns, "UDPRoute", "dns", route("dns", "dns", dns_port)).await;
        let pod = scene
            .edge(
                engine,
                &ns,
                json!({"listeners": [own("dns", port, "UDP", json!({}))]}),
            )
            .await;
        let answer = dig(port.address().port(), "127.0.0.1").await.unwrap();
        assert!(
            answer.contains("status: NOERROR") && answer.contains("_udp.app.test."),
            "{pod}: {answer}"
        );

        let allowlist = json!({"ref": "ip-allowlist", "config": {"cidrs": ["127.0.0.2/32"]}});
        policy(
            &ns,
            "UDPRoute",
            "dns",
            json!({"plugins": {"items": [allowlist]}}),
        )
        .await;
        eventually("the allowlist", async || {
            dig(port.address().port(), "127.0.0.1").await.is_err()
        })
        .await;
        dig(port.address().port(), "127.0.0.2").await.unwrap();
    }))
    .await;
}

async fn policies_hold_for_connections_that_are_new_and_for_those_that_are_open(scene: &Scene) {
    join_all(ENGINES.map(async |engine| {
        let ns = scene.namespace().await;
        let port = OwnPort::free();
        let mirror = Mirror::start(&ns, "mirror").await;
        put(
            &ns,
            "TCPRoute",
            "mirror",
            route("raw", "mirror", mirror.port),
        )
        .await;
        let pod = scene
            .edge(
                engine,
                &ns,
                json!({"listeners": [own("raw", port, "TCP", json!({}))]}),
            )
            .await;
        let [stranger, friend] = [[127, 0, 0, 3], [127, 0, 0, 2]];
        let (mut strangers, _) = Session::open(port, stranger).await.unwrap();
        let (mut friends, line) = Session::open(port, friend).await.unwrap();
        assert_eq!(line, "hello", "{pod}");

        let allowlist = json!({"ref": "ip-allowlist", "config": {"cidrs": ["127.0.0.2/32"]}});
        policy(
            &ns,
            "TCPRoute",
            "mirror",
            json!({"plugins": {"items": [allowlist]}, "proxyProtocol": "v1"}),
        )
        .await;
        eventually("the stranger's connection to close", async || {
            strangers.say("still").await.is_none()
        })
        .await;
        assert!(Session::open(port, stranger).await.is_none(), "{pod}");
        assert_eq!(
            friends.say("still").await.as_deref(),
            Some("still"),
            "{pod}"
        );
        let (session, header) = Session::open(port, friend).await.unwrap();
        let source = session.0.get_ref().local_addr().unwrap().port();
        assert_eq!(
            header,
            format!("PROXY TCP4 127.0.0.2 127.0.0.1 {source} {}", port.0),
            "{pod}"
        );

        ns.secret("keys", &[("ada", "0123456789abcdef")]).await;
        let key_auth = json!({"ref": "key-auth", "config": {"secretRef": {"name": "keys"}}});
        policy(
            &ns,
            "TCPRoute",
            "mirror",
            json!({"plugins": {"items": [key_auth]}}),
        )
        .await;
        eventually("a guard that cannot run to close it", async || {
            friends.say("still").await.is_none()
        })
        .await;
        assert!(Session::open(port, friend).await.is_none(), "{pod}");

        policy(&ns, "TCPRoute", "mirror", json!({"idleTimeout": "2s"})).await;
        let (mut idle, _) = eventually("the route to open", async || {
            Session::open(port, stranger).await
        })
        .await;
        let closing = tokio::time::timeout(std::time::Duration::from_secs(30), idle.0.read_u8());
        assert!(closing.await.expect("the idle timeout").is_err(), "{pod}");

        let labels = [
            ("kind", "TCPRoute"),
            ("namespace", &ns.name),
            ("name", "mirror"),
        ];
        eventually("its connections to be counted", async || {
            pod.series().await.get("pointsman_requests_total", &labels) >= 4.0
        })
        .await;
        let listed = scene
            .operator
            .api("GET", &format!("/hosts?q={ns}/mirror"))
            .send()
            .await
            .json();
        assert_eq!(
            listed["data"][0]["routes"][0]["path"],
            format!("tcp://*:{}", port.0),
            "{listed}"
        );
    }))
    .await;
}

async fn a_drain_takes_no_new_connection_and_waits_for_those_that_are_open(scene: &Scene) {
    join_all(ENGINES.map(async |engine| {
        let ns = scene.namespace().await;
        let port = OwnPort::free();
        let mirror = Mirror::start(&ns, "mirror").await;
        put(
            &ns,
            "TCPRoute",
            "mirror",
            route("raw", "mirror", mirror.port),
        )
        .await;
        let pod = scene
            .edge(
                engine,
                &ns,
                json!({"listeners": [own("raw", port, "TCP", json!({}))]}),
            )
            .await;
        let (mut session, _) = Session::open(port, [127, 0, 0, 1]).await.unwrap();
        pod.agent.signal("TERM");
        eventually("the port to close", async || {
            TcpStream::connect(port.address()).await.is_err()
        })
        .await;
        assert_eq!(
            session.say("still").await.as_deref(),
            Some("still"),
            "{pod}"
        );
        drop(session);
        assert!(pod.agent.wait().await.success(), "{pod}");
    }))
    .await;
}

async fn one_port_passes_tls_through_ends_it_and_serves_https(scene: &Scene) {
    join_all(ENGINES.map(async |engine| {
        let ns = scene.namespace().await;
        let port = OwnPort::free();
        let ended = tls_secret(&ns, "ended", "ended.example").await;
        let shop = tls_secret(&ns, "shop", "shop.example").await;
        let everyone = json!({"namespaces": {"from": "All"}});
        let terminate = |name: &str| json!({"hostname": format!("{name}.example"), "tls": {"mode": "Terminate", "certificateRefs": [{"name": name}]}});
        let listeners = json!([
            own("through", port, "TLS", json!({"tls": {"mode": "Passthrough"}, "allowedRoutes": everyone})),
            own("ended", port, "TLS", terminate("ended")),
            own("shop", port, "HTTPS", terminate("shop")),
        ]);
        let vaults = Authority::trusted().issue(&["vault.example"]);
        let vault = Backend::listen("vault", Some(&vaults));
        ns.service("vault", vault.port).await;
        let web = ns.backend("web").await;
        let named = |mut spec: Value, host: &str| {
            spec["hostnames"] = json!([host]);
            spec
        };
        put(&ns, "TLSRoute", "vault", named(route("through", "vault", vault.port), "vault.example")).await;
        put(&ns, "TLSRoute", "ended", named(route("ended", "web", web.port), "ended.example")).await;
        put(&ns, "HTTPRoute", "shop", route("shop", "web", web.port)).await;
        let pod = scene.edge(engine, &ns, json!({"listeners": listeners})).await;
        let get = |host: &str| Request::new(port.address(), host, "/").tls(host);
        for (host, certificate, is_http) in [
            ("vault.example", &vaults, false),
            ("ended.example", &ended, false),
            ("shop.example", &shop, true),
        ] {
            let response = get(host).until(200).await;
            assert_eq!(response.certificate.as_ref(), Some(&certificate.der), "{pod} {host}");
            assert_eq!(response.echo().header("x-forwarded-for").is_some(), is_http, "{pod} {host}");
        }
        assert!(get("other.example").try_send().await.is_err(), "{pod}");
        let smuggled = Request::new(port.address(), "vault.example", "/").tls("shop.example");
        assert_eq!(smuggled.send().await.status, 421, "{pod}");

        // A stranger asks for every name, and for the two that are taken.
        let eve = scene.namespace().await;
        let eves = Backend::start_tls("eve");
        eve.service("eve", eves.port).await;
        let mut spec = route("through", "eve", eves.port);
        spec["parentRefs"][0]["namespace"] = ns.name.clone().into();
        spec["hostnames"] = json!(["*.example", "vault.example", "shop.example"]);
        // Ages have whole seconds.
        let created = ns.get("tlsroute/vault").await["metadata"]["creationTimestamp"].take();
        eventually("a later second", async || {
            created.as_str().unwrap() < &*chrono::Utc::now().to_rfc3339_opts(chrono::SecondsFormat::Secs, true)
        })
        .await;
        put(&eve, "TLSRoute", "eve", spec).await;
        assert_eq!(get("other.example").until(200).await.echo().name, "eve");
        assert_eq!(get("vault.example").send().await.echo().name, "vault", "{pod}");
        assert_eq!(get("shop.example").send().await.echo().name, "web", "{pod}");

        let url = format!("tls://vault.example:{}", port.0);
        let gateway = format!("--gateway={ns}/edge");
        let explained = scene.command(&["explain", &url, &gateway, "--output=json"], &Value::Null).await;
        let explained: Value = serde_json::from_slice(&explained.stdout).unwrap();
        assert_eq!(explained["object"]["name"], "vault", "{explained}");
        assert_eq!(explained["candidates"][0]["object"]["name"], "eve", "{explained}");
        let changed = object(&ns, "TLSRoute", "vault", named(route("through", "web", web.port), "vault.example"));
        let diff = scene.command(&["diff", "--filename=-"], &changed).await;
        let diff = String::from_utf8(diff.stdout).unwrap();
        assert!(diff.contains(&url) && diff.contains("1 changed"), "{diff}");
    }))
    .await;
}
