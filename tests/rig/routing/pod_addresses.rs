//! Other namespaces' pods. No kubelet gives these their addresses, so one can have that of a backend on loopback.

use super::*;

async fn set_status(ns: &Namespace, status: Value) {
    let path = format!("/api/v1/namespaces/{ns}/pods/app/status");
    ns.cluster
        .send("PATCH", &path, &json!({"status": status}))
        .await;
}

async fn start_pod(ns: &Namespace, address: &str) {
    ns.put_object(json!({"kind": "ServiceAccount", "metadata": {"name": "default"}}))
        .await;
    let spec = json!({"containers": [{"name": "app", "image": "app"}]});
    let pod = json!({"metadata": {"name": "app"}, "spec": spec});
    ns.cluster
        .send("POST", &format!("/api/v1/namespaces/{ns}/pods"), &pod)
        .await;
    set_status(
        ns,
        json!({"phase": "Running", "podIP": address, "podIPs": [{"ip": address}]}),
    )
    .await;
}

/// Every way in which `ns` can have the gateway dial `backend`, each on a host of its name.
async fn publish(ns: &Namespace, backend: &Backend) {
    let by_name = format!("http://app.localhost:{}", backend.port);
    let asks = json!({"items": [{"ref": "forward-auth", "config": {"url": by_name}}]});
    let upstreams = [
        (
            "address",
            json!({"endpoints": [{"url": format!("http://{}", backend.address)}]}),
        ),
        ("name", json!({"endpoints": [{"url": by_name}]})),
        (
            "probed",
            json!({"endpoints": [{"url": by_name}], "healthCheck": {"path": "/", "interval": "200ms"}}),
        ),
    ];
    for (name, spec) in upstreams {
        ns.put("Upstream", name, spec).await;
        ns.put(
            "Route",
            name,
            json!({"upstream": name, "hosts": [ns.host(name)], "match": {"http": {}}}),
        )
        .await;
    }
    let answers = json!({"respond": {"status": 200}, "hosts": [ns.host("plugin")], "match": {"http": {}}, "plugins": asks});
    ns.put("Route", "plugin", answers).await;
    ns.put(
        "Route",
        "egress",
        json!({"upstream": "name", "match": {"http": {}}}),
    )
    .await;
}

async fn requests(gateway: &Gateway, ns: &Namespace) -> Vec<Request> {
    let call = gateway
        .egress("/proxy/name/")
        .bearer(&ns.token("caller", &["pointsman"]).await);
    let ingress =
        ["address", "name", "probed", "plugin"].map(|name| gateway.https(&ns.host(name), "/"));
    ingress.into_iter().chain([call]).collect()
}

#[tokio::test]
async fn an_address_is_denied_to_others_for_as_long_as_a_pod_has_it() {
    let stack = Stack::builder().start().await;
    let owner = stack.namespace().await;
    let stranger = stack.namespace().await;
    let backend = Backend::start("pod");
    for ns in [&owner, &stranger] {
        publish(ns, &backend).await;
    }
    let all_get = async |ns: &Namespace, status: u16| {
        for gateway in &stack.gateways {
            for request in requests(gateway, ns).await {
                request.until(status).await;
            }
        }
    };
    all_get(&stranger, 200).await;

    start_pod(&owner, "127.0.0.1").await;
    let denied = stranger
        .wait("upstream/address", "Accepted=False/DestinationDenied")
        .await;
    let message = denied["message"].as_str().unwrap();
    assert!(
        message.contains("is a pod of another namespace") && !message.contains(&owner.name),
        "{message}"
    );
    all_get(&stranger, 503).await;
    // The owner's requests leave connections to the pod open, which the stranger's must not be given.
    all_get(&owner, 200).await;
    for gateway in &stack.gateways {
        for (own, strange) in requests(gateway, &owner)
            .await
            .iter()
            .zip(requests(gateway, &stranger).await)
        {
            assert_eq!(
                [own.send().await.status, strange.send().await.status],
                [200, 503],
                "{gateway} {strange:?}"
            );
        }
        let refusal = gateway.https(&stranger.host("name"), "/").send().await;
        assert_eq!(refusal.json()["code"], "destination_denied", "{gateway}");
    }

    let stored = async || stack.system.try_get("configmap/pointsman-pods-63").await;
    assert!(stored().await.is_some());
    stack.system.delete("configmap/pointsman-pods-63").await;
    eventually("the ConfigMap to be written again", stored).await;

    set_status(&owner, json!({"phase": "Succeeded"})).await;
    stranger.programmed("upstream/address").await;
    all_get(&stranger, 200).await;
}
