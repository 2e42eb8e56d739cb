//! The gateway's address, in statuses and in external-dns's objects.

use crate::harness::*;

/// The names that external-dns gives it, without the fields' schemas.
const CRD: &str = "
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: dnsendpoints.externaldns.k8s.io
  annotations: {api-approved.kubernetes.io: 'unapproved, for a test'}
spec:
  group: externaldns.k8s.io
  names: {kind: DNSEndpoint, plural: dnsendpoints}
  scope: Namespaced
  versions:
    - name: v1alpha1
      served: true
      storage: true
      schema: {openAPIV3Schema: {type: object, x-kubernetes-preserve-unknown-fields: true}}
";

async fn balancer_has(stack: &Stack, ingress: Value) {
    let patch = json!({"status": {"loadBalancer": {"ingress": ingress}}}).to_string();
    stack
        .system
        .kubectl([
            "patch",
            "service/pointsman-traefik",
            "--subresource=status",
            "--type=merge",
            "-p",
            &patch,
        ])
        .run()
        .await;
}

async fn records_are(stack: &Stack, expected: &[&str]) {
    let template = "{{range .items}}{{range .spec.endpoints}}{{.dnsName}} {{.recordType}} {{.targets}}\n{{end}}{{end}}";
    eventually(&format!("the records {expected:?}"), async || {
        let listed = stack
            .system
            .kubectl([
                "get",
                "dnsendpoints",
                "-o",
                "go-template",
                "--template",
                template,
            ])
            .try_run()
            .await?;
        let mut records: Vec<_> = listed.lines().collect();
        records.sort();
        if records == expected {
            Ok(())
        } else {
            Err(listed)
        }
    })
    .await;
}

async fn address_is(ns: &Namespace, object: &str, expected: Value) {
    eventually(&format!("{object} to show {expected}"), async || {
        ns.get(object).await["status"]["address"] == expected
    })
    .await;
}

fn route(hosts: &[&str]) -> Value {
    json!({"upstream": "web", "hosts": hosts, "match": {"http": {}}})
}

#[tokio::test]
async fn statuses_and_records_follow_the_balancer_and_the_routes_that_may_have_a_name() {
    let stack = Stack::builder()
        .gateways(&[])
        .operator_args(["--dns-records", "--trusted-domains=*,shop.test"]);
    let stack = stack.start().await;
    let ns = stack.namespace().await;
    stack
        .system
        .put(
            "Service",
            "pointsman-traefik",
            json!({"type": "LoadBalancer", "ports": [{"port": 80}]}),
        )
        .await;
    balancer_has(&stack, json!([{"ip": "192.0.2.1"}, {"ip": "2001:db8::1"}])).await;
    ns.put(
        "Upstream",
        "web",
        json!({"endpoints": [{"url": "https://web.example"}]}),
    )
    .await;
    ns.put("Route", "named", route(&["a.shop.test", "*.shop.test"]))
        .await;
    ns.put("Route", "starred", route(&["bank.example"])).await;
    ns.put(
        "Route",
        "egress",
        json!({"upstream": "web", "match": {"http": {}}}),
    )
    .await;
    address_is(&ns, "route/named", json!("192.0.2.1,2001:db8::1")).await;
    assert!(
        ns.kubectl(["get", "pmroute", "named"])
            .run()
            .await
            .trim_end()
            .ends_with("192.0.2.1,2001:db8::1")
    );
    ns.wait("route/egress", "Accepted=True").await;
    address_is(&ns, "route/egress", Value::Null).await;

    // external-dns may be installed later.
    stack.system.apply(CRD).await;
    let by_address = [
        "*.shop.test A [192.0.2.1]",
        "*.shop.test AAAA [2001:db8::1]",
        "a.shop.test A [192.0.2.1]",
        "a.shop.test AAAA [2001:db8::1]",
    ];
    records_are(&stack, &by_address).await;
    stack
        .system
        .kubectl(["delete", "dnsendpoints", "--all", "--wait=false"])
        .run()
        .await;
    records_are(&stack, &by_address).await;

    balancer_has(&stack, json!([{"hostname": "lb.example"}])).await;
    records_are(
        &stack,
        &[
            "*.shop.test CNAME [lb.example]",
            "a.shop.test CNAME [lb.example]",
        ],
    )
    .await;
    balancer_has(&stack, json!([])).await;
    address_is(&ns, "route/named", Value::Null).await;
    ns.put("Route", "named", route(&["a.shop.test"])).await;
    records_are(&stack, &["a.shop.test CNAME [lb.example]"]).await;

    stack.operator.process.stop().await;
    let _given = Operator::start(
        stack
            .operator
            .launch()
            .arg("--gateway-addresses=198.51.100.4"),
    )
    .await;
    records_are(&stack, &["a.shop.test A [198.51.100.4]"]).await;
    address_is(&ns, "route/starred", json!("198.51.100.4")).await;
}

#[tokio::test]
async fn the_operator_notices_an_older_crd_that_drops_the_address() {
    let stack = Stack::builder()
        .gateways(&[])
        .operator_args(["--gateway-addresses=192.0.2.1"])
        .start()
        .await;
    let field = "/spec/versions/0/schema/openAPIV3Schema/properties/status/properties/address";
    let patch = json!([{"op": "remove", "path": field}]).to_string();
    stack
        .cluster
        .kubectl([
            "patch",
            "crd/routes.pointsman.dev",
            "--type=json",
            "-p",
            &patch,
        ])
        .run()
        .await;
    let ns = stack.namespace().await;
    ns.put(
        "Upstream",
        "web",
        json!({"endpoints": [{"url": "https://web.example"}]}),
    )
    .await;
    // The API server takes a moment to go by the new schema.
    eventually("the operator to say so", async || {
        let name = unique("route-");
        ns.put("Route", &name, route(&[&ns.host(&name)])).await;
        ns.wait(&format!("route/{name}"), "Ready=True").await;
        stack
            .operator
            .process
            .log()
            .contains("the CRD has no status.address")
    })
    .await;
}
