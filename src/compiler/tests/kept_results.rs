//! Changes of every kind of input. `Cluster::compile` holds what is kept to a whole compile.

use std::sync::Arc;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use serde_json::{Value, json};

use super::certificates::{facts, issue};
use super::closures::{guard, prefix, route};
use super::gateways::{self, ingress};
use super::{Cluster, key, merged};
use crate::api::VerificationStatus;
use crate::cluster::discovery::Service;
use crate::compiler::translate::{CONTROLLER, TraefikObject};
use crate::model::{AllowFrom, Kind, Name, TraefikKind};

const NAMESPACES: [&str; 4] = ["edge", "a", "b", "c"];
const HOSTS: [&str; 5] = [
    "one.own.test",
    "two.own.test",
    "*.own.test",
    "x.proven.test",
    "y.proven.test",
];

/// Each number picks one of a few alternatives.
#[derive(Clone, Debug)]
struct Change {
    input: usize,
    namespace: usize,
    other: usize,
    host: usize,
    variant: usize,
}

fn change() -> impl Strategy<Value = Change> {
    (0..25usize, 0..4usize, 0..4usize, 0..HOSTS.len(), 0..6usize).prop_map(
        |(input, namespace, other, host, variant)| Change {
            input,
            namespace,
            other,
            host,
            variant,
        },
    )
}

fn cluster() -> Cluster {
    let mut cluster = gateways::cluster();
    cluster.settings.trusted_domains = vec!["own.test".into()];
    cluster.settings.gateway_namespace = Some("edge".into());
    cluster.settings.ingress.classes = vec!["nginx".into(), "traefik".into()];
    cluster.settings.ingress.traefik_namespaces = Some(vec!["edge".into()]);
    cluster.stage(
        Kind::IngressClass,
        "pointsman",
        json!({"controller": CONTROLLER}),
    );
    cluster.own(
        "edge/proven",
        "proven.test",
        json!({"projects": ["a", "b"], "shareHosts": true}),
    );
    cluster
}

impl Change {
    fn apply(&self, cluster: &mut Cluster) {
        match self.object() {
            Some((kind, spec)) => {
                let namespace = NAMESPACES[self.namespace];
                let path = match kind {
                    Kind::Tenant => namespace.to_owned(),
                    Kind::Gateway => "edge/main".into(),
                    Kind::Plugin => format!("{namespace}/deny"),
                    Kind::Upstream => format!("{namespace}/up"),
                    _ => format!("{namespace}/o{}", self.other % 2),
                };
                if self.variant == 0 && kind != Kind::Gateway {
                    cluster.snapshot.objects.remove(&key(kind, &path));
                } else {
                    cluster.stage(kind, &path, spec);
                }
            }
            None => self.apply_to_what_is_looked_up(cluster),
        }
    }

