//! What one Gateway's owner cannot have of another's, and our own kinds on a Gateway.

use super::*;

#[tokio::test]
async fn a_gateway_has_only_its_own_routes_keys_and_address() {
    let scene = Scene::start(Stack::builder(), "experimental").await;
    futures::future::join_all(ENGINES.map(|engine| keeps_apart(&scene, engine))).await;
    addresses_are_given_by_the_administrator(&scene).await;
    refuses_more(&scene).await;
    let audit = async || {
        scene
            .operator
            .api("GET", "/admin/audit")
            .send()
            .await
            .json()["data"]
            .take()
    };
    eventually("a clean audit", async || {
        Some(audit().await).filter(|it| it["healthy"] == true)
    })
    .await;
}

async fn keeps_apart(scene: &Scene, engine: &'static str) {
    let ns = scene.namespace().await;
    let stranger = scene.namespace().await;
    let public = scene.gateway(engine);
    let web = ns.backend("web").await;
    let [inner, outer] = ["inner", "outer"].map(|label| ns.host(label));
    let secret = tls_secret(&ns, "outer", &outer).await;
    let own = tls_secret(&ns, "inner", &inner).await;
    let secure = listener(
        "secure",
        443,
        json!({"tls": {"certificateRefs": [{"name": "inner"}]}}),
    );
    let listeners = json!([listener("web", 80, json!({})), secure]);
    put(
        &ns,
        "Gateway",
        "internal",
        json!({"gatewayClassName": format!("pointsman-{engine}"), "listeners": listeners}),
    )
    .await;
    let internal = scene.run_pod(engine, &ns, "internal").await;

    let mapping = |host: &str, field: &str, value: Value| json!({"domain": host, "service": "web", "internalPort": web.port, field: value});
    ns.put(
        "pmsdm",
        "inner",
        mapping(&inner, "gateway", json!({"name": "internal"})),
    )
    .await;
    ns.put(
        "pmsdm",
        "outer",
        mapping(&outer, "tls", json!({"secretName": "outer"})),
    )
    .await;
    for name in ["pmsdm/inner", "pmsdm/outer"] {
        ns.programmed(name).await;
    }
    eventually("the Gateway's address", async || {
        ns.get("pmsdm/inner").await["status"]["address"] == "internal.lb.test"
    })
    .await;
    for (pod, own, foreign) in [(&internal, &inner, &outer), (public, &outer, &inner)] {
        assert_eq!(
            pod.https(own, "/").send().await.status,
            200,
            "{engine} {own}"
        );
        assert_eq!(
            pod.http(foreign, "/").send().await.status,
            404,
            "{engine} {foreign}"
        );
    }
    let shown = internal
        .https(&outer, "/")
        .try_send()
        .await
        .ok()
        .and_then(|response| response.certificate);
    assert_eq!(
        shown,
        Some(own.der),
        "{engine} shows the certificate of its listener for every name"
    );
    let key = secret.key_pem.lines().nth(1).unwrap();
    for file in walkdir::WalkDir::new(&internal.run_dir)
        .into_iter()
        .flatten()
        .filter(|it| it.file_type().is_file())
    {
        assert!(
            !std::fs::read_to_string(file.path())
                .unwrap_or_default()
                .contains(key),
            "{file:?}"
        );
    }

    // The listeners admit only their own namespace.
    let theirs = stranger.backend("web").await;
    let parent = json!({"name": "internal", "namespace": ns.name});
    put(
        &stranger,
        "HTTPRoute",
        "in",
        json!({"parentRefs": [parent], "rules": [{"backendRefs": to("web", &theirs)}]}),
    )
    .await;
    wait(
        &stranger,
        "httproute/in",
        "/parents/0",
        &["Accepted=False/NotAllowedByListeners"],
    )
    .await;
    stranger
        .put(
            "pmsdm",
            "in",
            json!({"domain": stranger.host("in"), "service": "web", "internalPort": theirs.port, "gateway": parent}),
        )
        .await;
    stranger
        .wait("pmsdm/in", "Ready=False/NotAllowedByListeners")
        .await;
    for pod in [&internal, public] {
        assert_eq!(
            pod.http(&stranger.host("in"), "/").send().await.status,
            404,
            "{engine}"
        );
    }

    // A route with no hostname yields on the mapping's host.
    let other = ns.backend("other").await;
    let rules = json!([{"backendRefs": to("other", &other), "retry": {"attempts": 1}}]);
    put(
        &ns,
        "HTTPRoute",
        "all",
        json!({"parentRefs": [{"name": "internal"}], "rules": rules}),
    )
    .await;
    assert_eq!(
        internal
            .http("any.example", "/")
            .until(200)
            .await
            .echo()
            .name,
        "other"
    );
    assert_eq!(internal.https(&inner, "/").send().await.echo().name, "web");
    assert_eq!(
        public.http("any.example", "/").send().await.status,
        404,
        "{engine}"
    );
}

