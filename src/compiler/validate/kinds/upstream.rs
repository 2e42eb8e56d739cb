use std::sync::Arc;

use super::filters::common_filters;
use super::ownership::domain_name;
use super::policy::{self, Blocks};
use super::{balancing::require_probe_path, port::port};
use crate::api::{self, Protocol, UpstreamSpec};
use crate::compiler::validate::checked::{CheckedEndpoint, CheckedUpstream, Dial, PluginUse, Port};
use crate::compiler::validate::faults::{Faults, label, service_address};
use crate::model::{
    Backend, BackendTls, BasePath, CredentialUse, FilterKind, HealthCheck, ObjectKey, PathPrefix,
    Sharing, Upstream, UpstreamUrl, find_filter,
};

pub fn upstream(key: &ObjectKey, spec: &UpstreamSpec, faults: &mut Faults) -> CheckedUpstream {
    let mut plugins = PluginUse::default();
    let common = common_filters(&spec.filters, &mut plugins, faults);
    if spec.protocol != Protocol::Grpc {
        require_probe_path(&spec.filters, ", or set protocol to grpc", faults);
    }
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
        health_check: find_filter!(common, HealthCheck).map(|check| HealthCheck::clone(check)),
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
        credential_use: credential_use(spec, faults).map(Arc::new),
        filters: policy::filters(blocks, &mut plugins, faults)
            .under(&common.without(&[FilterKind::HealthCheck])),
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
        Dial::Udp { port, .. } => (BasePath::default(), Port::Number(*port), false),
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

/// `None` if it may be used for anything.
fn credential_use(spec: &UpstreamSpec, faults: &mut Faults) -> Option<CredentialUse> {
    let auth = spec.auth.as_ref()?;
    let api::CredentialUse {
        path_prefixes,
        methods,
        service_accounts,
        hosts,
    } = auth.use_.as_ref()?;
    for (name, list) in [
        ("pathPrefixes", path_prefixes),
        ("methods", methods),
        ("serviceAccounts", service_accounts),
    ] {
        if list.as_ref().is_some_and(Vec::is_empty) {
            faults.add(
                format_args!("auth.use.{name}"),
                "is empty; list what is allowed, or leave it out to allow all",
            );
        }
    }
    let allowed = CredentialUse {
        path_prefixes: faults.list(
            "auth.use.pathPrefixes",
            path_prefixes.as_deref().unwrap_or_default(),
            (64, 256),
            PathPrefix::parse,
        ),
        methods: faults.list(
            "auth.use.methods",
            methods.as_deref().unwrap_or_default(),
            (32, 32),
            method,
        ),
        service_accounts: faults.list(
            "auth.use.serviceAccounts",
            service_accounts.as_deref().unwrap_or_default(),
            (128, 317),
            service_account,
        ),
    };
    if *hosts && service_accounts.is_some() {
        faults.add("auth.use.hosts", "cannot go with serviceAccounts, as a request on a host has none; remove one of the two");
    }
    if allowed == CredentialUse::default() {
        return None;
    }
    let has_certificate = spec
        .tls
        .as_ref()
        .is_some_and(|tls| tls.client_secret.is_some());
    if auth.reference.trim() == "noop" && !has_certificate {
        faults.add(
            "auth.use",
            "has no effect, as noop sends no credential; remove it",
        );
    }
    Some(allowed)
}

fn method(text: &str) -> Result<String, String> {
    let is_plain = |c: char| c.is_ascii_uppercase() || c == '-';
    if !text.starts_with(|c: char| c.is_ascii_uppercase()) || !text.chars().all(is_plain) {
        return Err(format!(
            "{text:?} is not a method; write one in capitals, such as GET"
        ));
    }
    Ok(text.into())
}

fn service_account(text: &str) -> Result<String, String> {
    let is_name = |name: &str| name == "*" || name.split('.').all(|part| label(part).is_ok());
    match text.split_once('/') {
        Some((namespace, name)) if label(namespace).is_ok() && is_name(name) => Ok(text.into()),
        _ => Err(format!(
            "{text:?} is not a ServiceAccount; write NAMESPACE/NAME, or NAMESPACE/* for all of a namespace"
        )),
    }
}
