//! Ingress objects, served as they stand.

mod as_before;
mod auth_headers;
mod conformance;
mod django;
mod exchanges;
mod peers;
mod solver;
mod ssl_passthrough;
mod take_over;
mod tenancy;
mod traefik;
mod verdicts;

use crate::harness::*;

const OURS: &str = "pointsman.dev/ingress";
const NGINX: &str = "k8s.io/ingress-nginx";
/// No test's requests come from here.
const OFFICE: (&str, &str) = ("whitelist-source-range", "192.0.2.0/24");
/// The gateway's, as its load balancer would report it. Nothing dials it.
const ADDRESS: &str = "192.0.2.1";

async fn put_class(ns: &Namespace, name: &str, controller: &str) {
    ns.put("IngressClass", name, json!({"controller": controller}))
        .await;
}

/// A namespace in a cluster that has the class `pointsman`.
async fn team(stack: &Stack) -> Namespace {
    let ns = stack.namespace().await;
    put_class(&ns, "pointsman", OURS).await;
    ns
}

/// An echo server behind the Service `name`, whose port is called `http`.
async fn app(ns: &Namespace, name: &str) -> Backend {
    let backend = Backend::start(name);
    expose(ns, name, &backend).await;
    backend
}

async fn expose(ns: &Namespace, name: &str, backend: &Backend) {
    let ports = json!([{"name": "http", "port": backend.port}]);
    ns.put(
        "Service",
        name,
        json!({"type": "ExternalName", "externalName": "localhost", "ports": ports}),
    )
    .await;
}

fn to(service: &str) -> Value {
    json!({"service": {"name": service, "port": {"name": "http"}}})
}

/// Each path has its type, its text and its Service.
fn rule(host: &str, paths: &[(&str, &str, &str)]) -> Value {
    let paths = paths.iter().map(
        |(type_, path, service)| json!({"pathType": type_, "path": path, "backend": to(service)}),
    );
    json!({"host": host, "http": {"paths": Value::from_iter(paths)}})
}

/// An annotation with no prefix is ingress-nginx's.
fn ingress(name: &str, class: &str, annotations: &[(&str, &str)], rules: &[Value]) -> Value {
    let prefix = |name: &str| {
        if name.contains('/') {
            ""
        } else {
            "nginx.ingress.kubernetes.io/"
        }
    };
    let annotations: Value = annotations
        .iter()
        .map(|(name, value)| (format!("{}{name}", prefix(name)), *value))
        .collect();
    json!({
        "apiVersion": "networking.k8s.io/v1",
        "kind": "Ingress",
        "metadata": {"name": name, "annotations": annotations},
        "spec": {"ingressClassName": Some(class).filter(|class| !class.is_empty()), "rules": rules},
    })
}

/// One prefix of one host, for the Service `web`.
fn simple(name: &str, class: &str, annotations: &[(&str, &str)], place: &str) -> Value {
    let (host, path) = place.split_at(place.find('/').unwrap());
    ingress(
        name,
        class,
        annotations,
        &[rule(host, &[("Prefix", path, "web")])],
    )
}

/// Waits until, all at once, each plain request for a host and path reaches the backend or gets the status that is given.
async fn expect(gateways: &[Gateway], cases: &[(impl AsRef<str>, &str)]) {
    for gateway in gateways {
        eventually(&format!("the right answers on {gateway}"), async || {
            let mut wrong = Vec::new();
            for (place, expected) in cases {
                let (host, path) = place.as_ref().split_at(place.as_ref().find('/').unwrap());
                let response = gateway.http(host, path).send().await;
                let seen = response
                    .try_echo()
                    .map_or(response.status.to_string(), |echo| echo.name);
                wrong.extend(
                    (seen != *expected).then(|| format!("{host}{path}: {seen}, not {expected}")),
                );
            }
            if wrong.is_empty() { Ok(()) } else { Err(wrong) }
        })
        .await;
    }
}

/// Waits for an Event of the Ingress `name`.
async fn event(ns: &Namespace, name: &str, reason: &str, saying: &str) -> Value {
    eventually(
        &format!("{reason} on {name}, saying {saying:?}"),
        async || {
            let mut events = ns.list("ev").await;
            events.retain(|event| {
                event["regarding"]["kind"] == "Ingress" && event["regarding"]["name"] == name
            });
            let is_it = |event: &&Value| {
                event["reason"] == reason && event["note"].as_str().unwrap().contains(saying)
            };
            let told = || {
                Vec::from_iter(
                    events
                        .iter()
                        .map(|event| format!("{} {}", event["reason"], event["note"])),
                )
            };
            events.iter().find(is_it).cloned().ok_or_else(told)
        },
    )
    .await
}

async fn give_the_gateway_an_address(stack: &Stack) {
    stack
        .system
        .put(
            "Service",
            "pointsman-traefik",
            json!({"type": "LoadBalancer", "ports": [{"port": 80}]}),
        )
        .await;
    let status = json!({"status": {"loadBalancer": {"ingress": [{"ip": ADDRESS}]}}});
    stack
        .system
        .patch("svc/pointsman-traefik/status", status)
        .await;
}

/// Empty if the Ingress shows none.
async fn address_of(ns: &Namespace, name: &str) -> String {
    ns.get(&format!("ing/{name}")).await["status"]["loadBalancer"]["ingress"][0]["ip"]
        .as_str()
        .unwrap_or_default()
        .into()
}

async fn until_address(ns: &Namespace, name: &str, expected: &str) {
    eventually(&format!("{name} to show {expected:?}"), async || {
        address_of(ns, name).await == expected
    })
    .await;
}

/// A command for the cluster, with none of the operator's flags.
fn live(ns: &Namespace, line: &str) -> Launch {
    let launch = pointsman().env("KUBECONFIG", ns.cluster.kubeconfig());
    launch
        .env("POINTSMAN_NAMESPACE", SYSTEM_NAMESPACE)
        .args(line.split(' '))
}

/// The exit code, and standard output as JSON.
async fn json_of(launch: Launch) -> (i32, Value) {
    let output = launch.args(["-o", "json"]).output().await;
    (
        output.status.code().unwrap(),
        serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}")),
    )
}
