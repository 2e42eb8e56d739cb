//! The three kinds that route requests, each checked into the same form.

use std::{collections::BTreeMap, sync::Arc};

use super::ownership::domain_name;
use super::policy::{self, Blocks};
use super::upstream::port;
use crate::api::{self, EnvironmentBackendSpec, ProtocolConfig, RouteSpec, ServiceDomainMappingSpec, SuffixMode};
use crate::model::{BasePath, Destination, Host, Matcher, Name, PathMatch, PathPrefix, Protocols, Refusal, Route};
use crate::model::{DROPPED_HEADERS, HeaderMatch, Pattern, Policy, UpstreamUrl, ValueMatch, changeable_header};
use crate::validate::checked::{CheckedEndpoint, CheckedRoute, Dial, PluginUse};
use crate::validate::faults::{Faults, word};

fn plain_route(path: PathPrefix, policy: Arc<Policy>) -> Route {
    Route {
        hosts: Vec::new(),
        matcher: Matcher { path: PathMatch::below(path), ..Matcher::default() },
        query_allowlist: None,
        grpc: false,
        protocols: Protocols::default(),
        certificate: None,
        environment: None,
        strip: false,
        add: BasePath::default(),
        destination: Destination::Broken(Refusal::ServiceNotFound),
        policy,
    }
}

fn only_endpoint(field: &str, dial: Dial) -> Box<CheckedEndpoint> {
    Box::new(CheckedEndpoint { field: field.into(), dial, weight: 1 })
}

pub fn mapping(spec: &ServiceDomainMappingSpec, faults: &mut Faults) -> CheckedRoute {
    let domain = faults.parse("domain", &spec.domain, 255, domain_name);
    let host = match (domain, &spec.subdomain) {
        (Some(domain), Some(subdomain)) => faults.parse("subdomain", subdomain, 255, |labels| match labels.trim() {
            "" => Ok(domain),
            labels => Host::parse(&format!("{labels}.{domain}")),
        }),
        (domain, _) => domain,
    };
    let mut plugins = PluginUse::default();
    let ServiceDomainMappingSpec { headers, cors, rate_limit, .. } = spec;
    let connection = policy::connection(&spec.timeout, &spec.idle_timeout, spec.balance, faults);
    let policy =
        policy::policy(Blocks { headers, cors, rate_limit, plugins: &spec.plugins, connection }, &mut plugins, faults);
    if policy.is_shared() {
        let block = if policy.plugin_sharing == Default::default() { "rateLimit" } else { "plugins" };
        faults.add(format_args!("{block}.sharing"), "has no effect, as nothing inherits from a mapping; remove it");
    }
    let (protocols, certificate) = exposure(spec.protocol_config, spec.tls.as_ref(), faults);
    let route = Route {
        hosts: host.into_iter().collect(),
        protocols,
        certificate,
        environment: Some(faults.name("environment", &spec.environment)),
        strip: spec.strip_path_enabled,
        add: faults.parse("internalPath", &spec.internal_path, 255, BasePath::parse).unwrap_or_default(),
        ..plain_route(faults.parse("basePath", &spec.base_path, 256, PathPrefix::parse).unwrap_or_default(), policy)
    };
    let name = faults.service("service", &spec.service, "internalPort");
    let dial = Dial::Service { name, port: port("internalPort", &spec.internal_port, faults) };
    CheckedRoute { route: Arc::new(route), enabled: true, endpoint: Some(only_endpoint("spec.service", dial)), plugins }
}

pub fn backend(spec: &EnvironmentBackendSpec, faults: &mut Faults) -> CheckedRoute {
    let route = Route {
        environment: Some(faults.name("environment", &spec.environment)),
        ..plain_route(
            faults.parse("pathPrefix", &spec.path_prefix, 320, star_prefix).unwrap_or_default(),
            Arc::default(),
        )
    };
    let url = faults.parse("upstream", &spec.upstream, 2048, UpstreamUrl::parse);
    let endpoint = url.map(|url| only_endpoint("spec.upstream", Dial::Url(url)));
    CheckedRoute { route: Arc::new(route), enabled: true, endpoint, plugins: PluginUse::default() }
}

