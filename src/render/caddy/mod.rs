//! Caddy's JSON config.

mod agent;
mod backend;
pub mod balancer;
mod builder;
mod client_ca;
mod config;
mod forward;
mod header_ops;
mod logging;
mod match_set;
mod matcher;
mod normalize;
mod prefixes;
mod response;
mod reverse_proxy;
mod root;
pub mod takeover;
mod telemetry;
mod virtual_hosts;

pub use telemetry::environment;

use std::{collections::BTreeMap, sync::Arc};

use super::layout::{Braces, Layout};
use super::live::digest;
use super::{HEADER_TIMEOUT, Outline};
use builder::Builder;

use super::{CLIENT_IDLE_TIMEOUT, wire};
use super::{
    Config, Frontend, Live, MAX_HEADER_BYTES, PROOF_DOMAIN, PROOF_STATUS, READ_TIMEOUT, Sidecar,
};
use crate::model::{Assignments, HEALTH_HOSTS, HEALTH_PATH, Host, Table, to_json};
use config::{Handler, Match, Route, Test};
use root::*;

fn health_route() -> Route {
    let asks = [
        Test::Path(format!("^{HEALTH_PATH}$")),
        Test::Pattern("{http.request.host}", HEALTH_HOSTS.into()),
    ];
    Route::when(
        [Match(asks.into())],
        Handler::StaticResponse {
            status_code: 200,
            headers: [].into(),
            body: "OK".into(),
        },
    )
}

fn ingress_server(
    table: &Table,
    builder: &mut Builder<'_>,
    listen: Vec<String>,
    client_cas: &[(&Host, &Arc<str>)],
) -> Server {
    let frontend = builder.frontend;
    let mut routes = vec![health_route()];
    routes.extend(telemetry::routes(builder.sidecar));
    routes.extend(builder.normalize(table));
    routes.extend(builder.name_ports());
    routes.extend(
        client_cas
            .iter()
            .flat_map(|(host, _)| client_ca::routes(host)),
    );
    let signs_in = Test::HeaderPatterns(vec![(
        "Authorization".into(),
        wire::lists_any(&wire::CONNECTION_BOUND_SCHEMES),
    )]);
    routes.push(Route::when([signs_in.into()], builder.hand_over()));
    routes.extend(builder.virtual_hosts(table));
    let mut server = builder.server(wire::INGRESS, listen, routes);
    if frontend.proxy_protocol {
        let wrapper = ListenerWrapper::ProxyProtocol {
            allow: frontend.trusted_proxies.clone(),
            timeout: "10s",
        };
        server.listener_wrappers = vec![wrapper, ListenerWrapper::Tls];
    }
    let ranges = frontend.trusted_proxies.clone();
    Server {
        trusted_proxies: if ranges.is_empty() {
            None
        } else {
            Some(IpSource::Static { ranges })
        },
        ..server
    }
}

fn apps<'a>(
    table: &Table,
    builder: &mut Builder<'_>,
    certificates: Certificates<'a>,
    client_cas: &[(&Host, &Arc<str>)],
) -> Apps<'a> {
    let frontend = builder.frontend;
    let extra = |secure| {
        frontend
            .extra_ports()
            .filter(move |it| it.secure == secure)
            .map(|it| it.address.to_string())
    };
    let listen = [frontend.http.to_string(), frontend.https.to_string()]
        .into_iter()
        .chain(extra(true))
        .collect();
    let mut ingress = ingress_server(table, builder, listen, client_cas);
    let policies = client_cas
        .iter()
        .map(|(host, authorities)| client_ca::policy(host, authorities, frontend.tls_min_version));
    ingress.tls_connection_policies = policies
        .chain([ConnectionPolicy::any(frontend.tls_min_version)])
        .collect();
    ingress.strict_sni_host = (!client_cas.is_empty()).then_some(false);
    let mut servers = BTreeMap::from([("ingress", ingress)]);
    // A server with certificates has only one plain port.
    if extra(false).next().is_some() {
        servers.insert(
            "plain",
            ingress_server(table, builder, extra(false).collect(), client_cas),
        );
    }
    let http = Http {
        http_port: frontend.http.port(),
        https_port: frontend.https.port(),
        servers,
    };
    // Stapling would have Caddy call whatever URL a tenant's certificate names.
    Apps {
        http,
        tls: Tls {
            automation: None,
            certificates,
            disable_ocsp_stapling: true,
        },
        pki: None,
    }
}

