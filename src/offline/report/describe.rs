//! Parts of a table, in words.

use std::{fmt::Display, time::Duration};

use super::Visible;
use crate::model::{
    Backend, Balance, Cors, HealthCheck, LimitScope, ObjectKey, Phase, Protocols, RateLimit,
};
use crate::model::{
    BackendTls, ClientCa, ClosedPlace, Closure, CredentialUse, ErrorPage, Filter, FilterKind,
    FixedResponse, Forward, HashKey, LoadBalancer, PageSource, Policy, PolicyTarget, Redirect,
    RedirectPath, Rewrite, Route, SignInStep, find_filter,
};
use crate::model::{ClientValidation, ClientValidations, Listener, StreamMode, StreamPlace};

const MAX_LISTED: usize = 5;

pub fn object(key: &ObjectKey, visible: Visible<'_>) -> String {
    if visible(&key.namespace) {
        key.to_string()
    } else {
        "an object in another namespace".into()
    }
}

/// The first few, and how many more there are.
pub fn some_of(items: impl ExactSizeIterator<Item = impl Display>) -> String {
    let more = items.len().saturating_sub(MAX_LISTED);
    let listed = items
        .take(MAX_LISTED)
        .map(|item| item.to_string())
        .collect::<Vec<_>>()
        .join(", ");
    if more == 0 {
        listed
    } else {
        format!("{listed} and {more} more")
    }
}

pub fn list(items: &[String]) -> String {
    if items.is_empty() {
        "none".into()
    } else {
        items.join(", ")
    }
}

pub fn endpoints(backend: &Backend) -> String {
    let each = backend.endpoints.iter().map(|endpoint| {
        let weight = if backend.endpoints.len() > 1 {
            format!(" (weight {})", endpoint.weight)
        } else {
            String::new()
        };
        format!("{}{}{weight}", endpoint.origin(), backend.base.as_str())
    });
    each.collect::<Vec<_>>().join(", ")
}

pub fn balance(balance: Balance) -> String {
    match balance {
        Balance::Pods => "pods",
        Balance::Service => "service",
    }
    .into()
}

pub fn health_check(check: &HealthCheck) -> String {
    let HealthCheck {
        path,
        interval_ms,
        host,
        healthy_after,
        unhealthy_after,
        namespace: _,
    } = check;
    let thresholds = [
        unhealthy_after.map(|count| format!(", out after {count} failures")),
        healthy_after.map(|count| format!(", back after {count} passes")),
    ];
    let thresholds: String = thresholds.into_iter().flatten().collect();
    let host = host
        .as_ref()
        .map(|host| format!(" on {host}"))
        .unwrap_or_default();
    format!(
        "{}{host} every {}{thresholds}",
        path.as_deref().unwrap_or("gRPC health"),
        duration(*interval_ms)
    )
}

pub fn duration(milliseconds: u64) -> String {
    humantime::format_duration(Duration::from_millis(milliseconds)).to_string()
}

pub fn window(limit: &RateLimit) -> &'static str {
    match limit.window_seconds {
        1 => "second",
        60 => "minute",
        3600 => "hour",
        _ => "day",
    }
}

pub fn limit(limit: &RateLimit) -> String {
    let scope = match limit.scope {
        LimitScope::Global => "for all callers together",
        LimitScope::Tenant => "for each tenant",
        LimitScope::Route => "for each route",
        LimitScope::Ip => "for each client address",
        LimitScope::Consumer => "for each consumer",
        LimitScope::Header => &format!(
            "for each value of {}",
            limit.header.as_deref().unwrap_or_default()
        ),
    };
    format!(
        "{} per {} with bursts of {}, {scope}",
        limit.rate,
        window(limit),
        limit.burst
    )
}

pub fn phase(phase: Phase) -> &'static str {
    match phase {
        Phase::Guard => "guard",
        Phase::Transform => "transform",
        Phase::Auth => "credential",
    }
}

pub fn protocols(protocols: Protocols) -> &'static str {
    match protocols {
        Protocols::Redirect => "HTTPS, with HTTP redirected",
        Protocols::Both => "HTTPS and plain HTTP",
        Protocols::HttpOnly => "plain HTTP only",
        Protocols::HttpsOnly => "HTTPS only",
    }
}

