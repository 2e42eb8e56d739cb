//! `scripts/test --node-network-policy`: the chart's policies, enforced by kube-network-policies.

use std::net::{SocketAddr, TcpListener};

use crate::harness::*;

/// A server at a new address of the node.
fn listen(address: &str) -> TcpListener {
    let address: SocketAddr = address.parse().unwrap();
    run(
        "ip",
        &[
            "address",
            "replace",
            &format!("{}/32", address.ip()),
            "dev",
            "node0",
        ],
        "",
    );
    TcpListener::bind(address).unwrap()
}

/// A pod that stands for a server outside the cluster: it also has `address`, which the API server does not know.
fn outsider(pod: &Pod, address: &str) {
    let pid = pod.pid("web");
    let cidr = format!("{address}/32");
    run(
        "nsenter",
        &[
            "--net", "--target", &pid, "ip", "address", "add", &cidr, "dev", "eth0",
        ],
        "",
    );
    run(
        "ip",
        &["route", "add", &cidr, "via", &pod.ip().to_string()],
        "",
    );
}

fn reaches(pid: &str, address: &str) -> bool {
    try_run(
        "nsenter",
        &["--net", "--target", pid, "backend", "dial", address],
        "",
    )
    .is_ok()
}

#[test]
fn gateways_serve_and_reach_all_but_link_local_addresses() {
    installed();
    let workload = Workload::start("policy-egress");
    let pods = workload.pods("web", 3);
    outsider(&pods[0], "192.0.2.10");
    outsider(&pods[0], "169.254.77.10");
    let _node_local_dns = listen("169.254.20.10:53");
    let neighbour = pods[1].pid("web");
    assert!(reaches(&neighbour, "169.254.77.10:8000"));
    for gateway in ENGINES.map(|engine| gateway_pods(engine)[0].pid("agent")) {
        assert!(reaches(&gateway, "192.0.2.10:8000"));
        assert!(reaches(&gateway, "169.254.20.10:53"));
        assert!(!reaches(&gateway, "169.254.77.10:8000"));
    }
}

#[test]
fn only_http_and_https_are_open_to_what_is_not_a_pod() {
    installed();
    let pods = Workload::start("policy-ingress").pods("web", 3);
    let inside = pods[0].pid("web");
    let outside = pods[1].pid("web");
    outsider(&pods[1], "192.0.2.20");
    for pod in [
        &gateway_pods("caddy")[0],
        &gateway_pods("traefik")[0],
        &gateway_pods("native")[0],
        &SYSTEM.pods(OPERATOR)[0],
    ] {
        let route = [
            "ip",
            "route",
            "add",
            &pod.ip().to_string(),
            "dev",
            "eth0",
            "src",
            "192.0.2.20",
        ];
        run(
            "nsenter",
            &[&["--net", "--target", &outside], &route[..]].concat(),
            "",
        );
        let ports: &[u16] = if pod.name().contains("operator") {
            &[9020]
        } else {
            &[8080, 8443, 9080, 9021]
        };
        for port in ports {
            let address = format!("{}:{port}", pod.ip());
            assert!(reaches(&inside, &address), "{address}");
            assert_eq!(
                reaches(&outside, &address),
                [8080, 8443].contains(port),
                "{address}"
            );
        }
        if !pod.name().contains("operator") {
            let series = format!("{}:9022", pod.ip());
            let operator = SYSTEM.pods(OPERATOR)[0].pid("operator");
            assert!(reaches(&operator, &series) && !reaches(&inside, &series));
        }
    }
}
