use std::sync::Arc;

use super::faults::Faults;
use super::policy::{self, Blocks, PluginUse};
use crate::api::{self, Protocol, UpstreamSpec};
use crate::model::{Backend, BasePath, HealthCheck, Name, Upstream, UpstreamUrl};

#[derive(Debug)]
pub struct CheckedUpstream {
    /// All but the endpoints and custom plugins, which the compiler resolves.
    pub upstream: Upstream,
    pub endpoints: Vec<CheckedEndpoint>,
    pub plugins: PluginUse,
}

#[derive(Debug)]
pub struct CheckedEndpoint {
    /// The field to name in a message.
    pub field: String,
    pub dial: Dial,
    pub weight: u32,
}

#[derive(Debug)]
pub enum Dial {
    Url(UpstreamUrl),
    Service { name: Name, port: u16 },
}

pub fn upstream(name: &str, spec: &UpstreamSpec, faults: &mut Faults) -> CheckedUpstream {
    let mut plugins = PluginUse::default();
    let blocks = Blocks {
        headers: &spec.headers,
        cors: &spec.cors,
        rate_limit: &spec.rate_limit,
        plugins: &spec.plugins,
        timeout: &None,
    };
    faults.tags(&spec.tags);
    faults.at_most("endpoints", spec.endpoints.len(), 64);
    let endpoints: Vec<_> = (spec.endpoints.iter().enumerate())
        .filter_map(|(at, spec)| endpoint(&format!("endpoints[{at}]"), spec, faults))
        .collect();
    let backend = Backend {
        endpoints: Vec::new(),
        base: shared_base(&endpoints, faults),
        grpc: spec.protocol == Protocol::Grpc,
        health_check: spec.health_check.as_ref().and_then(|spec| health_check(spec, faults)),
        timeout_ms: spec.timeout.as_ref().and_then(|timeout| faults.milliseconds("timeout", timeout)),
    };
    let auth = spec.auth.as_ref();
    let upstream = Upstream {
        alias: faults.name("alias", spec.alias.as_deref().unwrap_or(name)),
        disabled: !spec.enabled,
        backend: Arc::new(backend),
        broken: None,
        auth: auth.map(|auth| policy::binding("auth", &auth.reference, auth.config.as_ref(), &mut plugins, faults)),
        auth_sharing: auth.map(|auth| policy::sharing(auth.sharing)).unwrap_or_default(),
        policy: policy::policy(blocks, &mut plugins, faults),
    };
    CheckedUpstream { upstream, endpoints, plugins }
}

fn endpoint(field: &str, spec: &api::Endpoint, faults: &mut Faults) -> Option<CheckedEndpoint> {
    let weight = faults.number(format_args!("{field}.weight"), spec.weight.unwrap_or(1), 0..=10_000);
    let (named, dial) = match (&spec.url, &spec.service, spec.port) {
        (Some(url), None, None) => {
            ("url", Dial::Url(faults.parse(format_args!("{field}.url"), url, 2048, UpstreamUrl::parse)?))
        }
        (None, Some(service), Some(port)) => {
            let name = faults.label(format_args!("{field}.service"), service);
            ("service", Dial::Service { name, port: faults.number(format_args!("{field}.port"), port, 1..=65_535) })
        }
        _ => {
            faults.add(field, "needs either url, or service and port; give one of the two forms");
            return None;
        }
    };
    Some(CheckedEndpoint { field: format!("spec.{field}.{named}"), dial, weight })
}

/// Caddy rewrites the path before it picks an endpoint, and picks TLS by port. So endpoints must agree on both.
fn shared_base(endpoints: &[CheckedEndpoint], faults: &mut Faults) -> BasePath {
    let parts = |endpoint: &CheckedEndpoint| match &endpoint.dial {
        Dial::Url(url) => (url.base.clone(), url.port, url.tls),
        Dial::Service { port, .. } => (BasePath::default(), *port, false),
    };
    let all: Vec<_> = endpoints.iter().take(64).map(parts).collect();
    let Some((base, ..)) = all.first() else { return BasePath::default() };
    if all.iter().any(|(other, ..)| other != base) {
        faults
            .add("endpoints", "have different paths; give all the same path, or none and use a Route's replacePrefix");
    }
    if let Some((_, port, _)) =
        all.iter().find(|(_, port, tls)| all.iter().any(|other| other.1 == *port && other.2 != *tls))
    {
        faults.add("endpoints", format!("use port {port} for both http and https; use one scheme for each port"));
    }
    if endpoints.iter().all(|endpoint| endpoint.weight == 0) {
        faults.add("endpoints", "all have weight 0; give one a weight, or set enabled to false");
    }
    base.clone()
}

fn health_check(spec: &api::HealthCheck, faults: &mut Faults) -> Option<HealthCheck> {
    let path = faults.parse("healthCheck.path", &spec.path, 255, BasePath::parse);
    let interval_ms = faults.milliseconds("healthCheck.interval", &spec.interval)?;
    if interval_ms < 100 {
        faults.add("healthCheck.interval", format!("{:?} is too short; use 100ms or more", spec.interval));
    }
    let path = path?;
    let slash = if path.as_str().is_empty() || spec.path.trim().ends_with('/') { "/" } else { "" };
    Some(HealthCheck { path: format!("{}{slash}", path.as_str()), interval_ms })
}