pub fn cors(cors: &Cors) -> String {
    format!(
        "origins {}; methods {}; headers {}; exposed {}; {} credentials; kept {}s",
        list(&cors.origins),
        list(&cors.methods),
        list(&cors.headers),
        list(&cors.expose),
        if cors.credentials { "with" } else { "no" },
        cors.max_age
    )
}

pub fn redirect(redirect: &Redirect) -> String {
    let Redirect {
        status,
        secure,
        host,
        is_local: _,
        port,
        path,
    } = redirect;
    let scheme = secure.map_or("SCHEME", |secure| if secure { "https" } else { "http" });
    let path = match path {
        RedirectPath::Kept => "/PATH".into(),
        RedirectPath::Whole(path) => path.clone(),
        RedirectPath::Prefix { add, .. } => format!("{}/REST", add.as_str()),
    };
    let host = host.as_ref().map_or("HOST", |host| host.as_str());
    let port = port.map(|port| format!(":{port}"));
    format!(
        "{status} to {scheme}://{host}{}{path}",
        port.unwrap_or_default()
    )
}

pub fn response(
    FixedResponse {
        status,
        content_type,
        body,
    }: &FixedResponse,
) -> String {
    format!("{status} with {} bytes of {content_type}", body.len())
}

pub fn client_ca(authority: &ClientCa) -> String {
    let need = if authority.optional {
        "optional"
    } else {
        "required"
    };
    format!("{need}, from the CAs in the Secret {}", authority.secret)
}

pub fn listener(listener: &Listener) -> String {
    let Listener {
        id,
        secure,
        certificates,
        stream,
    } = listener;
    let scheme = stream.map_or(if *secure { "https" } else { "http" }, StreamMode::scheme);
    let secrets = Vec::from_iter(certificates.iter().map(|(_, name)| name.to_string()));
    let with = match stream {
        Some(StreamMode::Passthrough) => ", passed through".into(),
        _ if secrets.is_empty() => String::new(),
        _ => format!(" with the Secret {}", list(&secrets)),
    };
    format!("{scheme}://{}:{}{with}", id.hostname, id.port)
}

/// CAs are named by their digest, so that a change of them shows.
pub fn client_validations(all: &ClientValidations) -> impl Iterator<Item = String> {
    let line = |place: String, validation: &Option<ClientValidation>| match validation {
        Some(ClientValidation {
            authorities,
            has_fallback,
        }) => {
            let need = if *has_fallback {
                "optional"
            } else {
                "required"
            };
            let digest = &crate::model::digest(authorities.as_bytes())[..6];
            format!("{need} client certificates ({digest}) on {place}")
        }
        None => format!("no client certificates on {place}"),
    };
    let default = all
        .default
        .is_some()
        .then(|| line("HTTPS".into(), &all.default));
    let by_port = all
        .by_port
        .iter()
        .map(move |(port, it)| line(format!("the port {port}"), it));
    default.into_iter().chain(by_port)
}

/// Where a TCPRoute, TLSRoute or UDPRoute is served.
pub fn stream_places(key: &ObjectKey, route: &Route) -> impl Iterator<Item = String> {
    let gateway = route
        .gateway()
        .map(|it| format!(" of {it}"))
        .unwrap_or_default();
    StreamPlace::of(route).map(move |place| format!("{}{gateway}", place.url(key.kind)))
}

/// A sentence on backends, for a route that does not speak HTTP to them.
pub fn for_streams(sentence: &str) -> String {
    sentence.replace("https://", "").replace("http://", "")
}

fn backend_tls(tls: &BackendTls) -> String {
    let BackendTls {
        declared_by: _,
        ca_secret,
        server_name,
        client_secret,
        insecure_skip_verify,
        authorities,
        alt_names,
        ..
    } = tls;
    let trust = match ca_secret {
        _ if *insecure_skip_verify => "any certificate".into(),
        Some(name) => format!("the CAs in the Secret {name}"),
        None if authorities.is_some() => "the CAs of its BackendTLSPolicy".into(),
        None => "the gateway's CAs".into(),
    };
    let names = if alt_names.is_empty() {
        server_name.as_ref().map(ToString::to_string)
    } else {
        Some(list(alt_names))
    };
    let name = names.map(|names| format!(", for {names}"));
    let identity = client_secret
        .as_ref()
        .map(|name| format!(", showing the Secret {name}"));
    format!(
        "trusting {trust}{}{}",
        name.unwrap_or_default(),
        identity.unwrap_or_default()
    )
}

