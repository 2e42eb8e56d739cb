//! From a URL to a pool. sea-orm's own way in repeats the URL, password and all, in errors and spans.

use std::{
    collections::BTreeMap,
    fs::{File, TryLockError},
    path::{Path, PathBuf},
    str::FromStr,
    time::Duration,
};

use parking_lot::Mutex;
use sea_orm::DatabaseConnection;
use sea_orm::sqlx::{self, ConnectOptions, sqlite::SqliteConnectOptions};
use tokio_util::task::AbortOnDropHandle;

use super::options::{CACHED_STATEMENTS, limits};
use super::{Error, StoreOptions, server, url};

/// An open connection keeps a deleted or replaced file, so each is soon given up.
const SQLITE_LIFETIME: Duration = Duration::from_secs(3);
pub(super) const SQLITE_BUSY_TIMEOUT: Duration = Duration::from_secs(30);

/// Returns the pool, and the task that keeps a server's pool on its primary.
pub(super) async fn pool(
    options: &StoreOptions,
) -> Result<(DatabaseConnection, Option<AbortOnDropHandle<()>>), Error> {
    let url = options.read_url()?;
    match url::scheme(&url) {
        "sqlite" => Ok((sqlite(options, &url)?, None)),
        "postgres" | "postgresql" => server::pool::<sqlx::Postgres>(options, url)
            .await
            .map(|(pool, task)| (pool.into(), Some(task))),
        "mysql" | "mysql2" | "mariadb" => server::pool::<sqlx::MySql>(options, url)
            .await
            .map(|(pool, task)| (pool.into(), Some(task))),
        _ => Err(Error::url(
            "starts with none of postgres://, mysql:// and sqlite://",
        )),
    }
}

/// `None` for a server, and for a store in memory.
pub fn sqlite_file(url: &str) -> Result<Option<PathBuf>, Error> {
    if url::scheme(url) != "sqlite" || url.contains(":memory:") || url.contains("mode=memory") {
        return Ok(None);
    }
    Ok(Some(sqlite_options(url)?.get_filename().into()))
}

fn sqlite_options(url: &str) -> Result<SqliteConnectOptions, Error> {
    SqliteConnectOptions::from_str(url).map_err(|_| Error::url("is no SQLite URL"))
}

fn sqlite(options: &StoreOptions, url: &str) -> Result<DatabaseConnection, Error> {
    let file = sqlite_options(url)?
        .create_if_missing(true)
        .busy_timeout(SQLITE_BUSY_TIMEOUT);
    let pool = limits::<sqlx::Sqlite>(options);
    let pool = match sqlite_file(url)? {
        Some(path) => {
            lock(&path)?;
            pool.max_lifetime(SQLITE_LIFETIME)
        }
        None => pool.max_lifetime(None).idle_timeout(None),
    };
    Ok(pool
        .connect_lazy_with(
            file.statement_cache_capacity(CACHED_STATEMENTS)
                .disable_statement_logging(),
        )
        .into())
}

/// Keeps other operators from an SQLite file until this process ends, however it ends.
pub(super) fn lock(database: &Path) -> Result<(), Error> {
    static HELD: Mutex<BTreeMap<PathBuf, File>> = Mutex::new(BTreeMap::new());
    let unusable = || {
        Error::url(
            "names an SQLite file that cannot be locked; check that its folder exists and is writable",
        )
    };
    // Not the database itself: closing any descriptor of that file would drop SQLite's own locks.
    let path = database.with_added_extension("lock");
    let mut held = HELD.lock();
    if held.contains_key(&path) {
        return Ok(());
    }
    let file = File::options()
        .append(true)
        .create(true)
        .open(&path)
        .map_err(|_| unusable())?;
    file.try_lock().map_err(|error| match error {
        TryLockError::WouldBlock => Error::Unavailable(
            "another operator is using the SQLite file; replicas need PostgreSQL or MySQL".into(),
        ),
        TryLockError::Error(_) => unusable(),
    })?;
    held.insert(path, file);
    Ok(())
}
