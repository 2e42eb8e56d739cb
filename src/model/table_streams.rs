//! A table's routes for TCP, TLS and UDP, which are sorted by port on first use.

use std::{collections::HashMap, sync::Arc};

use super::streams::{Claim, Port, StreamListener, listeners_of};
use super::table_domains::domain_index;
use super::{Host, ObjectKey, Route, StreamRule, Streams, Table};

impl Table {
    /// Those of its scope.
    pub fn streams(&self) -> &Streams {
        self.streams.get_or_init(|| match self.scope() {
            Some(gateway) => Streams::of(self, gateway),
            None => Streams::of_ingresses(self),
        })
    }
}

impl Streams {
    pub fn of(table: &Table, gateway: &ObjectKey) -> Self {
        let mut streams = Self::default();
        for listener in table.listeners(gateway) {
            let port = streams.ports.entry(listener.id.port_id()).or_default();
            port.has_streams |= listener.stream.is_some();
            let of_streams = listener.stream.map(|mode| StreamListener {
                mode,
                rules: HashMap::new(),
            });
            let hostname = listener.id.hostname.clone();
            port.listeners.insert(hostname, of_streams);
        }
        if !streams.ports.values().any(|port| port.has_streams) {
            return streams;
        }
        streams.domains = domain_index(table);
        let routes = table.routes();
        for (key, route) in routes.filter(|(_, route)| route.gateway() == Some(gateway)) {
            if key.kind.is_stream() {
                for route in table.index().policies.by_listeners(route) {
                    streams.add_rule(table, key, &route);
                }
            } else {
                streams.add_claims(table, key, route);
            }
        }
        for (key, closure) in table.closures() {
            let closed = closure
                .hosts()
                .filter(|it| it.gateway.as_ref() == Some(gateway));
            streams.add_closed(key, closed.map_or(&[], |it| &it.hosts));
        }
        streams
    }

    /// Of the chart's own pods, on [`Self::HTTPS_PORT`].
    pub fn of_ingresses(table: &Table) -> Self {
        let mut port = Port::default();
        for (host, virtual_host) in table.virtual_hosts() {
            let Some(rule) = virtual_host.passthrough().filter(|_| !host.is_wildcard()) else {
                continue;
            };
            let listener = StreamListener {
                mode: rule.mode,
                rules: [(host.clone(), rule)].into(),
            };
            port.listeners.insert(host.clone(), Some(listener));
            port.has_streams = true;
        }
        port.listeners.insert(Host::any(), None);
        Self {
            ports: [(Self::HTTPS_PORT.into(), port)].into(),
            ..Self::default()
        }
    }

    fn add_rule(&mut self, table: &Table, key: &ObjectKey, route: &Arc<Route>) {
        let action = table.ingress_action(key, route);
        for id in listeners_of(route) {
            let port = self.ports.get_mut(&id.port_id());
            let Some(Some(listener)) = port.and_then(|it| it.listeners.get_mut(&id.hostname))
            else {
                continue;
            };
            let rule = StreamRule {
                owner: key.clone(),
                route: route.clone(),
                action: action.clone(),
                mode: listener.mode,
            };
            for host in &route.hosts {
                let known = listener.rules.get(host);
                if known.is_none_or(|known| rule.seniority() < known.seniority()) {
                    listener.rules.insert(host.clone(), rule.clone());
                }
            }
        }
    }

    fn add_claims(&mut self, table: &Table, key: &ObjectKey, route: &Route) {
        for id in listeners_of(route) {
            let port = self.ports.get_mut(&id.port_id());
            let Some(port) = port.filter(|port| port.has_streams) else {
                continue;
            };
            let named = route.hosts.iter().filter(|host| !host.is_wildcard());
            for host in named.filter(|host| id.hostname.covers_at_any_depth(host)) {
                let claims = port.https_claims.entry(host.clone()).or_default();
                claims.push(Claim {
                    namespace: key.namespace.clone(),
                    created: route.placement.as_ref().map_or(0, |it| it.created),
                    is_guarded: table.is_guarded(key, route),
                });
            }
        }
    }

    /// A guard that is not in force keeps its host from its own namespace's passthrough.
    fn add_closed(&mut self, key: &ObjectKey, hosts: &[Host]) {
        let is_shared =
            |port: &&mut Port| port.has_streams && port.listeners.values().any(Option::is_none);
        for port in self.ports.values_mut().filter(is_shared) {
            for host in hosts.iter().filter(|host| !host.is_wildcard()) {
                let claims = port.https_claims.entry(host.clone()).or_default();
                claims.push(Claim {
                    namespace: key.namespace.clone(),
                    created: i64::MAX,
                    is_guarded: true,
                });
            }
        }
    }
}
