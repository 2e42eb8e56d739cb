//! What the specification asks of rules and listeners, and the conformance suite does not test.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

use super::*;

struct Edge<'a> {
    ns: &'a Namespace,
    pod: &'a Gateway,
    web: Backend,
}

#[tokio::test]
async fn rules_and_listeners_do_what_the_specification_says() {
    let scene = Scene::start(Stack::builder().gateways(&[]), "experimental").await;
    futures::future::join_all(ENGINES.map(async |engine| {
        let ns = scene.namespace().await;
        let issued = tls_secret(&ns, "issued", "*.apps.example").await;
        let https = |name: &str, host: &str, secrets: Value| {
            listener(
                name,
                443,
                json!({"hostname": host, "tls": {"certificateRefs": secrets}}),
            )
        };
        let listeners = json!([
            listener("web", 80, json!({})),
            https(
                "all",
                "*.apps.example",
                json!([{"name": "issued"}, {"name": "not-issued-yet"}])
            ),
            https("one", "one.apps.example", json!([{"name": "issued"}])),
        ]);
        // A ListenerSet that is refused must not keep its Gateway waiting for a port.
        let waiting = listener(
            "own",
            8443,
            json!({"protocol": "HTTPS", "tls": {"certificateRefs": [{"name": "not-issued-yet"}]}}),
        );
        put(
            &ns,
            "ListenerSet",
            "waiting",
            json!({"parentRef": {"name": "edge"}, "listeners": [waiting]}),
        )
        .await;
        let spec =
            json!({"listeners": listeners, "allowedListeners": {"namespaces": {"from": "Same"}}});
        let pod = scene.edge(engine, &ns, spec).await;
        let edge = Edge {
            ns: &ns,
            pod: &pod,
            web: ns.backend("web").await,
        };

        edge.forwarding_headers().await;
        let response = pod.https("headers.apps.example", "/").until(200).await;
        assert_eq!(response.certificate, Some(issued.der), "{pod}");
        let overlap = "OverlappingTLSConfig=True/OverlappingHostnames";
        wait(
            &ns,
            "gateway/edge",
            "/listeners/1",
            &["ResolvedRefs=False", overlap],
        )
        .await;
        wait(
            &ns,
            "gateway/edge",
            "/listeners/2",
            &["ResolvedRefs=True", overlap],
        )
        .await;
        edge.two_kinds_on_one_host().await;
        edge.timeouts().await;
        edge.retries().await;
        edge.exposed_headers().await;
        edge.external_auth().await;
    }))
    .await;
    client_certificates::a_listener_takes_only_its_cas_clients_unless_it_has_the_fallback(&scene)
        .await;
}

/// What a backend does with its first request. It answers all later ones.
#[derive(Clone, Copy, Debug)]
enum Mishap {
    Hangs,
    Closes,
}

async fn unreliable(port: u16, mishap: Mishap) -> AbortOnDropHandle<()> {
    let listener = TcpListener::bind(("127.0.0.1", port)).await.unwrap();
    AbortOnDropHandle::new(tokio::spawn(async move {
        let (mut first, _) = listener.accept().await.unwrap();
        first.read_u8().await.unwrap();
        let _held = matches!(mishap, Mishap::Hangs).then_some(first);
        while let Ok((mut socket, _)) = listener.accept().await {
            assert_ne!(socket.read(&mut [0; 4096]).await.unwrap(), 0);
            let answer = b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\nConnection: close\r\n\r\nok";
            socket.write_all(answer).await.unwrap();
        }
    }))
}