async fn refuses_more(scene: &Scene) {
    let ns = scene.namespace().await;
    let features = wait(&ns, "gatewayclass/pointsman-caddy", "", &["Accepted=True"]).await;
    assert!(
        features["supportedFeatures"]
            .to_string()
            .contains("HTTPRouteRetry"),
        "{features}"
    );
    let gateway = |field: &str, value: Value| json!({"gatewayClassName": "pointsman-caddy", "listeners": [listener("control", 9081, json!({}))], field: value});
    let dns_name =
        json!({"annotations": {"external-dns.alpha.kubernetes.io/hostname": "bank.example"}});
    for (name, spec, refusal) in [
        (
            "address",
            gateway(
                "addresses",
                json!([{"type": "Hostname", "value": "bank.example"}]),
            ),
            "UnsupportedAddress",
        ),
        (
            "name",
            gateway("infrastructure", dns_name),
            "InvalidParameters",
        ),
        (
            "label",
            gateway(
                "infrastructure",
                json!({"labels": {"app.kubernetes.io/component": "gateway"}}),
            ),
            "InvalidParameters",
        ),
        (
            "pods",
            gateway(
                "infrastructure",
                json!({"parametersRef": {"group": "", "kind": "ConfigMap", "name": "pods"}}),
            ),
            "InvalidParameters",
        ),
    ] {
        put(&ns, "Gateway", name, spec).await;
        wait(
            &ns,
            &format!("gateway/{name}"),
            "",
            &[&format!("Accepted=False/{refusal}")],
        )
        .await;
    }
    for (name, verdict) in [
        ("one", "True"),
        ("two", "True"),
        ("three", "False/QuotaExceeded"),
    ] {
        put(&ns, "Gateway", name, gateway("addresses", json!([]))).await;
        wait(
            &ns,
            &format!("gateway/{name}"),
            "",
            &[&format!("Accepted={verdict}")],
        )
        .await;
    }
    let deployment = eventually("a Deployment", async || {
        scene.made("Deployment", &ns, "two").await
    })
    .await;
    let ports = &deployment["spec"]["template"]["spec"]["containers"][0]["ports"];
    assert_eq!(
        *ports,
        json!([{"name": "http-9081", "containerPort": 8080, "protocol": "TCP"}])
    );
    for name in ["address", "name", "label", "pods", "three"] {
        assert_eq!(scene.made("Deployment", &ns, name).await, None);
    }

    let name = deployment["metadata"]["name"].as_str().unwrap();
    scene.system.delete(&format!("Deployment/{name}")).await;
    eventually("it to be made again", async || {
        scene.made("Deployment", &ns, "two").await
    })
    .await;
    scene
        .system
        .delete("ConfigMap/pointsman-gateway-template")
        .await;
    wait(&ns, "gateway/two", "", &["Programmed=False/NoResources"]).await;
}

async fn addresses_are_given_by_the_administrator(scene: &Scene) {
    let ask = async |ns: &Namespace, name: &str, address: &str| {
        let listeners = [listener("web", 80, json!({}))];
        let spec = json!({"gatewayClassName": "pointsman-native", "listeners": listeners, "addresses": [{"value": address}]});
        put(ns, "Gateway", name, spec).await;
    };
    let asked_of_balancer = async |ns: &Namespace, name: &str| {
        let service = eventually("a Service", async || scene.made("Service", ns, name).await).await;
        service["spec"]["loadBalancerIP"].clone()
    };
    let shop = scene.namespace().await;
    shop.put(
        "Tenant",
        &shop.name,
        json!({"gatewayAddresses": ["192.0.2.8/29"], "limits": {"maxGateways": 5}}),
    )
    .await;
    ask(&shop, "first", "192.0.2.9").await;
    eventually("the address", async || {
        asked_of_balancer(&shop, "first").await == "192.0.2.9"
    })
    .await;

    let child = scene.namespace().await;
    child
        .put("Tenant", &child.name, json!({"parent": shop.name}))
        .await;
    for (ns, name, address) in [
        (&shop, "second", "192.0.2.9"),
        (&shop, "third", "192.0.2.16"),
        (&child, "own", "192.0.2.10"),
    ] {
        ask(ns, name, address).await;
        wait(
            ns,
            &format!("gateway/{name}"),
            "",
            &["Programmed=False/AddressNotUsable"],
        )
        .await;
        assert_eq!(asked_of_balancer(ns, name).await, Value::Null);
    }
}
