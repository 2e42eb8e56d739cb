//! The HTTP port of the operator and of an agent.

mod health;

pub use health::{Readiness, probes};

use std::net::SocketAddr;

use anyhow::Context;
use tokio::net::TcpListener;

/// `flag` is the one that sets the address.
pub async fn bind(address: SocketAddr, flag: &str) -> anyhow::Result<TcpListener> {
    TcpListener::bind(address)
        .await
        .with_context(|| format!("cannot listen on {address}; choose another address with {flag}"))
}
