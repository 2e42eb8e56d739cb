//! Copies of an SQLite store. The database servers have tools of their own.

use std::{
    fs::{self, File},
    io,
    path::Path,
};

use anyhow::{Context, ensure};
use sea_orm::sqlx::sqlite::{SqliteConnectOptions, SqliteConnection};
use sea_orm::sqlx::{self, ConnectOptions, Connection};
use tempfile::NamedTempFile;

use super::{Error, connect};

const BEFORE_MIGRATION: &str = "before-migration";

/// A consistent copy, also while an operator writes.
pub async fn backup(database: &Path) -> anyhow::Result<File> {
    ensure!(database.is_file(), "there is no {}", database.display());
    let copy = NamedTempFile::new().context("cannot make a temporary file")?;
    copy_into(database, copy.path())
        .await
        .with_context(|| format!("cannot copy {}", database.display()))?;
    verify(copy.path())
        .await
        .with_context(|| format!("{} is no store of Pointsman", database.display()))?;
    Ok(copy.reopen()?)
}

/// An earlier release refuses a migrated store, so this copy is the way back to it.
pub(super) async fn keep_before_migration(database: &Path) -> Result<(), Error> {
    let kept = database.with_added_extension(BEFORE_MIGRATION);
    let keep = async {
        let copy = file_beside(database)?;
        copy_into(database, copy.path()).await?;
        copy.as_file().sync_all()?;
        anyhow::Ok(copy.persist(&kept)?)
    };
    keep.await.map_err(|error| {
        Error::Unavailable(format!(
            "it cannot be copied before its migration, which needs as much free space as it takes: {error:#}"
        ))
    })?;
    tracing::info!(file = %kept.display(), "copied the store before its migration");
    Ok(())
}

pub(super) fn file_beside(database: &Path) -> io::Result<NamedTempFile> {
    let path = std::path::absolute(database)?;
    // With a fixed name, what a killed process has left is used again.
    let unfinished = path.with_added_extension("unfinished");
    Ok(NamedTempFile::from_parts(
        File::create(&unfinished)?,
        tempfile::TempPath::try_from_path(unfinished)?,
    ))
}

async fn open(file: &Path) -> sqlx::Result<SqliteConnection> {
    SqliteConnectOptions::new()
        .filename(file)
        .busy_timeout(connect::SQLITE_BUSY_TIMEOUT)
        .disable_statement_logging()
        .connect()
        .await
}

async fn copy_into(database: &Path, empty: &Path) -> sqlx::Result<()> {
    let mut connection = open(database).await?;
    sqlx::query("VACUUM INTO ?")
        .bind(empty.to_string_lossy())
        .execute(&mut connection)
        .await?;
    connection.close().await
}

/// Gives the version of its schema.
pub(super) async fn verify(file: &Path) -> anyhow::Result<i32> {
    let mut connection = open(file).await?;
    let verdict: String = sqlx::query_scalar("PRAGMA integrity_check(1)")
        .fetch_one(&mut connection)
        .await?;
    ensure!(verdict == "ok", "{verdict}");
    // SQLite reads a last page that is cut short as if zeros followed.
    let bytes: i64 = sqlx::query_scalar(
        "SELECT page_count * page_size FROM pragma_page_count, pragma_page_size",
    )
    .fetch_one(&mut connection)
    .await?;
    ensure!(
        fs::metadata(file)?.len() >= bytes.unsigned_abs(),
        "it is cut short"
    );
    let version = sqlx::query_scalar("SELECT MAX(version) FROM schema_migrations")
        .fetch_one(&mut connection)
        .await?;
    connection.close().await?;
    Ok(version)
}
