use std::sync::atomic::{AtomicBool, Ordering};

use axum::response::IntoResponse;
use http::StatusCode;
use serde_json::json;

use super::*;
use crate::compiler::tests::Cluster;
use crate::model::Kind;
use crate::plugin::testing::Server;

#[tokio::test(flavor = "multi_thread")]
async fn the_relay_follows_its_endpoints_while_the_proxy_reloads() {
    static IS_HEALTHY: AtomicBool = AtomicBool::new(true);
    let server = Server::start(|_, _| match IS_HEALTHY.load(Ordering::Relaxed) {
        true => StatusCode::OK.into_response(),
        false => StatusCode::SERVICE_UNAVAILABLE.into_response(),
    })
    .await;
    let mut cluster = Cluster::trusting();
    cluster.settings.destinations.allow_loopback = true;
    let upstream = json!({"endpoints": [{"url": server.url}], "healthCheck": {"path": "/", "interval": "100ms"}});
    cluster.apply(Kind::Upstream, "ns/up", upstream);
    cluster.apply(
        Kind::Route,
        "ns/r",
        json!({"upstream": "up", "hosts": ["a.test"], "match": {"http": {}}}),
    );
    let table = cluster.compiled.table.clone();
    let backend = table.backends().next().unwrap();

    let state = Arc::new(State::default());
    let endpoints = Endpoints::new(discovery::Shared::default(), state.clone());
    endpoints.assign(&[&table]);
    assert_eq!(state.endpoints(&backend).len(), 1);

    // This reload ends only once the relay has lost the endpoint.
    let reload = async {
        IS_HEALTHY.store(false, Ordering::Relaxed);
        let mut ticks = tokio::time::interval(Duration::from_millis(10));
        while !state.endpoints(&backend).is_empty() {
            ticks.tick().await;
        }
    };
    let following = async {
        endpoints.keep_assigned(&[&table], reload).await;
        // The proxy is told afterwards.
        endpoints.changed().await;
    };
    tokio::time::timeout(Duration::from_secs(60), following)
        .await
        .unwrap();
}
