//! What the operator and the agent both need of the Kubernetes client.

pub mod bundle;
mod client;
pub mod discovery;
mod failures;
pub mod probes;
mod resources;
pub mod traffic;
mod watch;

pub use client::{client, connect};
pub use failures::{Failure, Failures};
pub use resources::{gateway_api, resource, traefik};
pub use watch::{Delta, watch};

use std::time::Duration;

use anyhow::Context;
use tokio::{task::JoinSet, time::Instant};

/// No single request may hold a loop up for longer.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(15);

pub async fn bounded<T>(request: impl Future<Output = kube::Result<T>>) -> kube::Result<T> {
    tokio::time::timeout(REQUEST_TIMEOUT, request)
        .await
        .unwrap_or_else(|elapsed| Err(kube::Error::Service(elapsed.into())))
}

/// The HTTP status with which the API server refused a request.
pub fn status_of(error: &kube::Error) -> Option<u16> {
    match error {
        kube::Error::Api(status) => Some(status.code),
        _ => None,
    }
}

/// The API server's error message, if it responded.
pub fn message_of(error: &kube::Error) -> String {
    match error {
        kube::Error::Api(status) => status.message.clone(),
        other => other.to_string(),
    }
}

/// Resolves on SIGTERM or SIGINT. The handlers are in place as soon as this returns.
pub fn shutdown_signal() -> std::io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

/// Waits for ever if there is no deadline.
pub async fn sleep_until(deadline: Option<Instant>) {
    match deadline {
        // The timer's own tick would add a millisecond to what is already due.
        Some(deadline) if deadline <= Instant::now() => {}
        Some(deadline) => tokio::time::sleep_until(deadline).await,
        None => std::future::pending().await,
    }
}

/// Waits for `shutdown`. None of `tasks` should end: if one does, the process must go too, so that it is restarted whole.
pub async fn supervise(
    tasks: &mut JoinSet<()>,
    shutdown: impl Future<Output = ()>,
) -> anyhow::Result<()> {
    tokio::select! {
        () = shutdown => {
            tracing::info!("shutting down");
            Ok(())
        }
        Some(ended) = tasks.join_next() => {
            ended.context("a part of the process failed")?;
            anyhow::bail!("a part of the process stopped")
        }
    }
}
