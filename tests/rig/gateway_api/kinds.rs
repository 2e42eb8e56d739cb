//! A short test of each kind. `scripts/conformance` has the rest.

use super::*;

const HOST: &str = "shop.example";

#[tokio::test]
async fn each_kind_is_served_on_both_engines_once_the_crds_are_installed() {
    let scene = Scene::start(Stack::builder().gateways(&[]), "standard").await;
    futures::future::join_all(ENGINES.map(|engine| each_kind(&scene, engine))).await;
}

async fn each_kind(scene: &Scene, engine: &'static str) {
    let ns = scene.namespace().await;
    let class = format!("pointsman-{engine}");
    let features = wait(
        &ns,
        &format!("gatewayclass/{class}"),
        "",
        &["Accepted=True"],
    )
    .await["supportedFeatures"]
        .to_string();
    assert!(
        features.contains("ListenerSet") && !features.contains("HTTPRouteRetry"),
        "{features}"
    );

    let certificate = tls_secret(&ns, "shop", HOST).await;
    let secure = listener(
        "secure",
        443,
        json!({"hostname": HOST, "tls": {"certificateRefs": [{"name": "shop"}]}}),
    );
    let listeners = json!([listener("web", 80, json!({})), secure, {"name": "mail", "port": 25, "protocol": "example.test/smtp"}]);
    let spec = json!({"gatewayClassName": class, "listeners": listeners, "allowedListeners": {"namespaces": {"from": "Same"}}});
    put(&ns, "Gateway", "edge", spec).await;
    wait(
        &ns,
        "gateway/edge",
        "",
        &[
            "Accepted=True/ListenersNotValid",
            "Programmed=False/Pending",
        ],
    )
    .await;
    wait(
        &ns,
        "gateway/edge",
        "/listeners/2",
        &["Accepted=False/UnsupportedProtocol"],
    )
    .await;
    let pod = scene.run_pod(engine, &ns, "edge").await;
    let programmed = wait(&ns, "gateway/edge", "", &["Programmed=True"]).await;
    assert_eq!(
        programmed["addresses"],
        json!([{"type": "Hostname", "value": "edge.lb.test"}])
    );

    let web = ns.backend("web").await;
    http_route(scene, &ns, &pod, &web).await;
    assert_eq!(
        pod.https(HOST, "/").send().await.certificate,
        Some(certificate.der)
    );
    assert_eq!(
        status(&ns, "gateway/edge").await["listeners"][1]["attachedRoutes"],
        1
    );
    grpc_route(&ns, &pod, &web).await;
    reference_grant(scene, &ns, &pod).await;
    backend_tls_policy(&ns, &pod).await;
    listener_set(&ns, &pod, &web).await;
    misnamed_port(&ns, &pod).await;
    strangers_certificate(scene, &ns, &pod).await;

    ns.kubectl(["delete", "gateway/edge"]).run().await;
    for kind in ["Deployment", "Service"] {
        eventually("its objects to go", async || {
            scene.made(kind, &ns, "edge").await.is_none()
        })
        .await;
    }
    eventually("only the other controller's entry to stay", async || {
        let parents = status(&ns, "httproute/shop").await["parents"].take();
        if parents.as_array().unwrap().len() == 1 && parents[0]["controllerName"] != CONTROLLER {
            Ok(())
        } else {
            Err(parents)
        }
    })
    .await;
}

