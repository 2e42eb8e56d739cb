//! Traefik with its own Kubernetes CRD provider.

use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use crate::harness::{Authority, Gateway, eventually, free_address};
use crate::measure::{Subject, rates, resident_mib};
use crate::workload::{PEERS, Workload, object};
use crate::{Figures, Scene, Section, System, progress};

const KINDS: [&str; 10] = [
    "IngressRoute",
    "IngressRouteTCP",
    "IngressRouteUDP",
    "Middleware",
    "MiddlewareTCP",
    "ServersTransport",
    "ServersTransportTCP",
    "TLSOption",
    "TLSStore",
    "TraefikService",
];
/// As it ships, it takes one change in this time.
const THROTTLE: Duration = Duration::from_secs(2);

/// With no schema, so that the API server has less to do for the peer's objects than for ours.
fn crd(kind: &str) -> Value {
    let plural = format!("{}s", kind.to_lowercase());
    let schema = json!({"openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": true}});
    let spec = json!({
        "group": "traefik.io",
        "scope": "Namespaced",
        "names": {"kind": kind, "plural": plural},
        "versions": [{"name": "v1alpha1", "served": true, "storage": true, "schema": schema}],
    });
    object("apiextensions.k8s.io/v1", "CustomResourceDefinition", None, &format!("{plural}.traefik.io"), spec)
}

pub async fn run(scene: &mut Scene<'_>) -> Vec<(System, Figures)> {
    let is_wanted = |system: &System| {
        scene.options.systems.contains(system) && (scene.wants(Section::Change) || scene.wants(Section::Traffic))
    };
    let systems: Vec<_> = [System::Shipped, System::Tuned].into_iter().filter(is_wanted).collect();
    if systems.is_empty() {
        return Vec::new();
    }
    progress("creating the peer's objects");
    let Scene { api, workload, .. } = &*scene;
    api.create_all(KINDS.map(crd)).await;
    eventually("the peer's kinds to be served", async || {
        let served = api.cluster.request("GET", &format!("/apis/{PEERS}")).send().await.text();
        KINDS.iter().all(|kind| served.contains(&format!("\"{kind}\"")))
    })
    .await;
    api.create_all(workload.middlewares()).await;
    api.create_all(workload.routes.iter().map(|route| workload.ingress_route(route))).await;

    let mut measured = Vec::new();
    for system in systems {
        if system == System::Tuned {
            scene.api.create_all(default_certificate()).await;
        }
        measured.push((system, measure(scene, system).await));
    }
    measured
}

/// Without one, Traefik makes a new RSA key at each reload.
fn default_certificate() -> [Value; 2] {
    let certificate = Authority::trusted().issue(&["localhost"]);
    let data = json!({"tls.crt": BASE64_STANDARD.encode(certificate.pem), "tls.key": BASE64_STANDARD.encode(certificate.key_pem)});
    [
        json!({"apiVersion": "v1", "kind": "Secret", "metadata": {"namespace": "default", "name": "default"}, "data": data}),
        object(PEERS, "TLSStore", Some("default"), "default", json!({"defaultCertificate": {"secretName": "default"}})),
    ]
}

async fn measure(scene: &mut Scene<'_>, system: System) -> Figures {
    progress(format!("the peer, {system:?}"));
    let (address, shipped) = (free_address(), system == System::Shipped);
    let proxy = (Gateway::proxy_command("traefik").env("KUBECONFIG", scene.api.cluster.kubeconfig()))
        .args(["--global.checkNewVersion=false", "--global.sendAnonymousUsage=false"])
        .arg(format!("--entryPoints.web.address={address}"))
        .arg("--providers.kubernetescrd.allowExternalNameServices=true")
        .args((!shipped).then_some("--providers.providersThrottleDuration=0"))
        .start();
    let subject = Subject { address, processes: vec![&proxy], object: Workload::ingress_route };
    subject.until_served(scene.workload.routes.last().unwrap()).await;

    let mut figures = Figures::default();
    if scene.wants(Section::Change) {
        // As it ships, each change takes seconds. Only the figure that has a target gets the full count.
        let all = scene.options.changes;
        let (few, rest) = if shipped { (all.min(3), THROTTLE) } else { (all, Duration::ZERO) };
        figures.idle_change = subject.idle_changes(scene, few, rest).await;
        figures.back_to_back_change =
            subject.back_to_back_changes(scene, if scene.workload.routes.len() <= 100 { all } else { few }).await;
    }
    figures.proxy_memory = resident_mib(&proxy);
    if scene.wants(Section::Traffic) {
        [figures.worst_route_rate] = rates([(&subject, subject.worst_placed(scene.workload.untouched()).await)]).await;
    }
    figures
}
