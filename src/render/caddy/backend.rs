//! Dialling a backend's endpoints by their own names.

use std::collections::BTreeSet;

use super::config::{Handler, HeaderOps, Mapping, Match, Route, Test};
use super::response::keep_untyped;
use super::reverse_proxy::*;
use crate::model::{Backend, Connection, Endpoint};
use crate::render::{
    DIAL_TIMEOUT, FLUSH_INTERVAL, IDLE_CONNECTIONS_PER_HOST, Millis, dial_attempts,
};

/// The Host header for an endpoint, with Caddy's placeholder for the client's.
pub fn host_of(endpoint: &Endpoint) -> String {
    if endpoint.keep_host {
        "{http.request.hostport}".into()
    } else {
        endpoint.authority()
    }
}

/// With no upstreams yet.
pub fn proxy(
    host: String,
    http2: bool,
    tls: Option<TransportTls>,
    connection: Connection,
) -> ReverseProxy {
    let idle_timeout = Some(Millis(connection.idle_ms()));
    let transport = Transport {
        dial_timeout: Some(DIAL_TIMEOUT),
        keep_alive: KeepAlive {
            max_idle_conns_per_host: IDLE_CONNECTIONS_PER_HOST,
            idle_timeout,
        },
        tls,
        versions: http2.then_some(["h2c", "2"]),
        response_header_timeout: connection.timeout_ms.map(Millis),
        compression: false,
    };
    let request = HeaderOps {
        delete: vec!["Via".into()],
        ..HeaderOps::set([("Host", host)])
    };
    ReverseProxy {
        transport,
        headers: Some(ProxyHeaders { request }),
        // A reload would close WebSockets at once. Each keeps its config in memory until it ends.
        stream_close_delay: Some("24h"),
        flush_interval: FLUSH_INTERVAL,
        handle_response: vec![keep_untyped()],
        ..ReverseProxy::default()
    }
}

pub fn static_route(backend: &Backend) -> Route {
    // A backend with a host or TLS settings of its own is reached through the agent.
    let Backend {
        endpoints,
        base: _,
        grpc: _,
        health_check,
        connection,
        host: _,
        tls: _,
    } = backend;
    let mut handle = Vec::new();
    let host =
        match Vec::from_iter(endpoints.iter().map(host_of).collect::<BTreeSet<_>>()).as_slice() {
            [same] => same.clone(),
            _ => {
                // A map is looked up when it is used, which is after the endpoint is chosen.
                let mapping = |endpoint| Mapping::Exact {
                    input: Endpoint::address(endpoint),
                    outputs: [host_of(endpoint)],
                };
                handle.push(Handler::Map {
                    source: "{http.reverse_proxy.upstream.hostport}",
                    destinations: ["{backend_host}"],
                    mappings: endpoints.iter().map(mapping).collect(),
                });
                "{backend_host}".into()
            }
        };
    let tls = endpoints.iter().any(|endpoint| endpoint.tls).then(|| {
        let plain = endpoints
            .iter()
            .filter(|endpoint| !endpoint.tls)
            .map(|endpoint| endpoint.port.to_string());
        TransportTls {
            except_ports: plain.collect(),
            server_name: None,
        }
    });
    let http2 = endpoints
        .iter()
        .all(|endpoint| backend.speaks_http2(endpoint));
    let mut proxy = proxy(host, http2, tls, *connection);
    proxy.upstreams = endpoints
        .iter()
        .map(|endpoint| Upstream {
            dial: endpoint.address(),
        })
        .collect();

    let resolved_endpoints = backend.static_resolved_endpoints();
    proxy.load_balancing = dial_attempts(&resolved_endpoints).map(|attempts| LoadBalancing {
        selection_policy: SelectionPolicy::WeightedRoundRobin {
            weights: resolved_endpoints
                .iter()
                .map(|resolved_endpoint| resolved_endpoint.weight)
                .collect(),
        },
        retries: attempts - 1,
        retry_match: vec![Test::Not(vec![Match(Vec::new())]).into()],
    });
    proxy.health_checks = health_check.as_ref().and_then(|check| {
        let active = ActiveHealthCheck {
            uri: check.path.clone()?,
            interval: Millis(check.interval_ms),
            timeout: Millis(check.timeout_ms()),
            headers: check
                .host
                .iter()
                .map(|host| ("Host", [host.to_string()]))
                .collect(),
        };
        Some(HealthChecks { active })
    });
    handle.push(Handler::ReverseProxy(proxy.into()));
    Route {
        when: Vec::new(),
        handle,
    }
}