    fn object(&self) -> Option<(Kind, Value)> {
        let host = HOSTS[self.host];
        let other = NAMESPACES[self.other];
        let path = ["/", "/a", "/a/b"][self.variant % 3];
        let pick = |options: [Value; 5]| options[self.variant % 5].clone();
        let script = json!({"plugins": {"sharing": "enforce", "items": [{"ref": "deny"}]}});
        let on_main = json!({"gateway": {"name": "main", "namespace": "edge"}});
        let tls = json!({"tls": {"secretName": "tls"}});
        let to = |namespace: &str| json!({"backendRefs": [{"name": "web", "namespace": namespace, "port": 80}]});
        let denying = json!({"filters": [{"type": "ExtensionRef", "extensionRef": {"group": "pointsman.dev", "kind": "Plugin", "name": "deny"}}]});
        let annotated = |class: &str, name: &str, value: &str| {
            merged(
                ingress(class, host, path),
                json!({"annotations": {name: value}}),
            )
        };
        Some(match self.input {
            0..=2 => (
                Kind::Route,
                route(
                    host,
                    prefix(path),
                    pick([json!({}), guard(), script, on_main, tls]),
                ),
            ),
            3 | 4 => (
                Kind::Ingress,
                pick([
                    ingress("pointsman", host, path),
                    ingress("nginx", host, path),
                    annotated(
                        "nginx",
                        "nginx.ingress.kubernetes.io/server-snippet",
                        "deny all;",
                    ),
                    annotated(
                        "traefik",
                        "traefik.ingress.kubernetes.io/router.middlewares",
                        &format!("{other}-m@kubernetescrd"),
                    ),
                    merged(
                        ingress("pointsman", host, path),
                        json!({"tls": [{"hosts": [host], "secretName": "tls"}]}),
                    ),
                ]),
            ),
            5 | 6 => (
                Kind::HTTPRoute,
                pick([
                    gateways::route(&[host], json!({})),
                    gateways::route(&[], json!({})),
                    gateways::route(&[host], to(other)),
                    gateways::route(&[host], denying),
                    gateways::route(&[host, "two.own.test"], json!({})),
                ]),
            ),
            7 | 8 => (
                Kind::Upstream,
                pick([
                    json!({"endpoints": [{"service": "web", "port": 80}]}),
                    json!({"endpoints": [{"url": format!("http://web.{other}.svc")}]}),
                    json!({"endpoints": [{"url": "http://10.96.0.1"}]}),
                    merged(json!({"endpoints": [{"url": "http://up.example"}]}), script),
                    json!({"endpoints": "invalid"}),
                ]),
            ),
            9 => (
                Kind::Plugin,
                json!({"type": "guard", "source": (["fn on_request(request, config) {}", "fn ("][self.variant % 2])}),
            ),
            10 | 11 => {
                let limits = json!({"maxConfigCost": ([2, 4, 1000][self.variant % 3])});
                // A parent that comes earlier in the list makes no cycle.
                let parent = (self.other < self.namespace).then_some(other);
                (
                    Kind::Tenant,
                    merged(
                        json!({"limits": limits}),
                        parent.map_or(json!({}), |it| json!({"parent": it})),
                    ),
                )
            }
            12 => (
                Kind::Domain,
                json!({"domain": "x.proven.test", "projects": [other], "shareHosts": self.variant > 3}),
            ),
            13 => (
                Kind::ReferenceGrant,
                json!({"from": [{"group": "gateway.networking.k8s.io", "kind": "HTTPRoute", "namespace": other}], "to": [{"group": "", "kind": "Service"}]}),
            ),
            14 => {
                let selector =
                    json!({"from": "Selector", "selector": {"matchLabels": {"open": "yes"}}});
                let namespaces = if self.variant > 3 {
                    selector
                } else {
                    json!({"from": "All"})
                };
                let mut listener = json!({"name": "web", "port": 80, "protocol": "HTTP", "allowedRoutes": {"namespaces": namespaces}});
                if self.variant == 1 {
                    listener["hostname"] = host.into();
                }
                (
                    Kind::Gateway,
                    json!({"gatewayClassName": "pointsman-caddy", "listeners": [listener]}),
                )
            }
            15 => (
                Kind::BackendTLSPolicy,
                json!({"targetRefs": [{"group": "", "kind": "Service", "name": "web"}], "validation": {"hostname": "web.test", "wellKnownCACertificates": "System"}}),
            ),
            22..=24 => {
                let own = NAMESPACES[self.namespace];
                let name = format!("o{}", self.other % 2);
                let (kind, name) = [
                    ("Namespace", own),
                    ("Namespace", "*"),
                    ("Gateway", "main"),
                    (["Route", "Ingress"][self.input % 2], &name),
                    ("HTTPRoute", &name),
                ][self.host];
                let settings = pick([
                    guard(),
                    script,
                    json!({"sharing": "inherit", "healthCheck": {"path": "/", "interval": "5s"}}),
                    json!({"errorPages": [{"status": [404], "service": "web", "port": 80}]}),
                    merged(guard(), json!({"timeout": "never"})),
                ]);
                let target = json!({"targetRefs": [{"kind": kind, "name": name}]});
                (Kind::TrafficPolicy, merged(target, settings))
            }
            _ => return None,
        })
    }

    fn apply_to_what_is_looked_up(&self, cluster: &mut Cluster) {
        let snapshot = &mut cluster.snapshot;
        let namespace = Name::from(NAMESPACES[self.namespace]);
        let named = |name: &str| (namespace.clone(), Name::from(name));
        match (self.input, self.variant) {
            (16, 0 | 1) => drop(snapshot.services.remove(&named("web"))),
            (16, variant) => drop(snapshot.services.insert(
                named("web"),
                Service::with_port(80 + u16::from(variant == 2)),
            )),
            (17, variant) => {
                let address = format!("10.96.0.{}", 1 + self.namespace * (variant % 2))
                    .parse()
                    .unwrap();
                snapshot
                    .services
                    .retain(|_, service| !service.addresses.contains(&address));
                snapshot.services.insert(
                    named("other"),
                    Service {
                        addresses: vec![address],
                        ..Service::with_port(80)
                    },
                );
            }
            (18, 0) => drop(snapshot.secrets.remove(&named("tls"))),
            (18, _) => drop(snapshot.secrets.insert(
                named("tls"),
                facts(issue(&[HOSTS[self.host], HOSTS[self.other]])),
            )),
            (19, variant) => {
                let spec = [
                    json!({"ipAllowList": {"sourceRange": ["192.0.2.0/24"]}}),
                    json!({"compress": {}}),
                ];
                let object =
                    TraefikObject::new(&spec[variant % 2].to_string(), AllowFrom::parse(None));
                snapshot.traefik.insert(
                    TraefikKind {
                        name: TraefikKind::MIDDLEWARE,
                        group: "traefik.io",
                    },
                    named("m"),
                    object,
                );
            }
            (20, variant) => {
                let labels = [("open".into(), ["yes", "no"][variant % 2].into())];
                Arc::make_mut(&mut snapshot.namespaces).insert(namespace, labels.into());
            }
            (_, variant) => {
                let status = [VerificationStatus::Pending, VerificationStatus::Verified]
                    [usize::from(variant > 0)];
                snapshot.verifications.insert(
                    key(Kind::Domain, &format!("{namespace}/o{}", self.other % 2)),
                    status,
                );
            }
        }
    }
}

proptest! {
    #![proptest_config(Config { cases: 64, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn whatever_changes_the_kept_results_are_those_of_a_whole_compile(changes in prop::collection::vec(change(), 10..60)) {
        let mut cluster = cluster();
        for change in changes {
            change.apply(&mut cluster);
            cluster.compile();
        }
    }
}
