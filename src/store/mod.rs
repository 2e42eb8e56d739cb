//! The SQL record of the cluster's objects. One schema serves PostgreSQL, SQLite, MariaDB and MySQL.

mod connect;
mod error;
mod ids;
mod inventory;
mod lifecycle;
mod lookups;
mod migrate;
mod record;
mod revisions;
mod rows;
mod scope;
mod session;
mod tasks;
mod write;

pub use error::Error;
pub use ids::{object_id, tenant_id};
pub use inventory::{Recorded, Tally};
pub use lifecycle::{LifecycleState, StoredLifecycle, Transition};
pub use record::{Links, Record, TenantRecord};
pub use revisions::{Effect, Revision};
pub use scope::{Scope, Window};
pub use tasks::{Assignment, Fields, Filter, Item, Label, Need, Project, Task};
pub use write::Batch;

use std::time::Duration;

use session::Session;

/// It has no `Debug`, as the URL may hold a password.
#[derive(Clone)]
pub struct StoreOptions {
    pub url: String,
    pub max_connections: u32,
    pub connect_timeout: Duration,
}

#[derive(Clone)]
pub struct Store {
    pool: sea_orm::DatabaseConnection,
    connect_timeout: Duration,
}

impl Store {
    /// Connects, and brings the schema up to date.
    pub async fn open(options: &StoreOptions) -> Result<Self, Error> {
        let store = Self { pool: connect::pool(options)?, connect_timeout: options.connect_timeout };
        store.ensure_schema().await?;
        Ok(store)
    }
}
