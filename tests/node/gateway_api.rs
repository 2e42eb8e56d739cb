//! Gateways as real pods.

use std::net::SocketAddr;

use crate::harness::*;

const API_VERSION: &str = "gateway.networking.k8s.io/v1";

fn selector(engine: &str) -> String {
    format!("app.kubernetes.io/component=gateway-api,pointsman.dev/engine={engine}")
}

/// The node has no load balancers, so its Service's cluster IP stands in for one.
fn assign_address(engine: &str) -> SocketAddr {
    let name =
        text(&SYSTEM.ready_pods(&selector(engine), 1)[0].0["metadata"]["labels"]["pointsman.dev/gateway"]).to_owned();
    let address = SYSTEM.cluster_ip(&name);
    let status = json!({"status": {"loadBalancer": {"ingress": [{"ip": address}]}}}).to_string();
    SYSTEM.kubectl(&[
        "patch",
        "service",
        &name,
        "--subresource=status",
        "--type=merge",
        "--patch",
        &status,
    ]);
    (address, 80).into()
}

#[test]
fn a_backends_rollout_behind_a_gateway_fails_no_request_and_its_pods_go_with_the_feature() {
    installed();
    let crds = install_gateway_api();
    helm("upgrade", CHART, json!({"gatewayAPI": {"replicas": 1}}));

    let workload = Workload {
        ns: Namespace("gateways").create(),
    };
    let ns = workload.ns;
    let room = json!({"limits": {"maxGateways": ENGINES.len()}});
    ns.put("pointsman.dev/v1alpha1", "Tenant", ns.0, room);
    workload.deploy("web", 3);
    ns.put(
        "v1",
        "Service",
        "web",
        json!({"selector": {"app": "web"}, "ports": [{"port": 80, "targetPort": "web"}]}),
    );
    let listeners = json!(
        [80, 9081]
            .map(|port| json!({"name": format!("p{port}"), "port": port, "protocol": "HTTP"}))
    );
    for engine in ENGINES {
        ns.put(
            API_VERSION,
            "Gateway",
            engine,
            json!({"gatewayClassName": format!("pointsman-{engine}"), "listeners": listeners}),
        );
    }
    for (kind, protocol) in [
        ("HTTPRoute", Protocol::Http1),
        ("GRPCRoute", Protocol::Grpc),
    ] {
        let parents = ENGINES.map(|name| json!({"name": name}));
        let rules = json!([{"backendRefs": [{"name": "web", "port": 80}]}]);
        ns.put(
            API_VERSION,
            kind,
            "web",
            json!({"parentRefs": parents, "hostnames": [workload.host(protocol)], "rules": rules}),
        );
    }
    let old = workload.pods("web", 3);
    let addresses = ENGINES.map(assign_address);
    for (engine, address) in ENGINES.into_iter().zip(addresses) {
        ns.wait(&format!("gateway/{engine}"), "Programmed");
        // The second is also the number of the agent's control port.
        for (port, protocol) in [(80, Protocol::Grpc), (9081, Protocol::Http1)] {
            eventually("an answer", || {
                Connection::open((address.ip(), port).into(), protocol)?
                    .pod(&workload.host(protocol), "/")
            });
        }
        let chart = Connection::open(gateway_service(engine), Protocol::Http1)
            .unwrap()
            .post(&workload.host(Protocol::Http1), "/");
        assert_eq!(chart.unwrap().status, 404);
    }

    let by_path = json!({"method": "hash", "hashOn": {"uri": true}});
    let target = json!({"kind": "HTTPRoute", "name": "web"});
    let policy = json!({"targetRefs": [target], "loadBalancer": by_path});
    ns.put("pointsman.dev/v1alpha1", "TrafficPolicy", "web", policy);
    ns.wait("pmpolicy/web", "Ready");
    let [first, others @ ..] = addresses.map(|address| {
        let mut connection = Connection::open(address, Protocol::Http1).unwrap();
        let host = workload.host(Protocol::Http1);
        Vec::from_iter((0..30).map(|key| connection.pod(&host, &format!("/{key}")).unwrap()))
    });
    assert!(
        others.iter().all(|other| *other == first),
        "a path has one pod through every gateway"
    );
    assert!(first.iter().any(|pod| *pod != first[0]));
    ns.kubectl(&["delete", "pmpolicy/web"]);

    let address_of =
        |engine: &str| addresses[ENGINES.iter().position(|known| *known == engine).unwrap()];
    let load = Load::through(address_of, &workload, Connections::Kept);
    ns.kubectl(&["rollout", "restart", "deployment/web"]);
    ns.replaced_pods("app=web", &old);
    load.assert_none_failed("a rollout behind an HTTPRoute and a GRPCRoute");

    let native = SYSTEM.ready_pods(&selector("native"), 1);
    let address = address_of("native");
    let host = workload.host(Protocol::Http1);
    let load = Load::through(|_| address, &workload, Connections::Kept);
    let added = json!([{"op": "add", "path": "/spec/listeners/-", "value": {"name": "new", "port": 81, "protocol": "HTTP"}}]);
    ns.kubectl(&[
        "patch",
        "gateway/native",
        "--type=json",
        "--patch",
        &added.to_string(),
    ]);
    eventually("the new listener", || {
        Connection::open((address.ip(), 81).into(), Protocol::Http1)?.pod(&host, "/")
    });
    load.assert_none_failed("a new listener on the engine native");
    assert_eq!(
        SYSTEM.ready_pods(&selector("native"), 1)[0].name(),
        native[0].name()
    );

    // As at an uninstall, they go with the template.
    let operator = SYSTEM.pods(OPERATOR);
    helm("upgrade", CHART, json!({"gatewayAPI": {"enabled": false}}));
    for engine in ENGINES {
        SYSTEM.ready_pods(&selector(engine), 0);
    }
    let operator = SYSTEM.replaced_pods(OPERATOR, &operator);
    SYSTEM.kubectl(&["delete", &crds]);
    helm("upgrade", CHART, json!({}));
    SYSTEM.replaced_pods(OPERATOR, &operator);
    wait_for_a_clean_audit();
}
