//! The workload as Kubernetes objects, for Pointsman and for the peer.

use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use crate::certificates::{KeyPair, issue};
use crate::workload::{INTERNAL_PATH, NAMESPACES, Route, Shape, Workload};

pub const OURS: &str = "pointsman.dev/v1alpha1";
pub const PEERS: &str = "traefik.io/v1alpha1";
const NETWORKING: &str = "networking.k8s.io/v1";
const GATEWAY_API: &str = "gateway.networking.k8s.io/v1";
/// The name of the IngressClass, the GatewayClass, and the Gateway in the namespace `default`.
pub const CLASS: &str = "bench";
const CLIENTS: &str = "127.0.0.0/8";
/// Requests a second, which no load reaches.
const RATE_LIMIT: u32 = 1_000_000;

pub fn object(
    version: &str,
    kind: &str,
    namespace: Option<&str>,
    name: &str,
    spec: Value,
) -> Value {
    let mut object =
        json!({"apiVersion": version, "kind": kind, "metadata": {"name": name}, "spec": spec});
    if let Some(namespace) = namespace {
        object["metadata"]["namespace"] = namespace.into();
    }
    object
}

pub fn namespaces(workload: &Workload) -> Vec<Value> {
    workload
        .namespaces()
        .map(|name| object("v1", "Namespace", None, name, json!({})))
        .collect()
}

/// Services and their EndpointSlices.
pub fn backends(workload: &Workload) -> Vec<Value> {
    if workload.shape == Shape::Plain {
        let ports = workload
            .ports
            .iter()
            .map(|port| json!({"name": format!("p{port}"), "port": port}));
        let spec = json!({"type": "ExternalName", "externalName": "localhost", "ports": Vec::from_iter(ports)});
        return workload
            .namespaces()
            .map(|name| object("v1", "Service", Some(name), "backend", spec.clone()))
            .collect();
    }
    let both = |route| [service(route), slice(route, 0)];
    workload.routes.iter().flat_map(both).collect()
}

pub fn service(route: &Route) -> Value {
    let spec = json!({"ports": [{"name": "http", "port": route.port}]});
    object("v1", "Service", Some(&route.namespace), &route.name, spec)
}

pub fn slice(route: &Route, rolls: u32) -> Value {
    let endpoint = |pod| json!({"addresses": [pod], "conditions": {"ready": true, "serving": true, "terminating": false}});
    json!({
        "apiVersion": "discovery.k8s.io/v1",
        "kind": "EndpointSlice",
        "metadata": {"namespace": route.namespace, "name": route.name, "labels": {"kubernetes.io/service-name": route.name}},
        "addressType": "IPv4",
        "ports": [{"name": "http", "port": route.port}],
        "endpoints": Vec::from_iter(route.pods(rolls).into_iter().map(endpoint)),
    })
}

fn service_name(route: &Route) -> &str {
    if route.has_pods {
        &route.name
    } else {
        "backend"
    }
}

pub fn secret(namespace: &str, name: &str, pair: &KeyPair) -> Value {
    let data = json!({"tls.crt": BASE64_STANDARD.encode(&pair.certificate), "tls.key": BASE64_STANDARD.encode(pair.key)});
    let metadata = json!({"namespace": namespace, "name": name});
    json!({"apiVersion": "v1", "kind": "Secret", "metadata": metadata, "type": "kubernetes.io/tls", "data": data})
}

/// Each is named after its host.
pub fn secrets(workload: &Workload) -> Vec<Value> {
    let secure = workload
        .hosts()
        .map(|routes| &routes[0])
        .filter(|route| route.is_secure);
    secure
        .map(|route| secret(&route.namespace, &route.host, &issue(&[&route.host])))
        .collect()
}

/// Only where the default quota is too small.
pub fn tenants(workload: &Workload) -> Vec<Value> {
    let spec = json!({"limits": {"maxDomainMappingsPerProject": 1000}});
    let crowded = workload
        .namespaces()
        .filter(|_| workload.routes.len() > 100 * NAMESPACES);
    crowded
        .map(|name| object(OURS, "Tenant", None, name, spec.clone()))
        .collect()
}

