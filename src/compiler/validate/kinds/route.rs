//! The three kinds that route requests, each checked into the same form.

use std::sync::Arc;

use super::filters::common_filters;
use super::matching::{match_grpc, match_http};
use super::ownership::domain_name;
use super::policy::{self, Blocks};
use super::{balancing::require_probe_path, destination::destine, exposure::expose, port::port};
use crate::api::{EnvironmentBackendSpec, GatewayRef, RouteSpec, ServiceDomainMappingSpec};
use crate::compiler::validate::checked::{CheckedEndpoint, CheckedRoute, Dial, PluginUse};
use crate::compiler::validate::faults::Faults;
use crate::model::{
    BasePath, Destination, Filter, Filters, Host, Kind, Matcher, Name, ObjectKey, PathMatch,
    PathPrefix, PathTemplate, Pattern, Refusal, Rewrite, Route, Sharing, UpstreamUrl,
};

fn plain_route(path: PathPrefix, filters: Filters) -> Route {
    let matcher = Matcher {
        path: PathMatch::below(path),
        ..Matcher::default()
    };
    Route::new(
        matcher,
        Destination::Broken(Refusal::ServiceNotFound),
        filters,
    )
}

fn only_endpoint(field: &str, dial: Dial) -> Box<CheckedEndpoint> {
    Box::new(CheckedEndpoint {
        field: field.into(),
        dial,
        weight: 1,
    })
}

fn gateway(
    namespace: &Name,
    spec: &Option<GatewayRef>,
    faults: &mut Faults,
) -> Option<Box<ObjectKey>> {
    let GatewayRef {
        name,
        namespace: written,
    } = spec.as_ref()?;
    let namespace = written.as_ref().map_or(namespace.clone(), |written| {
        faults.label("gateway.namespace", written)
    });
    Some(Box::new(ObjectKey::new(
        Kind::Gateway,
        &namespace,
        &faults.name("gateway.name", name),
    )))
}

pub fn mapping(
    namespace: &Name,
    spec: &ServiceDomainMappingSpec,
    faults: &mut Faults,
) -> CheckedRoute {
    let domain = faults.parse("domain", &spec.domain, 255, domain_name);
    let host = match (domain, &spec.subdomain) {
        (Some(domain), Some(subdomain)) => {
            faults.parse("subdomain", subdomain, 255, |labels| match labels.trim() {
                "" => Ok(domain),
                labels => Host::parse(&format!("{labels}.{domain}")),
            })
        }
        (domain, _) => domain,
    };
    let mut plugins = PluginUse::default();
    let common = common_filters(&spec.filters, &mut plugins, faults);
    let connection = policy::connection(&spec.timeout, &spec.idle_timeout, spec.balance, faults);
    let blocks = Blocks {
        headers: &spec.headers,
        cors: &spec.cors,
        rate_limit: &spec.rate_limit,
        plugins: &spec.plugins,
    };
    let filters = policy::filters(blocks, &mut plugins, faults)
        .under(&common)
        .with(Filter::Connection(connection));
    require_probe_path(&spec.filters, "", faults);
    if filters.is_shared() {
        let block = if filters.plugin_sharing() == Sharing::Private {
            "rateLimit"
        } else {
            "plugins"
        };
        faults.add(
            format_args!("{block}.sharing"),
            "has no effect, as nothing inherits from a mapping; remove it",
        );
    }
    let mut hosts = faults.list(
        "redirectFrom",
        &spec.redirect_from,
        (16, 255),
        |text| match (domain_name(text)?, &host) {
            (other, Some(own)) if other == *own => {
                Err(format!("{text:?} is this mapping's own host; remove it"))
            }
            (_, Some(own)) if own.is_wildcard() => {
                Err("cannot lead to a wildcard; remove it, or name one host".into())
            }
            (other, _) => Ok(other),
        },
    );
    let canonical_host = if hosts.is_empty() { None } else { host.clone() };
    hosts.extend(host);
    hosts.sort();
    hosts.dedup();
    let environment = faults.name("environment", &spec.environment);
    let internal_path = faults
        .parse("internalPath", &spec.internal_path, 255, BasePath::parse)
        .unwrap_or_default();
    let rewrite = if spec.strip_path_enabled {
        Rewrite::ReplacePrefix(internal_path)
    } else {
        Rewrite::AddPrefix(internal_path)
    };
    let base_path = faults
        .parse("basePath", &spec.base_path, 256, PathPrefix::parse)
        .unwrap_or_default();
    let mut route = Route {
        hosts,
        canonical_host,
        environment: Some(environment),
        ..plain_route(base_path, filters.with(Filter::Rewrite(rewrite)))
    };
    expose(
        &mut route,
        namespace,
        spec.protocol_config,
        spec.tls.as_ref(),
        faults,
    );
    let name = faults.service("service", &spec.service, "internalPort");
    let dial = Dial::Service {
        name,
        port: port("internalPort", &spec.internal_port, faults),
    };
    let endpoint = Some(only_endpoint("spec.service", dial));
    let gateway = gateway(namespace, &spec.gateway, faults);
    CheckedRoute {
        route: Arc::new(route),
        enabled: true,
        gateway,
        endpoint,
        plugins,
    }
}