pub fn agentless(table: &Table, frontend: &Frontend) -> String {
    let mut apps = apps(
        table,
        &mut Builder::new(table, frontend, None, &Assignments::default()),
        Certificates::Automate([PROOF_DOMAIN]),
        &[],
    );
    apps.tls.automation = Some(Automation {
        policies: [AutomationPolicy {
            issuers: [Issuer::Internal],
        }],
    });
    apps.pki = Some(Pki {
        certificate_authorities: [(
            "local",
            Authority {
                install_trust: false,
            },
        )]
        .into(),
    });
    Layout::new(6, Braces::Literal).write(&Root::new(None, Some(apps)))
}

/// Nothing but the admin socket: until its agent loads it, Caddy takes no connections.
pub fn startup(sidecar: &Sidecar) -> String {
    Layout::new(2, Braces::Literal).write(&Root::new(Some(sidecar), None))
}

pub fn live(live: &Live<'_>) -> Config {
    let Live {
        table,
        frontend,
        sidecar,
        assignments,
        ..
    } = *live;
    let default = live.default_certificate.map(|(pair, _)| pair);
    let pairs: Vec<_> = live
        .certificates
        .iter()
        .copied()
        .chain(default.filter(|pair| !live.certificates.contains(pair)))
        .chain([&sidecar.default_certificate])
        .collect();
    let client_cas = live.client_cas();
    let tls = digest(&(&pairs, &client_cas, live.default_certificate));
    let mut builder = Builder::new(table, frontend, Some(sidecar), assignments);
    builder.relayed_hosts = Some(live.relayed_hosts);
    let mut apps = apps(
        table,
        &mut builder,
        Certificates::LoadPem(pairs),
        &client_cas,
    );
    let outline = Outline {
        frame: digest(&(
            live.prove(&table.gateway.unpublished),
            format!(
                "{frontend:?} {:?} {:?}",
                sidecar.telemetry, sidecar.kept_headers
            ),
        )),
        tls,
        virtual_hosts: std::mem::take(&mut builder.host_digests),
    };
    if let Some((_, name)) = live.default_certificate {
        for policy in apps
            .http
            .servers
            .values_mut()
            .flat_map(|server| &mut server.tls_connection_policies)
        {
            policy.default_sni = name.into();
            policy.fallback_sni = name.into();
        }
    }
    let proof = live.prove(&apps);

    let mut routes = telemetry::routes(Some(sidecar));
    routes.extend(builder.normalize(table));
    routes.push(Route::always(builder.relay(sidecar, wire::EGRESS)));
    let servers = &mut apps.http.servers;
    servers.insert(
        "egress",
        builder.server(wire::EGRESS, vec![sidecar.egress.to_string()], routes),
    );
    if let Some(ingress) = servers.get_mut("ingress") {
        // The second keeps a tenant's wildcard from giving a false proof.
        let proofs = [(&*proof, PROOF_STATUS), ("*", 404)].map(|(label, status)| {
            Route::when(
                [Test::Host(vec![format!("{label}.{PROOF_DOMAIN}")]).into()],
                Handler::answer(status, []),
            )
        });
        ingress.routes.splice(..0, proofs);
    }
    Config {
        json: to_json(&Root::new(Some(sidecar), Some(apps))),
        proof,
        outline: Some(outline),
    }
}

impl Builder<'_> {
    /// It takes the named routes along, so that the next server starts with none.
    fn server(
        &mut self,
        name: &'static str,
        listen: Vec<String>,
        mut routes: Vec<Route>,
    ) -> Server {
        routes.insert(0, response::close_after_errors());
        self.named
            .insert(response::UNTYPED.into(), response::untyped_route());
        let kept = self.kept_headers();
        let kept_with = |separator| {
            kept.iter()
                .filter(|name| name.contains(separator))
                .cloned()
                .collect()
        };
        Server {
            expected_underscore_headers: kept_with('_'),
            expected_dot_headers: kept_with('.'),
            listen,
            listener_wrappers: Vec::new(),
            strict_sni_host: None,
            automatic_https: AutomaticHttps { disable: true },
            max_header_bytes: MAX_HEADER_BYTES,
            protocols: ["h1", "h2", "h2c"],
            read_header_timeout: HEADER_TIMEOUT,
            read_idle_timeout: READ_TIMEOUT,
            write_idle_timeout: READ_TIMEOUT,
            idle_timeout: CLIENT_IDLE_TIMEOUT,
            enable_full_duplex: true,
            tls_connection_policies: Vec::new(),
            trusted_proxies: None,
            logs: self.logs_requests().then_some(logging::ServerLogs {
                default_logger_name: name,
            }),
            routes,
            named_routes: std::mem::take(&mut self.named),
        }
    }
}
