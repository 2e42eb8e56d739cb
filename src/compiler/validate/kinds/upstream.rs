use std::sync::Arc;

use super::filters::common_filters;
use super::ownership::domain_name;
use super::policy::{self, Blocks};
use crate::api::{self, Protocol, UpstreamSpec};
use crate::compiler::validate::checked::{CheckedEndpoint, CheckedUpstream, Dial, PluginUse, Port};
use crate::compiler::validate::faults::{Faults, service_address};
use crate::model::{
    Backend, BackendTls, BasePath, HealthCheck, ObjectKey, Sharing, Upstream, UpstreamUrl,
};

pub fn upstream(key: &ObjectKey, spec: &UpstreamSpec, faults: &mut Faults) -> CheckedUpstream {
    let common = common_filters(&spec.filters, faults);
    let mut plugins = PluginUse::default();
    let blocks = Blocks {
        headers: &spec.headers,
        cors: &spec.cors,
        rate_limit: &spec.rate_limit,
        plugins: &spec.plugins,
    };
    faults.tags(&spec.tags);
    faults.at_most("endpoints", spec.endpoints.len(), 64);
    let endpoints: Vec<_> = (spec.endpoints.iter().enumerate())
        .filter_map(|(at, spec)| endpoint(&format!("endpoints[{at}]"), spec, faults))
        .collect();
    let backend = Backend {
        endpoints: Vec::new(),
        base: shared_base(&endpoints, spec.tls.is_some(), faults),
        grpc: spec.protocol == Protocol::Grpc,
        health_check: spec
            .health_check
            .as_ref()
            .and_then(|check| health_check(check, spec.protocol, faults)),
        host: spec
            .host
            .as_ref()
            .and_then(|host| faults.parse("host", host, 255, domain_name)),
        tls: spec
            .tls
            .as_ref()
            .map(|tls| Arc::new(backend_tls(key, tls, &endpoints, faults))),
        connection: policy::connection(&spec.timeout, &spec.idle_timeout, spec.balance, faults),
    };
    let auth = spec.auth.as_ref();
    let auth_sharing = auth
        .map(|auth| policy::sharing(auth.sharing))
        .unwrap_or_default();
    let allows_hosts = auth
        .and_then(|auth| auth.use_.as_ref())
        .is_some_and(|allowed| allowed.hosts);
    if allows_hosts && auth_sharing == Sharing::Private {
        faults.add(
            "auth.use.hosts",
            "has no effect on a private credential; remove it, or set auth.sharing",
        );
    }
    let upstream = Upstream {
        alias: faults.name("alias", spec.alias.as_deref().unwrap_or(&key.name)),
        disabled: !spec.enabled,
        backend: Arc::new(backend),
        broken: None,
        auth: auth.map(|auth| {
            policy::binding(
                "auth",
                &auth.reference,
                auth.config.as_ref(),
                &mut plugins,
                faults,
            )
        }),
        auth_sharing,
        shares_for_egress_only: auth_sharing != Sharing::Private && !allows_hosts,
        filters: policy::filters(blocks, &mut plugins, faults).under(&common),
    };
    CheckedUpstream {
        upstream,
        endpoints,
        plugins,
    }
}

fn endpoint(field: &str, spec: &api::Endpoint, faults: &mut Faults) -> Option<CheckedEndpoint> {
    let weight = faults.number(
        format_args!("{field}.weight"),
        spec.weight.unwrap_or(1),
        0..=10_000,
    );
    let (named, dial) = match (&spec.url, &spec.service, &spec.port) {
        (Some(url), None, None) => (
            "url",
            Dial::Url(faults.parse(format_args!("{field}.url"), url, 2048, UpstreamUrl::parse)?),
        ),
        (None, Some(service), Some(written)) => {
            let name = faults.service(format_args!("{field}.service"), service, "port");
            (
                "service",
                Dial::Service {
                    name,
                    port: port(&format!("{field}.port"), written, faults),
                },
            )
        }
        (None, Some(service), None) if service_address(service).is_some() => {
            faults.service(format_args!("{field}.service"), service, "port");
            return None;
        }
        _ => {
            faults.add(
                field,
                "needs either url, or service and port; give one of the two forms",
            );
            return None;
        }
    };
    Some(CheckedEndpoint {
        field: format!("spec.{field}.{named}"),
        dial,
        weight,
    })
}