pub fn mapping(route: &Route) -> Value {
    let mut spec = json!({
        "domain": route.host,
        "basePath": route.prefix,
        "service": service_name(route),
        "internalPort": route.port,
        "internalPath": INTERNAL_PATH,
        "protocolConfig": {"httpsEnabled": route.is_secure},
    });
    if route.is_secure {
        spec["tls"] = json!({"secretName": route.host});
    }
    if route.is_guarded {
        spec["plugins"] =
            json!({"items": [{"ref": "ip-allowlist", "config": {"cidrs": [CLIENTS]}}]});
        spec["rateLimit"] = json!({"rate": RATE_LIMIT, "scope": "ip"});
    }
    object(
        OURS,
        "ServiceDomainMapping",
        Some(&route.namespace),
        &route.name,
        spec,
    )
}

pub fn ingress_route(route: &Route) -> Value {
    let guards = ["allowlist", "limit"]
        .into_iter()
        .filter(|_| route.is_guarded);
    let rule = json!({
        "kind": "Rule",
        "match": format!("Host(`{}`) && PathPrefix(`{}`)", route.host, route.prefix),
        "middlewares": Vec::from_iter(guards.chain(["rewrite"]).map(|name| json!({"name": name}))),
        "services": [{"name": service_name(route), "port": route.port}],
    });
    let mut spec = json!({"entryPoints": [if route.is_secure { "websecure" } else { "web" }], "routes": [rule]});
    if route.is_secure {
        spec["tls"] = json!({"secretName": route.host});
    }
    object(
        PEERS,
        "IngressRoute",
        Some(&route.namespace),
        &route.name,
        spec,
    )
}

/// One of each for a namespace, which is the least that the peer can do with.
pub fn middlewares(workload: &Workload) -> Vec<Value> {
    let all = [
        (
            "rewrite",
            json!({"replacePathRegex": {"regex": "^/[^/]+", "replacement": INTERNAL_PATH}}),
        ),
        (
            "allowlist",
            json!({"ipAllowList": {"sourceRange": [CLIENTS]}}),
        ),
        (
            "limit",
            json!({"rateLimit": {"average": RATE_LIMIT, "burst": RATE_LIMIT}}),
        ),
    ];
    let used = if workload.shape == Shape::Real {
        &all[..]
    } else {
        &all[..1]
    };
    let of = |namespace| {
        used.iter()
            .map(move |(name, spec)| object(PEERS, "Middleware", namespace, name, spec.clone()))
    };
    workload.namespaces().map(Some).flat_map(of).collect()
}

pub fn ingress_class(controller: &str) -> Value {
    object(
        NETWORKING,
        "IngressClass",
        None,
        CLASS,
        json!({"controller": controller}),
    )
}

pub fn ingress(route: &Route) -> Value {
    let backend = json!({"service": {"name": route.name, "port": {"number": route.port}}});
    let path = json!({"path": route.prefix, "pathType": "Prefix", "backend": backend});
    let spec = json!({
        "ingressClassName": CLASS,
        "tls": [{"hosts": [route.host], "secretName": route.host}],
        "rules": [{"host": route.host, "http": {"paths": [path]}}],
    });
    object(
        NETWORKING,
        "Ingress",
        Some(&route.namespace),
        &route.name,
        spec,
    )
}

pub fn gateway_class(controller: &str) -> Value {
    object(
        GATEWAY_API,
        "GatewayClass",
        None,
        CLASS,
        json!({"controllerName": controller}),
    )
}

/// With its certificate.
pub fn gateway(workload: &Workload) -> [Value; 2] {
    let hosts: Vec<_> = workload.hosts().map(|routes| &*routes[0].host).collect();
    let listener = json!({
        "name": "https",
        "port": 443,
        "protocol": "HTTPS",
        "tls": {"certificateRefs": [{"name": CLASS}]},
        "allowedRoutes": {"namespaces": {"from": "All"}},
    });
    let spec = json!({"gatewayClassName": CLASS, "listeners": [listener]});
    [
        secret("default", CLASS, &issue(&hosts)),
        object(GATEWAY_API, "Gateway", Some("default"), CLASS, spec),
    ]
}

pub fn http_route(route: &Route) -> Value {
    let rule = json!({
        "matches": [{"path": {"type": "PathPrefix", "value": route.prefix}}],
        "backendRefs": [{"name": route.name, "port": route.port}],
    });
    let spec = json!({"parentRefs": [{"namespace": "default", "name": CLASS}], "hostnames": [route.host], "rules": [rule]});
    object(
        GATEWAY_API,
        "HTTPRoute",
        Some(&route.namespace),
        &route.name,
        spec,
    )
}
