//! Caddy's JSON config.

mod backend;
pub mod balancer;
mod check;
mod config;
mod forward;
mod normalize;
mod reverse_proxy;
mod sites;

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::{Value, json};

use super::layout::Layout;
use super::tree::Shape;
use super::{Config, Frontend, Live, MAX_HEADER_BYTES, PROOF_DOMAIN, PROOF_STATUS, Pod, READ_TIMEOUT};
use crate::model::{Assignments, HEALTH_HOSTS, HEALTH_PATH, Refusal, Table, to_json};
use config::{Handler, Match, Route, Test};

/// Caddy builds a level's handlers anew for each request, so levels are narrow.
const TREE: Shape = Shape { scan_up_to: 12, most_groups: 5 };

#[derive(Hash, Serialize)]
struct Root {
    admin: Value,
    logging: Value,
    apps: Apps,
}

#[derive(Hash, Serialize)]
struct Apps {
    http: Http,
    tls: Value,
    #[serde(skip_serializing_if = "Value::is_null")]
    pki: Value,
}

#[derive(Hash, Serialize)]
struct Http {
    /// The one port of a server with certificates that is served without them.
    http_port: u16,
    https_port: u16,
    servers: BTreeMap<&'static str, Server>,
}

#[derive(Hash, Serialize)]
struct Server {
    listen: Vec<String>,
    #[serde(flatten)]
    options: Value,
    routes: Vec<Route>,
    named_routes: BTreeMap<String, Route>,
}

/// Builds one server's routes. What several of them share stands once, under a name.
struct Builder<'a> {
    frontend: &'a Frontend,
    pod: Option<&'a Pod>,
    assignments: &'a Assignments,
    named: BTreeMap<String, Route>,
}

impl<'a> Builder<'a> {
    fn new(frontend: &'a Frontend, pod: Option<&'a Pod>, assignments: &'a Assignments) -> Self {
        Self { frontend, pod, assignments, named: BTreeMap::new() }
    }

    fn invoke(&mut self, name: impl Into<String>, make: impl FnOnce(&mut Self) -> Route) -> Handler {
        let name = name.into();
        if !self.named.contains_key(&name) {
            let route = make(self);
            self.named.insert(name.clone(), route);
        }
        Handler::Invoke { name }
    }

    /// At a reload Caddy decodes a route once more for each subroute around it. Under a name, these have only their own.
    fn apart(&mut self, name: String, routes: Vec<Route>) -> Handler {
        self.invoke(name, |_| Route::always(Handler::subroute(routes)))
    }

    fn refuse(&mut self, refusal: Refusal) -> Handler {
        self.invoke(refusal.code(), |_| Route::always(Handler::refusal(refusal)))
    }

    fn server(self, listen: Vec<String>, routes: Vec<Route>) -> Server {
        let options = json!({
            "automatic_https": {"disable": true},
            "protocols": ["h1", "h2", "h2c"],
            "max_header_bytes": MAX_HEADER_BYTES,
            "read_idle_timeout": READ_TIMEOUT,
        });
        Server { listen, options, routes, named_routes: self.named }
    }
}

fn health_route() -> Route {
    let asks = [Test::Path(format!("^{HEALTH_PATH}$")), Test::Pattern("{http.request.host}", HEALTH_HOSTS.into())];
    Route::when(
        [Match(asks.into())],
        Handler::StaticResponse { status_code: 200, headers: [].into(), body: "OK".into() },
    )
}

fn root(table: &Table, mut builder: Builder<'_>, certificates: Value) -> Root {
    let Builder { frontend, pod, .. } = builder;
    let mut routes = vec![health_route()];
    routes.extend(builder.normalize(table));
    routes.extend(builder.sites(table));
    let mut ingress = builder.server(vec![frontend.http.to_string(), frontend.https.to_string()], routes);
    ingress.options["tls_connection_policies"] = json!([{"default_sni": PROOF_DOMAIN, "fallback_sni": PROOF_DOMAIN}]);
    if !frontend.trusted_proxies.is_empty() {
        ingress.options["trusted_proxies"] = json!({"source": "static", "ranges": frontend.trusted_proxies});
    }
    let http = Http {
        http_port: frontend.http.port(),
        https_port: frontend.https.port(),
        servers: [("ingress", ingress)].into(),
    };
    // Stapling would have Caddy call whatever URL a tenant's certificate names.
    let tls = json!({"certificates": certificates, "disable_ocsp_stapling": true});
    Root { admin: admin(pod), logging: logging(), apps: Apps { http, tls, pki: Value::Null } }
}

fn admin(pod: Option<&Pod>) -> Value {
    match pod {
        Some(pod) => json!({"listen": format!("unix/{}", pod.admin_socket().display()), "config": {"persist": false}}),
        None => json!({"disabled": true, "config": {"persist": false}}),
    }
}

/// Caddy's error log holds the failed request's headers, where an injected credential would show.
fn logging() -> Value {
    let encoder =
        json!({"format": "filter", "wrap": {"format": "json"}, "fields": {"request>headers": {"filter": "delete"}}});
    json!({"logs": {"default": {"level": "WARN", "encoder": encoder}}})
}

pub fn stock(table: &Table, frontend: &Frontend) -> String {
    let mut root = root(table, Builder::new(frontend, None, &Assignments::new()), json!({"automate": [PROOF_DOMAIN]}));
    root.apps.tls["automation"] = json!({"policies": [{"issuers": [{"module": "internal"}]}]});
    root.apps.pki = json!({"certificate_authorities": {"local": {"install_trust": false}}});
    Layout::new(6, false).write(&root)
}

/// Nothing but the admin socket: until its agent loads it, Caddy takes no connections.
pub fn startup(pod: &Pod) -> String {
    Layout::new(2, false).write(&json!({"admin": admin(Some(pod)), "logging": logging()}))
}

pub fn live(live: &Live<'_>) -> Config {
    let Live { table, frontend, pod, assignments, .. } = *live;
    let pairs: Vec<_> = live.certificates.iter().copied().chain([&pod.default_certificate]).collect();
    let mut root = root(table, Builder::new(frontend, Some(pod), assignments), json!({"load_pem": pairs}));
    let (targets, proof) = live.prove(&(&root, pod.check), |members| members.is_some());

    let mut builder = Builder::new(frontend, Some(pod), assignments);
    let mut routes = builder.normalize(table);
    routes.extend(builder.egress(pod, &targets));
    let servers = &mut root.apps.http.servers;
    servers.insert("egress", builder.server(vec![pod.egress.to_string()], routes));
    if let Some(ingress) = servers.get_mut("ingress") {
        // The second keeps a tenant's wildcard from giving a false proof.
        let proofs = [(&*proof, PROOF_STATUS), ("*", 404)].map(|(label, status)| {
            Route::when([Test::Host(vec![format!("{label}.{PROOF_DOMAIN}")]).into()], Handler::answer(status, []))
        });
        ingress.routes.splice(..0, proofs);
    }
    Config { json: to_json(&root), proof }
}
