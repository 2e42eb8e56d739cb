//! external-dns, with its in-memory provider.

use std::collections::BTreeSet;

use super::*;

fn records() -> Result<BTreeSet<String>, String> {
    let routes =
        ["http", "grpc", "tls", "tcp", "udp"].map(|it| format!("--source=gateway-{it}route"));
    let mut args = vec![
        "--kubeconfig",
        KUBECONFIG,
        "--provider=inmemory",
        "--inmemory-zone=records.test",
    ];
    args.extend(["--source=ingress", "--source=crd"]);
    args.extend(routes.iter().map(String::as_str));
    let printed = try_run(&part("external-dns"), &args, "")?;
    Ok(printed.lines().map(Into::into).collect())
}

#[test]
fn each_kind_of_route_gets_its_record_and_a_refused_one_gets_none() {
    let chart = installed_beside();
    let ns = workload("records").ns;
    expose(ns);
    let host = |name: &str| format!("{name}.records.test");
    ingress(ns, &host("ingress"), json!({}), json!([]));
    ns.put(
        OURS,
        "ServiceDomainMapping",
        "web",
        json!({"domain": host("mapping"), "service": "web", "internalPort": 80}),
    );
    ns.put(
        OURS,
        "Upstream",
        "web",
        json!({"endpoints": [{"service": "web", "port": 80}]}),
    );
    let route = json!({"upstream": "web", "hosts": [host("route")], "match": {"http": {"pathPrefix": "/"}}});
    ns.put(OURS, "Route", "web", route);

    let listeners = json!([
        {"name": "http", "port": 80, "protocol": "HTTP"},
        {"name": "tls", "port": 443, "protocol": "TLS", "tls": {"mode": "Passthrough"}},
        {"name": "tcp", "port": 5432, "protocol": "TCP"},
        {"name": "udp", "port": 53, "protocol": "UDP"},
    ]);
    ns.put(
        GATEWAY_API,
        "Gateway",
        "edge",
        json!({"gatewayClassName": "pointsman-traefik", "listeners": listeners}),
    );
    let attach = |ns: Namespace, kind: &str, name: &str| {
        let port = if kind == "UDPRoute" { 53 } else { 80 };
        let mut route = json!({
            "apiVersion": GATEWAY_API, "kind": kind, "metadata": {"name": name},
            "spec": {"parentRefs": [{"name": "edge", "namespace": "records"}], "rules": [{"backendRefs": [{"name": "web", "port": port}]}]},
        });
        if matches!(kind, "TCPRoute" | "UDPRoute") {
            route["metadata"]["annotations"] =
                json!({"external-dns.alpha.kubernetes.io/hostname": host(name)});
        } else {
            route["spec"]["hostnames"] = json!([host(name)]);
        }
        ns.apply(&route);
    };
    attach(Namespace("strangers").create(), "HTTPRoute", "refused");
    let edge = gateway_address(ns, "edge");
    let record = |name: &str, address: IpAddr| format!("{} A {address}", host(name));
    let mut expected =
        BTreeSet::from(["ingress", "mapping", "route"].map(|name| record(name, chart)));
    for kind in ["HTTPRoute", "GRPCRoute", "TLSRoute", "TCPRoute", "UDPRoute"] {
        attach(ns, kind, &kind.to_lowercase());
        expected.insert(record(&kind.to_lowercase(), edge));
    }
    let wait_for = |expected: &BTreeSet<String>| {
        eventually(&format!("{expected:?}"), || {
            check(records(), |found| found.as_ref() == Ok(expected))
        })
    };
    wait_for(&expected).unwrap();

    ns.kubectl(&["delete", "gateway/edge", "pmsdm/web"]);
    wait_for(&["ingress", "route"].map(|name| record(name, chart)).into()).unwrap();
}