/// The one form `/a/b/*`. Near misses are refused, not guessed at.
fn star_prefix(text: &str) -> Result<PathPrefix, String> {
    let written = text.trim();
    let refuse = |why: &str| Err(format!("{text:?} {why}"));
    match written.strip_suffix("/*") {
        _ if written.chars().count() > 256 => Err("is longer than 256 characters; shorten it".into()),
        _ if written.contains("..") => refuse("has ..; remove it"),
        _ if written.contains(['?', '#']) => refuse("has a query or fragment; give the path alone, as in /api/*"),
        Some("") => refuse("would take every path; name at least one segment, as in /api/*"),
        Some(path) if !path.starts_with('/') => refuse(&format!("does not start with /; write /{written}")),
        Some(path) if path.ends_with('/') || path.trim_end() != path => refuse("has an empty segment; remove it"),
        Some(path) => PathPrefix::parse(path),
        None => refuse("does not end in /*; write it in the form /api/*"),
    }
}

pub fn route(spec: &RouteSpec, faults: &mut Faults) -> CheckedRoute {
    let mut hosts = faults.list("hosts", spec.hosts.as_deref().unwrap_or_default(), (64, 255), Host::parse);
    hosts.sort();
    hosts.dedup();
    if spec.hosts.as_ref().is_some_and(Vec::is_empty) {
        faults.add("hosts", "is empty; name a host, or leave the field out for an egress route");
    }
    let ingress_only = [
        ("tls", spec.tls.is_some()),
        ("protocolConfig", spec.protocol_config.is_some()),
        ("cors", spec.cors.is_some()),
    ];
    for (field, _) in ingress_only.iter().filter(|(_, given)| *given && spec.hosts.is_none()) {
        faults.add(field, "has no effect on an egress route; remove it, or add hosts");
    }
    faults.tags(&spec.tags);
    let mut plugins = PluginUse::default();
    let RouteSpec { headers, cors, rate_limit, .. } = spec;
    let connection = policy::connection(&spec.timeout, &spec.idle_timeout, spec.balance, faults);
    let policy =
        policy::policy(Blocks { headers, cors, rate_limit, plugins: &spec.plugins, connection }, &mut plugins, faults);
    let (protocols, certificate) = exposure(spec.protocol_config.unwrap_or_default(), spec.tls.as_ref(), faults);
    let replacement = spec.replace_prefix.as_ref();
    let mut route = Route {
        hosts,
        protocols,
        certificate,
        strip: replacement.is_some(),
        add: replacement.and_then(|path| faults.parse("replacePrefix", path, 255, BasePath::parse)).unwrap_or_default(),
        destination: Destination::Alias(faults.name("upstream", &spec.upstream)),
        ..plain_route(PathPrefix::default(), policy)
    };
    match (&spec.match_.http, &spec.match_.grpc) {
        (Some(http), None) => match_http(&mut route, http, faults),
        (None, Some(grpc)) => match_grpc(&mut route, grpc, faults),
        _ => faults.add("match", "needs exactly one of http and grpc; keep one"),
    }
    route.matcher.priority = faults.number("priority", spec.priority, -1_000_000..=1_000_000);
    CheckedRoute { route: Arc::new(route), enabled: spec.enabled, endpoint: None, plugins }
}

fn match_http(route: &mut Route, spec: &api::HttpMatch, faults: &mut Faults) {
    let prefix = faults.parse("match.http.pathPrefix", &spec.path_prefix, 256, PathPrefix::parse).unwrap_or_default();
    let exact = spec.path_suffix_mode == SuffixMode::Disabled;
    let trailing_slash = exact && !prefix.is_root() && spec.path_prefix.trim().ends_with('/');
    route.matcher.path = PathMatch { prefix, exact, trailing_slash };
    route.matcher.methods = faults.list("match.http.methods", &spec.methods, (32, 32), |text| {
        let valid = text.starts_with(|c: char| c.is_ascii_uppercase())
            && text.chars().all(|c| c.is_ascii_uppercase() || c == '-');
        if valid {
            Ok(text.to_owned())
        } else {
            Err(format!("{text:?} is not a method; write it in capitals, as in GET"))
        }
    });
    route.matcher.methods.sort();
    route.matcher.methods.dedup();
    route.matcher.conditions.headers = match_headers(spec, faults);
    let allowed = spec.query_allowlist.as_ref();
    route.query_allowlist = allowed.map(|names| faults.list("match.http.queryAllowlist", names, (128, 128), word));
}

