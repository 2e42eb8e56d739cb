//! The fields that have no column of their own.

use super::{Bench, World};
use crate::harness::{Database, json};

on_every_database!(
    each_setting_has_a_row_for_as_long_as_it_is_in_force,
    a_policy_has_rows_for_its_targets_plugins_and_settings,
);

async fn each_setting_has_a_row_for_as_long_as_it_is_in_force(database: Database) {
    let mut bench = Bench::new(database, World::default()).await;
    let route =
        |field: &str, value| json!({"hosts": ["a.localhost"], "match": {"http": {}}, field: value});
    bench.world.upstream(
        "shop/blue",
        json!({"host": "api.internal", "compress": true}),
    );
    bench.world.put(
        "Route/shop/r",
        route("split", json!([{"upstream": "blue", "weight": 1}])),
    );
    bench.record().await;
    assert_eq!(
        bench.values("SELECT name FROM object_settings").await,
        ["compress", "host", "split"]
    );
    assert_eq!(bench.count("oagw_route").await, 1);

    bench
        .world
        .put("Route/shop/r", route("respond", json!({"body": "é"})));
    bench.world.delete("Upstream/shop/blue");
    bench.record().await;
    assert_eq!(
        bench.values("SELECT name FROM object_settings").await,
        ["respond"]
    );
}

async fn a_policy_has_rows_for_its_targets_plugins_and_settings(database: Database) {
    let mut bench = Bench::new(database, World::default()).await;
    let targets = json!([
        {"kind": "HTTPRoute", "name": "shop", "sectionName": "admin"},
        {"kind": "Namespace", "name": "shop"},
    ]);
    let spec = json!({
        "targetRefs": targets, "sharing": "inherit", "timeout": "5s", "circuitBreaker": {},
        "plugins": {"items": [{"ref": "request-id"}]},
    });
    bench.world.put("TrafficPolicy/shop/staff", spec);
    bench.record().await;
    assert_eq!(bench.one("traffic_policies").await["sharing"], "inherit");
    let kinds = bench.values("SELECT kind FROM traffic_policy_targets");
    assert_eq!(kinds.await, ["HTTPRoute", "Namespace"]);
    let plugin = bench.one("traffic_policy_plugins").await;
    assert_eq!(plugin["plugin_ref"], "request-id");
    let settings = bench.values("SELECT name FROM object_settings");
    assert_eq!(settings.await, ["circuitBreaker", "timeout"]);

    bench.world.delete("TrafficPolicy/shop/staff");
    bench.record().await;
    for table in [
        "traffic_policies",
        "traffic_policy_targets",
        "traffic_policy_plugins",
    ] {
        assert_eq!(bench.count(table).await, 0, "{table}");
    }
}
