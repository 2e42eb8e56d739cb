//! The API server, over connections that stay open.

use std::{collections::BTreeMap, fmt};

use futures::{StreamExt, stream};
use serde_json::{Value, json};

use crate::harness::Cluster;

const CLIENTS: usize = 8;

pub struct Api {
    pub cluster: Cluster,
    pub client: kube::Client,
}

/// The API path of the list that `object` is in.
fn list_path(object: &Value) -> String {
    let version = object["apiVersion"].as_str().unwrap();
    let root = if version == "v1" { "api" } else { "apis" };
    let scope = object["metadata"]["namespace"]
        .as_str()
        .map(|name| format!("/namespaces/{name}"))
        .unwrap_or_default();
    let kind = object["kind"].as_str().unwrap().to_lowercase();
    format!(
        "/{root}/{version}{scope}/{kind}{}",
        if kind.ends_with('s') { "es" } else { "s" }
    )
}

pub fn path(object: &Value) -> String {
    format!(
        "{}/{}",
        list_path(object),
        object["metadata"]["name"].as_str().unwrap()
    )
}

impl Api {
    pub async fn new(cluster: Cluster) -> Self {
        Self {
            client: cluster.client().await,
            cluster,
        }
    }

    /// A PATCH is a merge patch.
    pub async fn send(&self, method: &str, path: &str, body: &Value) -> String {
        let media = if method == "PATCH" {
            "application/merge-patch+json"
        } else {
            "application/json"
        };
        let body = if body.is_null() {
            Vec::new()
        } else {
            body.to_string().into_bytes()
        };
        let request = http::Request::builder()
            .method(method)
            .uri(path)
            .header("Content-Type", media)
            .body(body);
        self.client
            .request_text(request.unwrap())
            .await
            .unwrap_or_else(|error| panic!("{method} {path}: {error}"))
    }

    pub async fn send_all(&self, method: &str, requests: impl Iterator<Item = (String, Value)>) {
        let send =
            async |(path, body): (String, Value)| drop(self.send(method, &path, &body).await);
        stream::iter(requests)
            .for_each_concurrent(CLIENTS, send)
            .await;
    }

    pub async fn create_all(&self, objects: impl IntoIterator<Item = Value>) {
        self.send_all(
            "POST",
            objects
                .into_iter()
                .map(|object| (list_path(&object), object)),
        )
        .await;
    }

    pub async fn delete_all(&self, objects: impl IntoIterator<Item = Value>) {
        self.send_all(
            "DELETE",
            objects
                .into_iter()
                .map(|object| (path(&object), Value::Null)),
        )
        .await;
    }

    pub async fn set_spec(&self, object: &Value) {
        self.send("PATCH", &path(object), &json!({"spec": object["spec"]}))
            .await;
    }

    /// What the API server itself has counted, so that no write can go unreported. Leases are left out.
    pub async fn writes(&self) -> Writes {
        let mut writes = BTreeMap::new();
        let metrics = self.send("GET", "/metrics", &Value::Null).await;
        for line in metrics
            .lines()
            .filter_map(|line| line.strip_prefix("apiserver_request_total{"))
        {
            let label = |name: &str| {
                line.split(&format!(",{name}=\""))
                    .nth(1)
                    .and_then(|rest| rest.split('"').next())
                    .unwrap_or_default()
            };
            let verb = match label("verb") {
                "POST" => "create",
                "PUT" | "PATCH" | "APPLY" => "update",
                "DELETE" | "DELETECOLLECTION" => "delete",
                _ => continue,
            };
            let what = if label("subresource") == "status" {
                "status"
            } else {
                label("resource")
            };
            // The only other writes to mappings are the benchmark's own.
            if !["leases", "servicedomainmappings"].contains(&what) {
                let count: f64 = line.rsplit(' ').next().unwrap().parse().unwrap();
                *writes.entry(format!("{what} {verb}")).or_default() += count as u64;
            }
        }
        Writes(writes)
    }
}

/// By resource and verb, such as `configmaps update`.
#[derive(Clone, Default, PartialEq)]
pub struct Writes(pub BTreeMap<String, u64>);

impl Writes {
    pub fn since(mut self, earlier: &Self) -> Self {
        self.0.retain(|what, count| {
            *count -= earlier.0.get(what).copied().unwrap_or_default();
            *count > 0
        });
        self
    }
}

impl fmt::Display for Writes {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let each: Vec<_> = self
            .0
            .iter()
            .map(|(what, count)| format!("{count} {what}"))
            .collect();
        f.write_str(&if each.is_empty() {
            "none".into()
        } else {
            each.join(", ")
        })
    }
}
