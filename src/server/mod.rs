//! The operator's HTTP API and dashboard.

mod api;
mod caller;
mod dashboard;
mod failure;
mod keys;

pub use caller::Sources;
pub use keys::follow_keys;

/// The operator's API and dashboard.
pub fn console(sources: Sources) -> axum::Router {
    api::router().merge(dashboard::router()).with_state(sources.into())
}
