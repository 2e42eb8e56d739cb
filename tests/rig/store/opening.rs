//! Connecting and migrating.

use std::time::Duration;

use futures::future::join_all;
use pointsman::internal::{Store, StoreError, StoreOptions};

use super::{Bench, World, open, options};
use crate::harness::{Database, Postgres, free_port};

on_every_database!(
    replicas_that_start_together_migrate_once,
    a_database_from_a_newer_version_is_refused,
    a_migration_that_was_cut_short_is_run_again,
);

async fn replicas_that_start_together_migrate_once(database: Database) {
    let start = |options| tokio::spawn(async move { Store::open(&options).await });
    for started in join_all((0..6).map(|_| start(options(&database.url)))).await {
        assert!(!started.unwrap().unwrap().ensure_schema().await.unwrap());
    }
    let versions = database
        .query("SELECT version FROM schema_migrations ORDER BY version")
        .await;
    assert!(!versions.is_empty());
    assert!(
        versions
            .iter()
            .zip(1..)
            .all(|(row, number)| row["version"] == number),
        "{versions:?}"
    );
}

async fn a_database_from_a_newer_version_is_refused(database: Database) {
    open(&database).await;
    database
        .execute("UPDATE schema_migrations SET version = 900 WHERE version = 1")
        .await;
    let error = Store::open(&options(&database.url)).await.err().unwrap();
    assert!(
        matches!(error, StoreError::Newer { found: 900, .. }) && !error.is_unavailable(),
        "{error}"
    );
    assert!(error.to_string().contains("upgrade Pointsman"), "{error}");
}

async fn a_migration_that_was_cut_short_is_run_again(database: Database) {
    let bench = Bench::new(database, World::with_everything()).await;
    let before = bench.dump().await;
    bench
        .database
        .execute("DELETE FROM schema_migrations; DROP TABLE assignments")
        .await;
    assert!(bench.store.ensure_schema().await.unwrap());
    assert_eq!(bench.count("assignments").await, 0);
    assert_eq!(bench.dump().await, before);
}

#[tokio::test]
async fn a_migration_that_fails_leaves_nothing_behind() {
    let database = Postgres::database().await;
    // A type takes a table's name too, and no check looks for one.
    database.execute("CREATE DOMAIN tasks AS INTEGER").await;
    assert!(Store::open(&options(&database.url)).await.is_err());
    assert!(database.try_query("SELECT id FROM objects").await.is_err());
}

#[tokio::test]
async fn no_error_repeats_the_password() {
    let closed = free_port();
    let running = Postgres::database().await.url;
    let running = running.split_once('@').unwrap().1;
    for url in [
        format!("postgres://nobody:canary@127.0.0.1:{closed}/db"),
        format!("mysql://nobody:canary@127.0.0.1:{closed}/db"),
        format!("postgres://nobody:canary@{running}"),
        format!("postgres://nobody:canary@{running}?sslmode=canary"),
        format!("postgres://localhost:{closed}/canary@127.0.0.1/db"),
        format!("postgres://localhost:{closed}?canary@127.0.0.1/db"),
        "postgres://nobody:canary@127.0.0.1:port/db".into(),
        "oracle://nobody:canary@127.0.0.1/db".into(),
        "sqlite://file.db?password=canary".into(),
    ] {
        let options = StoreOptions {
            connect_timeout: Duration::from_millis(300),
            ..options(&url)
        };
        let error = Store::open(&options).await.err().unwrap();
        assert!(
            !format!("{error} {error:?}").contains("canary"),
            "{url}: {error:?}"
        );
    }
}

#[tokio::test]
async fn an_sqlite_file_that_cannot_be_made_is_an_error_that_waiting_does_not_mend() {
    let url = Database::sqlite()
        .url
        .replace("pointsman.db", "no/such/folder.db");
    let error = Store::open(&options(&url)).await.err().unwrap();
    assert!(
        !error.is_unavailable() && error.to_string().contains("folder"),
        "{error}"
    );
}