/// What a route does to the path of its requests.
pub fn rewrite(route: &Route) -> String {
    match find_filter!(route.filters, Rewrite) {
        Some(Rewrite::ReplacePath(template)) => format!("replaced with {template}"),
        Some(Rewrite::ReplacePrefix(prefix)) if prefix.as_str().is_empty() => {
            "its prefix replaced with /".into()
        }
        Some(Rewrite::ReplacePrefix(prefix)) => {
            format!("its prefix replaced with {}", prefix.as_str())
        }
        Some(Rewrite::AddPrefix(prefix)) => format!("put under {}", prefix.as_str()),
        None => "kept".into(),
    }
}

pub struct Setting {
    pub label: &'static str,
    pub text: String,
    /// `None` for what belongs to the backend.
    pub kind: Option<FilterKind>,
}

/// The filters that reports have no field of their own for, and the backend's TLS.
pub fn settings(forward: &Forward) -> Vec<Setting> {
    let mut settings: Vec<_> = forward.filters().iter().filter_map(setting).collect();
    if let Some(tls) = &forward.backend.tls {
        settings.push(Setting {
            label: "backend TLS",
            text: backend_tls(tls),
            kind: None,
        });
    }
    let sign_ins = forward.chain.sign_ins().map(|guard| {
        let [callback, sign_out] =
            SignInStep::ALL.map(|step| guard.path(step, &forward.chain.prefix));
        format!("callback at {callback}, sign-out at {sign_out}")
    });
    if let Some(text) = sign_ins.reduce(|all, next| format!("{all}; {next}")) {
        settings.push(Setting {
            label: "sign-in",
            text,
            kind: None,
        });
    }
    if !forward.credential_uses.is_empty() {
        let uses: Vec<_> = forward
            .credential_uses
            .iter()
            .map(|allowed| credential_use(allowed))
            .collect();
        settings.push(Setting {
            label: "credential use",
            text: uses.join("; "),
            kind: None,
        });
    }
    settings
}

fn credential_use(allowed: &CredentialUse) -> String {
    let prefixes: Vec<_> = allowed
        .path_prefixes
        .iter()
        .map(ToString::to_string)
        .collect();
    let limits = [
        ("paths", &prefixes),
        ("methods", &allowed.methods),
        ("callers", &allowed.service_accounts),
    ];
    let limits = limits.into_iter().filter(|(_, items)| !items.is_empty());
    Vec::from_iter(limits.map(|(label, items)| format!("only the {label} {}", list(items))))
        .join(", and ")
}

fn load_balancer(method: &LoadBalancer) -> String {
    match method {
        LoadBalancer::RoundRobin => "in turn".into(),
        LoadBalancer::LeastRequest => "to the pod with the fewest requests".into(),
        LoadBalancer::Hash(HashKey::Header(name)) => format!("by the header {name}"),
        LoadBalancer::Hash(HashKey::Cookie(name)) => format!("by the cookie {name}"),
        LoadBalancer::Hash(HashKey::Query(name)) => format!("by the query parameter {name}"),
        LoadBalancer::Hash(HashKey::ClientAddress) => "by the client's address".into(),
        LoadBalancer::Hash(HashKey::Uri) => "by the path and query".into(),
    }
}

/// A body is named by its digest, so that an edit of it shows.
fn error_page(page: &ErrorPage) -> String {
    let source = match &page.source {
        PageSource::Body(body) => format!(
            "{} bytes of {} ({})",
            body.len(),
            page.content_type.as_deref().unwrap_or_default(),
            &crate::model::digest(body.as_bytes())[..6]
        ),
        PageSource::Service {
            found: Some(_),
            path,
        } => format!("{path} of a Service"),
        PageSource::Service { found: None, .. } => "none, as its Service is missing".into(),
    };
    let whose = if page.from_backend {
        ", the backend's too"
    } else {
        ""
    };
    format!("for {}{whose}: {source}", some_of(page.statuses.iter()))
}

