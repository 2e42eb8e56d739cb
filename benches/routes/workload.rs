//! The routes: hosts with irregular names and 10 prefixes each, in 100 namespaces, each with a rewrite.

use serde_json::{Value, json};

pub const OURS: &str = "pointsman.dev/v1alpha1";
pub const PEERS: &str = "traefik.io/v1alpha1";
/// What replaces each route's prefix.
pub const INTERNAL_PATH: &str = "/internal";
const PREFIXES: [&str; 10] =
    ["/api", "/app", "/assets", "/auth", "/billing", "/docs", "/images", "/orders", "/search", "/v2"];
const NAMESPACES: usize = 100;

#[derive(Clone)]
pub struct Route {
    pub namespace: String,
    pub name: String,
    pub host: String,
    pub prefix: String,
    port: u16,
}

pub struct Workload {
    /// The first is the one that changes.
    pub routes: Vec<Route>,
    ports: Vec<u16>,
    changes: usize,
}

pub fn object(version: &str, kind: &str, namespace: Option<&str>, name: &str, spec: Value) -> Value {
    let mut object = json!({"apiVersion": version, "kind": kind, "metadata": {"name": name}, "spec": spec});
    if let Some(namespace) = namespace {
        object["metadata"]["namespace"] = namespace.into();
    }
    object
}

/// The same on every run. Names differ in length and in their first letters, as real ones do.
pub fn host(number: usize) -> String {
    let hash = ring::digest::digest(&ring::digest::SHA256, &(number as u64).to_le_bytes());
    let bytes = hash.as_ref();
    let word = |from: usize, most: u8| -> String {
        bytes[from + 1..]
            .iter()
            .take(usize::from(3 + bytes[from] % most))
            .map(|byte| char::from(b'a' + byte % 26))
            .collect()
    };
    format!("{}{number}.{}.test", word(0, 12), word(16, 8))
}

impl Workload {
    /// A host's routes take turns among `ports`.
    pub fn new(size: usize, ports: &[u16]) -> Self {
        let routes = (0..size).map(|at| Route {
            namespace: format!("team-{}", at / PREFIXES.len() % NAMESPACES),
            name: format!("route-{at}"),
            host: host(at / PREFIXES.len()),
            prefix: PREFIXES[at % PREFIXES.len()].into(),
            port: ports[at % ports.len()],
        });
        Self { routes: routes.collect(), ports: ports.to_vec(), changes: 0 }
    }

    /// The route that changes, with a prefix that it has never had.
    pub fn next_change(&mut self) -> Route {
        self.changes += 1;
        Route { prefix: format!("/changed-{}x", self.changes), ..self.routes[0].clone() }
    }

    /// Those on other hosts than the one that changes.
    pub fn untouched(&self) -> &[Route] {
        &self.routes[PREFIXES.len()..]
    }

    pub fn in_each_namespace(&self, make: impl Fn(&str) -> Value) -> Vec<Value> {
        self.routes.iter().step_by(PREFIXES.len()).take(NAMESPACES).map(|route| make(&route.namespace)).collect()
    }

    pub fn namespaces(&self) -> Vec<Value> {
        self.in_each_namespace(|name| object("v1", "Namespace", None, name, json!({})))
    }

    pub fn services(&self) -> Vec<Value> {
        let ports: Vec<_> = self.ports.iter().map(|port| json!({"name": format!("p{port}"), "port": port})).collect();
        let spec = json!({"type": "ExternalName", "externalName": "localhost", "ports": ports});
        self.in_each_namespace(|name| object("v1", "Service", Some(name), "backend", spec.clone()))
    }

    /// Only where the default quota is too small.
    pub fn tenants(&self) -> Vec<Value> {
        let spec = json!({"limits": {"maxDomainMappingsPerProject": 1000}});
        let tenants = self.in_each_namespace(|name| object(OURS, "Tenant", None, name, spec.clone()));
        if self.routes.len() > 100 * NAMESPACES { tenants } else { Vec::new() }
    }

    /// Plain HTTP only, like the peer's.
    pub fn mapping(&self, route: &Route) -> Value {
        let spec = json!({
            "domain": route.host,
            "basePath": route.prefix,
            "service": "backend",
            "internalPort": route.port,
            "internalPath": INTERNAL_PATH,
            "protocolConfig": {"httpsEnabled": false},
        });
        object(OURS, "ServiceDomainMapping", Some(&route.namespace), &route.name, spec)
    }

    pub fn ingress_route(&self, route: &Route) -> Value {
        let rule = json!({
            "kind": "Rule",
            "match": format!("Host(`{}`) && PathPrefix(`{}`)", route.host, route.prefix),
            "middlewares": [{"name": "rewrite"}],
            "services": [{"name": "backend", "port": route.port}],
        });
        object(
            PEERS,
            "IngressRoute",
            Some(&route.namespace),
            &route.name,
            json!({"entryPoints": ["web"], "routes": [rule]}),
        )
    }

    /// One for each namespace, which is the least that the peer can do with.
    pub fn middlewares(&self) -> Vec<Value> {
        let spec = json!({"replacePathRegex": {"regex": "^/[^/]+", "replacement": INTERNAL_PATH}});
        self.in_each_namespace(|name| object(PEERS, "Middleware", Some(name), "rewrite", spec.clone()))
    }
}
