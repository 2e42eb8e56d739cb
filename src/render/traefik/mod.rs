//! Traefik's dynamic and static config.

mod ambiguity;
mod answers;
mod backend;
mod config;
mod forward;
mod matcher;
mod relay;
mod siblings;
pub mod startup;
mod telemetry;
mod virtual_hosts;

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
};

use super::abilities::Abilities;
use super::layout::{Braces, Layout};
use super::tree::Shape;
use super::{Config, Frontend, Live, PROOF_DOMAIN, Sidecar, wire};
use crate::model::{
    Assignments, Backend, HEALTH_HOSTS, HEALTH_PATH, Host, Name, Refusal, Table, to_json,
};
use crate::model::{DROPPED_HEADERS, PORT_HEADER};
use config::{
    Dynamic, Headers, Http, Middleware, Router, RouterTls, Service, Store, Tls, TlsOptions,
};
use startup::Entrance;

const ANY: &str = "PathPrefix(`/`)";
/// Answers 418 with no backend.
const NO_SERVICE: &str = "noop@internal";
/// Traefik matches on a path in which only reserved characters are still escaped.
const DOT_SEGMENT: &str = r"PathRegexp(`(/|%2F|\\)\.\.?(/|%2F|\\|;|%3B|$)`)";
/// A step of a scan is cheap, and each group is one more router to build at every reload.
const TREE: Shape = Shape {
    scan_up_to: 48,
    most_groups: usize::MAX,
};

/// Among a router's children, the highest goes first.
mod priority {
    pub const DEFAULT: usize = 1;
    pub const WILDCARDS: usize = 2;
    /// And upwards.
    pub const MATCH: usize = 3;
    pub const FIRST: usize = 1_000_000_000;
}

struct Builder<'a> {
    frontend: &'a Frontend,
    pod: Option<&'a Sidecar>,
    assignments: &'a Assignments,
    abilities: Abilities<'a>,
    http: Http,
    /// The service of each.
    backends: HashMap<Arc<Backend>, Name>,
    /// The routers whose requests go on to the shared redirect routers.
    redirecting: Vec<Name>,
    /// Those whose requests go on to the shared routers that hand them to the agent.
    relaying: Vec<Name>,
}

impl<'a> Builder<'a> {
    /// `certified` are the hosts that ask for client certificates.
    fn ingress(
        table: &Table,
        frontend: &'a Frontend,
        pod: Option<&'a Sidecar>,
        assignments: &'a Assignments,
        certified: &[&Host],
    ) -> Self {
        let (http, redirecting, relaying) = Default::default();
        let backends = HashMap::with_capacity(assignments.len());
        let abilities = Abilities::new(pod, assignments);
        let mut builder = Self {
            frontend,
            pod,
            assignments,
            abilities,
            http,
            backends,
            redirecting,
            relaying,
        };
        let roots = builder.normalize("ingress", &startup::public_entry_points(frontend), table);
        let asks = format!("Path(`{HEALTH_PATH}`) && HostRegexp(`{HEALTH_HOSTS}`)");
        let middlewares = vec![builder.status(200)];
        let service = Some(NO_SERVICE.into());
        builder.add(
            "health",
            Router {
                middlewares,
                service,
                ..child(&roots, asks, priority::FIRST + 1)
            },
        );
        certified
            .iter()
            .for_each(|host| builder.ask_for_certificates(host));
        // With no agent, Traefik's own way holds: after a challenge, it gives the client connections of its own.
        if pod.is_some() {
            let signs_in = format!(
                "HeaderRegexp(`Authorization`, `{}`)",
                wire::lists_any(&wire::CONNECTION_BOUND_SCHEMES)
            );
            builder.hand_over(
                "sign-in".into(),
                child(&roots, signs_in, priority::FIRST - 1),
            );
        }
        builder.virtual_hosts(table, roots);
        builder
    }

    fn add(&mut self, name: impl Into<Name>, router: Router) -> Name {
        let name = name.into();
        self.http.routers.push((name.clone(), router));
        name
    }

