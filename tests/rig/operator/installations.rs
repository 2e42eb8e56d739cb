//! Two installations in one cluster.

use super::*;

#[tokio::test]
async fn the_later_installation_says_so_writes_nothing_and_takes_over_when_the_first_is_gone() {
    let stack = Stack::builder()
        .env("POINTSMAN_LEASE_DURATION", "6s")
        .start()
        .await;
    let ns = stack.namespace().await;
    let _web = upstream(&ns).await;
    ns.put("Route", "before", route(&ns.host("app"), "/")).await;
    ns.programmed("route/before").await;

    let home = stack.namespace().await;
    let database = Postgres::database().await;
    let launch = stack
        .operator
        .launch()
        .env("POINTSMAN_NAMESPACE", &home.name);
    let second = Operator::start(launch.env("POINTSMAN_DATABASE_URL", &database.url)).await;
    eventually("its Event", async || {
        events(&stack.cluster).await.contains("SecondInstallation")
    })
    .await;
    assert_eq!(
        second.request("/readyz").send().await.json()["standsBackFor"],
        SYSTEM_NAMESPACE
    );

    stack.operator.restart().await;
    ns.put("Route", "after", route(&ns.host("app"), "/after"))
        .await;
    ns.programmed("route/after").await;
    let metrics = second.metrics().await;
    let figures = [
        "pointsman_second_installation",
        "pointsman_status_writes_total",
        "pointsman_leader",
    ];
    assert_eq!(figures.map(|name| metrics.get(name, &[])), [1.0, 0.0, 0.0]);
    assert!(home.list("cm").await.is_empty());

    stack.operator.process.stop().await;
    eventually("it to take over", async || {
        home.try_get("cm/pointsman-traefik").await
    })
    .await;
}
