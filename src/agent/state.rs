//! What the agent's parts share.

use std::sync::Arc;

use tokio::sync::watch;

use crate::model::Table;

/// The newest table. While it is being loaded, the one that the proxy serves follows.
pub type Tables = watch::Receiver<Vec<Arc<Table>>>;
