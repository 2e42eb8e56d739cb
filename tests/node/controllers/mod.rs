//! The controllers that users run beside Pointsman. `scripts/test --node-controllers` runs these.

mod cert_manager;
mod external_dns;
mod flagger;

use std::{
    fs::File,
    net::IpAddr,
    process::{Child, Command},
    sync::Once,
};

use crate::harness::*;

const GATEWAY_API: &str = "gateway.networking.k8s.io/v1";
const OURS: &str = "pointsman.dev/v1alpha1";
const KUBECONFIG: &str = "/run/node/kubeconfig";

/// Installs every project's CRDs and the chart, unless another test has. Gives the chart's address.
fn installed_beside() -> IpAddr {
    static INSTALL: Once = Once::new();
    INSTALL.call_once(|| {
        prepare_node();
        // external-dns reads the routes for TLS, TCP and UDP in a version that only this channel serves.
        let channel = format!("{}/experimental", part("gateway-api"));
        let mut files = Vec::from_iter(
            std::fs::read_dir(channel)
                .unwrap()
                .map(|it| it.unwrap().path().display().to_string()),
        );
        files.retain(|file| !file.ends_with("kustomization.yaml"));
        files.extend(
            ["cert-manager", "external-dns", "flagger"].map(|it| format!("{}-crds.yaml", part(it))),
        );
        SYSTEM.kubectl(&["create", "--filename", &files.join(",")]);
        SYSTEM.kubectl(&["wait", "crd", "--all", "--for", "condition=Established"]);
        let mut values = json!({
            "engines": ["traefik"],
            "trustedDomains": ["test"],
            "dnsRecords": true,
            "gatewayAPI": {"replicas": 1},
            "gateway": {"replicas": 1, "minReadySeconds": 0, "service": {"type": "ClusterIP"}},
        });
        helm("install", CHART, values.clone());
        values["gatewayAddresses"] = json!([gateway_service("traefik").ip()]);
        helm("upgrade", CHART, values);
        SYSTEM.kubectl(&[
            "rollout",
            "status",
            "deployment/pointsman-operator",
            "--timeout=4m",
        ]);
    });
    gateway_service("traefik").ip()
}

/// A namespace with a Deployment `web` of one pod.
fn workload(name: &'static str) -> Workload {
    let workload = Workload {
        ns: Namespace(name).create(),
    };
    workload.deploy("web", 1);
    workload
}

fn expose(ns: Namespace) {
    let ports = json!([
        {"name": "web", "port": 80, "targetPort": "web"},
        {"name": "datagrams", "port": 53, "protocol": "UDP"},
    ]);
    ns.put(
        "v1",
        "Service",
        "web",
        json!({"selector": {"app": "web"}, "ports": ports}),
    );
}

fn ingress(ns: Namespace, host: &str, annotations: Value, tls: Value) {
    let backend = json!({"service": {"name": "web", "port": {"number": 80}}});
    let rule = json!({"host": host, "http": {"paths": [{"path": "/", "pathType": "Prefix", "backend": backend}]}});
    ns.apply(&json!({
        "apiVersion": "networking.k8s.io/v1", "kind": "Ingress",
        "metadata": {"name": "web", "annotations": annotations},
        "spec": {"ingressClassName": "pointsman", "rules": [rule], "tls": tls},
    }));
}

fn gateway_address(ns: Namespace, name: &str) -> IpAddr {
    eventually("the Gateway's address", || {
        let status = ns.get(&format!("gateway/{name}"))["status"].take();
        let address = status["addresses"][0]["value"]
            .as_str()
            .map(|it| it.parse().unwrap());
        address.ok_or(status)
    })
}

/// A program on the node, beside its own. It ends when this is dropped.
struct Daemon(Child);

impl Daemon {
    fn start(name: &str, args: &[&str]) -> Self {
        let log = File::create(format!("/var/log/beside-{name}.log")).unwrap();
        let mut command = Command::new(part(name));
        command.args(args).env("PEBBLE_VA_NOSLEEP", "1");
        Self(
            command
                .stdout(log.try_clone().unwrap())
                .stderr(log)
                .spawn()
                .unwrap(),
        )
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}

/// The path of a new file, which goes with the node.
fn file_with(name: &str, text: &str) -> String {
    let path = std::env::temp_dir().join(name);
    std::fs::write(&path, text).unwrap();
    path.display().to_string()
}
