//! Traefik with its own Kubernetes providers.

use std::time::{Duration, Instant};

use serde_json::{Value, json};

use crate::api::Api;
use crate::certificates::issue;
use crate::client::Ports;
use crate::harness::{Gateway, eventually, free_address, scratch_dir};
use crate::measure::{Subject, milliseconds, rates, resident_mib};
use crate::objects::{PEERS, object};
use crate::workload::Shape;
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
    object(
        "apiextensions.k8s.io/v1",
        "CustomResourceDefinition",
        None,
        &format!("{plural}.traefik.io"),
        spec,
    )
}

pub async fn install_crds(api: &Api) {
    api.create_all(KINDS.map(crd)).await;
    eventually("the peer's kinds to be served", async || {
        let served = api
            .cluster
            .request("GET", &format!("/apis/{PEERS}"))
            .send()
            .await
            .text();
        KINDS
            .iter()
            .all(|kind| served.contains(&format!("\"{kind}\"")))
    })
    .await;
}

/// Without a default certificate, Traefik makes a new RSA key at each reload.
pub fn default_certificate_flag() -> String {
    let pair = issue(&["localhost"]);
    let file = scratch_dir("default-certificate").join("tls.yaml");
    let store = json!({"defaultCertificate": {"certFile": pair.certificate, "keyFile": pair.key}});
    std::fs::write(
        &file,
        json!({"tls": {"stores": {"default": store}}}).to_string(),
    )
    .unwrap();
    format!("--providers.file.filename={}", file.display())
}

fn provider_flags(shape: Shape) -> &'static [&'static str] {
    match shape {
        Shape::Ingress => &[
            "--providers.kubernetesIngress",
            "--entryPoints.websecure.asDefault",
            "--entryPoints.websecure.http.tls",
        ],
        // It writes statuses between two reloads, and by default only 50 a second.
        Shape::HttpRoute => &[
            "--providers.kubernetesGateway.qps=1000",
            "--providers.kubernetesGateway.burst=1000",
        ],
        Shape::Plain | Shape::Hosts => &["--providers.kubernetesCRD.allowExternalNameServices"],
        Shape::Real | Shape::CertifiedHosts => &[
            "--providers.kubernetesCRD",
            "--entryPoints.web.http.redirections.entryPoint.to=websecure",
        ],
    }
}

/// The scene's objects exist.
pub async fn run(scene: &mut Scene<'_>, system: System) {
    progress(format!("the peer, {system:?}"));
    // A Gateway's listener must have the port of an entry point.
    let ports = Ports {
        http: free_address(),
        https: ([127, 0, 0, 1], 443).into(),
    };
    let shipped = system == System::Shipped;
    let launch = (Gateway::proxy_command("traefik")
        .env("KUBECONFIG", scene.api.cluster.kubeconfig()))
    .args([
        "--global.checkNewVersion=false",
        "--global.sendAnonymousUsage=false",
    ])
    .arg(format!("--entryPoints.web.address={}", ports.http))
    .arg(format!("--entryPoints.websecure.address={}", ports.https))
    .arg(format!("--entryPoints.metrics.address={}", free_address()))
    .arg("--metrics.prometheus.entryPoint=metrics")
    .args(provider_flags(scene.workload.shape));
    let launch = if shipped {
        launch.env("GOGC", "100").env("GOMEMLIMIT", "off")
    } else {
        launch
            .arg("--providers.providersThrottleDuration=0")
            .arg(default_certificate_flag())
    };
    let start = Instant::now();
    let proxy = launch.start();
    let subject = Subject {
        ports,
        processes: vec![&proxy],
    };
    subject
        .until_served(scene.workload.routes.last().unwrap())
        .await;

    let mut figures = Figures {
        start: scene.wants(Section::Start).then(|| milliseconds(start)),
        ..Figures::default()
    };
    if scene.wants(Section::Change) {
        // As it ships, each change takes seconds. Only the figure that has a target gets the full count.
        let all = scene.options.changes;
        let (few, rest) = if shipped {
            (all.min(3), THROTTLE)
        } else {
            (all, Duration::ZERO)
        };
        figures.idle_change = subject.idle_changes(scene, few, rest).await;
        if scene.wants(Section::BackToBack) {
            let count = if scene.workload.routes.len() <= 100 {
                all
            } else {
                few
            };
            figures.back_to_back_change = subject.back_to_back_changes(scene, count).await;
        }
    }
    figures.proxy_memory = resident_mib(&proxy);
    if scene.wants(Section::Apps) && !shipped {
        progress("  new apps");
        figures.new_app = subject.new_apps(scene, scene.object).await;
    }
    if scene.wants(Section::Endpoints) {
        progress("  endpoints");
        figures.endpoint_change = subject.endpoint_changes(scene).await;
    }
    if scene.wants(Section::Traffic) {
        progress("  traffic");
        [figures.worst_route_rate] = rates([(
            &subject,
            subject.worst_placed(scene.workload.untouched()).await,
        )])
        .await;
    }
    scene.record(system, figures);
}
