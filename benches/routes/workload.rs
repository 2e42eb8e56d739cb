//! The routes: hosts with irregular names, in up to 100 namespaces.

use std::{net::Ipv4Addr, ops::Range};

/// What replaces a rewritten route's prefix.
pub const INTERNAL_PATH: &str = "/internal";
pub const PREFIXES: [&str; 10] = [
    "/api", "/app", "/assets", "/auth", "/billing", "/docs", "/images", "/orders", "/search", "/v2",
];
const GUARDED_PREFIX: &str = "/billing";
pub const NAMESPACES: usize = 100;
/// `scripts/bench` makes all of 10.128.0.0/9 local.
pub const POD_NETWORK: Ipv4Addr = Ipv4Addr::new(10, 128, 0, 0);
const ADDRESSES_PER_SERVICE: u32 = 64;
const PODS_PER_SERVICE: u32 = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Shape {
    /// Ten routes and a certificate on each host, a Service with three pods for each route, and a tenth guarded.
    Real,
    /// Ten routes on each host, on plain HTTP, to the ports of one ExternalName Service.
    Plain,
    /// One route with its pods on each host, on plain HTTP.
    Hosts,
    /// The same with a certificate for each.
    CertifiedHosts,
    /// As the real one, with no guards and no rewrites, for which an Ingress has no words.
    Ingress,
    /// The same, with one certificate for all hosts: a listener takes only 64.
    HttpRoute,
}

#[derive(Clone)]
pub struct Route {
    number: u32,
    pub namespace: String,
    pub name: String,
    pub host: String,
    pub prefix: String,
    pub port: u16,
    pub has_pods: bool,
    pub is_secure: bool,
    pub is_guarded: bool,
    pub is_rewritten: bool,
}

pub struct Workload {
    pub shape: Shape,
    /// The first is the one that changes.
    pub routes: Vec<Route>,
    pub ports: Vec<u16>,
    changes: u32,
    rolls: u32,
    apps: usize,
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

impl Route {
    /// Its Service's pods after `rolls` replacements of the oldest. The last is the newest.
    pub fn pods(&self, rolls: u32) -> Vec<Ipv4Addr> {
        let first = POD_NETWORK.to_bits() + (self.number + 1) * ADDRESSES_PER_SERVICE;
        (rolls..rolls + PODS_PER_SERVICE)
            .map(|pod| Ipv4Addr::from_bits(first + pod % ADDRESSES_PER_SERVICE))
            .collect()
    }

    pub fn may_have_pod(&self, pod: Ipv4Addr) -> bool {
        !self.has_pods
            || pod.to_bits().wrapping_sub(POD_NETWORK.to_bits()) / ADDRESSES_PER_SERVICE
                == self.number + 1
    }
}

impl Workload {
    /// A host's routes take turns among `ports`.
    pub fn new(shape: Shape, size: usize, ports: &[u16]) -> Self {
        let per_host = if matches!(shape, Shape::Hosts | Shape::CertifiedHosts) {
            1
        } else {
            PREFIXES.len()
        };
        let routes = (0..size).map(|at| Route {
            number: at as u32,
            namespace: format!("team-{}", at / per_host % NAMESPACES),
            name: format!("route-{at}"),
            host: host(at / per_host),
            prefix: PREFIXES[at % per_host].into(),
            port: ports[at % ports.len()],
            has_pods: shape != Shape::Plain,
            is_secure: !matches!(shape, Shape::Plain | Shape::Hosts),
            is_guarded: shape == Shape::Real && PREFIXES[at % per_host] == GUARDED_PREFIX,
            is_rewritten: !matches!(shape, Shape::Ingress | Shape::HttpRoute),
        });
        Self {
            shape,
            routes: routes.collect(),
            ports: ports.to_vec(),
            changes: 0,
            rolls: 0,
            apps: 0,
        }
    }

    /// The route that changes, with a prefix that it has never had.
    pub fn next_change(&mut self) -> Route {
        self.changes += 1;
        Route {
            prefix: format!("/changed-{}x", self.changes),
            ..self.routes[0].clone()
        }
    }

    /// A route on a new host, with a Service of its own, in the first namespace.
    pub fn next_app(&mut self) -> Route {
        self.apps += 1;
        let number = self.routes.len() + self.apps;
        Route {
            number: number as u32,
            name: format!("route-{number}"),
            host: host(number),
            ..self.routes[0].clone()
        }
    }

    /// Arguments for [`Route::pods`] that follow those it gave last.
    pub fn next_rolls(&mut self, count: u32) -> Range<u32> {
        self.rolls += count;
        self.rolls - count + 1..self.rolls + 1
    }

    /// Those on other hosts than the one that changes.
    pub fn untouched(&self) -> &[Route] {
        &self.routes[PREFIXES.len()..]
    }

    /// Each host's routes.
    pub fn hosts(&self) -> impl Iterator<Item = &[Route]> {
        self.routes.chunk_by(|a, b| a.host == b.host)
    }

    pub fn namespaces(&self) -> impl Iterator<Item = &str> {
        self.hosts()
            .take(NAMESPACES)
            .map(|routes| &*routes[0].namespace)
    }
}
