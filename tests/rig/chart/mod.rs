//! The Helm chart, the kustomize install, the Dockerfile, and what goes with them.

mod exposure;
mod extras;
mod install;
mod kubelet;
mod monitoring;
mod rights;
mod team_access;
mod template;
mod uninstall;

use std::path::Path;

use crate::harness::*;

const CHART: &str = "charts/pointsman";

fn helm<'a>(args: impl IntoIterator<Item = &'a str>) -> Launch {
    let home = scratch_dir("helm");
    let helm = Launch::new("helm", part("helm"))
        .args(["--namespace", SYSTEM_NAMESPACE])
        .args(args);
    ["CACHE", "CONFIG", "DATA"]
        .into_iter()
        .fold(helm, |helm, folder| {
            helm.env(format!("HELM_{folder}_HOME"), &home)
        })
}

fn helm_with(command: &str, chart: &Path, values: &Value) -> Launch {
    helm([command, "pointsman", "--values", "-"])
        .arg(chart)
        .input(values.to_string())
}

pub fn template(values: &Value) -> Launch {
    // With no cluster to ask, Helm 3.14 assumes a version that the chart refuses.
    helm_with("template", &repository(CHART), values).args(["--kube-version", "1.30.0"])
}

pub fn documents(yaml: &str) -> Vec<Value> {
    let options = serde_saphyr::options! { strict_booleans: true };
    serde_saphyr::from_multiple_with_options(yaml, options).unwrap()
}

fn read_chart_file(path: &str) -> String {
    std::fs::read_to_string(repository(CHART).join(path)).unwrap()
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

/// Turns on all that is optional.
fn every_option() -> Value {
    json!({
        "engines": ENGINES,
        "trustedProxies": ["192.0.2.0/24"],
        "proxyProtocol": true,
        "rateLimitUrl": "redis://limits",
        "agentless": true,
        "accessLog": true,
        "otlpEndpoint": "http://localhost:4318",
        "traceRatio": 0.05,
        "dnsRecords": true,
        "defaultCertificate": "edge/default",
        "ingress": {"classes": ["nginx"], "nginxConfig": "nginx/settings", "traefikNamespaces": ["traefik"], "writeStatus": true, "sslPassthrough": true, "catchAllNamespaces": ["edge"]},
        "gatewayAPI": {"infrastructureKeys": ["team"]},
        "gatewayAddresses": ["192.0.2.7"],
        "dnsServer": "127.0.0.1:5353",
        "balance": "pods",
        "keepUnderscoreHeaders": ["api_key"],
        "referenceGrace": "10m",
        "hostGrace": "1m",
        "installationLeaseNamespace": "locks",
        "issuer": {"type": "acme", "acme": {
            "directory": "https://localhost/dir", "email": "a@b.test", "caSecret": "acme", "eabKeyId": "id", "eabSecret": "eab",
        }},
        "database": {"existingSecret": "database", "caSecret": "database"},
        "operator": {"replicas": 2},
        "gateway": {"caSecret": "backends", "autoscaling": {"enabled": true}},
        "monitoring": {"serviceMonitor": {"enabled": true}, "alerts": {"enabled": true}, "dashboard": {"enabled": true}},
    })
}
