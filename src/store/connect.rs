//! From a URL to a pool. sea-orm's own way in repeats the URL, password and all, in errors and spans.

use std::{
    collections::BTreeMap,
    fs::{File, TryLockError},
    path::{Path, PathBuf},
    str::FromStr,
    sync::{Mutex, PoisonError},
    time::Duration,
};

use sea_orm::DatabaseConnection;
use sea_orm::sqlx::{
    self, ConnectOptions, mysql::MySqlConnectOptions, pool::PoolOptions, postgres::PgConnectOptions,
    sqlite::SqliteConnectOptions,
};

use super::{Error, StoreOptions};

/// Batches differ in length, so most statements are used once, and some are large.
const CACHED_STATEMENTS: usize = 16;
/// An open connection keeps a deleted or replaced file, so each is soon given up.
const SQLITE_LIFETIME: Duration = Duration::from_secs(3);

pub(super) fn pool(options: &StoreOptions) -> Result<DatabaseConnection, Error> {
    let url = options.url.trim();
    match url.split_once(':').map(|(scheme, _)| scheme) {
        Some("sqlite") => {
            let file = SqliteConnectOptions::from_str(url).map_err(|_| Error::Url("is no SQLite URL"))?;
            let file = file.create_if_missing(true).busy_timeout(Duration::from_secs(30));
            let in_memory = url.contains(":memory:") || url.contains("mode=memory");
            if !in_memory {
                lock(file.get_filename())?;
            }
            let pool = match limits::<sqlx::Sqlite>(options) {
                pool if in_memory => pool.max_lifetime(None).idle_timeout(None),
                pool => pool.max_lifetime(SQLITE_LIFETIME),
            };
            Ok(pool.connect_lazy_with(quiet(file.statement_cache_capacity(CACHED_STATEMENTS))).into())
        }
        Some("postgres" | "postgresql") => {
            // PgBouncer refuses `extra_float_digits`, and in transaction mode it loses statements that have a name.
            let server = server::<PgConnectOptions>(url)?.extra_float_digits(None).statement_cache_capacity(0);
            Ok(limits::<sqlx::Postgres>(options).connect_lazy_with(quiet(server)).into())
        }
        Some("mysql" | "mariadb") => {
            let server = server::<MySqlConnectOptions>(url)?.statement_cache_capacity(CACHED_STATEMENTS);
            Ok(limits::<sqlx::MySql>(options).connect_lazy_with(quiet(server)).into())
        }
        _ => Err(Error::Url("starts with none of postgres://, mysql:// and sqlite://")),
    }
}

/// Keeps other operators from an SQLite file until this process ends, however it ends.
fn lock(database: &Path) -> Result<(), Error> {
    static HELD: Mutex<BTreeMap<PathBuf, File>> = Mutex::new(BTreeMap::new());
    const UNUSABLE: Error =
        Error::Url("names an SQLite file that cannot be locked; check that its folder exists and is writable");
    // Not the database itself: closing any descriptor of that file would drop SQLite's own locks.
    let path = database.with_added_extension("lock");
    let mut held = HELD.lock().unwrap_or_else(PoisonError::into_inner);
    if held.contains_key(&path) {
        return Ok(());
    }
    let file = File::options().append(true).create(true).open(&path).map_err(|_| UNUSABLE)?;
    file.try_lock().map_err(|error| match error {
        TryLockError::WouldBlock => {
            Error::Unavailable("another operator is using the SQLite file; replicas need PostgreSQL or MySQL".into())
        }
        TryLockError::Error(_) => UNUSABLE,
    })?;
    held.insert(path, file);
    Ok(())
}

fn server<T: ConnectOptions>(url: &str) -> Result<T, Error> {
    // With a bare / ? or # in it, part of a password is read as a host or database, which errors then name.
    const UNCLEAR: Error = Error::Url("does not parse; percent-encode any of @ / ? # % in its password");
    let url = url::Url::parse(url).map_err(|_| UNCLEAR)?;
    let is_cut_short = url.path().contains('@') || url.query_pairs().any(|(name, _)| name.contains('@'));
    if is_cut_short || url.fragment().is_some() {
        return Err(UNCLEAR);
    }
    T::from_url(&url).map_err(|_| Error::Url("has a parameter whose value the driver does not know"))
}

fn limits<D: sqlx::Database>(options: &StoreOptions) -> PoolOptions<D> {
    PoolOptions::new()
        .max_connections(options.max_connections.max(1))
        .acquire_timeout(options.connect_timeout)
        .idle_timeout(Duration::from_secs(60))
}

fn quiet<T: ConnectOptions>(options: T) -> T {
    options.disable_statement_logging()
}
