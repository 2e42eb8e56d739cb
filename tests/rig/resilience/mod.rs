//! What holds when parts fail, restart, or are tampered with.

mod faults;
mod leadership;
mod probes;
mod scene;
mod shards;
mod stock;

use std::collections::BTreeSet;

use crate::harness::*;

const INDEX: &str = "configmap/pointsman-traefik";

/// A namespace with one backend, whose mappings are plain HTTP.
struct Site {
    ns: Namespace,
    backend: Backend,
}

impl Site {
    async fn new(stack: &Stack) -> Self {
        let ns = stack.namespace().await;
        Self {
            backend: ns.backend("web").await,
            ns,
        }
    }

    /// Its host is `name`, and `/` reaches the backend as `/VERSION/`.
    fn mapping(&self, name: &str, version: u64) -> Value {
        let spec = json!({
            "domain": self.ns.host(name),
            "service": "web",
            "internalPort": self.backend.port,
            "internalPath": format!("/{version}"),
            "protocolConfig": {"httpsEnabled": false},
        });
        json!({"kind": "ServiceDomainMapping", "metadata": {"name": name}, "spec": spec})
    }

    async fn map(&self, name: &str, version: u64) {
        self.ns.put_object(self.mapping(name, version)).await;
    }

    /// Maps, and checks that Programmed tells the truth about `gateways`.
    async fn serve(&self, name: &str, version: u64, gateways: &[Gateway]) {
        self.map(name, version).await;
        self.ns.programmed(&format!("pmsdm/{name}")).await;
        for gateway in gateways {
            assert_eq!(
                self.version_on(gateway, name).await,
                Some(version),
                "{gateway}"
            );
        }
    }

    /// `None` for 404.
    async fn version_on(&self, gateway: &Gateway, name: &str) -> Option<u64> {
        let response = gateway
            .http(&self.ns.host(name), "/")
            .without_reload()
            .send()
            .await;
        (response.status != 404).then(|| response.echo().target.trim_matches('/').parse().unwrap())
    }

    /// Adds mappings `bulk-N` that take 16 kB each in any config.
    async fn add_bulk(&self, count: usize) {
        for n in 0..count {
            let name = format!("bulk-{n}");
            let mut mapping = self.mapping(&name, 0);
            let headers: Value = (0..16)
                .map(|header| (format!("X-Bulk-{header}"), format!("{n:01000}")))
                .collect();
            mapping["spec"]["headers"] = json!({"request": {"set": headers}});
            self.ns.put_object(mapping).await;
        }
    }
}

async fn index(stack: &Stack) -> Value {
    serde_json::from_str(
        stack.system.get(INDEX).await["data"]["index.json"]
            .as_str()
            .unwrap(),
    )
    .unwrap()
}

/// The ConfigMaps that the index names.
async fn needed_shards(stack: &Stack) -> BTreeSet<String> {
    let ids: Vec<String> = serde_json::from_value(index(stack).await["shards"].take()).unwrap();
    ids.iter()
        .map(|id| format!("pointsman-shard-{id}"))
        .collect()
}

async fn present_shards(stack: &Stack) -> BTreeSet<String> {
    let maps = stack.system.list("configmaps").await;
    let names = maps
        .iter()
        .map(|map| map["metadata"]["name"].as_str().unwrap().to_owned());
    names
        .filter(|name| name.starts_with("pointsman-shard-"))
        .collect()
}

async fn old_shards_go(stack: &Stack) {
    eventually("old shards to be collected", async || {
        present_shards(stack).await == needed_shards(stack).await
    })
    .await;
}

/// The shard that holds the mapping `name`, as `configmap/NAME`, and its text.
async fn shard_of(stack: &Stack, site: &Site, name: &str) -> (String, String) {
    let host = site.ns.host(name);
    eventually("its shard", async || {
        for shard in needed_shards(stack)
            .await
            .iter()
            .map(|shard| format!("configmap/{shard}"))
        {
            let text = stack.system.try_get(&shard).await?["data"]["shard.json"]
                .as_str()?
                .to_owned();
            if text.contains(&host) {
                return Some((shard, text));
            }
        }
        None
    })
    .await
}

/// Has the API server refuse writes to the indexes, so that a publication stops after its shards.
struct Barrier<'a>(&'a Stack);

impl<'a> Barrier<'a> {
    const API: &'static str = "/apis/admissionregistration.k8s.io/v1";

    async fn raise(stack: &'a Stack) -> Self {
        let operations = ["CREATE", "UPDATE"];
        let rule = json!({"apiGroups": [""], "apiVersions": ["v1"], "operations": operations, "resources": ["configmaps"]});
        let policy = json!({
            "matchConstraints": {"resourceRules": [rule]},
            "validations": [{"expression": "object.metadata.name.startsWith('pointsman-shard-')"}],
        });
        let binding = json!({"policyName": "barrier", "validationActions": ["Deny"]});
        for (kind, spec) in [
            ("validatingadmissionpolicies", policy),
            ("validatingadmissionpolicybindings", binding),
        ] {
            let object = json!({"metadata": {"name": "barrier"}, "spec": spec});
            stack
                .cluster
                .send("POST", &format!("{}/{kind}", Self::API), &object)
                .await;
        }
        let trial = stack
            .cluster
            .request("PATCH", &format!("{}?dryRun=All", stack.system.path(INDEX)));
        trial
            .header("Content-Type", "application/merge-patch+json")
            .body("{}")
            .until(422)
            .await;
        Self(stack)
    }

    /// Waits until the operator has written shards that no index names.
    async fn hit(&self) {
        let errors = async || {
            self.0
                .operator
                .metrics()
                .await
                .get("pointsman_publish_errors_total", &[])
        };
        let before = errors().await;
        eventually("a publication to fail", async || errors().await > before).await;
        assert!(
            !present_shards(self.0)
                .await
                .is_subset(&needed_shards(self.0).await)
        );
    }

    async fn lower(self) {
        let binding = format!("{}/validatingadmissionpolicybindings/barrier", Self::API);
        self.0.cluster.send("DELETE", &binding, &json!({})).await;
    }
}
