//! Gateway API, with real agents and proxies in place of the pods that the operator asks for.

mod client_certificates;
mod kinds;
mod mixed;
mod rules;
mod streams;
mod tenants;

use std::{
    net::SocketAddr,
    ops::{Deref, Range},
    process::Output,
};

use crate::chart::{documents, template};
use crate::harness::*;

const CONTROLLER: &str = "pointsman.dev/gateway";

/// An operator that was started before Gateway API was installed, as most are.
pub struct Scene(Stack);

impl Deref for Scene {
    type Target = Stack;

    fn deref(&self) -> &Stack {
        &self.0
    }
}

impl Scene {
    pub async fn start(stack: StackBuilder, channel: &str) -> Self {
        let stack = stack.operator_args(["--host-grace=1s"]).start().await;
        stack.cluster.install_gateway_api(channel).await;
        let chart = template(&json!({})).args([
            "--api-versions",
            "gateway.networking.k8s.io/v1/GatewayClass",
        ]);
        let is_needed = |it: &Value| {
            it["kind"] == "GatewayClass" || it["metadata"]["name"] == "pointsman-gateway-template"
        };
        for object in documents(&chart.run().await).into_iter().filter(is_needed) {
            stack.system.apply(object.to_string()).await;
        }
        Self(stack)
    }

    /// What the operator has made of this kind for a Gateway.
    async fn made(&self, kind: &str, ns: &Namespace, gateway: &str) -> Option<Value> {
        let is_its = |it: &Value| {
            it["metadata"]["annotations"]["pointsman.dev/gateway"] == format!("{ns}/{gateway}")
        };
        self.system.list(kind).await.into_iter().find(is_its)
    }

    /// The arguments of the agent in a Gateway's pods.
    async fn agent_arguments(&self, ns: &Namespace, gateway: &str) -> Vec<String> {
        let deployment = eventually("a Deployment", async || {
            self.made("Deployment", ns, gateway).await
        })
        .await;
        let pod = &deployment["spec"]["template"]["spec"];
        let agent = pod
            .pointer("/initContainers/1")
            .unwrap_or(&pod["containers"][0]);
        serde_json::from_value(agent["args"].clone()).unwrap()
    }

    /// The flag that puts a Gateway's usual listeners on the rig's ports. The engine native is given none by the operator.
    async fn listeners(&self, ns: &Namespace, gateway: &str) -> Option<String> {
        let service = eventually("a Service", async || {
            self.made("Service", ns, gateway).await
        })
        .await;
        let ports = service["spec"]["ports"].as_array().unwrap().iter();
        let ports = ports.filter_map(|port| {
            let (protocol, number) = port["name"].as_str().unwrap().split_once('-').unwrap();
            let is_own = OwnPort::NUMBERS.contains(&number.parse().unwrap());
            (!is_own).then(|| format!("{number}:{protocol}"))
        });
        let ports = Vec::from_iter(ports);
        (!ports.is_empty()).then(|| format!("--listeners={}", ports.join(",")))
    }

    /// Serves a Gateway with `engine`, whichever its class has.
    pub async fn run_proxy(&self, engine: &'static str, ns: &Namespace, gateway: &str) -> Gateway {
        let mut own = self.agent_arguments(ns, gateway).await;
        own.retain(|it| it.starts_with("--gateway=") || it.starts_with("--listeners="));
        if own.len() == 1 {
            own.extend(self.listeners(ns, gateway).await);
        }
        Gateway::start(engine, Gateway::command(&self.cluster).args(own)).await
    }

    /// Makes the Gateway `edge` in the engine's class, and serves it.
    async fn edge(&self, engine: &'static str, ns: &Namespace, mut spec: Value) -> Gateway {
        spec["gatewayClassName"] = format!("pointsman-{engine}").into();
        put(ns, "Gateway", "edge", spec).await;
        let pod = self.run_pod(engine, ns, "edge").await;
        wait(ns, "gateway/edge", "", &["Programmed=True"]).await;
        pod
    }

