//! How to reach the database.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use sea_orm::sqlx::{self, pool::PoolOptions};

use super::Error;

/// Batches differ in length, so most statements are used once, and some are large.
pub(super) const CACHED_STATEMENTS: usize = 16;

/// It has no `Debug`, as the URL may hold a password.
#[derive(Clone)]
pub struct StoreOptions {
    pub url: String,
    /// Holds the URL, in place of `url`.
    pub url_file: Option<PathBuf>,
    pub max_connections: u32,
    pub connect_timeout: Duration,
}

impl StoreOptions {
    pub(super) fn read_url(&self) -> Result<String, Error> {
        read_url(&self.url, self.url_file.as_deref())
    }
}

pub fn read_url(url: &str, url_file: Option<&Path>) -> Result<String, Error> {
    let Some(file) = url_file else {
        return Ok(url.trim().into());
    };
    let unreadable =
        |error| Error::url(format!("cannot be read from --database-url-file: {error}"));
    Ok(std::fs::read_to_string(file)
        .map_err(unreadable)?
        .trim()
        .into())
}

pub(super) fn limits<D: sqlx::Database>(options: &StoreOptions) -> PoolOptions<D> {
    PoolOptions::new()
        .max_connections(options.max_connections.max(1))
        .acquire_timeout(options.connect_timeout)
        .idle_timeout(Duration::from_secs(60))
}
