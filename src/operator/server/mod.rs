//! The operator's HTTP API and dashboard.

mod api;
mod caller;
mod dashboard;
mod failure;
mod keys;
mod masking;
mod throttle;
mod tokens;
mod turns;

pub use caller::Sources;
pub use keys::follow_keys;
pub use tokens::Tokens;

/// The operator's API and dashboard. Serve it with each client's `SocketAddr` as its `ConnectInfo`.
pub fn console(sources: Sources) -> axum::Router {
    let throttle =
        axum::middleware::from_fn_with_state(Default::default(), throttle::delay_wrong_keys);
    routes(sources).layer(throttle)
}

/// The same for teams, whom the API server passes through. Every user of the cluster can reach it,
/// so it takes no API keys. It has no throttle: a token cannot be guessed, and all come from one address.
pub fn team_console(sources: &Sources) -> axum::Router {
    let (_, keys) = tokio::sync::watch::channel(Some(keys::Keys::default()));
    routes(Sources {
        keys,
        ..sources.clone()
    })
}

fn routes(sources: Sources) -> axum::Router {
    api::router()
        .merge(dashboard::router())
        .with_state(sources.into())
}