pub fn backend(spec: &EnvironmentBackendSpec, faults: &mut Faults) -> CheckedRoute {
    let route = Route {
        environment: Some(faults.name("environment", &spec.environment)),
        ..plain_route(
            faults
                .parse("pathPrefix", &spec.path_prefix, 320, star_prefix)
                .unwrap_or_default(),
            Filters::default(),
        )
    };
    let url = faults.parse("upstream", &spec.upstream, 2048, UpstreamUrl::parse);
    let endpoint = url.map(|url| only_endpoint("spec.upstream", Dial::Url(url)));
    CheckedRoute {
        route: Arc::new(route),
        enabled: true,
        gateway: None,
        endpoint,
        plugins: PluginUse::default(),
    }
}

/// Accepts only the form `/a/b/*`. Similar forms are refused, not guessed at.
fn star_prefix(text: &str) -> Result<PathPrefix, String> {
    let written = text.trim();
    let refuse = |why: &str| Err(format!("{text:?} {why}"));
    match written.strip_suffix("/*") {
        _ if written.chars().count() > 256 => {
            Err("is longer than 256 characters; shorten it".into())
        }
        _ if written.contains("..") => refuse("has ..; remove it"),
        _ if written.contains(['?', '#']) => {
            refuse("has a query or fragment; give the path alone, as in /api/*")
        }
        Some("") => refuse("would take every path; name at least one segment, as in /api/*"),
        Some(path) if !path.starts_with('/') => {
            refuse(&format!("does not start with /; write /{written}"))
        }
        Some(path) if path.ends_with('/') || path.trim_end() != path => {
            refuse("has an empty segment; remove it")
        }
        Some(path) => PathPrefix::parse(path),
        None => refuse("does not end in /*; write it in the form /api/*"),
    }
}

pub fn route(namespace: &Name, spec: &RouteSpec, faults: &mut Faults) -> CheckedRoute {
    let mut hosts = faults.list(
        "hosts",
        spec.hosts.as_deref().unwrap_or_default(),
        (64, 255),
        Host::parse,
    );
    hosts.sort();
    hosts.dedup();
    if spec.hosts.as_ref().is_some_and(Vec::is_empty) {
        faults.add(
            "hosts",
            "is empty; name a host, or leave the field out for an egress route",
        );
    }
    let ingress_only = [
        ("tls", spec.tls.is_some()),
        ("protocolConfig", spec.protocol_config.is_some()),
        ("gateway", spec.gateway.is_some()),
        ("cors", spec.cors.is_some()),
        ("split", spec.split.is_some()),
        ("redirect", spec.redirect.is_some()),
        ("respond", spec.respond.is_some()),
        ("mirror", spec.mirror.is_some()),
    ];
    for (field, _) in ingress_only
        .iter()
        .filter(|(_, given)| *given && spec.hosts.is_none())
    {
        faults.add(
            field,
            "has no effect on an egress route; remove it, or add hosts",
        );
    }
    faults.tags(&spec.tags);
    let mut plugins = PluginUse::default();
    let common = common_filters(&spec.filters, &mut plugins, faults);
    let connection = policy::connection(&spec.timeout, &spec.idle_timeout, spec.balance, faults);
    let blocks = Blocks {
        headers: &spec.headers,
        cors: &spec.cors,
        rate_limit: &spec.rate_limit,
        plugins: &spec.plugins,
    };
    let mut filters = policy::filters(blocks, &mut plugins, faults)
        .under(&common)
        .with(Filter::Connection(connection));
    if let Some(path) = &spec.replace_prefix {
        let prefix = faults
            .parse("replacePrefix", path, 255, BasePath::parse)
            .unwrap_or_default();
        filters = filters.with(Filter::Rewrite(Rewrite::ReplacePrefix(prefix)));
    }
    let mut route = Route {
        hosts,
        ..plain_route(PathPrefix::default(), filters)
    };
    match (&spec.match_.http, &spec.match_.grpc) {
        (Some(http), None) => match_http(&mut route, http, faults),
        (None, Some(grpc)) => match_grpc(&mut route, grpc, faults),
        _ => faults.add("match", "needs exactly one of http and grpc; keep one"),
    }
    if !route.grpc {
        require_probe_path(&spec.filters, ", or match by grpc", faults);
    }
    route.matcher.priority = faults.number("priority", spec.priority, -1_000_000..=1_000_000);
    expose(
        &mut route,
        namespace,
        spec.protocol_config.unwrap_or_default(),
        spec.tls.as_ref(),
        faults,
    );
    destine(&mut route, spec, faults);
    if let Some(template) = replace_path(route.matcher.conditions.path_regex.as_ref(), spec, faults)
    {
        route.filters = route
            .filters
            .with(Filter::Rewrite(Rewrite::ReplacePath(template)));
    }
    let gateway = gateway(namespace, &spec.gateway, faults);
    CheckedRoute {
        route: Arc::new(route),
        gateway,
        enabled: spec.enabled,
        endpoint: None,
        plugins,
    }
}

fn replace_path(
    pattern: Option<&Pattern>,
    spec: &RouteSpec,
    faults: &mut Faults,
) -> Option<PathTemplate> {
    let template = spec.replace_path.as_ref()?;
    if spec.replace_prefix.is_some() {
        faults.add(
            "replacePath",
            "cannot go with replacePrefix; keep one of the two",
        );
    }
    // A pattern that is refused has its own fault.
    let is_written = spec
        .match_
        .http
        .as_ref()
        .is_some_and(|http| http.path_regex.is_some());
    let groups = pattern.map_or(if is_written { usize::MAX } else { 0 }, Pattern::groups);
    faults.parse("replacePath", template, 255, |text| {
        PathTemplate::parse(text, groups)
    })
}
