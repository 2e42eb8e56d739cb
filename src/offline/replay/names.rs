//! What the names in another controller's log stand for: its upstreams, and Traefik's routers.

use std::collections::{BTreeSet, HashMap};

use super::pods::Pods;
use crate::api::foreign::ingress::{Backend, IngressSpec, NumberOrName};
use crate::cluster::discovery::service_in;
use crate::compiler::Snapshot;
use crate::model::{Endpoint, Host, Kind, Name, ObjectKey};

/// An entry point's name, which Traefik may put before a router's, has at most this many words.
const MAX_ENTRY_POINT_WORDS: usize = 4;

/// Hosts as Ingresses write them, with `*` for none.
pub type Hosts = BTreeSet<String>;

#[derive(Default)]
pub struct Names {
    upstreams: HashMap<String, Upstream>,
    routers: HashMap<String, Router>,
    /// Those of each namespace's Ingresses.
    hosts: HashMap<Name, Hosts>,
}

#[derive(Default)]
struct Upstream {
    /// A name with hyphens can stand for Services of several namespaces.
    addresses: BTreeSet<Address>,
    hosts: Hosts,
}

#[derive(Default)]
pub struct Router {
    pub hosts: Hosts,
    pub upstream: Option<String>,
}

/// What is dialled for a Service's port.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
struct Address {
    host: String,
    /// Its number, or its name if the Service is not known.
    port: String,
}

/// Without the cluster's domain, which some URLs have.
pub fn short_host(endpoint: &Endpoint) -> &str {
    let host = endpoint.host.trim_end_matches('.');
    host.strip_suffix(".cluster.local").unwrap_or(host)
}

impl Address {
    fn of(endpoint: &Endpoint) -> Self {
        let name = endpoint.port_name.as_deref();
        Self {
            host: short_host(endpoint).into(),
            port: name.map_or_else(|| endpoint.port.to_string(), Into::into),
        }
    }

    fn is(&self, endpoint: &Endpoint) -> bool {
        self.host == short_host(endpoint)
            && match &endpoint.port_name {
                Some(name) => self.port == **name,
                None => self.port.parse() == Ok(endpoint.port),
            }
    }
}

