//! What Traefik reads once, when it starts.

use std::{collections::BTreeMap, net::SocketAddr};

use ipnet::IpNet;
use serde::Serialize;

use super::config::{Dynamic, Http, Router, ServersTransport};
use super::telemetry::{AccessLog, Tracing};
use super::{child, file};
use crate::model::{DEFAULT_IDLE_TIMEOUT_MS, Name};
use crate::render::{CLIENT_IDLE_TIMEOUT, Frontend, MAX_HEADER_BYTES, READ_TIMEOUT, Sidecar, wire};

pub const HTTP: &str = "web";
pub const HTTPS: &str = "websecure";
pub const EGRESS: &str = "egress";
const CONTROL: &str = "control";

/// For requests that are under way at SIGTERM. A pod has 30 s, and its agent needs the rest.
const DRAIN: &str = "25s";

/// Where a proxy with no agent is to mount its ConfigMap.
const MOUNT: &str = "/etc/pointsman";

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Static {
    #[serde(skip_serializing_if = "Option::is_none")]
    access_log: Option<AccessLog>,
    #[serde(skip_serializing_if = "Option::is_none")]
    api: Option<Api>,
    entry_points: BTreeMap<Name, EntryPoint>,
    global: Global,
    log: Log,
    providers: Providers,
    servers_transport: ServersTransport,
    #[serde(skip_serializing_if = "Option::is_none")]
    tracing: Option<Tracing>,
}

