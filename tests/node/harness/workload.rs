//! A namespace whose Service `web` is published by a mapping, and for gRPC by a Route.

use std::collections::BTreeSet;

use anyhow::anyhow;
use serde_json::{Value, json};

use super::{
    Connection, Namespace, Pod, Protocol, check, eventually, gateway_addresses, gateway_service,
    installed_engines,
};

const API_VERSION: &str = "pointsman.dev/v1alpha1";

/// It is never deleted, as that would reload Caddy during a later test.
pub struct Workload {
    pub ns: Namespace,
}

fn extended(mut object: Value, more: &Value) -> Value {
    object
        .as_object_mut()
        .unwrap()
        .extend(more.as_object().unwrap().clone());
    object
}

impl Workload {
    /// With three pods, each of which every gateway reaches.
    pub fn start(name: &'static str) -> Self {
        let workload = Self::with(name, &json!({}), &json!({}));
        workload.wait_until_reached(&workload.pods("web", 3));
        workload
    }

    /// With more fields for the Service, and for the mapping and the Upstream.
    pub fn with(name: &'static str, service: &Value, backend: &Value) -> Self {
        let workload = Self {
            ns: Namespace(name).create(),
        };
        let ns = workload.ns;
        let host = workload.host(Protocol::Http1);
        let grpc_host = workload.host(Protocol::Grpc);
        workload.deploy("web", 3);
        let ports = json!([{"name": "http", "port": 80, "targetPort": "web"}]);
        ns.put(
            "v1",
            "Service",
            "web",
            extended(json!({"selector": {"app": "web"}, "ports": ports}), service),
        );

        let plain =
            json!({"httpEnabled": true, "httpsEnabled": false, "autoRedirectToHttps": false});
        let mapping =
            json!({"domain": host, "service": "web", "internalPort": 80, "protocolConfig": plain});
        ns.put(
            API_VERSION,
            "ServiceDomainMapping",
            "web",
            extended(mapping, backend),
        );
        let upstream = json!({"protocol": "grpc", "endpoints": [{"service": "web", "port": 80}]});
        ns.put(API_VERSION, "Upstream", "web", extended(upstream, backend));
        let calls = json!({"grpc": {"service": "test.Echo"}});
        let route = json!({"upstream": "web", "hosts": [grpc_host], "match": calls, "protocolConfig": plain});
        ns.put(API_VERSION, "Route", "web", route);

        for object in ["pmsdm/web", "pmroute/web"] {
            ns.wait(object, "Programmed");
        }
        workload.pods("web", 3);
        workload.wait_until_served();
        workload
    }

    pub fn host(&self, protocol: Protocol) -> String {
        format!(
            "{}.{}.localhost",
            if protocol == Protocol::Grpc {
                "grpc"
            } else {
                "web"
            },
            self.ns.0
        )
    }

    pub fn deploy(&self, app: &str, replicas: usize) {
        let container = json!({
            "name": "web",
            "image": "localhost/backend:1",
            "args": ["serve", ":8000"],
            "ports": [{"name": "web", "containerPort": 8000}],
            "readinessProbe": {"httpGet": {"path": "/ready", "port": "web"}, "periodSeconds": 1, "timeoutSeconds": 5},
            "lifecycle": {"preStop": {"sleep": {"seconds": 3}}},
            "securityContext": {"allowPrivilegeEscalation": false, "capabilities": {"drop": ["ALL"]}},
        });
        let security = json!({"runAsNonRoot": true, "runAsUser": 65532, "seccompProfile": {"type": "RuntimeDefault"}});
        let pod = json!({"containers": [container], "securityContext": security, "automountServiceAccountToken": false});
        let template = json!({"metadata": {"labels": {"app": app}}, "spec": pod});
        let spec = json!({"replicas": replicas, "selector": {"matchLabels": {"app": app}}, "template": template});
        self.ns.put("apps/v1", "Deployment", app, spec);
    }

    pub fn pods(&self, app: &str, count: usize) -> Vec<Pod> {
        self.ns.ready_pods(&format!("app={app}"), count)
    }

    pub fn scale(&self, replicas: usize) -> Vec<Pod> {
        self.ns
            .patch("deployment/web", json!({"spec": {"replicas": replicas}}));
        self.pods("web", replicas)
    }

    /// By every gateway pod, and through each engine's Service.
    pub fn wait_until_served(&self) {
        let pods = gateway_addresses().into_iter().map(|(_, address)| address);
        for address in pods.chain(installed_engines().iter().copied().map(gateway_service)) {
            for protocol in [Protocol::Http1, Protocol::Grpc] {
                eventually("an answer", || {
                    Connection::open(address, protocol)?.pod(&self.host(protocol), "/")
                });
            }
        }
    }

    /// Until every gateway pod sends requests to these pods and no others.
    pub fn wait_until_reached(&self, pods: &[Pod]) {
        let expected: BTreeSet<_> = pods.iter().map(|pod| pod.name().to_owned()).collect();
        for (gateway, address) in gateway_addresses() {
            for protocol in [Protocol::Http1, Protocol::Grpc] {
                let host = self.host(protocol);
                let reached = || -> anyhow::Result<BTreeSet<_>> {
                    let mut connection = Connection::open(address, protocol)?;
                    (0..10 * pods.len())
                        .map(|_| connection.pod(&host, "/"))
                        .collect()
                };
                eventually(&format!("{gateway} to reach {expected:?}"), || {
                    check(reached()?, |reached| *reached == expected)
                        .map_err(|reached| anyhow!("{reached:?}"))
                });
            }
        }
    }
}
