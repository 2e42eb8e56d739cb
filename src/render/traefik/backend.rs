//! A backend as Traefik's services.

use std::sync::Arc;

use super::config::*;
use super::{Builder, named};
use crate::model::{Backend, Connection, Name, ResolvedEndpoint, fingerprint};
use crate::render::{Millis, dial_attempts};

/// No further dial starts after this.
const RETRY_TIMEOUT: &str = "25s";

impl Builder<'_> {
    /// `None` if it has no resolved endpoints.
    pub fn backend(&mut self, backend: &Arc<Backend>) -> Option<Name> {
        if let Some(name) = self.backends.get(backend) {
            return Some(name.clone());
        }
        let name = self.name('b', self.backends.len(), || {
            format!("backend-{}", fingerprint(backend))
        });
        let resolved_endpoints = self
            .assignments
            .get(backend)
            .cloned()
            .unwrap_or_else(|| backend.static_resolved_endpoints());
        // One balancer has one rule for Host, and one name for TLS.
        let rule = |resolved_endpoint: &ResolvedEndpoint| {
            let endpoint = &backend.endpoints[resolved_endpoint.endpoint];
            (
                endpoint.keep_host,
                (!endpoint.keep_host && is_pod(backend, resolved_endpoint))
                    .then_some(resolved_endpoint.endpoint),
            )
        };
        let mut service =
            match Vec::from_iter(resolved_endpoints.chunk_by(|a, b| rule(a) == rule(b))).as_slice()
            {
                [] => return None,
                [alike] => self.balancer(backend, alike),
                groups => {
                    let services = groups.iter().enumerate().map(|(number, alike)| {
                        let balancer = self.balancer(backend, alike);
                        let weight = alike
                            .iter()
                            .map(|resolved_endpoint| resolved_endpoint.weight)
                            .sum();
                        WeightedService {
                            name: self.service(&format!("{name}-{number}"), || balancer),
                            weight,
                        }
                    });
                    let services = services.collect();
                    ServiceKind::Weighted {
                        services,
                        health_check: self.health_check(backend).map(|_| Empty {}),
                    }
                    .into()
                }
            };
        if let Some(attempts) = dial_attempts(&resolved_endpoints) {
            let retry = || Middleware::Retry {
                attempts,
                timeout: RETRY_TIMEOUT,
            };
            service
                .middlewares
                .push(self.middleware(&format!("dial-{attempts}"), retry));
        }
        let name = Name::from(name);
        self.http.services.insert(name.clone(), service);
        self.backends.insert(backend.clone(), name.clone());
        Some(name)
    }

    fn balancer(&mut self, backend: &Backend, resolved_endpoints: &[ResolvedEndpoint]) -> Service {
        let server = |resolved_endpoint: &ResolvedEndpoint| {
            let endpoint = &backend.endpoints[resolved_endpoint.endpoint];
            let scheme = match backend.speaks_http2(endpoint) {
                _ if endpoint.tls => "https",
                true => "h2c",
                false => "http",
            };
            let authority = if is_pod(backend, resolved_endpoint) {
                &*resolved_endpoint.address
            } else {
                &endpoint.authority()
            };
            Server {
                url: [scheme, "://", authority].concat(),
                weight: resolved_endpoint.weight,
                preserve_path: false,
            }
        };
        let endpoint = &backend.endpoints[resolved_endpoints[0].endpoint];
        // A URL's Host and TLS name stay what they are when its pods are dialled.
        let dials_pods_of_url = !endpoint.keep_host && is_pod(backend, &resolved_endpoints[0]);
        let named_pods = dials_pods_of_url.then_some(endpoint);
        let set_host = named_pods.map(|endpoint| {
            let host = endpoint.authority();
            self.middleware(&format!("host-{host}"), || {
                Middleware::set_request_headers([("Host", host.clone())])
            })
        });
        let server_name = named_pods
            .filter(|endpoint| endpoint.tls)
            .map(|endpoint| endpoint.server_name());
        let balancer = LoadBalancer {
            servers_transport: self.transport(backend.connection, server_name),
            health_check: self.health_check(backend),
            ..LoadBalancer::new(
                resolved_endpoints.iter().map(server).collect(),
                endpoint.keep_host || set_host.is_some(),
            )
        };
        Service {
            kind: ServiceKind::LoadBalancer(balancer),
            middlewares: set_host.into_iter().collect(),
        }
    }

    /// `None` for the default one, which the static config sets.
    fn transport(&mut self, connection: Connection, server_name: Option<&str>) -> Option<Name> {
        let Connection {
            timeout_ms,
            idle_timeout_ms: _,
            balance: _,
        } = connection;
        let idle_ms = connection.idle_ms();
        if idle_ms == crate::model::DEFAULT_IDLE_TIMEOUT_MS
            && timeout_ms.is_none()
            && server_name.is_none()
        {
            return None;
        }
        let mut name = format!("idle-{idle_ms}");
        name.extend(timeout_ms.map(|timeout| format!("-timeout-{timeout}")));
        name.extend(server_name.map(|server| format!("-tls-{server}")));
        Some(named(&mut self.http.servers_transports, &name, || {
            ServersTransport::new(idle_ms, timeout_ms, server_name)
        }))
    }

    /// Traefik forgets its results at each reload, so an agent runs the checks itself.
    fn health_check(&self, backend: &Backend) -> Option<Box<HealthCheck>> {
        if self.sidecar.is_some() {
            return None;
        }
        let check = backend.health_check.as_ref()?;
        Some(Box::new(HealthCheck {
            mode: "http",
            path: check.path.clone()?,
            interval: Millis(check.interval_ms),
            timeout: Millis(check.timeout_ms()),
            // A redirect could lead the probe to an address that is denied.
            follow_redirects: false,
            hostname: check.host.as_ref().map(ToString::to_string),
        }))
    }
}

fn is_pod(backend: &Backend, resolved_endpoint: &ResolvedEndpoint) -> bool {
    resolved_endpoint
        .address
        .rsplit_once(':')
        .is_some_and(|(host, _)| *host != *backend.endpoints[resolved_endpoint.endpoint].host)
}