async fn http_route(scene: &Scene, ns: &Namespace, pod: &Gateway, web: &Backend) {
    let plugin = |name: &str| json!([{"type": "ExtensionRef", "extensionRef": {"group": "pointsman.dev", "kind": "Plugin", "name": name}}]);
    let source = r#"fn on_request(request, config) { request.set_header("x-stamp", "yes"); }"#;
    ns.put(
        "Plugin",
        "stamp",
        json!({"type": "transform", "source": source}),
    )
    .await;
    let rewrite = json!({"type": "URLRewrite", "urlRewrite": {"path": {"type": "ReplacePrefixMatch", "replacePrefixMatch": "/v2"}}});
    let rules = json!([
        {"backendRefs": to("web", web)},
        {"matches": under("/api"), "filters": [rewrite], "backendRefs": to("web", web)},
        {"matches": under("/stamped"), "filters": plugin("stamp"), "backendRefs": to("web", web)},
        {"matches": under("/guarded"), "filters": plugin("absent"), "backendRefs": to("web", web)},
        {"matches": [{"path": {"type": "RegularExpression", "value": "/(?=odd)"}}], "backendRefs": to("web", web)},
    ]);
    let mut spec = json!({"parentRefs": [{"name": "edge"}, {"name": "theirs"}], "hostnames": [HOST], "rules": rules});
    put(ns, "HTTPRoute", "shop", spec.clone()).await;
    wait(
        ns,
        "httproute/shop",
        "/parents/0",
        &[
            "Accepted=True",
            "ResolvedRefs=False",
            "PartiallyInvalid=True/UnsupportedValue",
        ],
    )
    .await;
    let accepted = json!({"type": "Accepted", "status": "True", "reason": "Accepted", "message": "", "lastTransitionTime": "2020-01-01T00:00:00Z"});
    let theirs = json!({"parentRef": {"name": "theirs"}, "controllerName": "example.test/other", "conditions": [accepted]});
    let patch = json!([{"op": "add", "path": "/status/parents/-", "value": theirs}]).to_string();
    ns.kubectl([
        "patch",
        "httproute/shop",
        "--subresource=status",
        "--type=json",
        "--patch",
        &patch,
    ])
    .run()
    .await;

    assert_eq!(
        pod.http(HOST, "/api/x?y").until(200).await.echo().target,
        "/v2/x?y",
        "{pod}"
    );
    assert_eq!(
        pod.http(HOST, "/stamped")
            .send()
            .await
            .echo()
            .header("x-stamp"),
        Some("yes"),
        "{pod}"
    );
    assert_eq!(
        pod.http(HOST, "/guarded/x").send().await.status,
        500,
        "{pod}"
    );
    assert_eq!(
        pod.http("other.example", "/").send().await.status,
        404,
        "{pod}"
    );

    let gateway = format!("--gateway={ns}/edge");
    let url = format!("http://{HOST}/api/x");
    let explained = scene
        .command(&["explain", &url, &gateway, "--output=json"], &Value::Null)
        .await;
    let explained: Value = serde_json::from_slice(&explained.stdout).unwrap();
    assert_eq!(
        (&explained["object"]["kind"], &explained["gateway"]["name"]),
        (&json!("HTTPRoute"), &json!("edge"))
    );
    assert!(
        explained["target"].as_str().unwrap().ends_with("/v2/x"),
        "{explained}"
    );
    spec["rules"][2]["filters"] = json!([]);
    let diff = scene
        .command(
            &["diff", "--filename=-"],
            &object(ns, "HTTPRoute", "shop", spec),
        )
        .await;
    let diff = String::from_utf8(diff.stdout).unwrap();
    assert!(
        diff.contains("/stamped: loses the transform stamp") && diff.contains("1 changed"),
        "{diff}"
    );

    let labels = [
        ("kind", "HTTPRoute"),
        ("namespace", &ns.name),
        ("name", "shop"),
    ];
    eventually("its requests to be counted", async || {
        pod.series().await.get("pointsman_requests_total", &labels) >= 3.0
    })
    .await;
    let shown = scene
        .operator
        .api("GET", &format!("/objects/HTTPRoute/{ns}/shop"))
        .until(200)
        .await
        .json();
    assert!(
        shown["data"]["status"].to_string().contains("absent"),
        "{shown}"
    );
}

