//! Load balancing, concurrency limits, circuit breakers and health checks.

use super::ownership::domain_name;
use crate::api::{self, BalancingMethod};
use crate::compiler::validate::faults::{Faults, cookie_name, word};
use crate::model::{
    BasePath, CircuitBreaker, Concurrency, HashKey, HealthCheck, LoadBalancer, changeable_header,
};

const DEFAULT_QUEUE_TIMEOUT_MS: u64 = 5000;
const DEFAULT_FAILURES: i64 = 5;
const DEFAULT_EJECTION_MS: u64 = 30_000;

pub fn load_balancer(spec: &api::LoadBalancer, faults: &mut Faults) -> Option<LoadBalancer> {
    let why = match (spec.method, &spec.hash_on) {
        (BalancingMethod::RoundRobin, None) => return Some(LoadBalancer::RoundRobin),
        (BalancingMethod::LeastRequest, None) => return Some(LoadBalancer::LeastRequest),
        (BalancingMethod::Hash, Some(key)) => return hash_key(key, faults).map(LoadBalancer::Hash),
        (BalancingMethod::Hash, None) => {
            "is missing; add it, as in {header: X-Tenant} or {ip: true}"
        }
        (_, Some(_)) => "has no effect on this method; remove it, or set method to hash",
    };
    faults.add("loadBalancer.hashOn", why);
    None
}

fn hash_key(spec: &api::HashOn, faults: &mut Faults) -> Option<HashKey> {
    let api::HashOn {
        header,
        cookie,
        query,
        ip,
        uri,
    } = spec;
    let field = "loadBalancer.hashOn";
    let mut keys = Vec::new();
    if let Some(name) = header {
        keys.push(
            faults
                .parse(format_args!("{field}.header"), name, 128, changeable_header)
                .map(HashKey::Header),
        );
    }
    if let Some(name) = cookie {
        keys.push(
            faults
                .parse(format_args!("{field}.cookie"), name, 128, cookie_name)
                .map(HashKey::Cookie),
        );
    }
    if let Some(name) = query {
        keys.push(
            faults
                .parse(format_args!("{field}.query"), name, 128, word)
                .map(HashKey::Query),
        );
    }
    if *ip == Some(true) {
        keys.push(Some(HashKey::ClientAddress));
    }
    if *uri == Some(true) {
        keys.push(Some(HashKey::Uri));
    }
    if keys.len() != 1 {
        faults.add(
            field,
            "needs exactly one of header, cookie, query, ip: true and uri: true; give one",
        );
    }
    keys.pop().flatten()
}

pub fn concurrency(spec: &api::Concurrency, faults: &mut Faults) -> Concurrency {
    let queue = faults.number("concurrency.queue", spec.queue.unwrap_or(0), 0..=1_000_000);
    if queue == 0 && spec.queue_timeout.is_some() {
        faults.add(
            "concurrency.queueTimeout",
            "has no effect with no queue; remove it, or set queue",
        );
    }
    let timeout = spec
        .queue_timeout
        .as_ref()
        .and_then(|text| faults.milliseconds("concurrency.queueTimeout", text));
    Concurrency {
        max: faults.number("concurrency.max", spec.max, 1..=1_000_000),
        queue,
        queue_timeout_ms: timeout.unwrap_or(DEFAULT_QUEUE_TIMEOUT_MS),
    }
}

pub fn circuit_breaker(spec: &api::CircuitBreaker, faults: &mut Faults) -> CircuitBreaker {
    let failures = spec.failures.unwrap_or(DEFAULT_FAILURES);
    let ejection = spec
        .eject_for
        .as_ref()
        .and_then(|text| faults.milliseconds("circuitBreaker.ejectFor", text));
    CircuitBreaker {
        failures: faults.number("circuitBreaker.failures", failures, 1..=1000),
        eject_for_ms: ejection.unwrap_or(DEFAULT_EJECTION_MS),
    }
}

pub fn health_check(spec: &api::HealthCheck, faults: &mut Faults) -> Option<HealthCheck> {
    let path = spec
        .path
        .as_ref()
        .and_then(|path| faults.parse("healthCheck.path", path, 255, BasePath::parse_whole));
    let host = spec
        .host
        .as_ref()
        .and_then(|host| faults.parse("healthCheck.host", host, 255, domain_name));
    let mut threshold = |field: &str, written: Option<i64>| {
        let count: u8 = faults.number(format_args!("healthCheck.{field}"), written?, 1..=100);
        (count > 1).then_some(count)
    };
    let healthy_after = threshold("healthyAfter", spec.healthy_after);
    let unhealthy_after = threshold("unhealthyAfter", spec.unhealthy_after);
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
        healthy_after,
        unhealthy_after,
        namespace: None,
    })
}

/// For an object whose backend is not known to speak gRPC. `otherwise` ends the message.
pub fn require_probe_path(spec: &api::CommonFilters, otherwise: &str, faults: &mut Faults) {
    if spec
        .health_check
        .as_ref()
        .is_some_and(|check| check.path.is_none())
    {
        faults.add(
            "healthCheck.path",
            format!("is missing; add the path to GET{otherwise}"),
        );
    }
}
