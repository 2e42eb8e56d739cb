//! Traffic goes on while agents or the API server are away.

use std::time::Instant;

use crate::harness::*;

/// A new host depends on the agent until Caddy is reloaded, which would wait for a quiet spell.
fn hand_hosts_back_to_caddy() {
    for pod in gateway_pods("caddy") {
        let agent = pod.pid("agent");
        let markers = format!("/proc/{agent}/root/run/pointsman/taken-over");
        signal(&agent, "HUP");
        eventually("Caddy to serve all hosts itself", || {
            let count = std::fs::read_dir(&markers).unwrap().count();
            check(count, |count| *count == 0)
        });
    }
}

#[test]
fn no_request_fails_while_a_pod_whose_agent_is_killed_leaves_and_comes_back() {
    installed();
    let workload = Workload::start("killed-agent");
    hand_hosts_back_to_caddy();
    let load = Load::start(&workload, Connections::Renewed);
    let victims = PROXIES.map(|engine| gateway_pods(engine).remove(0));
    for pod in &victims {
        signal(&pod.pid("agent"), "KILL");
    }
    for before in &victims {
        let object = format!("pod/{}", before.name());
        let mut killed = before.clone();
        eventually("the pod to leave and come back", || {
            let now = Pod(SYSTEM.get(&object));
            let restarts = |pod: &Pod| pod.container("agent")["restartCount"].as_u64();
            let is_back = now.is_ready() && restarts(&now) > restarts(&killed);
            // A first restart can be so quick that the pod never turns unready. The second is delayed.
            if is_back && now.ready_since() == before.ready_since() {
                signal(&now.pid("agent"), "KILL");
                killed = now.clone();
            }
            check(now, |now| {
                is_back && now.ready_since() != before.ready_since()
            })
        });
        let after = Pod(SYSTEM.get(&object));
        assert_eq!(
            after.container("proxy")["containerID"],
            before.container("proxy")["containerID"]
        );
    }
    workload.wait_until_reached(&workload.pods("web", 3));
    load.assert_none_failed("the killing of one agent");
}

#[test]
fn with_every_agent_away_the_proxies_serve_on_but_their_service_refuses_connections() {
    installed();
    let workload = Workload::start("no-agents");
    hand_hosts_back_to_caddy();
    let gateways = PROXIES.map(gateway_pods).concat();
    let host = workload.host(Protocol::Http1);
    let services = PROXIES.map(gateway_service);
    let mut open = services.map(|address| Connection::open(address, Protocol::Http1).unwrap());
    let frozen: Vec<_> = gateways
        .iter()
        .map(|pod| Frozen::new(&pod.pid("agent")))
        .collect();
    for (address, open) in services.into_iter().zip(&mut open) {
        eventually("the Service to have no pod", || {
            open.pod(&host, "/").unwrap();
            check(
                Connection::open(address, Protocol::Http1).is_err(),
                |refused| *refused,
            )
        });
        open.pod(&host, "/").unwrap();
    }
    for pod in &gateways {
        Connection::open((pod.ip(), 8080).into(), Protocol::Http1)
            .unwrap()
            .pod(&host, "/")
            .unwrap();
    }
    drop(frozen);
    workload.wait_until_served();
}

#[test]
fn with_the_api_server_away_pods_stay_ready_and_keep_serving() {
    installed();
    let workload = Workload::start("no-api-server");
    let gateways = all_gateway_pods();
    let lease = humantime::parse_duration(text(&chart_values()["leaseDuration"])).unwrap();
    let load = Load::start(&workload, Connections::Kept);

    let frozen = Frozen::new(
        std::fs::read_to_string("/run/node/pids/kube-apiserver")
            .unwrap()
            .trim(),
    );
    let start = Instant::now();
    while start.elapsed() < lease * 4 / 3 {
        for pod in &gateways {
            get((pod.ip(), 9021), "/readyz", &[]).unwrap();
        }
        load.wait_for_more(10);
    }
    drop(frozen);

    // Changes are followed again.
    workload.wait_until_reached(&workload.scale(4));
    load.assert_none_failed("an outage of the API server");
    let readiness = |pods: &[Pod]| {
        pods.iter()
            .map(|pod| pod.ready_since().to_owned())
            .collect::<Vec<_>>()
    };
    assert_eq!(readiness(&SYSTEM.pods(GATEWAYS)), readiness(&gateways));
}