async fn grpc_route(ns: &Namespace, pod: &Gateway, web: &Backend) {
    let rules = json!([{"matches": [{"method": {"service": "test.Echo", "method": "Call"}}], "backendRefs": to("web", web)}]);
    put(
        ns,
        "GRPCRoute",
        "calls",
        json!({"parentRefs": [{"name": "edge"}], "hostnames": ["grpc.example"], "rules": rules}),
    )
    .await;
    wait(
        ns,
        "grpcroute/calls",
        "/parents/0",
        &["Accepted=True", "ResolvedRefs=True"],
    )
    .await;
    let call = |path| pod.http("grpc.example", path).method("POST");
    assert_eq!(
        call("/test.Echo/Call").until(200).await.echo().version,
        "HTTP/2.0",
        "{pod}"
    );
    assert_eq!(call("/test.Echo/Other").send().await.status, 404, "{pod}");
}

async fn reference_grant(scene: &Scene, ns: &Namespace, pod: &Gateway) {
    let other = scene.namespace().await;
    let backend = other.backend("far").await;
    let rules =
        json!([{"backendRefs": [{"name": "far", "namespace": other.name, "port": backend.port}]}]);
    put(
        ns,
        "HTTPRoute",
        "far",
        json!({"parentRefs": [{"name": "edge"}], "hostnames": ["far.example"], "rules": rules}),
    )
    .await;
    wait(
        ns,
        "httproute/far",
        "/parents/0",
        &["ResolvedRefs=False/RefNotPermitted"],
    )
    .await;
    pod.http("far.example", "/").until(500).await;
    let from =
        json!([{"group": "gateway.networking.k8s.io", "kind": "HTTPRoute", "namespace": ns.name}]);
    put(
        &other,
        "ReferenceGrant",
        "routes",
        json!({"from": from, "to": [{"group": "", "kind": "Service"}]}),
    )
    .await;
    assert_eq!(
        pod.http("far.example", "/").until(200).await.echo().name,
        "far"
    );
    other
        .kubectl(["delete", "referencegrant/routes"])
        .run()
        .await;
    pod.http("far.example", "/").until(500).await;
}

async fn backend_tls_policy(ns: &Namespace, pod: &Gateway) {
    let authority = Authority::generate();
    let backend = Backend::listen("vault", Some(&authority.issue(&["vault.internal"])));
    ns.service("vault", backend.port).await;
    let validation = json!({"hostname": "vault.internal", "caCertificateRefs": [{"group": "", "kind": "ConfigMap", "name": "ca"}]});
    put(
        ns,
        "BackendTLSPolicy",
        "vault",
        json!({"targetRefs": [{"group": "", "kind": "Service", "name": "vault"}], "validation": validation}),
    )
    .await;
    let rules = json!([{"backendRefs": to("vault", &backend)}]);
    put(
        ns,
        "HTTPRoute",
        "vault",
        json!({"parentRefs": [{"name": "edge"}], "hostnames": ["vault.example"], "rules": rules}),
    )
    .await;
    wait(
        ns,
        "backendtlspolicy/vault",
        "/ancestors/0",
        &["Accepted=False/NoValidCACertificate"],
    )
    .await;
    pod.http("vault.example", "/").until(500).await;

    let trust = async |pem: String| {
        ns.put_object(
            json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": "ca"}, "data": {"ca.crt": pem}}),
        )
        .await
    };
    trust(authority.pem()).await;
    assert_eq!(
        pod.http("vault.example", "/")
            .until(200)
            .await
            .echo()
            .sni
            .as_deref(),
        Some("vault.internal"),
        "{pod}"
    );
    trust(Authority::generate().pem()).await;
    pod.http("vault.example", "/").until(502).await;
}

