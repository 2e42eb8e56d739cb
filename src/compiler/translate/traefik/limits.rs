//! Traefik's middlewares that limit requests and their bodies, and those for a backend's errors.

use std::time::Duration;

use crate::api;
use crate::api::foreign::ingress::NumberOrName;
use crate::api::foreign::middleware::{
    Buffering, CircuitBreaker, Errors, InFlightReq, RateLimit, SourceCriterion,
};
use crate::compiler::translate::backend::Backend;
use crate::compiler::translate::note::Loss;
use crate::compiler::translate::plan::Plan;
use crate::compiler::validate::Port;
use crate::model::{Allowance, PodLimit, Template, digest};
use crate::plugin::parse_duration;

/// Of a rate, so that no time that is worked out from it overflows.
const LONGEST_PERIOD: Duration = Duration::from_secs(86_400);

fn duration(written: &NumberOrName) -> Option<Duration> {
    match written {
        NumberOrName::Number(seconds) => Some(Duration::from_secs(*seconds)),
        NumberOrName::Name(text) => parse_duration(text),
    }
}

/// `None` if it cannot be carried over. That holds for those below too.
fn key(plan: &mut Plan, criterion: &SourceCriterion, default: &'static str) -> Option<Template> {
    match (
        &criterion.ip_strategy,
        &criterion.request_header_name,
        criterion.request_host,
    ) {
        (None, None, false) => Some(Template::of(default)),
        (None, None, true) => Some(Template::of("$http_host")),
        (None, Some(name), false) if !name.contains(['_', '$', '{', '}']) => {
            Template::parse(&format!("${{http_{}}}", name.replace('-', "_"))).ok()
        }
        (Some(strategy), None, false) => {
            if !strategy.are_unset() {
                plan.lose_here(Loss::Detail, "ipStrategy is left out, and the client's address is the one that --trusted-proxies gives");
            }
            Some(Template::of("$remote_addr"))
        }
        _ => None,
    }
}

fn limit(plan: &mut Plan, key: Template, allowance: Allowance) {
    // Each router counts by itself.
    let zone = digest(format!("{} {}", plan.field, plan.emulation.limits.len()).as_bytes());
    plan.emulation.limits.push(PodLimit {
        zone,
        key,
        allowance,
        exempt: Vec::new(),
        status: 429,
    });
}

pub fn rate(plan: &mut Plan, options: &RateLimit) -> Option<()> {
    let RateLimit {
        source_criterion,
        average,
        period,
        burst,
        unknown,
    } = options;
    let requests = u32::try_from(average.unwrap_or(0)).ok()?;
    if requests == 0 {
        return Some(());
    }
    let period = period
        .as_ref()
        .map_or(Some(Duration::from_secs(1)), duration)?;
    let period_ms = u64::try_from(period.as_millis())
        .ok()
        .filter(|ms| *ms > 0 && period <= LONGEST_PERIOD && unknown.are_unset())?;
    let burst = u32::try_from(burst.unwrap_or(1).max(1)).ok()?;
    let key = key(plan, source_criterion, "$remote_addr")?;
    limit(
        plan,
        key,
        Allowance::Rate {
            requests,
            period_ms,
            burst,
        },
    );
    Some(())
}

pub fn in_flight(plan: &mut Plan, options: &InFlightReq) -> Option<()> {
    let key = key(plan, &options.source_criterion, "$http_host")?;
    limit(plan, key, Allowance::InFlight(options.amount));
    Some(())
}

pub fn buffering(plan: &mut Plan, options: &Buffering) -> Option<()> {
    let Buffering {
        max_request_body_bytes,
        max_response_body_bytes,
    } = *options;
    if max_response_body_bytes.is_some_and(|bytes| bytes > 0) {
        plan.lose_here(
            Loss::Detail,
            "maxResponseBodyBytes is left out, as responses are streamed",
        );
    }
    if let Some(bytes) = max_request_body_bytes
        .filter(|bytes| *bytes > 0)
        .map(i64::unsigned_abs)
    {
        let limit = &mut plan.options.max_request_body;
        *limit = Some(limit.map_or(bytes, |earlier| earlier.min(bytes)));
    }
    plan.emulation.measures_body = true;
    Some(())
}

pub fn circuit_breaker(plan: &mut Plan, options: &CircuitBreaker, field: &str) -> Option<()> {
    let fallback = options
        .fallback_duration
        .as_ref()
        .map_or(Some(Duration::from_secs(10)), duration)?;
    plan.options.circuit_breaker = Some(api::CircuitBreaker {
        failures: None,
        eject_for: Some(format!("{}s", fallback.as_secs().clamp(1, 3600))),
    });
    plan.lose(Loss::Detail, field, "circuitBreaker takes out each pod that fails five times in a row, and its expression is not read");
    Some(())
}

/// `home` is the Middleware's namespace.
pub fn errors(plan: &mut Plan, options: &Errors, home: &str, field: &str) -> Option<()> {
    let service = &options.service;
    let namespace = service
        .namespace
        .as_deref()
        .filter(|it| !it.is_empty())
        .unwrap_or(home);
    let name = service.name.as_deref().filter(|_| {
        namespace == &*plan.source.namespace
            && service.kind.as_deref().is_none_or(|kind| kind == "Service")
    })?;
    let port = Backend::service(name, &Port::read(service.port.as_ref()?)?)
        .endpoints
        .pop()?
        .port;
    let mut statuses = std::collections::BTreeSet::new();
    for written in options.status.iter().take(200) {
        let (first, last) = match written {
            NumberOrName::Number(status) => (*status, *status),
            NumberOrName::Name(text) => {
                let (first, last) = text.split_once('-').unwrap_or((text, text));
                (first.trim().parse().ok()?, last.trim().parse().ok()?)
            }
        };
        statuses.extend(
            (first.max(400)..=last.min(599)).filter_map(|status| i64::try_from(status).ok()),
        );
    }
    let path = format!(
        "/{}",
        options
            .query
            .as_deref()
            .unwrap_or_default()
            .trim_start_matches('/')
    );
    plan.options.error_pages.push(api::ErrorPage {
        status: statuses.into_iter().collect(),
        service: Some(name.into()),
        port,
        path: Some(path.split('?').next()?.into()),
        from_backend: Some(true),
        ..api::ErrorPage::default()
    });
    plan.lose(Loss::Detail, field, "errors asks for its page with no query and none of the client's credentials, and the response keeps its headers");
    Some(())
}
