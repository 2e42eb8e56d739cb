//! Parts of a table, in words.

use std::{fmt::Display, time::Duration};

use super::Visible;
use crate::model::{Backend, Balance, Cors, HealthCheck, LimitScope, ObjectKey, Phase, Protocols, RateLimit};

const MAX_LISTED: usize = 5;

pub fn object(key: &ObjectKey, visible: Visible<'_>) -> String {
    if visible(&key.namespace) { key.to_string() } else { "an object in another namespace".into() }
}

/// The first few, and how many more there are.
pub fn some_of(items: impl ExactSizeIterator<Item = impl Display>) -> String {
    let more = items.len().saturating_sub(MAX_LISTED);
    let listed = items.take(MAX_LISTED).map(|item| item.to_string()).collect::<Vec<_>>().join(", ");
    if more == 0 { listed } else { format!("{listed} and {more} more") }
}

pub fn list(items: &[String]) -> String {
    if items.is_empty() { "none".into() } else { items.join(", ") }
}

pub fn endpoints(backend: &Backend) -> String {
    let each = backend.endpoints.iter().map(|endpoint| {
        let weight = if backend.endpoints.len() > 1 { format!(" (weight {})", endpoint.weight) } else { String::new() };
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
    let HealthCheck { path, interval_ms, host } = check;
    let host = host.as_ref().map(|host| format!(" on {host}")).unwrap_or_default();
    format!("{}{host} every {}", path.as_deref().unwrap_or("gRPC health"), duration(*interval_ms))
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
    };
    format!("{} per {} with bursts of {}, {scope}", limit.rate, window(limit), limit.burst)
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
