//! Revisions as deltas, their retention, and the compare-and-set.

use std::{collections::BTreeMap, sync::Arc};

use futures::future::join_all;
use pointsman::internal::{
    Effect, History, LifecycleState, Scope, Store, StoreError, Table, Transition, Window,
};

use super::{Bench, World, key, open};
use crate::harness::{Database, Value, json, repository};

on_every_database!(
    a_revision_stores_only_what_changed_and_the_live_one_outlasts_the_limit,
    one_of_many_racing_changes_wins,
    revisions_of_earlier_formats_open_whole
);

const ALL: Window = Window {
    offset: 0,
    limit: 100,
};

/// Stores `table` as the next revision.
pub(super) async fn append(store: &Store, table: &Table, limit: u32) -> i64 {
    let from = store.lifecycle().await.unwrap();
    let number = from.as_ref().map_or(1, |from| from.state.newest + 1);
    let to = LifecycleState {
        serial: number * 10,
        live: number,
        newest: number,
        ..Default::default()
    };
    let changes = store.changes_since_head(table).await.unwrap();
    let revision = Some((table, &changes[..]));
    assert!(
        store
            .advance(Transition {
                history: &History::default(),
                from: from.as_ref(),
                to: &to,
                revision,
                limit
            })
            .await
            .unwrap()
    );
    number
}

async fn a_revision_stores_only_what_changed_and_the_live_one_outlasts_the_limit(
    database: Database,
) {
    let mut bench = Bench::new(database, World::default()).await;
    bench.world = World::with_everything();
    let plugins =
        json!({"items": [{"ref": "plans", "config": {"odd": "\0'\u{1f682}", "share": 0.1}}]});
    bench
        .world
        .upstream("acme/odd", json!({"plugins": plugins}));
    for number in 0..600 {
        bench
            .world
            .route(&format!("blog/r{number}"), "u", &format!("/{number}"));
    }
    let mut tables: Vec<Arc<Table>> = Vec::new();
    let mut publish = async |bench: &mut Bench| {
        tables.push(bench.world.view().compiled.table.clone());
        append(&bench.store, tables.last().unwrap(), 5).await
    };
    publish(&mut bench).await;
    let first = bench.count("revision_entries").await;
    bench.world.route("blog/r7", "u", "/edited");
    assert_eq!(publish(&mut bench).await, 2);
    assert_eq!(bench.count("revision_entries").await, first + 1);
    bench.world.delete("Route/shop/rpc");
    publish(&mut bench).await;
    bench.world.route("shop/rpc", "billing", "/back");
    publish(&mut bench).await;

    let store = &bench.store;
    for (number, table) in (1..).zip(&tables) {
        assert!(
            store
                .revision_table(number, &Table::default())
                .await
                .unwrap()
                .unwrap()
                == **table,
            "revision {number}"
        );
    }
    let changes = async |scope, number| store.revision_changes(scope, number, ALL).await.unwrap().0;
    let shop = Scope::Only(vec!["shop".into()]);
    assert_eq!(
        changes(&Scope::All, 2).await,
        [(key("Route/blog/r7"), Effect::Changed)]
    );
    assert_eq!(changes(&shop, 2).await, []);
    assert_eq!(
        changes(&shop, 3).await,
        [(key("Route/shop/rpc"), Effect::Removed)]
    );
    let numbers = async |scope| -> Vec<_> {
        store
            .revisions(scope, i64::MAX, ALL)
            .await
            .unwrap()
            .0
            .iter()
            .map(|revision| revision.number)
            .collect()
    };
    assert_eq!(numbers(&shop).await, [4, 3, 1]);

    let from = store.lifecycle().await.unwrap().unwrap();
    let to = LifecycleState {
        serial: 41,
        live: 2,
        held: true,
        ..from.state.clone()
    };
    assert!(
        store
            .advance(Transition {
                history: &History::default(),
                from: Some(&from),
                to: &to,
                revision: None,
                limit: 1
            })
            .await
            .unwrap()
    );
    assert_eq!(numbers(&Scope::All).await, [4, 2]);
    assert!(store.revision_table(1, &tables[3]).await.unwrap().is_none());
    assert!(store.revision_table(2, &tables[3]).await.unwrap().unwrap() == *tables[1]);
    append(store, &tables[0], 1).await;
    assert_eq!(
        bench.count("revision_entries").await,
        first,
        "entries go with the last revision that has them"
    );

    bench
        .database
        .execute("DELETE FROM revision_entries WHERE object = 'Route/blog/r1'")
        .await;
    assert!(matches!(
        store.revision_table(5, &tables[0]).await,
        Err(StoreError::Corrupt(_))
    ));
}

async fn one_of_many_racing_changes_wins(database: Database) {
    let replicas = join_all((0..6).map(|_| open(&database))).await;
    let table = World::with_everything().view().compiled.table.clone();
    for live in 1..=3 {
        let from = replicas[0].lifecycle().await.unwrap();
        let changes = replicas[0].changes_since_head(&table).await.unwrap();
        let race = async |(serial, store): (i64, &Store)| {
            let to = LifecycleState {
                serial,
                live,
                newest: live,
                ..Default::default()
            };
            let revision = Some((&*table, &changes[..]));
            store
                .advance(Transition {
                    history: &History::default(),
                    from: from.as_ref(),
                    to: &to,
                    revision,
                    limit: 10,
                })
                .await
                .unwrap()
        };
        let outcomes = join_all((live * 10..).zip(&replicas).map(race)).await;
        assert_eq!(
            outcomes.iter().filter(|won| **won).count(),
            1,
            "{outcomes:?}"
        );
    }
}

/// A revision's rows hold each entry as a shard of that release does.
async fn revisions_of_earlier_formats_open_whole(database: Database) {
    let store = open(&database).await;
    for format in 1..=3 {
        let fixture =
            std::fs::read_to_string(repository(&format!("tests/formats/bundle-{format}.json")))
                .unwrap();
        let (_, shards): (String, BTreeMap<String, String>) =
            serde_json::from_str(&fixture).unwrap();
        let mut entries = BTreeMap::new();
        for shard in shards.values() {
            entries.extend(serde_json::from_str::<BTreeMap<String, Value>>(shard).unwrap());
        }
        let time = "'2026-01-01 00:00:00'";
        let columns = "revisions (number, objects, created_at)";
        database
            .execute(&format!(
                "INSERT INTO {columns} VALUES ({format}, {}, {time})",
                entries.len()
            ))
            .await;
        for (object, entry) in &entries {
            let mut text = entry.to_string().replace('\'', "''");
            if database.url.starts_with("mysql") {
                text = text.replace('\\', "\\\\");
            }
            let columns = "revision_entries (object, first_revision, end_revision, entry)";
            database
                .execute(&format!(
                    "INSERT INTO {columns} VALUES ('{object}', {format}, {format} + 1, '{text}')"
                ))
                .await;
        }
        let table = store
            .revision_table(format, &Table::default())
            .await
            .unwrap()
            .unwrap();
        assert_eq!(json!(table.entries()), json!(entries), "format {format}");
    }
}
