//! The SQL record of the cluster's objects. One schema serves PostgreSQL, SQLite, MariaDB and MySQL.

mod backup;
mod connect;
mod error;
mod history;
mod ids;
mod inventory;
mod lifecycle;
mod lifecycle_state;
mod lookups;
mod migrate;
mod options;
mod preflight;
mod record;
mod restore;
mod retained;
mod revisions;
mod rows;
mod scope;
mod server;
mod session;
mod tasks;
mod url;
mod write;

pub use backup::backup;
pub use connect::sqlite_file;
pub use error::Error;
pub use history::{Authorship, Cause, History, NewVersion, Version, VersionEffect, Versions};
pub use ids::{object_id, tenant_id};
pub use inventory::{Recorded, Tally};
pub use lifecycle::{StoredLifecycle, Transition};
pub use lifecycle_state::LifecycleState;
pub use options::{StoreOptions, read_url};
pub use record::{Links, Record, TenantRecord};
pub use restore::restore;
pub use retained::RetainedRows;
pub use revisions::{Effect, Revision};
pub use scope::{Scope, Window};
pub use tasks::{Assignment, Fields, Filter, Item, Label, Need, Project, Task};
pub use write::Batch;

use std::{path::PathBuf, sync::Arc, time::Duration};

use sea_orm::{DbBackend, sqlx};
use tokio_util::task::AbortOnDropHandle;

use server::Server;
use session::Session;

#[derive(Clone)]
pub struct Store {
    pool: sea_orm::DatabaseConnection,
    sqlite_file: Option<PathBuf>,
    connect_timeout: Duration,
    _follower: Option<Arc<AbortOnDropHandle<()>>>,
}

impl Store {
    /// Connects, and brings the schema up to date.
    pub async fn open(options: &StoreOptions) -> Result<Self, Error> {
        let (pool, follower) = connect::pool(options).await?;
        let store = Self {
            pool,
            sqlite_file: sqlite_file(&options.read_url()?)?,
            connect_timeout: options.connect_timeout,
            _follower: follower.map(Arc::new),
        };
        store.open_schema().await?;
        Ok(store)
    }

    /// A database is up only if it takes writes.
    pub async fn check_writable(&self) -> Result<(), Error> {
        let session = self.session();
        let query = match session.backend() {
            DbBackend::Postgres => sqlx::Postgres::IF_WRITABLE,
            DbBackend::MySql => sqlx::MySql::IF_WRITABLE,
            _ => "SELECT 1",
        };
        if session::within(self.probe_patience(), session.rows(query))
            .await?
            .is_empty()
        {
            return Err(Error::Unavailable(
                "it is read-only, as a standby is; check that the URL leads to the primary".into(),
            ));
        }
        Ok(())
    }

    fn session(&self) -> Session {
        Session::new(self.pool.clone(), self.connect_timeout)
    }

    /// A transaction, which is rolled back unless it is committed.
    async fn begin(&self) -> Result<Session, Error> {
        self.session().begin().await
    }

    fn probe_patience(&self) -> Duration {
        self.connect_timeout.saturating_add(Duration::from_secs(1))
    }
}
