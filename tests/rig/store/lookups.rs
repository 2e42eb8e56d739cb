//! The store's lookups against `Table::lookup`.

use pointsman::internal::{Request, tenant_id};
use proptest::prelude::RngExt;
use proptest::test_runner::{RngAlgorithm, TestRng};
use uuid::Uuid;

use super::{Bench, World, key};
use crate::harness::{Database, Value, json};

on_every_database!(
    the_lookups_agree_with_the_table,
    a_lookup_sees_only_the_tenants_that_it_is_given
);

/// Each namespace with its ancestors.
const LINEAGES: [&[&str]; 5] = [
    &["root"],
    &["mid", "root"],
    &["leaf", "mid", "root"],
    &["side", "root"],
    &["alone"],
];
const ALIASES: [&str; 2] = ["pay", "mail"];
const PATHS: [&str; 10] = [
    "/", "/a", "/A", "/a/", "/ab", "/a/b", "/a/b/c", "/\u{e4}", "/pkg.S", "/pkg.S/M",
];

struct Dice(TestRng);

impl Dice {
    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.0.random_range(..choices.len())].clone()
    }

    fn route(&mut self) -> Value {
        let http = json!({"http": {
            "pathPrefix": self.pick(&PATHS),
            "methods": self.pick(&[json!([]), json!(["GET"]), json!(["POST"]), json!(["GET", "PUT"])]),
            "pathSuffixMode": self.pick(&["append", "append", "disabled"]),
        }});
        let grpc = self.pick(&[
            json!({"grpc": {"service": "pkg.S"}}),
            json!({"grpc": {"service": "pkg.S", "method": "M"}}),
        ]);
        let mut spec = json!({
            "upstream": self.pick(&ALIASES),
            "match": self.pick(&[&http, &http, &http, &grpc]),
            "priority": self.pick(&[-1, 0, 0, 5]),
            "enabled": self.pick(&[true, true, true, false]),
        });
        if self.pick(&[true, false, false, false, false]) {
            spec["hosts"] = json!(["ingress.example"]);
        }
        spec
    }
}

async fn the_lookups_agree_with_the_table(database: Database) {
    let mut dice = Dice(TestRng::from_seed(RngAlgorithm::ChaCha, &[5; 32]));
    let mut world = World::default();
    for lineage in LINEAGES {
        world.put(
            &format!("Tenant/{0}/{0}", lineage[0]),
            json!({"parent": lineage.get(1)}),
        );
    }
    let mut bench = Bench::new(database, world).await;
    let mut matched = 0;
    // Each round edits the last one's objects, so updates, conflicts and last accepted specs all take part.
    for round in 0..12 {
        for (lineage, alias) in LINEAGES
            .iter()
            .flat_map(|lineage| ALIASES.map(|alias| (lineage, alias)))
        {
            let name = format!("{}/{alias}", lineage[0]);
            if lineage.len() == 1 || dice.pick(&[true, false]) {
                bench.world.upstream(&name, json!({}));
            } else {
                bench
                    .world
                    .observed
                    .remove(&key(&format!("Upstream/{name}")));
            }
        }
        for _ in 0..25 {
            let name = format!(
                "Route/{}/r{}",
                dice.pick(&LINEAGES)[0],
                dice.0.random_range(0..14)
            );
            bench.world.put(&name, dice.route());
        }
        bench.record().await;

        let world = &bench.world;
        let store = &bench.store;
        let id = |key| world.observed[&key].object.uid.parse::<Uuid>().unwrap();
        for _ in 0..50 {
            let lineage = dice.pick(&LINEAGES);
            let alias = dice.pick(&ALIASES);
            let nearest = world
                .compiled
                .table
                .resolve(&lineage[0].into(), &alias.into())
                .nearest;
            assert_eq!(
                store.resolve_upstream(lineage, alias).await.unwrap(),
                nearest.map(id)
            );

            let method = dice.pick(&["GET", "POST", "POST", "DELETE"]);
            let path = [dice.pick(&PATHS), dice.pick(&["", "", "/", "/x", "x"])]
                .concat()
                .replace("//", "/");
            let target = format!("/proxy/{alias}{path}");
            let request = Request {
                method: method.into(),
                target,
                caller: Some(lineage[0].into()),
                ..Request::default()
            };
            let wanted = world.compiled.table.lookup(&request).object.map(id);
            assert_eq!(
                store
                    .match_route(lineage, alias, method, &path)
                    .await
                    .unwrap(),
                wanted,
                "round {round}: {request:?}"
            );
            matched += usize::from(wanted.is_some());
        }
    }
    assert!(
        (150..550).contains(&matched),
        "{matched} of 600 requests matched, which shows too little"
    );
}

async fn a_lookup_sees_only_the_tenants_that_it_is_given(database: Database) {
    let mut world = World::with_everything();
    let theirs = world.upstream("rival/billing", json!({}));
    let mut bench = Bench::new(database, world).await;
    let store = &bench.store;
    let plugin = bench.world.observed[&key("Plugin/acme/plans")]
        .object
        .uid
        .parse()
        .unwrap();
    assert_eq!(
        store.resolve_upstream(&["rival"], "billing").await.unwrap(),
        Some(theirs)
    );
    assert_eq!(
        store.resolve_upstream(&["shop"], "billing").await.unwrap(),
        None
    );
    assert!(
        store
            .match_route(&["shop", "acme"], "billing", "GET", "/v1")
            .await
            .unwrap()
            .is_some()
    );
    assert_eq!(
        store
            .match_route(&["rival"], "billing", "GET", "/v1")
            .await
            .unwrap(),
        None
    );
    assert_eq!(
        store
            .plugin_bindings(&["shop", "acme"], plugin)
            .await
            .unwrap(),
        2
    );
    assert_eq!(store.plugin_bindings(&["rival"], plugin).await.unwrap(), 0);

    let others = |rows: std::collections::BTreeSet<(_, String)>| {
        rows.into_iter()
            .filter(|(_, row)| !row.contains(&tenant_id("rival").to_string()))
            .collect::<Vec<_>>()
    };
    let before = others(bench.dump().await);
    bench.world.delete("Upstream/rival/billing");
    bench.record().await;
    assert_eq!(others(bench.dump().await), before);
}
