//! The HTTP port of the operator and of an agent.

mod api;
mod caller;
mod dashboard;
mod failure;
mod health;
mod keys;

pub use caller::Sources;
pub use health::{Readiness, probes};
pub use keys::follow_keys;

use std::net::SocketAddr;

use anyhow::Context;
use tokio::net::TcpListener;

/// The operator's API and dashboard.
pub fn console(sources: Sources) -> axum::Router {
    api::router().merge(dashboard::router()).with_state(sources.into())
}

/// `flag` is the one that sets the address.
pub async fn bind(address: SocketAddr, flag: &str) -> anyhow::Result<TcpListener> {
    TcpListener::bind(address)
        .await
        .with_context(|| format!("cannot listen on {address}; choose another address with {flag}"))
}