/// Caddy rewrites the path before it picks an endpoint, and picks TLS by port. So endpoints must agree on both.
fn shared_base(endpoints: &[CheckedEndpoint], has_tls: bool, faults: &mut Faults) -> BasePath {
    let parts = |endpoint: &CheckedEndpoint| match &endpoint.dial {
        Dial::Url(url) => (url.base.clone(), Port::Number(url.port), url.tls),
        Dial::Service { port, .. } => (BasePath::default(), port.clone(), false),
    };
    let all: Vec<_> = endpoints
        .iter()
        .take(64)
        .map(parts)
        .map(|(base, port, tls)| (base, port, tls || has_tls))
        .collect();
    let Some((base, ..)) = all.first() else {
        return BasePath::default();
    };
    if all.iter().any(|(other, ..)| other != base) {
        faults.add(
            "endpoints",
            "have different paths; give all the same path, or none and use a Route's replacePrefix",
        );
    }
    if let Some((_, port, _)) = all
        .iter()
        .find(|(_, port, tls)| all.iter().any(|other| other.1 == *port && other.2 != *tls))
    {
        faults.add(
            "endpoints",
            format!("use port {port} for both http and https; use one scheme for each port"),
        );
    }
    if endpoints.iter().all(|endpoint| endpoint.weight == 0) {
        faults.add(
            "endpoints",
            "all have weight 0; give one a weight, or set enabled to false",
        );
    }
    base.clone()
}

fn backend_tls(
    key: &ObjectKey,
    spec: &api::BackendTls,
    endpoints: &[CheckedEndpoint],
    faults: &mut Faults,
) -> BackendTls {
    for endpoint in endpoints
        .iter()
        .filter(|endpoint| matches!(&endpoint.dial, Dial::Url(url) if !url.tls))
    {
        faults.add(
            endpoint.field.trim_start_matches("spec."),
            "is plain HTTP, and the Upstream has tls; write https://",
        );
    }
    if spec.insecure_skip_verify && spec.ca_secret.is_some() {
        faults.add(
            "tls.caSecret",
            "has no effect with insecureSkipVerify; keep one of the two",
        );
    }
    BackendTls {
        declared_by: key.clone(),
        ca_secret: spec
            .ca_secret
            .as_ref()
            .map(|name| faults.name("tls.caSecret", name)),
        server_name: spec
            .server_name
            .as_ref()
            .and_then(|name| faults.parse("tls.serverName", name, 255, domain_name)),
        client_secret: spec
            .client_secret
            .as_ref()
            .map(|name| faults.name("tls.clientSecret", name)),
        insecure_skip_verify: spec.insecure_skip_verify,
        authorities: None,
        alt_names: Vec::new(),
        client_namespace: None,
    }
}

fn health_check(
    spec: &api::HealthCheck,
    protocol: Protocol,
    faults: &mut Faults,
) -> Option<HealthCheck> {
    let path = spec
        .path
        .as_ref()
        .and_then(|path| faults.parse("healthCheck.path", path, 255, BasePath::parse_whole));
    if spec.path.is_none() && protocol != Protocol::Grpc {
        faults.add(
            "healthCheck.path",
            "is missing; add the path to GET, or set protocol to grpc",
        );
    }
    let host = spec
        .host
        .as_ref()
        .and_then(|host| faults.parse("healthCheck.host", host, 255, domain_name));
    let interval_ms = faults.milliseconds("healthCheck.interval", &spec.interval)?;
    if interval_ms < 100 {
        faults.add(
            "healthCheck.interval",
            format!("{:?} is too short; use 100ms or more", spec.interval),
        );
    }
    Some(HealthCheck {
        path,
        interval_ms,
        host,
        namespace: None,
    })
}

pub fn port(field: &str, spec: &api::Port, faults: &mut Faults) -> Port {
    let named = |text: &str| {
        let is_plain = text
            .bytes()
            .all(|byte| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-');
        (is_plain && text.bytes().any(|byte| byte.is_ascii_lowercase()))
            .then(|| text.into())
            .ok_or_else(|| {
                format!(
                    "{text:?} is not a port; write a number from 1 to 65535, or a name such as http"
                )
            })
    };
    match spec {
        api::Port::Number(number) => Port::Number(faults.number(field, *number, 1..=65_535)),
        api::Port::Name(name) => {
            Port::Name(faults.parse(field, name, 63, named).unwrap_or_default())
        }
    }
}