    /// Stands in for the kubelet and the load balancer.
    pub async fn run_pod(&self, engine: &'static str, ns: &Namespace, gateway: &str) -> Gateway {
        let arguments = self.agent_arguments(ns, gateway).await;
        assert!(
            arguments.contains(&format!("--engine={engine}")),
            "{arguments:?}"
        );
        let pod = self.run_proxy(engine, ns, gateway).await;

        let service = eventually("a Service", async || {
            self.made("Service", ns, gateway).await
        })
        .await;
        let name = service["metadata"]["name"].as_str().unwrap();
        let ports = service["spec"]["ports"]
            .as_array()
            .unwrap()
            .iter()
            .map(|it| json!({"name": it["name"], "port": 8080, "protocol": it["protocol"]}));
        self.system
            .put_object(json!({
                "apiVersion": "discovery.k8s.io/v1", "kind": "EndpointSlice", "addressType": "IPv4",
                "metadata": {"name": name, "labels": {"kubernetes.io/service-name": name}},
                "ports": Value::from_iter(ports), "endpoints": [{"addresses": ["192.0.2.200"]}],
            }))
            .await;
        let status =
            json!({"status": {"loadBalancer": {"ingress": [{"hostname": format!("{gateway}.lb.test")}]}}}).to_string();
        self.system
            .kubectl([
                "patch",
                "service",
                name,
                "--subresource=status",
                "--type=merge",
                "--patch",
                &status,
            ])
            .run()
            .await;
        pod
    }

    async fn command(&self, args: &[&str], input: &Value) -> Output {
        let flags = ["--allow-loopback", "--trusted-domains=localhost,test"];
        pointsman()
            .args(args)
            .args(flags)
            .env("KUBECONFIG", self.cluster.kubeconfig())
            .input(input.to_string())
            .output()
            .await
    }
}

/// A listener's port that the agent opens itself, 10,000 higher, where the rig has no other ports.
#[derive(Clone, Copy)]
struct OwnPort(u16);

impl OwnPort {
    const NUMBERS: Range<u16> = 1000..8000;

    fn free() -> Self {
        Self(Self::NUMBERS.start + free_port() % Self::NUMBERS.len() as u16)
    }

    fn address(self) -> SocketAddr {
        ([127, 0, 0, 1], self.0 + 10_000).into()
    }
}

fn object(ns: &Namespace, kind: &str, name: &str, spec: Value) -> Value {
    json!({"apiVersion": "gateway.networking.k8s.io/v1", "kind": kind, "metadata": {"name": name, "namespace": ns.name}, "spec": spec})
}

pub async fn put(ns: &Namespace, kind: &str, name: &str, spec: Value) {
    ns.apply(object(ns, kind, name, spec).to_string()).await;
}

async fn status(ns: &Namespace, object: &str) -> Value {
    serde_json::from_str::<Value>(&ns.kubectl(["get", object, "--output=json"]).run().await)
        .unwrap()["status"]
        .take()
}

/// Until the part of the status at `pointer` has each condition, written as `Accepted=False/NotAllowedByListeners`.
async fn wait(ns: &Namespace, object: &str, pointer: &str, wanted: &[&str]) -> Value {
    eventually(&format!("{wanted:?} on {object}"), async || {
        let status = status(ns, object).await;
        let part = status.pointer(pointer).cloned().unwrap_or_default();
        let word = |it: &Value, field: &str| it[field].as_str().unwrap_or_default().to_owned();
        let conditions = part["conditions"].as_array().into_iter().flatten();
        let found: Vec<_> = conditions
            .map(|it| {
                format!(
                    "{}={}/{}",
                    word(it, "type"),
                    word(it, "status"),
                    word(it, "reason")
                )
            })
            .collect();
        if wanted
            .iter()
            .all(|wanted| found.iter().any(|it| it.starts_with(wanted)))
        {
            Ok(part)
        } else {
            Err(status.to_string())
        }
    })
    .await
}

pub fn listener(name: &str, port: u16, more: Value) -> Value {
    let mut listener =
        json!({"name": name, "port": port, "protocol": if port == 443 { "HTTPS" } else { "HTTP" }});
    listener
        .as_object_mut()
        .unwrap()
        .extend(more.as_object().unwrap().clone());
    listener
}

fn to(name: &str, backend: &Backend) -> Value {
    json!([{"name": name, "port": backend.port}])
}

fn under(path: &str) -> Value {
    json!([{"path": {"value": path}}])
}

pub async fn tls_secret(ns: &Namespace, name: &str, host: &str) -> Certificate {
    let certificate = Authority::trusted().issue(&[host]);
    ns.secret(
        name,
        &[
            ("tls.crt", &certificate.pem),
            ("tls.key", &certificate.key_pem),
        ],
    )
    .await;
    certificate
}