impl Edge<'_> {
    /// Its last rule serves `/ready`, which shows that the others are live.
    async fn route(&self, name: &str, mut rules: Vec<Value>) -> String {
        let host = format!("{name}.apps.example");
        rules.push(json!({"matches": under("/ready"), "backendRefs": self.to_web()}));
        let spec = json!({"parentRefs": [{"name": "edge"}], "hostnames": [host], "rules": rules});
        put(self.ns, "HTTPRoute", name, spec).await;
        self.pod.http(&host, "/ready").until(200).await;
        host
    }

    fn to_web(&self) -> Value {
        to("web", &self.web)
    }

    async fn forwarding_headers(&self) {
        let pod = self.pod;
        let modifier = json!({"set": [{"name": "X-Forwarded-Proto", "value": "wss"}], "remove": ["Accept-Encoding"]});
        let plain = json!([{"path": {"value": "/secure"}, "headers": [{"name": "X-Forwarded-Proto", "value": "http"}]}]);
        let rules = vec![
            json!({"filters": [{"type": "RequestHeaderModifier", "requestHeaderModifier": modifier}], "backendRefs": self.to_web()}),
            json!({"matches": plain, "filters": [{"type": "RequestRedirect", "requestRedirect": {"scheme": "https"}}]}),
        ];
        let host = self.route("headers", rules).await;
        let echo = pod
            .http(&host, "/")
            .header("Accept-Encoding", "gzip")
            .send()
            .await
            .echo();
        assert_eq!(echo.header("x-forwarded-proto"), Some("wss"), "{pod}");
        assert_eq!(echo.header("accept-encoding"), None, "{pod}");
        let claiming = pod
            .http(&host, "/secure")
            .header("X-Forwarded-Proto", "https");
        for request in [pod.http(&host, "/secure"), claiming] {
            assert_eq!(request.send().await.status, 302, "{pod}");
        }
        assert_eq!(pod.https(&host, "/secure").until(200).await.status, 200);
    }

    async fn two_kinds_on_one_host(&self) {
        let spec = json!({"parentRefs": [{"name": "edge"}], "hostnames": ["both.example"], "rules": [{"backendRefs": self.to_web()}]});
        put(self.ns, "HTTPRoute", "both-a", spec.clone()).await;
        put(self.ns, "GRPCRoute", "both-b", spec).await;
        wait(
            self.ns,
            "grpcroute/both-b",
            "/parents/0",
            &["Accepted=False"],
        )
        .await;
        wait(
            self.ns,
            "httproute/both-a",
            "/parents/0",
            &["Accepted=True"],
        )
        .await;
    }

    async fn timeouts(&self) {
        let pod = self.pod;
        // It takes connections and never begins a handshake.
        let silent = TcpListener::bind(free_address()).await.unwrap();
        let port = silent.local_addr().unwrap().port();
        self.ns.service("silent", port).await;
        let validation =
            json!({"hostname": "silent.internal", "wellKnownCACertificates": "System"});
        let target = json!({"group": "", "kind": "Service", "name": "silent"});
        put(
            self.ns,
            "BackendTLSPolicy",
            "silent",
            json!({"targetRefs": [target], "validation": validation}),
        )
        .await;
        let timeouts = json!({"request": "1s"});
        let rules = vec![
            json!({"matches": under("/dial"), "timeouts": timeouts, "backendRefs": [{"name": "silent", "port": port}]}),
            json!({"timeouts": timeouts, "backendRefs": self.to_web()}),
        ];
        let host = self.route("slow", rules).await;
        assert_eq!(pod.http(&host, "/dial").send().await.status, 504, "{pod}");
        let endless = pod.http(&host, "/").header("x-echo-stream", "yes");
        let (mut connection, response) = endless.try_begin().await.unwrap();
        assert_eq!(response.status, 200, "{pod}");
        assert_eq!(connection.chunk().await.unwrap().unwrap(), b"first\n");
        let rest = tokio::time::timeout(std::time::Duration::from_secs(20), connection.chunk());
        assert!(
            rest.await.expect("the timeout").is_err(),
            "{pod}: it looks whole"
        );
    }

    async fn retries(&self) {
        for mishap in [Mishap::Hangs, Mishap::Closes] {
            let name = format!("{mishap:?}").to_lowercase();
            let port = free_port();
            let _backend = unreliable(port, mishap).await;
            self.ns.service(&name, port).await;
            let rule = json!({"retry": {"attempts": 1}, "timeouts": {"backendRequest": "2s"}, "backendRefs": [{"name": name, "port": port}]});
            let host = self.route(&name, vec![rule]).await;
            let response = self.pod.http(&host, "/").send().await;
            assert_eq!(response.text(), "ok", "{} {mishap:?}", self.pod);
        }
    }

    async fn exposed_headers(&self) {
        let origin = "https://app.example";
        let cors =
            json!({"allowOrigins": [origin], "allowCredentials": true, "exposeHeaders": ["*"]});
        let rule =
            json!({"filters": [{"type": "CORS", "cors": cors}], "backendRefs": self.to_web()});
        let host = self.route("cors", vec![rule]).await;
        let request = self.pod.http(&host, "/").header("Origin", origin);
        let response = request.header("x-echo-header", "X-Total: 7").send().await;
        let exposed = response
            .header("access-control-expose-headers")
            .unwrap()
            .to_lowercase();
        assert!(
            exposed.contains("x-total") && !exposed.contains('*'),
            "{}: {exposed}",
            self.pod
        );
    }

    async fn external_auth(&self) {
        let pod = self.pod;
        let auth = self.ns.backend("auth").await;
        let http = json!({"path": "/check", "allowedHeaders": ["x-echo-status", "x-echo-header"], "allowedResponseHeaders": ["X-User"]});
        let rule = |path: &str, mut filter: Value| {
            filter["backendRef"] = json!({"name": "auth", "port": auth.port});
            json!({"matches": under(path), "filters": [{"type": "ExternalAuth", "externalAuth": filter}], "backendRefs": self.to_web()})
        };
        let mut rules = vec![
            rule("/http", json!({"protocol": "HTTP", "http": http})),
            rule("/grpc", json!({"protocol": "GRPC", "grpc": {}})),
        ];
        let port = free_port();
        self.ns.service("dead", port).await;
        let mut dead = rule("/dead", json!({"protocol": "HTTP", "http": {}}));
        dead["filters"][0]["externalAuth"]["backendRef"] = json!({"name": "dead", "port": port});
        rules.push(dead);
        let host = self.route("auth", rules).await;
        let request = || {
            pod.http(&host, "/http/a?b")
                .method("PUT")
                .bearer("token")
                .header("X-User", "eve")
        };
        let allowed = request()
            .header("x-echo-header", "X-User: ada")
            .header("Cookie", "a=b");
        assert_eq!(
            allowed.send().await.echo().headers["x-user"],
            ["ada"],
            "{pod}"
        );
        let asked = auth.last().unwrap();
        assert_eq!(
            (&*asked.method, &*asked.target),
            ("PUT", "/check/http/a?b"),
            "{pod}"
        );
        assert_eq!(asked.header("authorization"), Some("Bearer token"), "{pod}");
        assert_eq!(asked.header("cookie"), None, "{pod}");
        assert_eq!(
            request().send().await.echo().header("x-user"),
            None,
            "{pod}"
        );

        let hits = self.web.hits();
        for status in [403, 204] {
            let refused = request()
                .header("x-echo-status", status.to_string())
                .send()
                .await;
            assert_ne!(refused.status, 200, "{pod}");
        }
        assert_eq!(pod.http(&host, "/grpc").send().await.status, 500, "{pod}");
        assert_eq!(pod.http(&host, "/dead").send().await.status, 500, "{pod}");
        assert_eq!(self.web.hits(), hits, "{pod}");
    }
}
