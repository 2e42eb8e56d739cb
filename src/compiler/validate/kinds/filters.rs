//! The filters that mean the same on a mapping, a Route and an Upstream.

use std::{sync::Arc, time::Duration};

use crate::api::{self, CommonFilters, Size};
use crate::compiler::validate::faults::{Faults, milliseconds};
use crate::model::{Affinity, Filter, Filters, Retry};

const MAX_BACKOFF_MS: u64 = 10_000;
const DEFAULT_BACKOFF_MS: u64 = 25;

pub fn common_filters(spec: &CommonFilters, faults: &mut Faults) -> Filters {
    let CommonFilters {
        retry: retry_spec,
        max_request_body,
        compress,
        affinity: affinity_spec,
        rewrite_responses,
    } = spec;
    let filters = [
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
    let cookie = faults.parse("affinity.cookie", &spec.cookie, 128, |text| {
        let is_plain = !text.is_empty()
            && text
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || b"_.-".contains(&byte));
        is_plain.then(|| text.into()).ok_or_else(|| {
            format!("{text:?} is not a cookie's name; use letters, digits and _ . -")
        })
    });
    Some(Filter::Affinity(Arc::new(Affinity {
        cookie: cookie?,
        max_age_ms,
        salt: String::new(),
    })))
}
