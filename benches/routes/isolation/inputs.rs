//! The tenant's objects that once stopped, slowed or exhausted the others.

use serde_json::{Value, json};

use crate::objects::{CLASS, object};
use crate::tenant::{TENANT, host, list, own, route};

const NETWORKING: &str = "networking.k8s.io/v1";
const GATEWAY_API: &str = "gateway.networking.k8s.io/v1";
const TRAEFIK: &str = "traefik.ingress.kubernetes.io";
const NGINX: &str = "nginx.ingress.kubernetes.io";

pub fn service(name: &str) -> Value {
    let spec =
        json!({"type": "ExternalName", "externalName": "localhost", "ports": [{"port": 80}]});
    object("v1", "Service", Some(TENANT), name, spec)
}

/// `annotation` is its one annotation's name and value, with `=` between them.
fn ingress(name: &str, host: &str, annotation: &str, paths: Vec<Value>) -> Value {
    let spec =
        json!({"ingressClassName": CLASS, "rules": [{"host": host, "http": {"paths": paths}}]});
    let mut ingress = object(NETWORKING, "Ingress", Some(TENANT), name, spec);
    let (key, value) = annotation.split_once('=').unwrap();
    ingress["metadata"]["annotations"] = json!({key: value});
    ingress
}

fn path(path: &str, path_type: &str) -> Value {
    let backend = json!({"service": {"name": "web", "port": {"number": 80}}});
    json!({"path": path, "pathType": path_type, "backend": backend})
}

fn pattern_ingress(name: &str, host: &str, count: usize) -> Value {
    let pattern = |n| path(&format!("/{name}/[a-z]+/{n}/.*"), "ImplementationSpecific");
    ingress(
        name,
        host,
        &format!("{TRAEFIK}/router.pathmatcher=PathRegexp"),
        list(count, pattern),
    )
}

fn root_ingress(name: &str, host: &str, annotation: &str) -> Value {
    ingress(name, host, annotation, vec![path("/", "Prefix")])
}

pub fn sticky_service() -> Vec<Value> {
    let mut sticky = service("web");
    sticky["metadata"]["annotations"] = json!({
        format!("{TRAEFIK}/service.sticky"): "true",
        format!("{TRAEFIK}/service.sticky.cookie"): "true",
    });
    vec![
        sticky,
        root_ingress(
            "sticky",
            &host("sticky"),
            &format!("{TRAEFIK}/router.entrypoints=web"),
        ),
    ]
}

/// Each Route has 64 hosts and 17 patterns.
pub fn pattern_routes(count: usize, pattern: &str) -> Vec<Value> {
    list(count, |n| {
        let header = |number| json!({"name": format!("X-{number}"), "regex": format!("{pattern}{n}-{number}")});
        let http = json!({"pathPrefix": "/", "pathRegex": format!("/{pattern}{n}"), "headers": list(16, header)});
        let hosts = list(64, |number| host(&format!("r{n}-{number}")).into());
        route(
            &format!("r{n}"),
            json!({"hosts": hosts, "match": {"http": http}}),
        )
    })
}

pub fn patterns_beside_exact_paths() -> Vec<Value> {
    let exact = list(1000, |n| path(&format!("/patterns/exact/{n}/a"), "Exact"));
    vec![
        service("web"),
        pattern_ingress("patterns", &host("paths"), 300),
        ingress(
            "exact",
            &host("paths"),
            &format!("{TRAEFIK}/router.entrypoints=web"),
            exact,
        ),
    ]
}

/// No Domain grants their hosts.
pub fn refused_ingresses() -> Vec<Value> {
    let mut objects = list(6, |n| {
        pattern_ingress(&format!("i{n}"), &format!("i{n}.example.com"), 400)
    });
    objects.push(service("web"));
    objects
}

pub fn shared_gateway() -> Value {
    let listener = json!({"name": "http", "port": 80, "protocol": "HTTP", "allowedRoutes": {"namespaces": {"from": "All"}}});
    object(
        GATEWAY_API,
        "Gateway",
        Some("default"),
        CLASS,
        json!({"gatewayClassName": CLASS, "listeners": [listener]}),
    )
}

/// The routes with no hostname are served on each of the others' hosts.
pub fn hostless_http_routes() -> Vec<Value> {
    let http_route = |name: String, rules: Vec<Value>, hostnames: Vec<Value>| {
        let parent = json!({"namespace": "default", "name": CLASS});
        let spec = json!({"parentRefs": [parent], "hostnames": hostnames, "rules": rules});
        object(GATEWAY_API, "HTTPRoute", Some(TENANT), &name, spec)
    };
    let rule = |start: String, count| {
        let matches = list(
            count,
            |n| json!({"path": {"value": format!("/{start}-{n}")}}),
        );
        json!({"matches": matches, "backendRefs": [{"name": "web", "port": 80}]})
    };
    let mut objects = vec![service("web")];
    for n in 0..36 {
        let rules = list(2, |number| rule(format!("any{n}-{number}"), 64));
        objects.push(http_route(format!("any{n}"), rules, Vec::new()));
        let hostnames = list(16, |number| host(&format!("h{n}-{number}")).into());
        objects.push(http_route(
            format!("named{n}"),
            vec![rule(format!("named{n}"), 1)],
            hostnames,
        ));
    }
    objects
}

/// Nothing listens on `port`.
pub fn dead_endpoints(port: u16) -> Vec<Value> {
    let mut objects = Vec::new();
    for n in 0..60 {
        let name = format!("u{n}");
        let endpoint = |number| json!({"url": format!("http://127.1.{n}.{}:{port}", number + 1)});
        let check = json!({"path": "/healthz", "interval": "100ms"});
        objects.push(own(
            "Upstream",
            &name,
            json!({"endpoints": list(64, endpoint), "healthCheck": check}),
        ));
        objects.push(route(&name, json!({"upstream": name})));
    }
    objects
}

/// 300 paths, which each change elsewhere would have translated again, and a Service that no route names.
pub fn canary_and_refused_annotation() -> Vec<Value> {
    vec![
        service("web"),
        service("unnamed"),
        pattern_ingress("patterns", &host("paths"), 300),
        root_ingress(
            "main",
            &host("canary"),
            &format!("{NGINX}/ssl-redirect=false"),
        ),
        root_ingress("canary", &host("canary"), &format!("{NGINX}/canary=true")),
        root_ingress(
            "refused",
            &host("refused"),
            &format!("{NGINX}/enable-modsecurity=true"),
        ),
    ]
}
