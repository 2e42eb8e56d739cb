//! Tells whether this gateway pod is in a service mesh, which needs to see cluster IPs.

use std::time::Duration;

use k8s_openapi::api::core::v1::Pod;
use kube::{Api, Client, ResourceExt};

use crate::cluster::{bounded, status_of};

/// What the injectors of Istio, Linkerd, Consul, Kuma and App Mesh add.
const SIDECARS: [&str; 6] = [
    "istio-proxy",
    "linkerd-proxy",
    "consul-dataplane",
    "envoy-sidecar",
    "kuma-sidecar",
    "envoy",
];
const ANNOTATIONS: [&str; 4] = [
    "sidecar.istio.io/status",
    "linkerd.io/proxy-version",
    "consul.hashicorp.com/connect-inject-status",
    "kuma.io/sidecar-injected",
];

/// An agent that is in no pod, or may not read it, is in no mesh.
pub async fn has_sidecar(client: &Client, namespace: &str, pod_name: &str) -> bool {
    loop {
        match bounded(Api::<Pod>::namespaced(client.clone(), namespace).get(pod_name)).await {
            Ok(pod) => return is_injected(&pod),
            Err(error) if matches!(status_of(&error), Some(400 | 404)) => return false,
            Err(error)
                if status_of(&error) == Some(403)
                    || matches!(error, kube::Error::BuildRequest(_)) =>
            {
                tracing::warn!(%error, "cannot read this pod; in a service mesh, set --balance service");
                return false;
            }
            Err(error) => tracing::warn!(%error, "cannot read this pod, and will try again"),
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

fn is_injected(pod: &Pod) -> bool {
    let mut containers = pod.spec.iter().flat_map(|spec| {
        spec.containers
            .iter()
            .chain(spec.init_containers.iter().flatten())
    });
    let is_injected = containers.any(|container| SIDECARS.contains(&container.name.as_str()))
        || ANNOTATIONS
            .iter()
            .any(|name| pod.annotations().contains_key(*name));
    if is_injected {
        tracing::info!(
            "this pod has a service mesh's sidecar, so Services are dialled by their cluster IPs"
        );
    }
    is_injected
}