impl Names {
    pub fn of<'a>(snapshots: &[&Snapshot], pods: impl Iterator<Item = &'a Pods<'a>>) -> Self {
        let mut names = Self::default();
        for snapshot in snapshots {
            for ((namespace, name), service) in snapshot.services.iter() {
                for port in &service.ports {
                    names.add_upstream(snapshot, namespace, name, &port.number.to_string());
                    names.add_upstream(snapshot, namespace, name, &port.name);
                }
            }
            for ingress in snapshot.of_kind(Kind::Ingress) {
                let spec = serde_json::from_str(&ingress.spec).unwrap_or_default();
                names.add_ingress(snapshot, &ingress.key, &spec);
            }
        }
        names.add_routes(pods);
        names
    }

    fn add_upstream(
        &mut self,
        snapshot: &Snapshot,
        namespace: &str,
        name: &str,
        port: &str,
    ) -> String {
        let service = snapshot.services.get(&(namespace.into(), name.into()));
        let external = service.and_then(|service| service.external_name.as_deref());
        let mut ports = service.iter().flat_map(|service| &service.ports);
        let number = ports
            .find(|known| *known.name == *port)
            .map(|known| known.number);
        let address = Address {
            host: match external.map(|host| host.trim_end_matches('.')) {
                Some(host) => host
                    .strip_suffix(".cluster.local")
                    .unwrap_or(host)
                    .to_lowercase(),
                None => format!("{name}.{namespace}.svc"),
            },
            port: number.map_or_else(|| port.into(), |number| number.to_string()),
        };
        let upstream = format!("{namespace}-{name}-{port}");
        self.upstreams
            .entry(upstream.clone())
            .or_default()
            .addresses
            .insert(address);
        upstream
    }

    /// Also of one that is not served, whose requests would be refused.
    fn add_ingress(&mut self, snapshot: &Snapshot, key: &ObjectKey, spec: &IngressSpec) {
        let shown = |host: &str| match host {
            "" => Host::any().to_string(),
            host => host.to_lowercase(),
        };
        let mut hosts: Hosts = spec.rules.iter().map(|rule| shown(&rule.host)).collect();
        if hosts.is_empty() {
            hosts.insert(shown(""));
        }
        for rule in &spec.rules {
            for path in &rule.http.paths {
                let host = [shown(&rule.host)];
                let upstream = self.add_backend(snapshot, key, &path.backend, host.clone());
                let path = path.path.as_deref().unwrap_or_default();
                let name = normalized(&format!(
                    "{}-{}-{}{path}",
                    key.namespace, key.name, rule.host
                ));
                let router = self.routers.entry(name).or_default();
                // Paths such as `/a` and `/a/` have one name.
                let is_certain = router.hosts.is_empty() || router.upstream == upstream;
                router.upstream = upstream.filter(|_| is_certain);
                router.hosts.extend(host);
            }
        }
        if let Some(backend) = &spec.default_backend {
            self.add_backend(snapshot, key, &backend.0, hosts.iter().cloned());
        }
        self.hosts
            .entry(key.namespace.clone())
            .or_default()
            .extend(hosts);
    }

    fn add_backend(
        &mut self,
        snapshot: &Snapshot,
        key: &ObjectKey,
        backend: &Backend,
        hosts: impl IntoIterator<Item = String>,
    ) -> Option<String> {
        let service = &backend.service;
        let port = match service
            .port
            .number
            .as_ref()
            .or(service.port.name.as_ref())?
        {
            NumberOrName::Number(number) => number.to_string(),
            NumberOrName::Name(name) => name.clone(),
        };
        let name = self.add_upstream(snapshot, &key.namespace, service.name.as_ref()?, &port);
        self.upstreams.get_mut(&name)?.hosts.extend(hosts);
        Some(name)
    }

    /// For upstreams that no Ingress names, as when those have become Routes.
    fn add_routes<'a>(&mut self, pods: impl Iterator<Item = &'a Pods<'a>>) {
        let mut served: HashMap<Address, Hosts> = HashMap::new();
        for (host, virtual_host) in pods.flat_map(|pods| pods.table().virtual_hosts()) {
            let legs = virtual_host
                .rules
                .iter()
                .flat_map(|rule| rule.action.legs());
            for endpoint in legs
                .filter_map(|leg| leg.forward())
                .flat_map(|it| &it.backend.endpoints)
            {
                served
                    .entry(Address::of(endpoint))
                    .or_default()
                    .insert(host.to_string());
            }
        }
        for address in served.keys() {
            if let Some((namespace, name)) = service_in(&address.host) {
                let upstream = format!("{namespace}-{name}-{}", address.port);
                self.upstreams
                    .entry(upstream)
                    .or_default()
                    .addresses
                    .insert(address.clone());
            }
        }
        for upstream in self.upstreams.values_mut().filter(|it| it.hosts.is_empty()) {
            let hosts = upstream
                .addresses
                .iter()
                .filter_map(|address| served.get(address));
            upstream.hosts = hosts.flatten().cloned().collect();
        }
    }

    pub fn is_endpoint_of(&self, upstream: &str, endpoint: &Endpoint) -> bool {
        let known = self.upstreams.get(upstream);
        known.is_some_and(|known| known.addresses.iter().any(|address| address.is(endpoint)))
    }

    /// The hosts with a path to the upstream. If there is none, all that its namespace has.
    pub fn hosts_of(&self, upstream: &str) -> Option<&Hosts> {
        let own = self.upstreams.get(upstream).map(|known| &known.hosts);
        own.filter(|hosts| !hosts.is_empty()).or_else(|| {
            let mut ends = upstream.rmatch_indices('-');
            ends.find_map(|(end, _)| self.hosts.get(&upstream[..end]))
        })
    }

    /// Traefik may put an entry point's name before an Ingress's router, and a hash after it.
    pub fn router(&self, logged: &str) -> Option<&Router> {
        let name = logged.strip_suffix("@kubernetes")?;
        let is_hash =
            |word: &str| word.len() == 20 && word.bytes().all(|it| it.is_ascii_hexdigit());
        let name = match name.rsplit_once('-') {
            Some((name, word)) if is_hash(word) => name,
            _ => name,
        };
        let ends = std::iter::successors(Some(name), |name| Some(name.split_once('-')?.1));
        ends.take(MAX_ENTRY_POINT_WORDS + 1)
            .find_map(|name| self.routers.get(name))
    }
}

/// As Traefik makes a name of a text.
fn normalized(text: &str) -> String {
    let words = text.split(|letter: char| !letter.is_alphanumeric());
    Vec::from_iter(words.filter(|word| !word.is_empty())).join("-")
}
