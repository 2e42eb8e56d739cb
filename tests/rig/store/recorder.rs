//! The recorder through faults.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};
use std::time::Duration;

use pointsman::internal::{RowCache, Store, StoreOptions, View, record};
use tokio::sync::watch;

use super::{Bench, TABLES, World, key, options};
use crate::harness::{Database, Postgres, eventually, json};

on_every_database!(
    a_record_that_is_refused_holds_back_no_other,
    thousands_of_objects_are_written_in_batches,
    lost_rows_and_tables_come_back_with_no_change_in_the_cluster,
);

async fn a_record_that_is_refused_holds_back_no_other(database: Database) {
    let mut bench = Bench::new(database, World::default()).await;
    bench
        .database
        .execute("CREATE UNIQUE INDEX refuse ON oagw_route_tag (tag)")
        .await;
    bench.world.upstream("shop/u", json!({}));
    for number in 0..20 {
        let tag = if number == 13 { 0 } else { number };
        let spec = json!({"upstream": "u", "match": {"http": {"pathPrefix": format!("/{number}")}}, "tags": [tag.to_string()]});
        bench.world.put(&format!("Route/shop/r{number}"), spec);
    }
    bench.record().await;
    assert_eq!(
        (
            bench.count("oagw_route").await,
            bench.count("oagw_route_http_match").await
        ),
        (19, 19)
    );
    assert!(
        bench
            .store
            .load_memory()
            .await
            .unwrap()
            .contains_key(&key("Route/shop/r13"))
    );
    assert_eq!(bench.record().await, 0, "it is not tried at every pass");

    bench.world.delete("Route/shop/r0");
    bench.row_cache = RowCache::read(&bench.store).await.unwrap();
    bench.record().await;
    assert_eq!(
        bench
            .count("oagw_route_http_match WHERE path_prefix = '/13'")
            .await,
        1
    );
}

async fn thousands_of_objects_are_written_in_batches(database: Database) {
    let mut world = World::default();
    for number in 0..1200 {
        let namespace = format!("n{}", number % 250);
        world.upstream(&format!("{namespace}/u"), json!({}));
        world.route(
            &format!("{namespace}/r{number}"),
            "u",
            &format!("/{number}"),
        );
    }
    let mut bench = Bench::new(database, world).await;
    assert_eq!(bench.store.load_memory().await.unwrap().len(), 1450);
    bench.row_cache = RowCache::read(&bench.store).await.unwrap();
    assert_eq!(bench.record().await, 0);
    bench.world.observed.clear();
    assert_eq!(bench.record().await, 1450);
    assert_eq!(bench.count("organizations").await, 0);
}

struct Running {
    views: watch::Sender<Option<Arc<View>>>,
    healthy: Arc<AtomicBool>,
    database: Database,
}

impl Running {
    async fn start(database: &Database, view: View) -> Self {
        let options = StoreOptions {
            connect_timeout: Duration::from_secs(1),
            ..options(&database.url)
        };
        let store = eventually("the store to open", async || Store::open(&options).await).await;
        let views = watch::Sender::new(Some(Arc::new(view)));
        let healthy = Arc::<AtomicBool>::default();
        tokio::spawn(record(store, views.subscribe(), healthy.clone()));
        Self {
            views,
            healthy,
            database: database.clone(),
        }
    }

    async fn has_routes(&self, wanted: usize) {
        eventually(&format!("{wanted} routes in the store"), async || {
            self.database
                .try_query("SELECT id FROM oagw_route")
                .await
                .is_ok_and(|rows| rows.len() == wanted)
        })
        .await;
    }

    async fn is_healthy(&self, wanted: bool) {
        eventually("the health to show", async || {
            self.healthy.load(Ordering::Relaxed) == wanted
        })
        .await;
    }
}

async fn lost_rows_and_tables_come_back_with_no_change_in_the_cluster(database: Database) {
    let running = Running::start(&database, World::with_everything().view()).await;
    running.has_routes(2).await;
    database.execute("DELETE FROM oagw_upstream").await;
    running.has_routes(2).await;
    match database.url.strip_prefix("sqlite://") {
        Some(file) => std::fs::remove_file(file).unwrap(),
        None => {
            let tables = [
                &[
                    "assignments",
                    "labels",
                    "tasks",
                    "revision_changes",
                    "revisions",
                    "revision_entries",
                    "lifecycle",
                ],
                &["object_versions", "revision_authors", "lifecycle_commands"][..],
                &["object_settings", "retained_claims"][..],
                &TABLES[..],
                &["schema_migrations"],
            ]
            .concat();
            database
                .execute(&format!("DROP TABLE {}", tables.join(", ")))
                .await;
        }
    }
    running.has_routes(2).await;
}

#[tokio::test]
async fn it_catches_up_after_an_outage_and_a_standby_only_watches() {
    let server = Postgres::start().await;
    let mut world = World::with_everything();
    let leader = Running::start(&server.database, world.view()).await;
    let standby = Running::start(
        &server.database,
        View {
            leading: false,
            ..World::default().view()
        },
    )
    .await;
    leader.has_routes(2).await;
    standby.is_healthy(true).await;

    server.stop().await;
    world.route("shop/meanwhile", "billing", "/meanwhile");
    leader.views.send_replace(Some(world.view().into()));
    tokio::join!(leader.is_healthy(false), standby.is_healthy(false));
    server.restart().await;
    tokio::join!(
        leader.is_healthy(true),
        standby.is_healthy(true),
        leader.has_routes(3)
    );

    server.wipe().await;
    leader.has_routes(3).await;
}
