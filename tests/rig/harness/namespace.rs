//! Objects in one namespace. Cluster-scoped ones can be reached through any.

use std::fmt;

use serde_json::{Value, json};

use super::{Backend, Cluster, Launch, eventually};

const OURS: &str = "pointsman.dev/v1alpha1";
const RBAC: &str = "rbac.authorization.k8s.io/v1";

/// API version, kind and short name.
const KINDS: [(&str, &str, &str); 31] = [
    ("networking.k8s.io/v1", "Ingress", "ing"),
    ("networking.k8s.io/v1", "IngressClass", "ingressclass"),
    ("gateway.networking.k8s.io/v1", "Gateway", "gtw"),
    ("gateway.networking.k8s.io/v1", "HTTPRoute", "httproute"),
    ("gateway.networking.k8s.io/v1", "TCPRoute", "tcproute"),
    ("gateway.networking.k8s.io/v1", "TLSRoute", "tlsroute"),
    (OURS, "ServiceDomainMapping", "pmsdm"),
    (OURS, "EnvironmentBackend", "pmeb"),
    (OURS, "Upstream", "pmup"),
    (OURS, "TrafficPolicy", "pmpolicy"),
    (OURS, "Route", "pmroute"),
    (OURS, "Plugin", "pmplugin"),
    (OURS, "Domain", "pmdomain"),
    (OURS, "Tenant", "pmtenant"),
    ("traefik.io/v1alpha1", "Middleware", "middleware"),
    ("traefik.io/v1alpha1", "TLSOption", "tlsoption"),
    (
        "traefik.io/v1alpha1",
        "ServersTransport",
        "serverstransport",
    ),
    ("v1", "Namespace", "ns"),
    ("v1", "Service", "svc"),
    ("v1", "Secret", "secret"),
    ("v1", "ConfigMap", "cm"),
    ("v1", "ServiceAccount", "sa"),
    ("v1", "ResourceQuota", "quota"),
    ("events.k8s.io/v1", "Event", "ev"),
    ("coordination.k8s.io/v1", "Lease", "lease"),
    ("apps/v1", "Deployment", "deploy"),
    ("discovery.k8s.io/v1", "EndpointSlice", "endpointslice"),
    ("batch/v1", "Job", "job"),
    ("apiextensions.k8s.io/v1", "CustomResourceDefinition", "crd"),
    (RBAC, "ClusterRole", "clusterrole"),
    (RBAC, "ClusterRoleBinding", "clusterrolebinding"),
];
const CLUSTER_SCOPED: [&str; 6] = [
    "IngressClass",
    "Tenant",
    "Namespace",
    "CustomResourceDefinition",
    "ClusterRole",
    "ClusterRoleBinding",
];

/// The API version and kind that `name` stands for: a kind in any case, its plural or its short name.
fn resolve(name: &str) -> (&'static str, &'static str) {
    let found = KINDS.iter().find(|(_, kind, short)| {
        name == *short
            || name.eq_ignore_ascii_case(kind)
            || name.eq_ignore_ascii_case(&plural(kind))
    });
    found
        .map(|(version, kind, _)| (*version, *kind))
        .unwrap_or_else(|| panic!("add {name} to KINDS, or use kubectl"))
}

fn plural(kind: &str) -> String {
    let kind = kind.to_ascii_lowercase();
    match kind.strip_suffix("policy") {
        Some(stem) => format!("{stem}policies"),
        None if kind.ends_with('s') => kind + "es",
        None => kind + "s",
    }
}

/// A condition of an object, or null.
pub fn condition<'a>(object: &'a Value, type_: &str) -> &'a Value {
    let conditions = object["status"]["conditions"].as_array();
    conditions
        .into_iter()
        .flatten()
        .find(|condition| condition["type"] == type_)
        .unwrap_or(&Value::Null)
}

#[derive(Clone)]
pub struct Namespace {
    pub name: String,
    pub cluster: Cluster,
}

impl fmt::Display for Namespace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}

impl Namespace {
    /// A trusted host that no other namespace uses.
    pub fn host(&self, label: &str) -> String {
        format!("{label}.{self}.test")
    }

    /// The API path of `kind` or `kind/name`.
    pub fn path(&self, object: &str) -> String {
        let (kind, name) = object.split_at(object.find('/').unwrap_or(object.len()));
        let (version, kind) = resolve(kind);
        let root = if version == "v1" { "api" } else { "apis" };
        let scope = if CLUSTER_SCOPED.contains(&kind) {
            String::new()
        } else {
            format!("/namespaces/{self}")
        };
        format!("/{root}/{version}{scope}/{}{name}", plural(kind))
    }