/// Sorted, so that the order in which they are written tells no two routes apart.
fn match_headers(spec: &api::HttpMatch, faults: &mut Faults) -> Vec<HeaderMatch> {
    let name_of = |text: &str| match changeable_header(text)? {
        name if name.contains('_') || DROPPED_HEADERS.contains(&name.as_str()) => {
            Err(format!("{text:?} is dropped before a route is chosen; match on another header"))
        }
        name => Ok(name),
    };
    faults.at_most("match.http.headers", spec.headers.len(), 16);
    let mut matches = BTreeMap::new();
    for (at, header) in spec.headers.iter().enumerate() {
        let field = format!("match.http.headers[{at}]");
        let name = faults.parse(format_args!("{field}.name"), &header.name, 128, name_of);
        let value = match (&header.value, &header.regex) {
            (Some(value), None) => faults.parse(format_args!("{field}.value"), value, 4096, |text| {
                let value =
                    policy::header_value(text).map_err(|_| "is empty or has a control character; correct it")?;
                Ok(ValueMatch::OneOf(vec![value]))
            }),
            (None, Some(regex)) => faults.parse(format_args!("{field}.regex"), regex, 512, |text| {
                policy::header_value(text)
                    .map_err(|_| "is empty or has a control character; write an escape for it")?;
                Pattern::parse(text).map(ValueMatch::Regex)
            }),
            _ => {
                faults.add(&field, "needs exactly one of value and regex; keep one");
                None
            }
        };
        if name.zip(value).is_some_and(|(name, value)| matches.insert(name, value).is_some()) {
            faults
                .add(format_args!("{field}.name"), format!("{:?} is matched twice; keep one, as a regex", header.name));
        }
    }
    matches.into_iter().map(|(name, value)| HeaderMatch { name, value }).collect()
}

/// A gRPC call is a POST to `/SERVICE/METHOD`.
fn match_grpc(route: &mut Route, spec: &api::GrpcMatch, faults: &mut Faults) {
    let mut segment = |field: &str, text: &str| {
        let parsed = faults.parse(field, text, 120, |text| {
            let plain = |c: char| c.is_ascii_alphabetic() || c == '_';
            let valid = text.starts_with(plain) && text.chars().all(|c| plain(c) || c.is_ascii_digit() || c == '.');
            if valid {
                Ok(format!("/{text}"))
            } else {
                Err(format!("{text:?} is not a protobuf name; write one such as pkg.Billing or Charge"))
            }
        });
        parsed.unwrap_or_default()
    };
    let service = segment("match.grpc.service", &spec.service);
    let method = spec.method.as_ref().map(|method| segment("match.grpc.method", method));
    let prefix = PathPrefix::parse(&[service, method.clone().unwrap_or_default()].concat()).unwrap_or_default();
    route.matcher.path = PathMatch { prefix, exact: method.is_some(), trailing_slash: false };
    route.matcher.methods = vec!["POST".into()];
    route.grpc = true;
}

fn exposure(config: ProtocolConfig, tls: Option<&api::Tls>, faults: &mut Faults) -> (Protocols, Option<Name>) {
    let protocols = match (config.http_enabled, config.https_enabled) {
        (true, true) if config.auto_redirect_to_https => Protocols::Redirect,
        (true, true) => Protocols::Both,
        (true, false) => Protocols::HttpOnly,
        (false, https) => {
            if !https {
                faults.add("protocolConfig", "turns both protocols off; set httpEnabled or httpsEnabled to true");
            }
            Protocols::HttpsOnly
        }
    };
    if tls.is_some() && protocols == Protocols::HttpOnly {
        faults.add("tls", "has no effect while HTTPS is off; remove it, or set protocolConfig.httpsEnabled to true");
    }
    (protocols, tls.map(|tls| faults.name("tls.secretName", &tls.secret_name)))
}