#[derive(Serialize)]
struct Api {
    dashboard: bool,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Global {
    check_new_version: bool,
    send_anonymous_usage: bool,
}

#[derive(Serialize)]
struct Log {
    format: &'static str,
    level: &'static str,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Providers {
    file: FileProvider,
    providers_throttle_duration: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    rest: Option<RestProvider>,
}

#[derive(Serialize)]
#[serde(untagged)]
enum FileProvider {
    Directory {
        directory: &'static str,
        watch: bool,
    },
    File {
        filename: String,
        watch: bool,
    },
}

#[derive(Serialize)]
struct RestProvider {
    insecure: bool,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct EntryPoint {
    address: SocketAddr,
    #[serde(skip_serializing_if = "Option::is_none")]
    forwarded_headers: Option<TrustedPeers>,
    #[serde(skip_serializing_if = "Option::is_none")]
    proxy_protocol: Option<TrustedPeers>,
    http: EntryPointHttp,
    transport: Transport,
}

#[derive(Serialize)]
struct TrustedPeers {
    #[serde(rename = "trustedIPs")]
    trusted_ips: Vec<IpNet>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct EntryPointHttp {
    alias_headers_strategy: &'static str,
    encode_query_semicolons: bool,
    max_header_bytes: u32,
    sanitize_path: bool,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Transport {
    life_cycle: LifeCycle,
    responding_timeouts: RespondingTimeouts,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct LifeCycle {
    grace_time_out: &'static str,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct RespondingTimeouts {
    read_timeout: &'static str,
    idle_timeout: &'static str,
}

fn entry_point(address: SocketAddr, trusted: &[IpNet]) -> EntryPoint {
    EntryPoint {
        address,
        forwarded_headers: (!trusted.is_empty()).then(|| TrustedPeers {
            trusted_ips: trusted.into(),
        }),
        proxy_protocol: None,
        // Ambiguous paths are refused, not cleaned. Unless it escapes a query's `;`, Traefik turns it into `&`.
        http: EntryPointHttp {
            alias_headers_strategy: "delete",
            encode_query_semicolons: true,
            max_header_bytes: MAX_HEADER_BYTES,
            sanitize_path: false,
        },
        transport: Transport {
            life_cycle: LifeCycle {
                grace_time_out: DRAIN,
            },
            responding_timeouts: RespondingTimeouts {
                read_timeout: READ_TIMEOUT,
                idle_timeout: CLIENT_IDLE_TIMEOUT,
            },
        },
    }
}

/// An entry point that routers are attached to.
pub struct Entrance {
    pub name: Name,
    pub tls: bool,
    /// That of a Gateway's listeners.
    pub port: Option<u16>,
}

fn name_of(address: SocketAddr, frontend: &Frontend) -> Name {
    match address {
        _ if address == frontend.http => HTTP.into(),
        _ if address == frontend.https => HTTPS.into(),
        _ => format!("port-{}", address.port()).into(),
    }
}

pub fn public_entry_points(frontend: &Frontend) -> Vec<Entrance> {
    let entrance = |address, tls, port| Entrance {
        name: name_of(address, frontend),
        tls,
        port,
    };
    match &frontend.listeners {
        Some(all) => all
            .iter()
            .map(|it| entrance(it.address, it.secure, Some(it.port)))
            .collect(),
        None => vec![
            entrance(frontend.http, false, None),
            entrance(frontend.https, true, None),
        ],
    }
}

fn common(frontend: &Frontend, file: FileProvider) -> Static {
    let addresses = [frontend.http, frontend.https]
        .into_iter()
        .chain(frontend.extra_ports().map(|it| it.address));
    let public = |address| EntryPoint {
        proxy_protocol: frontend.proxy_protocol.then(|| TrustedPeers {
            trusted_ips: frontend.trusted_proxies.clone(),
        }),
        ..entry_point(address, &frontend.trusted_proxies)
    };
    Static {
        access_log: None,
        tracing: None,
        api: None,
        entry_points: addresses
            .map(|address| (name_of(address, frontend), public(address)))
            .collect(),
        global: Global {
            check_new_version: false,
            send_anonymous_usage: false,
        },
        log: Log {
            format: "json",
            level: "ERROR",
        },
        providers: Providers {
            file,
            providers_throttle_duration: "0s",
            rest: None,
        },
        servers_transport: ServersTransport::new(DEFAULT_IDLE_TIMEOUT_MS, None, None),
    }
}

pub fn agentless(frontend: &Frontend) -> String {
    // With `filename`, Traefik misses every update of a mounted ConfigMap after the first.
    file(&common(
        frontend,
        FileProvider::Directory {
            directory: MOUNT,
            watch: true,
        },
    ))
}

pub fn for_agent(frontend: &Frontend, sidecar: &Sidecar) -> BTreeMap<&'static str, String> {
    let filename = sidecar
        .run_dir
        .join("control.yaml")
        .to_string_lossy()
        .into();
    let mut config = common(
        frontend,
        FileProvider::File {
            filename,
            watch: false,
        },
    );
    let private = [(EGRESS, sidecar.egress), (CONTROL, sidecar.control)];
    config
        .entry_points
        .extend(private.map(|(name, address)| (name.into(), entry_point(address, &[]))));
    if sidecar.relays_all {
        config
            .entry_points
            .values_mut()
            .for_each(|entry_point| entry_point.http.alias_headers_strategy = "keep");
    }
    config.access_log = AccessLog::of(sidecar);
    config.tracing = Tracing::of(sidecar);
    config.api = Some(Api { dashboard: false });
    config.providers.rest = Some(RestProvider { insecure: false });

    // The API has no authentication of its own, and a tenant's host name can resolve to loopback.
    let guarded = |name: &str, path: &str, service: &str| {
        let rule = format!(
            "PathPrefix(`{path}`) && Header(`{}`, `{}`)",
            wire::SECRET,
            sidecar.secret
        );
        let router = Router {
            entry_points: Some([CONTROL.into()]),
            service: Some(service.into()),
            ..child(&[], rule, path.len())
        };
        (name.into(), router)
    };
    let routers = vec![
        guarded("load", "/api/providers/", "rest@internal"),
        guarded("inspect", "/api/", "api@internal"),
    ];
    let control = Dynamic {
        http: Http {
            routers,
            ..Http::default()
        },
        ..Dynamic::default()
    };
    [
        ("traefik.yaml", file(&config)),
        ("control.yaml", file(&control)),
    ]
    .into()
}
