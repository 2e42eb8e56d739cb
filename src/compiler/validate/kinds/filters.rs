//! The filters that mean the same on a mapping, a Route, an Upstream and a TrafficPolicy.

use std::{sync::Arc, time::Duration};

use super::balancing;
use super::error_pages::error_pages;
use super::ownership::domain_name;
use crate::api::{self, CommonFilters, Size};
use crate::compiler::validate::faults::{Faults, cookie_name, milliseconds};
use crate::compiler::validate::plugin_use::PluginUse;
use crate::model::{Affinity, Filter, Filters, Retry, SameSite};

const MAX_BACKOFF_MS: u64 = 10_000;
const DEFAULT_BACKOFF_MS: u64 = 25;

pub fn common_filters(spec: &CommonFilters, used: &mut PluginUse, faults: &mut Faults) -> Filters {
    let CommonFilters {
        retry: retry_spec,
        max_request_body,
        buffer_request,
        load_balancer,
        concurrency,
        circuit_breaker,
        health_check,
        error_pages: pages,
        compress,
        affinity: affinity_spec,
        rewrite_responses,
    } = spec;
    if *buffer_request == Some(true) && max_request_body.is_none() {
        faults.add(
            "bufferRequest",
            "needs a limit on the body; set maxRequestBody, as in 10Mi",
        );
    }
    let health_check = health_check
        .as_ref()
        .and_then(|spec| balancing::health_check(spec, faults));
    let filters = [
        buffer_request.map(Filter::BufferRequest),
        load_balancer
            .as_ref()
            .and_then(|spec| balancing::load_balancer(spec, faults))
            .map(Filter::LoadBalancer),
        concurrency
            .as_ref()
            .map(|spec| Filter::Concurrency(balancing::concurrency(spec, faults))),
        circuit_breaker
            .as_ref()
            .map(|spec| Filter::CircuitBreaker(balancing::circuit_breaker(spec, faults))),
        health_check.map(Arc::new).map(Filter::HealthCheck),
        pages.as_ref().map(|pages| error_pages(pages, used, faults)),
        retry_spec
            .as_ref()
            .map(|spec| Filter::Retry(retry(spec, faults))),
        max_request_body
            .as_ref()
            .and_then(|size| body_limit(size, faults)),
        compress.map(Filter::Compress),
        affinity_spec
            .as_ref()
            .and_then(|spec| affinity(spec, faults)),
        rewrite_responses.map(Filter::RewriteResponses),
    ];
    filters.into_iter().flatten().collect()
}

fn body_limit(size: &Size, faults: &mut Faults) -> Option<Filter> {
    let bytes = match size {
        Size::Bytes(bytes) => faults.number("maxRequestBody", *bytes, 1..=i64::MAX),
        Size::Quantity(text) => faults.parse("maxRequestBody", text, 16, quantity)?,
    };
    Some(Filter::MaxRequestBody(bytes))
}

fn retry(spec: &api::Retry, faults: &mut Faults) -> Retry {
    faults.at_most("retry.onStatus", spec.on_status.len(), 16);
    let mut on_status = Vec::new();
    for (at, status) in spec.on_status.iter().enumerate() {
        match u16::try_from(*status) {
            Ok(status @ (429 | 500..=599)) => on_status.push(status),
            _ => faults.add(
                format_args!("retry.onStatus[{at}]"),
                format!("{status} is no passing fault; use 429 or 5xx"),
            ),
        }
    }
    let backoff_ms = spec
        .backoff
        .as_ref()
        .and_then(|text| faults.milliseconds("retry.backoff", text));
    if backoff_ms > Some(MAX_BACKOFF_MS) {
        faults.add("retry.backoff", "is too long; use 10s or less");
    }
    Retry {
        on_no_response: false,
        attempts: faults.number("retry.attempts", spec.attempts, 0..=5),
        on_status: if on_status.is_empty() {
            vec![502, 503, 504]
        } else {
            on_status
        },
        backoff: Duration::from_millis(backoff_ms.unwrap_or(DEFAULT_BACKOFF_MS)),
    }
}

fn quantity(text: &str) -> Result<u64, String> {
    let units = [
        ("", 1),
        ("k", 1000),
        ("M", 1_000_000),
        ("G", 1_000_000_000),
        ("Ki", 1 << 10),
        ("Mi", 1 << 20),
        ("Gi", 1 << 30),
    ];
    let (digits, unit) = text.split_at(
        text.find(|c: char| !c.is_ascii_digit())
            .unwrap_or(text.len()),
    );
    let number = if digits.len() <= 9 && !digits.starts_with('0') {
        digits.parse::<u64>().ok()
    } else {
        None
    };
    let size = number
        .zip(units.iter().find(|(name, _)| *name == unit))
        .map(|(number, (_, factor))| number * factor);
    size.ok_or_else(|| format!("{text:?} is not a size; write one such as 512Ki or 10Mi"))
}

fn affinity(spec: &api::Affinity, faults: &mut Faults) -> Option<Filter> {
    let max_age_ms = spec.max_age.as_ref().and_then(|text| {
        let whole_seconds = |text: &str| milliseconds(text).filter(|total| *total >= 1000);
        faults.parse("affinity.maxAge", text, 32, |text| {
            whole_seconds(text).ok_or_else(|| {
                format!("{text:?} is not a duration of 1s or more; write one such as 1h")
            })
        })
    });
    let cookie = faults.parse("affinity.cookie", &spec.cookie, 128, cookie_name);
    let path = spec
        .path
        .as_ref()
        .and_then(|text| faults.parse("affinity.path", text, 255, cookie_path));
    let domain = spec
        .domain
        .as_ref()
        .and_then(|text| faults.parse("affinity.domain", text, 255, domain_name));
    let same_site = spec.same_site.map(|written| match written {
        api::SameSite::Lax => SameSite::Lax,
        api::SameSite::Strict => SameSite::Strict,
        api::SameSite::None => SameSite::None,
    });
    Some(Filter::Affinity(Arc::new(Affinity {
        cookie: cookie?,
        max_age_ms,
        salt: String::new(),
        path,
        domain: domain.map(|domain| domain.to_string()),
        same_site,
        secure: spec.secure,
    })))
}

fn cookie_path(text: &str) -> Result<String, String> {
    if !text.starts_with('/')
        || !text
            .bytes()
            .all(|byte| byte.is_ascii_graphic() && byte != b';')
    {
        return Err(format!(
            "{text:?} is not a cookie's path; write one such as /app, in ASCII and with no ; or space"
        ));
    }
    Ok(text.into())
}
