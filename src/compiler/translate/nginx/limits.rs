//! The limits on a client's requests, and on their bodies.

use ipnet::IpNet;

use super::values::{number, setting, size};
use crate::compiler::translate::annotations::{items, nginx_field as field};
use crate::compiler::translate::note::Loss;
use crate::compiler::translate::plan::Plan;
use crate::compiler::translate::served::Served;
use crate::model::{Allowance, PodLimit, Template};

/// Each request is compared with them.
const MAX_EXEMPT_RANGES: usize = 512;

pub fn apply(served: &Served<'_>, plan: &mut Plan) {
    let is_own = served.is_own;
    let read_size = |text: &str| {
        size(if is_own {
            text.trim_end_matches(['b', 'B'])
        } else {
            text
        })
    };
    if is_own
        && served
            .annotation("proxy-body-size")
            .is_some_and(|text| read_size(text).is_none())
    {
        plan.lose(
            Loss::Guard,
            &field("proxy-body-size"),
            "is no size; write one such as 8m, or 0",
        );
    } else {
        plan.options.max_request_body =
            setting(served, plan, "proxy-body-size", "8m", read_size).filter(|bytes| *bytes > 0);
    }

    let multiplier = served
        .annotation("limit-burst-multiplier")
        .and_then(number)
        .filter(|it| *it > 0)
        .unwrap_or(5);
    // nginx lets one request pass besides its burst.
    let first = u32::from(plan.fidelity.is_exact());
    let rate = |requests: u32, period_ms| Allowance::Rate {
        requests,
        period_ms,
        burst: requests.saturating_mul(multiplier).saturating_add(first),
    };
    for name in ["limit-connections", "limit-rpm", "limit-rps"] {
        let (allowance, status_key) = match (name, served.annotation(name).map(number)) {
            (_, None | Some(Some(0))) => continue,
            (_, Some(None)) => {
                plan.lose(Loss::Guard, &field(name), "is no whole number; correct it");
                continue;
            }
            ("limit-connections", Some(Some(most))) => {
                (Allowance::InFlight(most), "limit-conn-status-code")
            }
            ("limit-rpm", Some(Some(requests))) => {
                (rate(requests, 60_000), "limit-req-status-code")
            }
            (_, Some(Some(requests))) => (rate(requests, 1000), "limit-req-status-code"),
        };
        let configured = served
            .config
            .and_then(|config| config.get(status_key)?.parse().ok())
            .filter(|it| (400..=599).contains(it));
        let exempt = exempt(served, plan);
        plan.emulation.limits.push(PodLimit {
            zone: name.into(),
            key: Template::of("$remote_addr"),
            allowance,
            exempt,
            status: configured.unwrap_or(if is_own { 429 } else { 503 }),
        });
    }
}

fn exempt(served: &Served<'_>, plan: &mut Plan) -> Vec<IpNet> {
    let names = ["limit-allowlist", "limit-whitelist"];
    let Some((name, text)) = names
        .into_iter()
        .find_map(|name| Some((name, served.annotation(name)?)))
    else {
        return Vec::new();
    };
    let range = |text: &str| {
        text.parse()
            .or_else(|_| text.parse::<std::net::IpAddr>().map(IpNet::from))
            .ok()
    };
    let ranges: Option<Vec<_>> = items(text).take(MAX_EXEMPT_RANGES + 1).map(range).collect();
    ranges.filter(|all| all.len() <= MAX_EXEMPT_RANGES).unwrap_or_else(|| {
        let why = format!("is no list of up to {MAX_EXEMPT_RANGES} ranges, so the limits hold for every client; correct it");
        plan.lose(Loss::Detail, &field(name), why);
        Vec::new()
    })
}
