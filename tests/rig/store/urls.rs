//! The URLs that managed services hand out, against a real server.

use super::open;
use crate::harness::*;

#[tokio::test]
async fn a_socket_folder_may_be_the_host() {
    let server = Postgres::start().await;
    let folder = server.socket_dir().display();
    let port = server.port();
    open(&Database::at(format!(
        "postgresql://postgres:unused@/postgres?host={folder}&port={port}"
    )))
    .await;
    assert!(
        server
            .database
            .query("SELECT id FROM objects")
            .await
            .is_empty()
    );
}

#[tokio::test]
async fn the_systems_roots_are_honoured_and_nothing_that_asks_for_security_connects_without_it() {
    let plain = Postgres::database().await;
    let cluster = Cluster::shared().await;
    let trusted = Postgres::start_tls(&Authority::trusted().issue(&["127.0.0.1"])).await;
    let misnamed = Postgres::start_tls(&Authority::trusted().issue(&["other.test"])).await;
    let has_tables =
        async |database: &Database| database.try_query("SELECT id FROM objects").await.is_ok();
    for (database, query, complaint) in [
        (&plain, "sslrootcert=system", "does not support TLS"),
        (&plain, "channel_binding=require", "channel_binding"),
        (&misnamed.database, "sslrootcert=system", "certificate"),
    ] {
        let operator = Operator::spawn(Operator::command(
            &cluster,
            &format!("{}?{query}", database.url),
        ));
        eventually(complaint, async || {
            operator.process.log().contains(complaint)
        })
        .await;
        assert!(!has_tables(database).await, "{query}");
    }

    let database = Database::at(format!(
        "{}?sslmode=verify-full&sslrootcert=system&pool_timeout=3",
        trusted.database.url
    ));
    let stack = Stack::builder()
        .gateways(&[])
        .database(&database)
        .start()
        .await;
    assert!(has_tables(&trusted.database).await);
    assert!(stack.operator.process.log().contains("pool_timeout"));
}