async fn listener_set(ns: &Namespace, pod: &Gateway, web: &Backend) {
    let certificate = tls_secret(ns, "team", "team.example").await;
    let secure = listener(
        "team",
        443,
        json!({"hostname": "team.example", "tls": {"certificateRefs": [{"name": "team"}]}}),
    );
    put(
        ns,
        "ListenerSet",
        "team",
        json!({"parentRef": {"name": "edge"}, "listeners": [secure]}),
    )
    .await;
    let rules = json!([{"backendRefs": to("web", web)}]);
    put(
        ns,
        "HTTPRoute",
        "team",
        json!({"parentRefs": [{"kind": "ListenerSet", "name": "team"}], "rules": rules}),
    )
    .await;
    wait(
        ns,
        "listenerset/team",
        "",
        &["Accepted=True", "Programmed=True"],
    )
    .await;
    assert_eq!(
        pod.https("team.example", "/").until(200).await.certificate,
        Some(certificate.der),
        "{pod}"
    );
    assert_eq!(
        pod.http("team.example", "/").send().await.status,
        404,
        "{pod}"
    );
}

async fn misnamed_port(ns: &Namespace, pod: &Gateway) {
    let backend = Backend::start("socket");
    let port = json!({"name": "secure", "port": backend.port, "appProtocol": "kubernetes.io/wss"});
    ns.put(
        "Service",
        "socket",
        json!({"type": "ExternalName", "externalName": "localhost", "ports": [port]}),
    )
    .await;
    let rules = json!([{"backendRefs": to("socket", &backend)}]);
    let route =
        json!({"parentRefs": [{"name": "edge"}], "hostnames": ["socket.example"], "rules": rules});
    put(ns, "HTTPRoute", "socket", route).await;
    wait(
        ns,
        "httproute/socket",
        "/parents/0",
        &["ResolvedRefs=False/UnsupportedProtocol"],
    )
    .await;
    pod.http("socket.example", "/").until(500).await;

    let target = json!({"group": "", "kind": "Service", "name": "socket", "sectionName": "secuer"});
    let validation = json!({"hostname": "socket.internal", "wellKnownCACertificates": "System"});
    put(
        ns,
        "BackendTLSPolicy",
        "socket",
        json!({"targetRefs": [target], "validation": validation}),
    )
    .await;
    wait(
        ns,
        "backendtlspolicy/socket",
        "/ancestors/0",
        &["Accepted=False/TargetNotFound"],
    )
    .await;
    assert_eq!(
        pod.http("socket.example", "/").send().await.status,
        500,
        "{pod}"
    );
    assert_eq!(backend.hits(), 0);
}

/// A stranger's ListenerSet is there first, with a self-signed wildcard that would cover the next one's host.
async fn strangers_certificate(scene: &Scene, ns: &Namespace, pod: &Gateway) {
    let patch = json!({"spec": {"allowedListeners": {"namespaces": {"from": "All"}}}}).to_string();
    ns.kubectl(["patch", "gateway/edge", "--type=merge", "--patch", &patch])
        .run()
        .await;
    let listen = async |team: &Namespace, host: &str, certificate: &Certificate| {
        team.secret(
            "tls",
            &[
                ("tls.crt", &certificate.pem),
                ("tls.key", &certificate.key_pem),
            ],
        )
        .await;
        let own = listener(
            "own",
            443,
            json!({"hostname": host, "tls": {"certificateRefs": [{"name": "tls"}]}}),
        );
        let parent = json!({"name": "edge", "namespace": ns.name});
        put(
            team,
            "ListenerSet",
            "own",
            json!({"parentRef": parent, "listeners": [own]}),
        )
        .await;
        eventually(&format!("the certificate of {host} on {pod}"), async || {
            let response = pod.https(host, "/").try_send().await;
            response.is_ok_and(|response| response.certificate.as_ref() == Some(&certificate.der))
        })
        .await;
    };
    let eve = scene.namespace().await;
    listen(
        &eve,
        "eve.teams.example",
        &Certificate::self_signed(&["*.teams.example"]),
    )
    .await;
    let now = chrono::Utc::now();
    let days = chrono::TimeDelta::days;
    let good = Authority::trusted().issue_for(&["*.teams.example"], now - days(1)..now + days(89));
    listen(&scene.namespace().await, "shop.teams.example", &good).await;
    wait(
        &eve,
        "listenerset/own",
        "/listeners/0",
        &["ResolvedRefs=False/InvalidCertificateRef"],
    )
    .await;
}
