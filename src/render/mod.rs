//! A table in, a proxy's config out, through typed structs.

mod abilities;
mod caddy;
mod layout;
mod limits;
mod live;
mod parameters;
mod paths;
mod patterns;
mod ports;
mod rules;
mod siblings;
mod sidecar;
mod traefik;
mod tree;
pub mod wire;

pub use abilities::{changes_hands, dials_any};
pub use caddy::balancer::{resolved_endpoints_file, resolved_endpoints_path};
pub use caddy::takeover::{UNMATCHED_MARKER, marker_name};
pub use live::{Config, Live, Outline, PROOF_DOMAIN, PROOF_STATUS, client_cas};
pub use ports::{NO_LISTENER, listener_ports, proxy_ports};
pub use sidecar::{Frontend, KeyPair, ListenerPort, Sidecar, Telemetry};

use std::collections::{BTreeMap, BTreeSet, HashSet};

use self::abilities::Abilities;
use self::limits::*;
use self::patterns::{any_depth_pattern, origin_pattern, quote_regex};
use self::rules::{dial_attempts, feasible, is_tagged, with_patterns};
use crate::model::{ObjectKey, ProxyKind, Table};

/// The files of a proxy that runs with no agent, by their keys in its ConfigMap.
pub fn agentless(
    engine: ProxyKind,
    table: &Table,
    frontend: &Frontend,
) -> BTreeMap<&'static str, String> {
    match engine {
        ProxyKind::Caddy => [("caddy.json", caddy::agentless(table, frontend))].into(),
        ProxyKind::Traefik => [
            ("dynamic.yaml", traefik::agentless(table, frontend)),
            ("static.yaml", traefik::startup::agentless(frontend)),
        ]
        .into(),
    }
}

/// No engine's [`agentless`] files are smaller, and this takes a small part of their time.
pub fn least_agentless_bytes(table: &Table) -> usize {
    const ROUTE_BYTES: usize = 110;
    const BACKEND_BYTES: usize = 100;
    let mut routes = 0;
    let mut backends = HashSet::new();
    for virtual_host in table
        .virtual_hosts()
        .values()
        .filter(|virtual_host| virtual_host.client_ca.is_none())
    {
        let actions = virtual_host
            .rules
            .iter()
            .map(|rule| feasible(&rule.action, None));
        // A host's rules may share a route, unless their backends differ.
        let own: HashSet<_> = actions
            .filter_map(|action| Some(action.forward()?.backend.clone()))
            .collect();
        routes += own.len();
        // Backends that differ only in their namespace are written once.
        backends.extend(own.iter().map(|backend| {
            backend
                .endpoints
                .first()
                .map(|it| (it.host.clone(), it.port))
        }));
    }
    routes * ROUTE_BYTES + backends.len() * BACKEND_BYTES
}

/// The files that an agent's proxy starts from, by their names in the run folder.
pub fn startup(
    engine: ProxyKind,
    frontend: &Frontend,
    sidecar: &Sidecar,
) -> BTreeMap<&'static str, String> {
    match engine {
        ProxyKind::Caddy => [
            ("caddy.json", caddy::startup(sidecar)),
            ("caddy.env", caddy::environment(sidecar)),
        ]
        .into(),
        ProxyKind::Traefik => traefik::startup::for_agent(frontend, sidecar),
    }
}

pub fn live(engine: ProxyKind, live: &Live<'_>) -> Config {
    match engine {
        ProxyKind::Caddy => caddy::live(live),
        ProxyKind::Traefik => traefik::live(live),
    }
}

/// The routes with hosts for which a proxy with no agent answers 503.
pub fn needing_an_agent(table: &Table) -> BTreeSet<&ObjectKey> {
    let rules = table.virtual_hosts().values().flat_map(|virtual_host| {
        virtual_host
            .rules
            .iter()
            .map(move |rule| (virtual_host, rule))
    });
    rules
        .filter(|(virtual_host, rule)| {
            virtual_host.client_ca.is_some() || Abilities::agentless().needs_agent(&rule.action)
        })
        .map(|(_, rule)| &rule.owner)
        .collect()
}

#[cfg(test)]
pub mod tests;