    pub fn kubectl<'a>(&'a self, args: impl IntoIterator<Item = &'a str>) -> Launch {
        self.cluster
            .kubectl(["--namespace", &self.name].into_iter().chain(args))
    }

    /// `kubectl apply`.
    pub async fn apply(&self, manifests: impl AsRef<str>) {
        self.kubectl(["apply", "-f", "-"])
            .input(manifests.as_ref())
            .run()
            .await;
    }

    /// The error is what kubectl printed.
    pub async fn try_apply(&self, manifests: impl AsRef<str>) -> Result<String, String> {
        self.kubectl(["apply", "-f", "-"])
            .input(manifests.as_ref())
            .try_run()
            .await
    }

    /// Creates an object or replaces its spec, much more cheaply than kubectl. Returns what is stored.
    pub async fn put(&self, kind: &str, name: &str, spec: Value) -> Value {
        self.put_object(json!({"kind": kind, "metadata": {"name": name}, "spec": spec}))
            .await
    }

    pub async fn put_object(&self, object: Value) -> Value {
        self.try_put_object(object)
            .await
            .unwrap_or_else(|error| panic!("{error}"))
    }

    /// Server-side apply. `apiVersion` may be left out.
    pub async fn try_put_object(&self, mut object: Value) -> Result<Value, String> {
        let (version, kind) = resolve(object["kind"].as_str().unwrap());
        object["apiVersion"] = version.into();
        object["kind"] = kind.into();
        let path = self.path(&format!(
            "{kind}/{}",
            object["metadata"]["name"].as_str().unwrap()
        ));
        let request = self.cluster.request(
            "PATCH",
            &format!("{path}?fieldManager=rig&force=true&fieldValidation=Strict"),
        );
        let request = request
            .header("Content-Type", "application/apply-patch+yaml")
            .body(object.to_string());
        let response = request
            .try_send()
            .await
            .map_err(|error| format!("{path}: {error}"))?;
        if response.status < 300 {
            Ok(response.json())
        } else {
            Err(format!("{path}: {}", response.text()))
        }
    }

    /// A merge patch.
    pub async fn patch(&self, object: &str, patch: Value) -> Value {
        self.cluster.send("PATCH", &self.path(object), &patch).await
    }

    /// Does not wait for finalizers.
    pub async fn delete(&self, object: &str) {
        self.cluster
            .send("DELETE", &self.path(object), &json!({}))
            .await;
    }

    pub async fn try_get(&self, object: &str) -> Option<Value> {
        let response = self.cluster.request("GET", &self.path(object)).send().await;
        assert!(
            matches!(response.status, 200 | 404),
            "{object}: {response:?}"
        );
        (response.status == 200).then(|| response.json())
    }

    pub async fn get(&self, object: &str) -> Value {
        self.try_get(object)
            .await
            .unwrap_or_else(|| panic!("there is no {object} in {self}"))
    }

    pub async fn list(&self, kind: &str) -> Vec<Value> {
        serde_json::from_value(self.get(kind).await["items"].take()).unwrap()
    }

    /// Waits for `Type=Status` or `Type=Status/Reason` at the object's current generation, and returns the condition.
    pub async fn wait(&self, object: &str, wanted: &str) -> Value {
        let (type_, state) = wanted
            .split_once('=')
            .expect("write Ready=True or Accepted=False/Conflict");
        let (status, reason) = state
            .split_once('/')
            .map_or((state, None), |(status, reason)| (status, Some(reason)));
        eventually(&format!("{wanted} on {object} in {self}"), async || {
            let stored = self.try_get(object).await.unwrap_or_default();
            let found = condition(&stored, type_);
            let generation = &stored["metadata"]["generation"];
            let holds =
                found["status"] == status && reason.is_none_or(|reason| found["reason"] == reason);
            if holds && found["observedGeneration"] == *generation {
                Ok(found.clone())
            } else {
                Err(
                    format!("generation {generation}, status {}", stored["status"])
                        .replace('"', "'"),
                )
            }
        })
        .await
    }

    /// Waits until the object is Ready and every proxy serves it.
    pub async fn programmed(&self, object: &str) {
        self.wait(object, "Ready=True").await;
        self.wait(object, "Programmed=True").await;
    }

    pub async fn gone(&self, object: &str) {
        eventually(&format!("{object} to go"), async || {
            self.try_get(object).await.is_none()
        })
        .await;
    }

    /// Starts an echo backend behind a Service of the same name. Its Service port is [`Backend::port`].
    pub async fn backend(&self, name: &str) -> Backend {
        let backend = Backend::start(name);
        self.service(name, backend.port).await;
        backend
    }

    /// An ExternalName Service for a port on loopback.
    pub async fn service(&self, name: &str, port: u16) {
        let spec =
            json!({"type": "ExternalName", "externalName": "localhost", "ports": [{"port": port}]});
        self.put("Service", name, spec).await;
    }

    pub async fn secret(&self, name: &str, data: &[(&str, &str)]) {
        use base64::prelude::*;
        let data: Value = data
            .iter()
            .map(|(key, value)| (*key, BASE64_STANDARD.encode(value)))
            .collect();
        self.put_object(json!({"kind": "Secret", "metadata": {"name": name}, "data": data}))
            .await;
    }

    /// A token of a ServiceAccount, which is created if need be. No audiences means the API server.
    pub async fn token(&self, account: &str, audiences: &[&str]) -> String {
        let object = format!("sa/{account}");
        if self.try_get(&object).await.is_none() {
            self.put_object(json!({"kind": "ServiceAccount", "metadata": {"name": account}}))
                .await;
        }
        let request = json!({"spec": {"audiences": audiences}});
        let granted = self
            .cluster
            .send("POST", &format!("{}/token", self.path(&object)), &request)
            .await;
        granted["status"]["token"].as_str().unwrap().into()
    }
}
