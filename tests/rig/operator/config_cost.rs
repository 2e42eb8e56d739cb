//! `maxConfigCost`, and how much the operator compiles.

use super::*;

const OVER_LIMIT: &str = "Accepted=False/QuotaExceeded";

async fn check_cluster(stack: &Stack, limit: u32) -> Value {
    let check = pointsman().args(["check", "--cluster", "-o", "json", "--allow-loopback"]);
    let check = check.arg(format!("--default-limits=maxConfigCost={limit}"));
    let output = check
        .env("KUBECONFIG", stack.cluster.kubeconfig())
        .output()
        .await;
    serde_json::from_slice(&output.stdout).unwrap()
}

#[tokio::test]
async fn a_namespace_is_held_to_its_config_cost_also_after_a_restart_and_others_go_on() {
    let builder = Stack::builder().gateways(&["traefik"]);
    let stack = builder
        .env("POINTSMAN_DEFAULT_LIMITS", "maxConfigCost=3")
        .start()
        .await;
    let ns = stack.namespace().await;
    let name = ns.to_string();
    let _web = upstream(&ns).await;
    let host = ns.host("app");
    for (route_name, path) in [("a", "/"), ("b", "/b")] {
        ns.put("Route", route_name, route(&host, path)).await;
        ns.programmed(&format!("route/{route_name}")).await;
    }
    let mut guarded = route(&host, "/admin");
    guarded["plugins"] =
        json!({"items": [{"ref": "ip-allowlist", "config": {"cidrs": ["192.0.2.0/24"]}}]});
    ns.put("Route", "c", guarded).await;
    let refused = ns.wait("route/c", OVER_LIMIT).await;
    assert!(message(&refused).contains("maxConfigCost"), "{refused}");
    let gateway = stack.gateway("traefik");
    gateway.https(&host, "/admin").until(503).await;
    assert_serves(&stack.gateways, &host, "/b", 200).await;

    let metrics = stack.operator.metrics().await;
    let of_tenant = |metric: &str| metrics.get(metric, &[("tenant", &name)]);
    assert_eq!(of_tenant("pointsman_tenant_config_cost"), 3.0);
    assert_eq!(of_tenant("pointsman_tenant_max_config_cost"), 3.0);
    assert_eq!(of_tenant("pointsman_tenant_objects_over_limit"), 1.0);
    assert_eq!(metrics.get("pointsman_config_cost", &[]), 3.0);
    assert!(metrics.get("pointsman_config_cost_capacity", &[]) > 10_000.0);

    // What is served stays past a lower limit, in `check` as in the operator.
    let report = check_cluster(&stack, 1).await;
    assert_eq!(
        report["namespaces"],
        json!([{"namespace": name, "configCost": 3, "maxConfigCost": 1}])
    );
    let errors = report["findings"]
        .as_array()
        .unwrap()
        .iter()
        .filter(|it| it["reason"] == "QuotaExceeded");
    assert_eq!(Vec::from_iter(errors.map(|it| &it["name"])), ["c"]);
    let limit = async |max: u32| {
        ns.put("Tenant", &name, json!({"limits": {"maxConfigCost": max}}))
            .await
    };
    limit(1).await;
    eventually("the costs to be stored", async || {
        stack
            .database
            .query("SELECT name FROM objects WHERE status LIKE '%\"costMillionths\":1000000%'")
            .await
            .len()
            == 3
    })
    .await;
    stack.operator.restart().await;
    ns.put("Route", "b", route(&host, "/moved")).await;
    ns.programmed("route/b").await;
    ns.wait("route/c", OVER_LIMIT).await;

    limit(10).await;
    ns.programmed("route/c").await;
    assert_serves(&stack.gateways, &host, "/admin", 403).await;
}

#[tokio::test]
async fn a_service_that_no_route_names_causes_no_compile() {
    let stack = Stack::builder().gateways(&["traefik"]).start().await;
    let ns = stack.namespace().await;
    let spec = json!({"domain": ns.host("app"), "service": "named", "internalPort": 80});
    ns.put("pmsdm", "app", spec).await;
    ns.wait("pmsdm/app", "ResolvedRefs=False/ServiceNotFound")
        .await;
    let compiles = async || {
        stack
            .operator
            .metrics()
            .await
            .get("pointsman_compile_seconds_count", &[])
    };
    let before = compiles().await;
    let ports = json!({"ports": [{"port": 80}]});
    for number in 0..10 {
        ns.put("Service", &format!("unnamed-{number}"), ports.clone())
            .await;
    }
    // One watch brings them in order, so the operator has seen the others by then.
    ns.put("Service", "named", ports).await;
    ns.wait("pmsdm/app", "ResolvedRefs=True").await;
    assert_eq!(compiles().await - before, 1.0);
}
