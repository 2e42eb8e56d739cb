//! Health, metrics and logs.

use super::*;

/// Without the few that each namespace has, however many objects are in it.
fn series(metrics: &Metrics) -> BTreeSet<String> {
    let is_counted = |line: &&str| !line.starts_with('#') && !line.starts_with("pointsman_tenant_");
    let samples = metrics.0.lines().filter(is_counted);
    samples
        .filter_map(|line| Some(line.rsplit_once(' ')?.0.to_owned()))
        .collect()
}

#[tokio::test]
async fn objects_move_the_metrics_but_add_no_series_and_every_log_line_is_json() {
    let stack = Stack::builder()
        .env("POINTSMAN_LOG_FORMAT", "json")
        .env("POINTSMAN_LOG_LEVEL", "debug")
        .start()
        .await;
    let operator = &stack.operator;
    let site = Site::new(&stack).await;
    let before = [operator.metrics().await, stack.gateways[0].metrics().await];
    site.serve("app", 1, &stack.gateways).await;
    site.ns
        .put(
            "pmsdm",
            "broken",
            json!({"domain": site.ns.host("b"), "service": "missing", "internalPort": 80}),
        )
        .await;
    eventually("both objects to be counted", async || {
        let metrics = operator.metrics().await;
        let count = |ready| {
            metrics.get(
                "pointsman_objects",
                &[("kind", "ServiceDomainMapping"), ("ready", ready)],
            )
        };
        (count("true"), count("false")) == (1.0, 1.0)
    })
    .await;
    stack.gateways[0].serve_natively().await;
    let after = [operator.metrics().await, stack.gateways[0].metrics().await];
    for (process, name) in [
        (0, "pointsman_publishes_total"),
        (0, "pointsman_status_writes_total"),
        (0, "pointsman_compile_seconds_count"),
        (1, "pointsman_agent_loads_total"),
        (1, "pointsman_agent_load_seconds_count"),
    ] {
        assert!(
            after[process].get(name, &[]) > before[process].get(name, &[]),
            "{name}"
        );
    }
    assert_eq!(before.each_ref().map(series), after.each_ref().map(series));
    assert_eq!(
        operator.request("/readyz").send().await.json(),
        json!({"ready": true, "leader": true, "database": "up"})
    );

    for process in stack
        .gateways
        .iter()
        .map(|gateway| &*gateway.agent)
        .chain([&operator.process])
    {
        assert!(process.stop().await.success());
        let log = process.log();
        assert!(log.lines().count() > 1);
        for line in log.lines() {
            let entry: Value = serde_json::from_str(line).expect(line);
            assert!(
                ["timestamp", "level", "message"]
                    .iter()
                    .all(|field| entry[field].is_string()),
                "{line}"
            );
        }
    }
}

#[tokio::test]
async fn an_operator_that_starts_before_its_database_is_alive_and_waits() {
    let _slot = private_slot().await;
    let (cluster, postgres) = tokio::join!(Cluster::start(), Postgres::start());
    let system = cluster.namespace_named(SYSTEM_NAMESPACE).await;
    postgres.stop().await;
    let operator = Operator::spawn(
        Operator::command(&cluster, &postgres.database.url).arg("--database-connect-timeout=2s"),
    );
    eventually("a first try", async || {
        operator.process.log().contains("waiting for the database")
    })
    .await;
    assert_eq!(operator.request("/healthz").send().await.status, 200);
    let readiness = operator.request("/readyz").send().await;
    assert_eq!(
        (readiness.status, &readiness.json()["database"]),
        (503, &json!("down"))
    );
    assert_eq!(system.try_get(INDEX).await, None);

    postgres.restart().await;
    operator.ready().await;
    eventually("the index", async || system.try_get(INDEX).await).await;
}
