//! Traffic follows a backend's pods.

use std::{
    collections::BTreeMap,
    net::{IpAddr, Ipv4Addr, SocketAddr},
    thread,
    time::{Duration, Instant},
};

use crate::harness::*;

const FOLLOWED_WITHIN: Duration = Duration::from_secs(3);

fn assert_spread(workload: &Workload) {
    for engine in ENGINES {
        for protocol in [Protocol::Http1, Protocol::H2c, Protocol::Grpc] {
            let mut connection = Connection::open(gateway_service(engine), protocol).unwrap();
            let mut counts = BTreeMap::new();
            for _ in 0..300 {
                *counts
                    .entry(connection.pod(&workload.host(protocol), "/").unwrap())
                    .or_insert(0) += 1;
            }
            let counts: Vec<_> = counts.into_values().collect();
            print!("\n  {engine} {protocol:?}: {counts:?} ");
            assert!(counts.len() == 3 && counts.iter().all(|count| *count >= 50));
        }
    }
}

#[test]
fn requests_on_one_connection_are_spread_over_the_pods() {
    installed();
    assert_spread(&Workload::start("spread"));
}

#[test]
fn a_services_traffic_distribution_is_followed_by_the_hints_of_its_slices() {
    installed();
    let service = json!({"trafficDistribution": "PreferSameNode"});
    let workload = Workload::with("near", &service, &json!({}));
    let pods = workload.pods("web", 3);
    workload.wait_until_reached(&pods);

    // The node is the only one, so the slice that Kubernetes made gives way to one with other hints.
    let ns = workload.ns;
    ns.patch("service/web", json!({"spec": {"selector": null}}));
    ns.kubectl(&["delete", "endpoints,endpointslices", "--all"]);
    let own = text(&pods[0].0["spec"]["nodeName"]);
    for (nodes, reached) in [
        ([own, own, "far"], &pods[..2]),
        (["far", "far", "far"], &pods[..]),
    ] {
        let endpoints = pods.iter().zip(nodes).map(
            |(pod, node)| json!({"addresses": [pod.ip()], "hints": {"forNodes": [{"name": node}]}}),
        );
        ns.apply(&json!({
            "apiVersion": "discovery.k8s.io/v1", "kind": "EndpointSlice", "addressType": "IPv4",
            "metadata": {"name": "hinted", "labels": {"kubernetes.io/service-name": "web"}},
            "ports": [{"name": "http", "port": 8000}], "endpoints": Value::from_iter(endpoints),
        }));
        workload.wait_until_reached(reached);
    }
}

#[test]
fn a_headless_service_with_a_named_target_port_is_spread_too() {
    installed();
    let workload = Workload::with("headless", &json!({"clusterIP": "None"}), &json!({}));
    workload.wait_until_reached(&workload.pods("web", 3));
    assert_spread(&workload);
}

#[test]
fn the_operator_sums_the_requests_of_all_gateway_pods_and_lists_the_backends_pods() {
    installed();
    let workload = Workload::start("counted");
    let host = workload.host(Protocol::Http1);
    let counted = || api(&format!("/hosts/{host}/traffic"));
    get(
        (SYSTEM.cluster_ip("pointsman-agents"), 9022),
        "/metrics",
        &[],
    )
    .unwrap();
    for (_, address) in gateway_addresses() {
        let mut connection = Connection::open(address, Protocol::Http1).unwrap();
        (0..500).for_each(|_| drop(connection.pod(&host, "/").unwrap()));
    }
    let is_whole = |history: &Value| history["total"]["requests"].as_u64() >= Some(3000);
    let history = eventually("the requests to be summed", || check(counted(), is_whole));
    assert_eq!(
        [&history["gateway_pods"], &history["counted_gateway_pods"]],
        [6, 6]
    );

    let route = &api(&format!("/hosts/{host}"))[0];
    let object = ["kind", "namespace", "name"]
        .map(|field| route[field].as_str().unwrap())
        .join("/");
    let listed = api(&format!("/objects/{object}/backends"));
    for pod in workload.pods("web", 3) {
        let is_it = |it: &&Value| {
            it["address"]
                .as_str()
                .unwrap()
                .starts_with(&format!("{}:", pod.ip()))
        };
        assert_eq!(
            listed.as_array().unwrap().iter().find(is_it).unwrap()["state"],
            "ready"
        );
    }
}

/// Makes a change, and from its end times how long each gateway pod goes on sending requests to `dropped`.
fn assert_followed(workload: &Workload, dropped: &[Pod], change: impl FnOnce()) {
    let gateways = gateway_addresses();
    let host = workload.host(Protocol::Http1);
    change();
    let start = Instant::now();
    let last_stale_request = |address: SocketAddr| {
        let mut connection = Connection::open(address, Protocol::Http1).unwrap();
        let mut last = Duration::ZERO;
        while start.elapsed() < FOLLOWED_WITHIN * 2 {
            let sent = start.elapsed();
            let pod = connection.pod(&host, "/slow").unwrap();
            if dropped.iter().any(|dropped| dropped.name() == pod) {
                last = sent;
            }
        }
        last
    };
    thread::scope(|scope| {
        let timers: Vec<_> = gateways
            .iter()
            .map(|(_, address)| scope.spawn(|| last_stale_request(*address)))
            .collect();
        for ((gateway, _), timer) in gateways.iter().zip(timers) {
            let last = timer.join().unwrap();
            print!("\n  {gateway} followed in {last:.2?} ");
            assert!(last < FOLLOWED_WITHIN);
        }
    });
}