    /// People read an agentless proxy's config. An agent's is read by Traefik alone, whose load time grows with its size.
    fn name(&self, kind: char, number: usize, readable: impl FnOnce() -> String) -> String {
        if self.pod.is_some() {
            format!("{kind}{number}")
        } else {
            readable()
        }
    }

    /// One router for all the requests of `parents`. A child's rule is parsed anew for each of its parents.
    fn funnel(&mut self, name: &str, parents: Vec<Name>) -> Vec<Name> {
        if parents.len() > 1 {
            vec![self.add(name, child(&parents, ANY, priority::DEFAULT))]
        } else {
            parents
        }
    }

    fn middleware(&mut self, name: &str, make: impl FnOnce() -> Middleware) -> Name {
        named(&mut self.http.middlewares, name, make)
    }

    fn service(&mut self, name: &str, make: impl FnOnce() -> Service) -> Name {
        named(&mut self.http.services, name, make)
    }

    /// The routers that an entry point's requests pass first, by the ends of their names. The last that matches wins.
    fn roots(&mut self, Entrance { name, tls, port }: &Entrance) -> Vec<(String, Router)> {
        let tls = *tls;
        let drop_headers = || Headers {
            custom_request_headers: DROPPED_HEADERS
                .map(|header| (header.into(), String::new()))
                .into(),
            custom_response_headers: [("Via".into(), String::new())].into(),
            cors: None,
        };
        let drop_headers = self.middleware("drop-headers", || {
            Middleware::Headers(drop_headers().into())
        });
        let say_port = port.map(|port| {
            self.middleware(&format!("say-{port}"), || {
                Middleware::set_request_headers([(PORT_HEADER, port.to_string())])
            })
        });
        let root = |rule: &str, priority: usize| Router {
            entry_points: Some([name.clone()]),
            middlewares: [drop_headers.clone()]
                .into_iter()
                .chain(say_port.clone())
                .collect(),
            tls: tls.then_some(RouterTls { options: None }),
            ..child(&[], rule, priority)
        };
        let mut roots = vec![(String::new(), root(ANY, priority::DEFAULT))];
        let (said, meant) = if tls {
            ("wss", "https")
        } else {
            ("ws", "http")
        };
        let corrections = [
            // Else Traefik asks for gzip, and unpacks whatever comes in it.
            (
                "identity",
                "!HeaderRegexp(`Accept-Encoding`, `.`)".to_owned(),
                ("Accept-Encoding", "identity"),
            ),
            // Traefik says ws or wss for a WebSocket, which apps take for another origin than their own.
            (
                meant,
                format!("Header(`X-Forwarded-Proto`, `{said}`)"),
                ("X-Forwarded-Proto", meant),
            ),
            (
                "no-upgrade",
                format!(
                    "HeaderRegexp(`Upgrade`, `{}`)",
                    wire::lists_any(&wire::HTTP_PROTOCOLS)
                ),
                ("Upgrade", ""),
            ),
        ];
        for (rank, (name, rule, (header, value))) in corrections.into_iter().enumerate() {
            let mut router = root(&rule, priority::DEFAULT + 1 + rank);
            let correct = || Middleware::set_request_headers([(header, value.into())]);
            router
                .middlewares
                .push(self.middleware(&format!("say-{name}"), correct));
            roots.push((format!("-say-{name}"), router));
        }
        roots
    }

    /// Only a root router can have TLS options. Traefik answers 421 to a request whose handshake had others.
    fn ask_for_certificates(&mut self, host: &Host) {
        let secure = startup::public_entry_points(self.frontend)
            .into_iter()
            .filter(|entrance| entrance.tls);
        let roots: Vec<_> = secure.flat_map(|entrance| self.roots(&entrance)).collect();
        for (number, (_, mut router)) in roots.into_iter().enumerate() {
            router.rule = format!("Host({}) && {}", config::quoted(host.as_str()), router.rule);
            router.priority += priority::FIRST;
            router.tls = Some(RouterTls {
                options: Some(options_name(host)),
            });
            router
                .middlewares
                .push(
                    self.middleware("pass-certificate", || Middleware::PassTlsClientCert {
                        pem: true,
                    }),
                );
            self.hand_over(format!("certified_{host}_{number}"), router);
        }
    }

