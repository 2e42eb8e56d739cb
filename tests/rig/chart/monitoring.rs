//! The alerts and the Grafana dashboard, in a real Prometheus.

use std::{collections::BTreeSet, net::SocketAddr};

use super::*;

/// Scrapes as the chart's ServiceMonitor has it: each target has the labels of its pod.
async fn prometheus(stack: &Stack) -> (Process, SocketAddr) {
    let monitor = documents(&template(&every_option()).run().await)
        .into_iter()
        .find(|it| it["kind"] == "ServiceMonitor");
    let job = |endpoint: &Value| {
        let agents =
            stack
                .gateways
                .iter()
                .map(|gateway| match endpoint["port"].as_str().unwrap() {
                    "admin" => (gateway.engine, gateway.agent_address),
                    _ => (gateway.engine, gateway.metrics_address),
                });
        let pods = agents
            .chain((endpoint["port"] == "admin").then_some(("operator", stack.operator.address)));
        let target = |(pod, address)| json!({"targets": [address], "labels": {"namespace": SYSTEM_NAMESPACE, "pod": pod, "service": "pointsman"}});
        let targets: Vec<_> = pods.map(target).collect();
        json!({"job_name": endpoint["port"], "honor_labels": endpoint["honorLabels"] == true, "static_configs": targets})
    };
    let config = json!({
        "global": {"scrape_interval": "1s", "evaluation_interval": "1s"},
        "rule_files": [repository(CHART).join("files/alerts.yaml")],
        "scrape_configs": items(&monitor.unwrap()["spec"]["endpoints"]).map(job).collect::<Vec<_>>(),
    });
    let folder = scratch_dir("prometheus");
    let address = free_address();
    std::fs::write(folder.join("config.yaml"), config.to_string()).unwrap();
    let launch = Launch::new("prometheus", part("prometheus"))
        .arg(format!("--web.listen-address={address}"));
    let launch = launch
        .arg("--config.file")
        .arg(folder.join("config.yaml"))
        .arg("--storage.tsdb.path")
        .arg(&folder);
    let process = launch.start();
    Request::new(address, "localhost", "/-/ready")
        .until(200)
        .await;
    (process, address)
}

async fn ask(prometheus: SocketAddr, path: &str, parameters: &[(&str, &str)]) -> Value {
    let target = format!(
        "/api/v1/{path}?{}",
        serde_urlencoded::to_string(parameters).unwrap()
    );
    let mut answer = Request::new(prometheus, "localhost", &target)
        .send()
        .await
        .json();
    assert_eq!(answer["status"], "success", "{parameters:?}: {answer}");
    answer["data"].take()
}

#[tokio::test]
async fn promtool_accepts_the_rules() {
    let check = Launch::new("promtool", part("promtool")).args(["check", "rules", "--lint-fatal"]);
    assert!(
        check
            .arg(repository(CHART).join("files/alerts.yaml"))
            .run()
            .await
            .contains("SUCCESS")
    );
}

#[tokio::test]
async fn every_panel_has_data_and_the_alerts_name_the_tenants_objects() {
    let stack = Stack::builder().env("POINTSMAN_ACCESS_LOG", "true");
    // Neither server is there.
    let stack = stack.env(
        "POINTSMAN_RATE_LIMIT_URL",
        &format!("redis://{}", free_address()),
    );
    let stack = stack
        .env(
            "POINTSMAN_OTLP_ENDPOINT",
            &format!("http://{}", free_address()),
        )
        .start()
        .await;
    let (_process, prometheus) = prometheus(&stack).await;
    let ns = stack.cluster.namespace_named("shop").await;
    let web = ns.backend("web").await;
    ns.put("Service", "empty", json!({"ports": [{"port": web.port}]}))
        .await;
    for (name, service) in [("fine", "web"), ("slow", "web"), ("down", "empty")] {
        let plugins = if name == "fine" {
            json!([{"ref": "request-id"}])
        } else {
            json!([])
        };
        let spec = json!({"domain": ns.host(name), "service": service, "internalPort": web.port, "plugins": {"items": plugins}});
        ns.put("pmsdm", name, spec).await;
        ns.programmed(&format!("pmsdm/{name}")).await;
    }

    // A rate is over five minutes, so it takes some requests to reach the alerts' least.
    let load = async || {
        let request = |name: &str, delay: &str, turn: usize| {
            stack.gateways[turn % ENGINES.len()]
                .https(&ns.host(name), "/")
                .header("x-echo-delay", delay)
        };
        let each = (0..40).flat_map(|it| {
            [
                request("fine", "0", it),
                request("down", "0", it),
                request("slow", "2600", it),
            ]
        });
        futures::future::join_all(each.map(async |request| request.send().await)).await;
    };
    let expected = [
        "PointsmanErrorRateHigh shop down",
        "PointsmanLatencyHigh shop slow",
        "PointsmanLimitServerDown pointsman-system caddy",
        "PointsmanLimitServerDown pointsman-system native",
        "PointsmanLimitServerDown pointsman-system traefik",
        "PointsmanNoReadyEndpoints shop empty",
        "PointsmanRequestsUnreported pointsman-system caddy",
        "PointsmanRequestsUnreported pointsman-system native",
        "PointsmanRequestsUnreported pointsman-system traefik",
    ];
    eventually("these alerts and no others", async || {
        load().await;
        let alerts = ask(prometheus, "alerts", &[]).await;
        let describe = |alert: &Value| {
            let label = |name: &str| alert["labels"][name].as_str();
            let subject = label("name").or(label("service")).or(label("pod"));
            [label("alertname"), label("namespace"), subject]
                .map(Option::unwrap_or_default)
                .join(" ")
        };
        let raised: BTreeSet<_> = items(&alerts["alerts"]).map(describe).collect();
        if raised.iter().eq(&expected) {
            Ok(())
        } else {
            Err(alerts)
        }
    })
    .await;

    let known = ask(prometheus, "label/__name__/values", &[]).await;
    let declared = [
        stack.operator.metrics().await.0,
        stack.gateways[0].metrics().await.0,
    ]
    .concat();
    for rule in items(&ask(prometheus, "rules", &[]).await["groups"])
        .flat_map(|group| items(&group["rules"]))
    {
        assert_eq!(rule["health"], "ok", "{rule}");
        let words = rule["query"]
            .as_str()
            .unwrap()
            .split(|c: char| !c.is_ascii_alphanumeric() && c != '_');
        for name in words.filter(|word| word.starts_with("pointsman_")) {
            // A family has only its type until it has a sample.
            assert!(
                items(&known).any(|it| it == name) || declared.contains(&format!("# TYPE {name} ")),
                "{name}"
            );
        }
    }

    let dashboard: Value = serde_json::from_str(&read_chart_file("files/dashboard.json")).unwrap();
    for target in items(&dashboard["panels"]).flat_map(|panel| items(&panel["targets"])) {
        let query = target["expr"]
            .as_str()
            .unwrap()
            .replace("$__rate_interval", "5m");
        let query = query
            .replace("$namespace", SYSTEM_NAMESPACE)
            .replace("$tenant", "shop");
        let found = ask(prometheus, "query", &[("query", &query)]).await;
        assert!(items(&found["result"]).count() > 0, "{query}");
    }
}
