//! The operator's HTTP API and dashboard.

mod api;
mod caller;
mod dashboard;
mod failure;
mod keys;
mod masking;
mod throttle;

pub use caller::Sources;
pub use keys::follow_keys;

/// The operator's API and dashboard. Serve it with each client's `SocketAddr` as its `ConnectInfo`.
pub fn console(sources: Sources) -> axum::Router {
    let throttle =
        axum::middleware::from_fn_with_state(Default::default(), throttle::delay_wrong_keys);
    api::router()
        .merge(dashboard::router())
        .layer(throttle)
        .with_state(sources.into())
}
