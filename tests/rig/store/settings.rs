//! The fields that have no column of their own.

use super::{Bench, World};
use crate::harness::{Database, json};

on_every_database!(each_setting_has_a_row_for_as_long_as_it_is_in_force);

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
