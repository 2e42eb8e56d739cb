//! Ready and the audit, while the gateway has no pods.

use super::{data, map, settled};
use crate::harness::*;

async fn ingress(ns: &Namespace, name: &str, port: u16) {
    let backend = json!({"service": {"name": "web", "port": {"number": port}}});
    let paths = json!([{"path": "/", "pathType": "Prefix", "backend": backend}]);
    let rules = json!([{"host": ns.host(name), "http": {"paths": paths}}]);
    ns.put(
        "Ingress",
        name,
        json!({"ingressClassName": "pointsman", "rules": rules}),
    )
    .await;
}

async fn has_address(ns: &Namespace, ingress: &str) -> bool {
    ns.get(ingress).await["status"]["loadBalancer"]["ingress"][0]["ip"] == "192.0.2.1"
}

#[tokio::test]
async fn with_no_gateway_pod_a_new_mapping_is_not_ready_and_what_was_served_stays_ready() {
    let stack = Stack::builder()
        .gateways(&["traefik"])
        .operator_args(["--gateway-addresses=192.0.2.1"])
        .start()
        .await;
    let ns = stack.namespace().await;
    let web = ns.backend("web").await;
    let gateway = &stack.gateways[0];
    ns.put(
        "IngressClass",
        "pointsman",
        json!({"controller": "pointsman.dev/ingress"}),
    )
    .await;
    for name in ["served", "edited"] {
        map(&ns, name, "web", web.port).await;
        ns.programmed(&format!("pmsdm/{name}")).await;
    }
    ingress(&ns, "early", web.port).await;
    eventually("the served Ingress to get its address", async || {
        has_address(&ns, "ingress/early").await
    })
    .await;
    let ready = ns.wait("pmsdm/served", "Ready=True").await;

    gateway.agent.stop().await;
    ingress(&ns, "late", web.port).await;
    map(&ns, "new", "web", web.port).await;
    ns.patch("pmsdm/edited", json!({"spec": {"basePath": "/v2"}}))
        .await;
    for object in ["pmsdm/new", "pmsdm/edited"] {
        ns.wait(object, "Ready=False/NoAgents").await;
        ns.wait(object, "Reconciling=True").await;
    }
    ns.wait("pmsdm/served", "Programmed=Unknown/NoAgents").await;
    let audit = data(stack.operator.api("GET", "/admin/audit")).await;
    let missing = json!({"place": "agents", "problem": "missing", "name": "the gateway's pods"});
    assert!(
        audit["healthy"] == false && audit["findings"].as_array().unwrap().contains(&missing),
        "{audit}"
    );
    let late = data(
        stack
            .operator
            .api("GET", &format!("/objects/Ingress/{ns}/late")),
    )
    .await;
    assert_eq!(late["reason"], "NoAgents");

    // The status of an object that is made after the restart shows that the new operator has judged them all.
    stack.operator.restart().await;
    map(&ns, "after-restart", "web", web.port).await;
    ns.wait("pmsdm/after-restart", "Ready=False/NoAgents").await;
    assert_eq!(condition(&ns.get("pmsdm/served").await, "Ready"), &ready);
    assert_eq!(
        condition(&ns.get("pmsdm/new").await, "Ready")["status"],
        "False"
    );
    assert!(has_address(&ns, "ingress/early").await);
    assert!(!has_address(&ns, "ingress/late").await);

    gateway.agent.start();
    for object in ["pmsdm/new", "pmsdm/edited", "pmsdm/served"] {
        ns.programmed(object).await;
    }
    assert_eq!(
        condition(&ns.get("pmsdm/served").await, "Ready"),
        &ready,
        "it never turned"
    );
    eventually("the late Ingress to get its address", async || {
        has_address(&ns, "ingress/late").await
    })
    .await;
    settled(&stack.operator).await;
}