/// What it applies to.
pub fn policy(policy: &Policy) -> String {
    let target = |target: &PolicyTarget| match target {
        PolicyTarget::Everything => "every namespace".into(),
        PolicyTarget::Namespace if policy.is_shared() => "its namespace and those below".into(),
        PolicyTarget::Namespace => "its namespace".into(),
        PolicyTarget::Listeners { parent, only: None } => parent.to_string(),
        PolicyTarget::Listeners {
            parent,
            only: Some(id),
        } => format!("the listener {}:{} of {parent}", id.hostname, id.port),
        PolicyTarget::Routes {
            object,
            section: None,
        } => object.to_string(),
        PolicyTarget::Routes {
            object,
            section: Some(name),
        } => format!("the rule {name} of {object}"),
    };
    let article = if policy.is_enforced {
        "an enforced"
    } else {
        "a"
    };
    if policy.targets.is_empty() {
        return format!("{article} policy for the routes that name it");
    }
    format!(
        "{article} policy on {}",
        some_of(policy.targets.iter().map(target))
    )
}

pub fn setting(filter: &Filter) -> Option<Setting> {
    let (label, text) = match filter {
        Filter::Retry(retry) => {
            let mut statuses: Vec<_> = retry.on_status.iter().map(u16::to_string).collect();
            statuses.extend(retry.on_no_response.then(|| "no response".into()));
            let backoff = humantime::format_duration(retry.backoff);
            (
                "retry",
                format!(
                    "up to {} more, on {}, after {backoff}",
                    retry.attempts,
                    list(&statuses)
                ),
            )
        }
        Filter::Emulation(emulation) => ("annotations", super::emulation::describe(emulation)),
        Filter::ProxyProtocol(version) => ("PROXY header", version.to_string()),
        Filter::MaxRequestBody(bytes) => ("body limit", format!("{bytes} bytes")),
        Filter::Compress(_) => ("compression", "zstd, brotli or gzip".into()),
        Filter::BufferRequest(_) => ("buffering", "the whole body is read first".into()),
        Filter::LoadBalancer(method) => ("balancing", load_balancer(method)),
        Filter::Concurrency(limit) if limit.queue == 0 => {
            ("concurrency", format!("{} at once", limit.max))
        }
        Filter::Concurrency(limit) => (
            "concurrency",
            format!(
                "{} at once, and {} wait for up to {}",
                limit.max,
                limit.queue,
                duration(limit.queue_timeout_ms)
            ),
        ),
        Filter::CircuitBreaker(breaker) => (
            "breaker",
            format!(
                "{} failures in a row eject a pod for {}",
                breaker.failures,
                duration(breaker.eject_for_ms)
            ),
        ),
        Filter::ErrorPages(pages) => (
            "error pages",
            Vec::from_iter(pages.iter().map(error_page)).join("; "),
        ),
        Filter::Affinity(affinity) => {
            let lifetime = affinity.max_age_ms.map_or("the session".into(), duration);
            let attributes = [
                affinity.path.as_ref().map(|path| format!(", Path={path}")),
                affinity
                    .domain
                    .as_ref()
                    .map(|domain| format!(", Domain={domain}")),
                affinity
                    .same_site
                    .map(|same_site| format!(", SameSite={same_site}")),
                affinity
                    .secure
                    .map(|is_secure| format!(", Secure={is_secure}")),
            ];
            let attributes: String = attributes.into_iter().flatten().collect();
            (
                "affinity",
                format!("the cookie {}, for {lifetime}{attributes}", affinity.cookie),
            )
        }
        Filter::RewriteResponses(_) => (
            "responses",
            "Location and cookies' Path are mapped back".into(),
        ),
        Filter::QueryAllowlist(_)
        | Filter::RateLimit(_)
        | Filter::Plugins(_)
        | Filter::Mirrors(_)
        | Filter::Rewrite(_)
        | Filter::RequestHeaders(_)
        | Filter::AppendRequestHeaders(_)
        | Filter::Deadline(_)
        | Filter::TryDeadline(_)
        | Filter::Connection(_)
        | Filter::HealthCheck(_)
        | Filter::AppendResponseHeaders(_)
        | Filter::ResponseHeaders(_)
        | Filter::Cors(_) => return None,
    };
    Some(Setting {
        label,
        text,
        kind: Some(filter.kind()),
    })
}

pub fn closure(closure: &Closure) -> String {
    let place = match &closure.place {
        ClosedPlace::Hosts(closed) if closed.hosts.is_empty() => {
            "every host of its namespace".into()
        }
        ClosedPlace::Hosts(closed) => some_of(closed.hosts.iter()),
        ClosedPlace::Egress(alias) => format!("the egress alias {alias}"),
        ClosedPlace::Descendants { alias, .. } => {
            format!("descendants' routes to the alias {alias}")
        }
    };
    format!(
        "503 for {} on {place}, as its guard is not in force",
        closure.matcher
    )
}
