//! The objects of the tenant whose inputs are measured.

use serde_json::{Value, json};

use crate::api::Api;
use crate::harness::{Cluster, SYSTEM_NAMESPACE};
use crate::objects::{OURS, object};

pub const TENANT: &str = "tenant";

/// With the tenant's namespace and the operator's.
pub async fn cluster() -> Api {
    let api = Api::new(Cluster::start().await).await;
    api.cluster.namespace_named(SYSTEM_NAMESPACE).await;
    api.cluster.namespace_named(TENANT).await;
    api
}

pub fn host(name: &str) -> String {
    format!("{name}.tenant.test")
}

pub fn own(kind: &str, name: &str, spec: Value) -> Value {
    object(OURS, kind, Some(TENANT), name, spec)
}

pub fn upstream(name: &str, port: u16) -> Value {
    let endpoint = json!({"url": format!("http://127.0.0.1:{port}")});
    own("Upstream", name, json!({"endpoints": [endpoint]}))
}

/// To the Upstream `web`, over plain HTTP, on a host of its name. `more` replaces fields of its spec.
pub fn route(name: &str, more: Value) -> Value {
    let mut spec = json!({
        "hosts": [host(name)],
        "upstream": "web",
        "match": {"http": {"pathPrefix": "/"}},
        "protocolConfig": {"httpsEnabled": false},
    });
    for (field, value) in more.as_object().unwrap() {
        spec[field] = value.clone();
    }
    own("Route", name, spec)
}

/// The fields that make a route go through the agent.
pub fn relayed() -> Value {
    json!({"plugins": {"items": [{"ref": "request-id"}]}})
}

pub fn list(count: usize, item: impl Fn(usize) -> Value) -> Vec<Value> {
    (0..count).map(item).collect()
}
