//! `pointsman backup` and `restore`, and the copy before a migration.

use std::{fs, process::Output};

use super::{Bench, World, open};
use crate::harness::{Database, pointsman};

async fn command(name: &str, url: &str, input: &[u8]) -> Output {
    let launch = pointsman().args([name, "--database-url", url]);
    launch.input(input).output().await
}

async fn backup_of(database: &Database) -> Vec<u8> {
    let output = command("backup", &database.url, b"").await;
    assert!(output.status.success(), "{output:?}");
    output.stdout
}

fn assert_refused(output: &Output, cause: &str) {
    let message = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.code() == Some(2) && output.stdout.is_empty() && message.contains(cause),
        "{message}"
    );
}

fn file_of(database: &Database) -> &str {
    database.url.strip_prefix("sqlite://").unwrap()
}

#[tokio::test]
async fn a_backup_of_a_store_in_use_is_restored_whole_and_the_replaced_file_is_kept() {
    let bench = Bench::new(Database::sqlite(), World::with_everything()).await;
    let backup = backup_of(&bench.database).await;
    let in_use = command("restore", &bench.database.url, &backup).await;
    assert_refused(&in_use, "another operator is using");

    let target = Database::sqlite();
    let file = file_of(&target);
    fs::write(file, "damaged").unwrap();
    fs::write(format!("{file}-journal"), "its journal").unwrap();
    let restored = command("restore", &target.url, &backup).await;
    assert!(restored.status.success(), "{restored:?}");
    let kept = |ending| fs::read_to_string(format!("{file}.before-restore{ending}")).unwrap();
    assert_eq!([kept(""), kept("-journal")], ["damaged", "its journal"]);

    let objects = "SELECT * FROM objects ORDER BY id";
    let rows = target.query(objects).await;
    assert!(!rows.is_empty() && rows == bench.database.query(objects).await);
    assert!(!open(&target).await.ensure_schema().await.unwrap());
}

#[tokio::test]
async fn input_that_is_no_whole_backup_changes_nothing() {
    let source = Bench::new(Database::sqlite(), World::with_everything()).await;
    let whole = backup_of(&source.database).await;
    let newer = "UPDATE schema_migrations SET version = 900 WHERE version = 1";
    source.database.execute(newer).await;
    let newer = backup_of(&source.database).await;
    let target = Database::sqlite();
    fs::write(file_of(&target), "present").unwrap();
    for (input, cause) in [
        (&b""[..], "no whole file"),
        (b"error: unable to upgrade connection", "no whole file"),
        (&whole[..whole.len() / 2], "no whole file"),
        (&whole[..whole.len() - 1], "no whole file"),
        (&newer, "upgrade Pointsman"),
    ] {
        assert_refused(&command("restore", &target.url, input).await, cause);
        assert_eq!(fs::read(file_of(&target)).unwrap(), b"present");
    }
}

#[tokio::test]
async fn only_an_sqlite_store_is_backed_up() {
    let server = command("backup", "postgres://me:canary@127.0.0.1/db", b"").await;
    assert_refused(&server, "pg_dump");
    let absent = Database::sqlite();
    assert_refused(&command("backup", &absent.url, b"").await, "there is no");
    fs::write(file_of(&absent), "").unwrap();
    assert_refused(&command("backup", &absent.url, b"").await, "is no store");
}

#[tokio::test]
async fn a_store_is_copied_before_it_is_migrated() {
    let bench = Bench::new(Database::sqlite(), World::with_everything()).await;
    let copy = Database::at(format!("{}.before-migration", bench.database.url));
    assert!(!fs::exists(file_of(&copy)).unwrap());
    let earlier = "DELETE FROM schema_migrations WHERE version > 5";
    bench.database.execute(earlier).await;
    assert!(bench.store.ensure_schema().await.unwrap());

    let versions = copy.query("SELECT version FROM schema_migrations").await;
    assert_eq!(versions.len(), 5);
    let objects = copy.query("SELECT id FROM objects").await;
    assert_eq!(objects.len(), bench.count("objects").await);
}
