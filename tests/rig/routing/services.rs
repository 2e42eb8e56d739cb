//! What EndpointSlices do to statuses. A slice cannot hold a loopback address, so nothing here is dialled: traffic to
//! pods is tested on the node.

use super::*;

async fn slice(ns: &Namespace, address: &str, ready: bool) {
    ns.put_object(json!({
        "kind": "EndpointSlice",
        "metadata": {"name": "app-1", "labels": {"kubernetes.io/service-name": "app"}},
        "addressType": "IPv4",
        "ports": [{"name": "web", "port": 8080}],
        "endpoints": [{"addresses": [address], "conditions": {"ready": ready}}],
    }))
    .await;
}

async fn mapping(ns: &Namespace) {
    ns.put(
        "Service",
        "app",
        json!({"ports": [{"name": "web", "port": 80}]}),
    )
    .await;
    ns.put(
        "pmsdm",
        "app",
        json!({"domain": ns.host("app"), "service": "app", "internalPort": "web"}),
    )
    .await;
    ns.programmed("pmsdm/app").await;
}

#[tokio::test]
async fn with_no_ready_pod_the_answer_is_503_and_only_backends_ready_turns() {
    let site = Site::new().await;
    let ns = &site.ns;
    slice(ns, "192.0.2.1", false).await;
    mapping(ns).await;
    ns.put(
        "Upstream",
        "app",
        json!({"endpoints": [{"service": "app", "port": 80}]}),
    )
    .await;
    site.route(
        "pods",
        json!({"upstream": "app", "hosts": [ns.host("route")]}),
    )
    .await;
    site.route("urls", json!({"hosts": [ns.host("urls")]}))
        .await;
    let objects = ["pmsdm/app", "upstream/app", "route/pods"];
    for object in objects {
        let turned = ns.wait(object, "BackendsReady=False/NoReadyPods").await;
        assert!(
            turned["message"]
                .as_str()
                .unwrap()
                .contains("\"app\" has no ready pod on port 80"),
            "{turned}"
        );
        let stored = ns.get(object).await;
        assert_eq!(
            ["Ready", "Stalled"].map(|it| condition(&stored, it)["status"].clone()),
            ["True", "False"]
        );
    }
    assert_eq!(
        *condition(&ns.get("route/urls").await, "BackendsReady"),
        Value::Null
    );
    for (gateway, host) in site
        .gateways
        .iter()
        .flat_map(|gateway| [(gateway, "app"), (gateway, "route")])
    {
        let response = gateway.https(&ns.host(host), "/").send().await;
        assert_eq!(
            (response.status, &response.json()["code"]),
            (503, &json!("no_ready_endpoints")),
            "{gateway}"
        );
    }
    slice(ns, "192.0.2.1", true).await;
    for object in objects {
        ns.wait(object, "BackendsReady=True").await;
    }
}

#[tokio::test]
async fn a_pods_change_costs_no_compile_status_or_revision_and_a_denied_slice_is_reported() {
    let stack = Stack::builder().start().await;
    let ns = stack.namespace().await;
    slice(&ns, "192.0.2.1", true).await;
    mapping(&ns).await;
    ns.wait("pmsdm/app", "BackendsReady=True").await;
    let loads = async |engine| {
        stack
            .gateway(engine)
            .metrics()
            .await
            .get("pointsman_agent_loads_total", &[])
    };
    let work = async || {
        let metrics = stack.operator.metrics().await;
        let counters = [
            "compile_seconds_count",
            "status_writes_total",
            "publishes_total",
        ];
        (
            counters.map(|name| metrics.get(&format!("pointsman_{name}"), &[])),
            loads("caddy").await,
        )
    };
    let before = work().await;
    for pod in 2..6 {
        let reloads = loads("traefik").await;
        slice(&ns, &format!("192.0.2.{pod}"), true).await;
        eventually("Traefik to get the pod", async || {
            loads("traefik").await > reloads
        })
        .await;
    }
    assert_eq!(work().await, before);

    // Unready, so that nothing would dial it even if it were accepted.
    slice(&ns, "100.100.100.200", false).await;
    let denied = ns
        .wait("pmsdm/app", "Accepted=False/DestinationDenied")
        .await;
    assert!(
        denied["message"]
            .as_str()
            .unwrap()
            .contains("an EndpointSlice with the address 100.100.100.200")
    );
    slice(&ns, "192.0.2.1", true).await;
    ns.programmed("pmsdm/app").await;
}
