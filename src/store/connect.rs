//! From a URL to a pool. sea-orm's own way in repeats the URL, password and all, in errors and spans.

use std::{str::FromStr, time::Duration};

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
            let pool = match limits::<sqlx::Sqlite>(options) {
                pool if in_memory => pool.max_lifetime(None).idle_timeout(None),
                pool => pool.max_lifetime(SQLITE_LIFETIME),
            };
            Ok(pool.connect_lazy_with(quiet(file.statement_cache_capacity(CACHED_STATEMENTS))).into())
        }
        Some("postgres" | "postgresql") => {
            let server = server::<PgConnectOptions>(url)?.statement_cache_capacity(CACHED_STATEMENTS);
            Ok(limits::<sqlx::Postgres>(options).connect_lazy_with(quiet(server)).into())
        }
        Some("mysql" | "mariadb") => {
            let server = server::<MySqlConnectOptions>(url)?.statement_cache_capacity(CACHED_STATEMENTS);
            Ok(limits::<sqlx::MySql>(options).connect_lazy_with(quiet(server)).into())
        }
        _ => Err(Error::Url("starts with none of postgres://, mysql:// and sqlite://")),
    }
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