#[test]
fn a_selectors_change_and_an_unready_pod_are_followed_within_three_seconds() {
    installed();
    let workload = Workload::start("follow");
    workload.deploy("next", 3);
    let old = workload.pods("web", 3);
    let new = workload.pods("next", 3);
    assert_followed(&workload, &old, || {
        workload.ns.patch(
            "service/web",
            json!({"spec": {"selector": {"app": "next"}}}),
        )
    });
    workload.wait_until_reached(&new);

    assert_followed(&workload, &new[..1], || {
        get((new[0].ip(), 8000), "/turn-unready", &[]).unwrap();
        workload
            .ns
            .wait(&format!("pod/{}", new[0].name()), "Ready=False");
    });
    workload.wait_until_reached(&new[1..]);
}

#[test]
fn a_backends_rollout_and_scaling_fail_no_request_reload_no_caddy_and_make_no_revision() {
    installed();
    let workload = Workload::start("rollout");
    wait_for_a_clean_audit();
    let caddy = gateway_pods("caddy");
    let state = || {
        (
            caddy.iter().map(loads).collect::<Vec<_>>(),
            api("/revisions")[0]["number"].as_i64().unwrap(),
        )
    };
    let before = state();

    let load = Load::start(&workload, Connections::Kept);
    let old = workload.pods("web", 3);
    workload
        .ns
        .kubectl(&["rollout", "restart", "deployment/web"]);
    workload.wait_until_reached(&workload.ns.replaced_pods("app=web", &old));
    load.assert_none_failed("a backend's rollout");

    let load = Load::start(&workload, Connections::Kept);
    for replicas in [6, 1] {
        workload.wait_until_reached(&workload.scale(replicas));
    }
    load.assert_none_failed("a scale from 3 to 6 to 1");
    assert_eq!(state(), before, "Caddy's loads, and the newest revision");
}

#[test]
fn a_service_scaled_to_zero_answers_503_at_once_and_stays_ready() {
    installed();
    let workload = Workload::start("zero");
    workload.scale(0);
    workload.ns.wait("pmsdm/web", "BackendsReady=False");
    let mapping = workload.ns.get("pmsdm/web");
    assert_eq!(
        condition(&mapping, "BackendsReady")["reason"],
        "NoReadyPods"
    );
    assert_eq!(condition(&mapping, "Ready")["status"], "True");
    for (gateway, address) in gateway_addresses() {
        let mut connection = Connection::open(address, Protocol::Http1).unwrap();
        let time = |_| {
            let start = Instant::now();
            let response = connection
                .post(&workload.host(Protocol::Http1), "/")
                .unwrap();
            assert_eq!(response.status, 503, "{gateway}");
            if response
                .headers
                .get("connection")
                .is_some_and(|value| value == "close")
            {
                connection = Connection::open(address, Protocol::Http1).unwrap();
            }
            start.elapsed()
        };
        let mut times: Vec<_> = (0..9).map(time).collect();
        times.sort();
        print!(
            "\n  {gateway} answered 503 in a median of {:.2?} ",
            times[4]
        );
        assert!(times[4] < Duration::from_millis(250));
    }

    workload.wait_until_reached(&workload.scale(1));
    workload.ns.wait("pmsdm/web", "BackendsReady");
}

/// The addresses that the pod has TCP connections to.
fn peers(pod: &Pod) -> Vec<IpAddr> {
    let sockets = std::fs::read_to_string(format!("/proc/{}/net/tcp", pod.pid("agent"))).unwrap();
    let established = sockets
        .lines()
        .map(|line| line.split_whitespace().collect::<Vec<_>>())
        .filter(|row| row[3] == "01");
    established
        .map(|row| {
            Ipv4Addr::from(u32::from_str_radix(&row[2][..8], 16).unwrap().to_ne_bytes()).into()
        })
        .collect()
}

#[test]
fn balance_service_keeps_the_cluster_ip() {
    installed();
    let workload = Workload::with("mesh", &json!({}), &json!({"balance": "service"}));
    let cluster_ip = workload.ns.cluster_ip("web");
    let pods = workload.pods("web", 3);
    for gateway in all_gateway_pods() {
        let mut connection =
            Connection::open((gateway.ip(), 8080).into(), Protocol::Http1).unwrap();
        for _ in 0..30 {
            connection
                .pod(&workload.host(Protocol::Http1), "/")
                .unwrap();
        }
        let peers = peers(&gateway);
        assert!(
            peers.contains(&cluster_ip),
            "{} has {peers:?}",
            gateway.name()
        );
        assert!(
            pods.iter().all(|pod| !peers.contains(&pod.ip())),
            "{} has {peers:?}",
            gateway.name()
        );
    }
}