    /// The root routers of some entry points, and what every request passes first.
    fn normalize(&mut self, name: &str, entrances: &[Entrance], table: &Table) -> Vec<Name> {
        let mut roots = Vec::new();
        for entrance in entrances {
            for (end, router) in self.roots(entrance) {
                roots.push(self.add(format!("on-{}{end}", entrance.name), router));
            }
        }
        let (rule, refusal) = if table.gateway.unpublished {
            (ANY, Refusal::Unpublished)
        } else {
            (DOT_SEGMENT, Refusal::InvalidPath)
        };
        let guard = self.refuse(child(&roots, rule, priority::FIRST), refusal);
        self.add(format!("{name}-guard"), guard);
        roots
    }
}

fn options_name(host: &Host) -> String {
    format!("clients-{}", crate::model::fingerprint(host))
}

fn child(parents: &[Name], rule: impl Into<String>, priority: usize) -> Router {
    Router {
        parent_refs: parents.to_vec(),
        rule: rule.into(),
        priority,
        ..Router::default()
    }
}

fn named<T>(known: &mut BTreeMap<Name, T>, name: &str, make: impl FnOnce() -> T) -> Name {
    if let Some((name, _)) = known.get_key_value(name) {
        return name.clone();
    }
    let name = Name::from(name);
    known.insert(name.clone(), make());
    name
}

/// JSON is YAML, and unlike the rest of YAML it has an escape for every character.
fn file(value: &impl serde::Serialize) -> String {
    Layout::new(3, Braces::Escaped).write(value)
}

pub fn agentless(table: &Table, frontend: &Frontend) -> String {
    file(&Dynamic {
        http: Builder::ingress(table, frontend, None, &Assignments::new(), &[]).http,
        ..Dynamic::default()
    })
}

pub fn live(live: &Live<'_>) -> Config {
    let Live {
        table,
        frontend,
        pod,
        assignments,
        ..
    } = *live;
    let client_cas = live.client_cas();
    let certified: Vec<_> = client_cas.iter().map(|(host, _)| *host).collect();
    let mut builder = Builder::ingress(table, frontend, Some(pod), assignments, &certified);
    // Only one provider may have the store, and for the chart's own pods it is the file that they start from.
    let default = live
        .default_certificate
        .map_or(&pod.default_certificate, |(pair, _)| pair);
    let store = frontend.listeners.as_ref().map(|_| {
        (
            "default",
            Store {
                default_certificate: default.into(),
            },
        )
    });
    let tls = Tls {
        stores: store.into_iter().collect(),
        certificates: live.certificates.iter().map(|&pair| pair.into()).collect(),
        options: client_cas
            .iter()
            .map(|(host, pem)| (options_name(host), TlsOptions::asking_for(pem)))
            .collect(),
    };
    let proof = live.prove(&(&builder.http, &tls));

    let roots = builder.normalize(
        "egress",
        &[Entrance {
            name: startup::EGRESS.into(),
            tls: false,
            port: None,
        }],
        table,
    );
    builder.relay(&roots, wire::EGRESS);
    let on_host = |label: &str, priority: usize| Router {
        entry_points: Some([startup::HTTP.into()]),
        service: Some(NO_SERVICE.into()),
        ..child(&[], format!("Host(`{label}.{PROOF_DOMAIN}`)"), priority)
    };
    builder.add("proof", on_host(&proof, priority::FIRST));
    // Keeps a tenant's wildcard from giving a false proof.
    let no_proof = Router {
        middlewares: vec![builder.status(404)],
        ..on_host("*", priority::FIRST - 1)
    };
    builder.add("no-proof", no_proof);
    Config {
        json: to_json(&Dynamic {
            http: builder.http,
            tls: Some(tls),
        }),
        proof,
    }
}
