//! Databases that are not as the store assumes.

use pointsman::internal::Store;

use super::{Bench, World, open, options, revisions::append};
use crate::harness::{Database, Postgres, json, repository, unique};

on_every_database!(
    another_apps_table_is_named_and_nothing_is_written,
    a_store_of_three_migrations_opens_whole
);

async fn a_store_of_three_migrations_opens_whole(database: Database) {
    let bench = Bench::new(database, World::with_everything()).await;
    let before = bench.dump().await;
    bench
        .database
        .execute(
            "DELETE FROM schema_migrations WHERE version > 3; DROP TABLE retained_claims; DROP TABLE object_settings",
        )
        .await;
    assert!(
        open(&bench.database)
            .await
            .load_retained()
            .await
            .unwrap()
            .is_empty()
    );
    assert_eq!(bench.dump().await, before);
}

async fn refusal(database: &Database) -> String {
    let error = Store::open(&options(&database.url)).await.err().unwrap();
    assert!(!error.is_unavailable(), "{error}");
    assert!(database.try_query("SELECT id FROM objects").await.is_err());
    error.to_string()
}

async fn another_apps_table_is_named_and_nothing_is_written(mut database: Database) {
    if database.url.starts_with("sqlite") {
        database = Database::at(format!("{}?mode=rwc", database.url));
    }
    for (table, columns) in [
        ("projects", "id INTEGER"),
        ("tasks", "id INTEGER"),
        ("schema_migrations", "version INTEGER"),
    ] {
        database
            .execute(&format!(
                "CREATE TABLE {table} ({columns}); INSERT INTO {table} VALUES (2)"
            ))
            .await;
        let error = refusal(&database).await;
        assert!(
            error.contains(&format!("the table {table};")) && error.contains("of its own"),
            "{error}"
        );
        assert_eq!(
            database
                .query(&format!("SELECT * FROM {table}"))
                .await
                .len(),
            1
        );
        database.execute(&format!("DROP TABLE {table}")).await;
    }
    open(&database).await;
}

#[tokio::test]
async fn the_fix_that_the_error_gives_works() {
    let database = Postgres::database().await;
    database.execute("CREATE TABLE projects (id INTEGER)").await;
    let statement = "CREATE SCHEMA pointsman";
    let parameter = "options=-csearch_path%3Dpointsman";
    let error = refusal(&database).await;
    assert!(
        error.contains(statement) && error.contains(parameter),
        "{error}"
    );
    database.execute(statement).await;
    let own = Database::at(format!("{}?{parameter}", database.url));
    assert!(
        Bench::new(own, World::with_everything())
            .await
            .count("projects")
            .await
            > 0
    );
    assert!(database.query("SELECT * FROM projects").await.is_empty());
}

async fn latin1() -> Database {
    let sibling = Postgres::database().await;
    let name = unique("latin");
    sibling
        .execute(&format!(
            "CREATE DATABASE {name} ENCODING 'LATIN1' TEMPLATE template0"
        ))
        .await;
    Database::at(format!(
        "{}/{name}",
        sibling.url.rsplit_once('/').unwrap().0
    ))
}

#[tokio::test]
async fn a_new_database_must_be_utf8_and_open_to_the_user() {
    assert!(refusal(&latin1().await).await.contains("ENCODING 'UTF8'"));
    let database = Postgres::database().await;
    let user = unique("reader");
    database
        .execute(&format!(
            "CREATE ROLE {user} LOGIN; REVOKE CREATE ON SCHEMA public FROM PUBLIC"
        ))
        .await;
    let as_user = Database::at(database.url.replace("postgres@", &format!("{user}@")));
    assert!(refusal(&as_user).await.contains("GRANT CREATE"));
}

/// The tables of commit 6789f2d, on PostgreSQL.
fn released_store() -> String {
    let versions =
        "CREATE TABLE schema_migrations (version INTEGER PRIMARY KEY, applied_at {time} NOT NULL);
        INSERT INTO schema_migrations SELECT generate_series(1, 3), now();";
    let read = |name| {
        std::fs::read_to_string(repository(&format!(
            "src/operator/store/migrations/{name}.sql"
        )))
        .unwrap()
    };
    let sql = ["0001_records", "0002_tasks", "0003_revisions"]
        .map(read)
        .join("\n")
        + versions;
    let types = [
        ("uuid", "UUID"),
        ("time", "TIMESTAMPTZ"),
        ("text", "TEXT"),
        ("json", "JSONB"),
    ];
    let others = [
        ("serial", "BIGSERIAL PRIMARY KEY"),
        ("exact", " COLLATE \"C\""),
        ("options", ""),
    ];
    types.iter().chain(&others).fold(sql, |sql, (name, word)| {
        sql.replace(&format!("{{{name}}}"), word)
    })
}

#[tokio::test]
async fn a_released_store_in_an_unfit_database_opens_and_no_text_stops_its_revisions() {
    let database = latin1().await;
    database.execute(&released_store()).await;
    let mut bench = Bench::new(database, World::with_everything()).await;
    let source =
        "fn on_request(request, config) { request.set_header(\"x-line\", \"\u{1f682}\"); }";
    bench.world.put(
        "Plugin/acme/plans",
        json!({"type": "guard", "source": source, "description": "\u{4e2d}"}),
    );
    bench.record().await;
    let table = bench.world.view().compiled.table.clone();
    let number = append(&bench.store, &table, 5).await;
    assert!(
        bench
            .store
            .revision_table(number, &table)
            .await
            .unwrap()
            .unwrap()
            == *table
    );
    let remembered = bench.store.load_memory().await.unwrap();
    assert!(
        remembered[&super::key("Plugin/acme/plans")]
            .object
            .spec
            .len()
            > source.len()
    );
}
