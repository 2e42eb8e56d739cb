//! Flagger, which judges a canary by the agent's series.

use std::{
    net::SocketAddr,
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    time::Duration,
};

use super::*;

const HOST: &str = "web.canaries.test";
const PROMETHEUS: &str = "127.0.0.1:9090";
const TEMPLATES: &str = include_str!("../../../deploy/flagger-metric-templates.yaml");

fn prometheus(agent: IpAddr) -> Daemon {
    let job = json!({"job_name": "agent", "honor_labels": true, "static_configs": [{"targets": [format!("{agent}:9022")]}]});
    let config = json!({"global": {"scrape_interval": "1s"}, "scrape_configs": [job]});
    let args = [
        format!(
            "--config.file={}",
            file_with("prometheus.json", &config.to_string())
        ),
        format!(
            "--storage.tsdb.path={}/prometheus",
            std::env::temp_dir().display()
        ),
        format!("--web.listen-address={PROMETHEUS}"),
    ];
    Daemon::start("prometheus", &args.each_ref().map(String::as_str))
}

fn canary(ns: Namespace) {
    // This Flagger does not know a preStop sleep. The command waits until the grace period ends.
    let web = json!({"name": "web", "lifecycle": {"preStop": {"sleep": null, "exec": {"command": ["backend"]}}}});
    let pod = json!({"terminationGracePeriodSeconds": 5, "containers": [web]});
    let patch = json!({"spec": {"template": {"spec": pod}}}).to_string();
    ns.kubectl(&["patch", "deployment/web", "--patch", &patch]);
    let templates = TEMPLATES.replace("prometheus.monitoring:9090", PROMETHEUS);
    run(
        "kubectl",
        &["--namespace", ns.0, "create", "--filename=-"],
        &templates,
    );
    let metric = |name: &str, max: u32| json!({"name": name, "templateRef": {"name": name}, "thresholdRange": {"max": max}, "interval": "15s"});
    let metrics = [
        metric("pointsman-error-percent", 1),
        metric("pointsman-p99-milliseconds", 2000),
    ];
    let spec = json!({
        "provider": "gatewayapi:v1",
        "targetRef": {"apiVersion": "apps/v1", "kind": "Deployment", "name": "web"},
        "service": {"port": 80, "targetPort": 8000, "hosts": [HOST], "gatewayRefs": [{"name": "edge"}]},
        "analysis": {"interval": "10s", "threshold": 3, "stepWeight": 25, "maxWeight": 50, "metrics": metrics},
    });
    ns.put("flagger.app/v1beta1", "Canary", "web", spec);
}

fn wait_for_phase(ns: Namespace, phase: &str) {
    eventually(&format!("the canary to be {phase}"), || {
        check(ns.get("canary/web")["status"].take(), |status| {
            status["phase"] == phase
        })
    });
}

fn post(address: SocketAddr) -> anyhow::Result<u16> {
    Ok(Connection::open(address, Protocol::Http1)?
        .post(HOST, "/")?
        .status)
}

/// The statuses of 20 requests a second, until the canary has that phase.
fn release(ns: Namespace, address: SocketAddr, variable: &str, phase: &str) -> Vec<u16> {
    let has_ended = AtomicBool::new(false);
    std::thread::scope(|scope| {
        let load = scope.spawn(|| {
            let turns = (0..10_000).take_while(|_| !has_ended.load(SeqCst));
            Vec::from_iter(turns.map(|_| {
                std::thread::sleep(Duration::from_millis(50));
                post(address).unwrap()
            }))
        });
        ns.kubectl(&["set", "env", "deployment/web", variable]);
        wait_for_phase(ns, "Progressing");
        wait_for_phase(ns, phase);
        has_ended.store(true, SeqCst);
        load.join().unwrap()
    })
}

#[test]
fn it_promotes_a_good_canary_and_rolls_back_a_bad_one() {
    installed_beside();
    let ns = workload("canaries").ns;
    let listeners = json!([{"name": "web", "port": 80, "protocol": "HTTP"}]);
    ns.put(
        GATEWAY_API,
        "Gateway",
        "edge",
        json!({"gatewayClassName": "pointsman-traefik", "listeners": listeners}),
    );
    ns.wait("gateway/edge", "Programmed");
    let address = SocketAddr::new(gateway_address(ns, "edge"), 80);
    let _prometheus = prometheus(SYSTEM.ready_pods(GATEWAY_API_PODS, 1)[0].ip());
    let metrics_server = format!("-metrics-server=http://{PROMETHEUS}");
    let _flagger = Daemon::start(
        "flagger",
        &[
            "-kubeconfig",
            KUBECONFIG,
            "-mesh-provider=gatewayapi:v1",
            "-control-loop-interval=1s",
            &metrics_server,
        ],
    );
    canary(ns);
    wait_for_phase(ns, "Initialized");
    eventually("the primary", || {
        check(post(address).ok(), |status| *status == Some(200))
    });
    let primary = || {
        ns.get("deployment/web-primary")["spec"]["template"]["spec"]["containers"][0]["env"].take()
    };
    let good = json!([{"name": "VERSION", "value": "2"}]);

    let statuses = release(ns, address, "VERSION=2", "Succeeded");
    assert_eq!(
        Vec::from_iter(statuses.iter().filter(|it| **it != 200)),
        [&0; 0],
        "of {}",
        statuses.len()
    );
    assert_eq!(primary(), good);

    let statuses = release(ns, address, "BROKEN=yes", "Failed");
    assert!(statuses.contains(&500));
    assert_eq!(primary(), good);
    let events = ns.kubectl(&[
        "get",
        "events",
        "--field-selector=involvedObject.kind=Canary",
    ]);
    assert!(
        events.contains("pointsman-error-percent 100.00 > 1"),
        "{events}"
    );
    eventually("all requests to go to the primary", || {
        check(
            Vec::from_iter((0..40).map(|_| post(address).unwrap())),
            |all| all.iter().all(|it| *it == 200),
        )
    });
}
