//! What an uninstall leaves of statuses.

use super::install::{bare_cluster, release, rig_values, uninstall};
use super::{kubelet::Pod, *};
use crate::gateway_api::{listener, put};

#[tokio::test]
async fn nothing_claims_to_be_served_afterwards() {
    let _slot = private_slot().await;
    let system = bare_cluster().await;
    system.cluster.install_gateway_api("standard").await;
    let mut values = rig_values();
    values["gateway"] = json!({"service": {"type": "ClusterIP"}});
    values["gatewayAddresses"] = json!(["192.0.2.7"]);
    values["agentless"] = true.into();
    release(&system, "install", &repository(CHART), &values).await;
    let operator = Pod::start(&system, "deployment/pointsman-operator")
        .await
        .ready()
        .await;

    let ns = system.cluster.namespace().await;
    let web = ns.backend("web").await;
    let listeners = [listener("web", 80, json!({}))];
    put(
        &ns,
        "Gateway",
        "edge",
        json!({"gatewayClassName": "pointsman-traefik", "listeners": listeners}),
    )
    .await;
    let rules = json!([{"backendRefs": [{"name": "web", "port": web.port}]}]);
    put(
        &ns,
        "HTTPRoute",
        "web",
        json!({"parentRefs": [{"name": "edge"}], "rules": rules}),
    )
    .await;
    let backend = json!({"service": {"name": "web", "port": {"number": web.port}}});
    let rule = json!({"host": ns.host("web"), "http": {"paths": [{"path": "/", "pathType": "Prefix", "backend": backend}]}});
    for class in ["pointsman", "theirs"] {
        ns.put(
            "Ingress",
            class,
            json!({"ingressClassName": class, "rules": [rule]}),
        )
        .await;
    }
    let theirs = json!({"status": {"loadBalancer": {"ingress": [{"ip": "192.0.2.8"}]}}});
    ns.patch("ingress/theirs/status", theirs.clone()).await;
    let claims = [
        ("gateway/edge", "/status/addresses/0"),
        ("httproute/web", "/status/parents/0"),
        ("ingress/pointsman", "/status/loadBalancer/ingress/0"),
    ];
    for (object, claim) in claims {
        eventually(object, async || {
            ns.get(object).await.pointer(claim).is_some()
        })
        .await;
    }

    operator.stop().await;
    uninstall(&system).await;
    for (object, claim) in claims {
        assert_eq!(ns.get(object).await.pointer(claim), None, "{object}");
    }
    assert_eq!(
        condition(&ns.get("gateway/edge").await, "Programmed")["status"],
        "Unknown"
    );
    assert_eq!(ns.get("ingress/theirs").await["status"], theirs["status"]);
}
