//! What the operator does with objects, and what their statuses say.

mod addresses;
mod api_refusals;
mod config_cost;
mod installations;
mod refusals;
pub mod relay;
mod statuses;
mod sweep;
mod watches;

use crate::harness::*;

fn route(host: &str, path: &str) -> Value {
    json!({"upstream": "web", "hosts": [host], "match": {"http": {"pathPrefix": path}}})
}

/// A backend, and the Upstream `web` for it.
async fn upstream(ns: &Namespace) -> Backend {
    let web = Backend::start("web");
    ns.put("Upstream", "web", json!({"endpoints": [{"url": web.url}]}))
        .await;
    web
}

fn message(condition: &Value) -> &str {
    condition["message"].as_str().unwrap()
}

/// Every Event in the cluster, as text.
async fn events(cluster: &Cluster) -> String {
    cluster
        .request("GET", "/apis/events.k8s.io/v1/events")
        .send()
        .await
        .text()
}

async fn assert_serves(gateways: &[Gateway], host: &str, path: &str, status: u16) {
    for gateway in gateways {
        assert_eq!(
            gateway.https(host, path).send().await.status,
            status,
            "{gateway} {host}{path}"
        );
    }
}
