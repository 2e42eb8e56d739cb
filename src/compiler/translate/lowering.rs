//! Moves what a plan emulates into the fields of a Route.
//!
//! On our own class that is done where it means the same, so that the route needs no agent. `import`
//! can write nothing else, so there the rest is lost.

use std::mem::take;

use super::fidelity::Fidelity;
use super::guard_headers::CLIENT_VERIFY;
use super::headers::Side;
use super::note::Loss;
use super::options::Response;
use super::plan::Plan;
use super::rewrite::Rewrite;
use crate::api::Window;
use crate::model::{
    Allowance, CertificateHeaders, Edit, Emulation, HeaderEdit, HeaderRule, Host, PodLimit, Return,
    ReturnTarget, Statuses, Template, changeable_header,
};

/// Request headers that the gateway sets by itself, with the values that say the same.
const ALREADY_SET: [(&str, &[&str]); 3] = [
    ("x-forwarded-for", &["${remote_addr}"]),
    ("x-forwarded-host", &["${host}", "${http_host}"]),
    ("x-forwarded-proto", &["${scheme}"]),
];

/// A backend's own lines of these must stay beside one that is added.
const LISTS: [&str; 4] = ["cache-control", "link", "set-cookie", "vary"];

/// Each with its length in milliseconds.
const WINDOWS: [(Window, u64); 4] = [
    (Window::Second, 1000),
    (Window::Minute, 60_000),
    (Window::Hour, 3_600_000),
    (Window::Day, 86_400_000),
];

/// Call it once all of the host's settings are applied.
pub fn apply(plan: &mut Plan) {
    let added = take(&mut plan.added_headers);
    plan.emulation.response_headers.extend(added);
    if !plan.fidelity.is_exact() {
        lower_returns(plan);
        lower_limits(plan);
        lower_host(plan);
        plan.emulation.request_headers = lower_rules(plan, Side::Request);
        plan.emulation.response_headers = lower_rules(plan, Side::Response);
    }
    if plan.fidelity == Fidelity::Fields {
        lose_the_rest(plan);
    }
    // Such a route needs no Service.
    if !plan.responds_itself()
        && plan.emulation.returns.iter().any(|it| it.when.is_empty())
        && plan.emulation.rewrites.is_empty()
    {
        plan.options.response = Some(Response::Status(404));
        plan.rewrite = Rewrite::Keep;
    }
}

fn lower_returns(plan: &mut Plan) {
    if let Some(first) = plan.emulation.returns.first().cloned()
        && first.when.is_empty()
        && respond_as(plan, &first)
    {
        plan.emulation.returns.clear();
    }
}

/// Says whether a Route can.
fn respond_as(plan: &mut Plan, only: &Return) -> bool {
    let status = only.status.into();
    let url = match &only.target {
        ReturnTarget::Url(url) => url.to_string(),
        // A refusal must count as a guard, which a fixed response does not.
        ReturnTarget::Empty if !only.is_guard => {
            plan.options.response = Some(Response::Status(status));
            return true;
        }
        _ => return false,
    };
    let mut url = url
        .strip_prefix("${scheme}://${http_host}/")
        .map_or_else(|| url.clone(), |path| format!("/{path}"));
    if !plan.host.is_wildcard() {
        url = url
            .replace("${host}", plan.host.as_str())
            .replace("${http_host}", plan.host.as_str());
    }
    match url.strip_suffix("${request_uri}") {
        Some(base) => !base.contains('$') && plan.redirect_below(status, base),
        None if url.contains('$') => false,
        None => {
            plan.rewrite = Rewrite::Keep;
            plan.redirect_to(status, &url);
            true
        }
    }
}

fn lower_limits(plan: &mut Plan) {
    for limit in take(&mut plan.emulation.limits) {
        let is_close = limit.exempt.is_empty() || plan.fidelity == Fidelity::Fields;
        if !is_close || !limit_as(plan, &limit) {
            plan.emulation.limits.push(limit);
        } else if !limit.exempt.is_empty() {
            plan.lose_here(Loss::Detail, "the rate limit holds for every client");
        }
    }
}

/// Says whether a Route can.
fn limit_as(plan: &mut Plan, limit: &PodLimit) -> bool {
    let Allowance::Rate {
        requests,
        period_ms,
        burst,
    } = limit.allowance
    else {
        return false;
    };
    let requests = u64::from(requests);
    let fitting = WINDOWS
        .into_iter()
        .find(|(_, length)| *length >= period_ms && (requests * length).is_multiple_of(period_ms));
    match fitting {
        Some((window, length))
            if plan.options.rate_limit.is_none() && limit.key == Template::of("$remote_addr") =>
        {
            let rate = super::backend::spec_number(requests * length / period_ms);
            plan.options.limit_rate(rate, window, burst.into());
            true
        }
        _ => false,
    }
}

fn lower_host(plan: &mut Plan) {
    let Some(template) = plan.emulation.host.take() else {
        return;
    };
    if ["${host}", "${http_host}"].contains(&template.to_string().as_str()) {
        return;
    }
    let name = template
        .as_literal()
        .map(|name| name.trim_end_matches(":80"));
    match name.filter(|name| Host::parse(name).is_ok()) {
        Some(name) => {
            for backend in &mut plan.backends {
                backend.settings.host = Some(name.into());
            }
        }
        None => plan.emulation.host = Some(template),
    }
}

/// Gives the rules that are left.
fn lower_rules(plan: &mut Plan, side: Side) -> Vec<HeaderRule> {
    let mut rules = match side {
        Side::Response => take(&mut plan.emulation.response_headers),
        Side::Request | Side::BeforeGuards => take(&mut plan.emulation.request_headers),
    };
    for rule in &mut rules {
        rule.edits
            .retain(|edit| side == Side::Response || !is_already_set(edit));
    }
    // Their order counts, so on our own class either all become fields or none does.
    let is_plain = |rule: &HeaderRule| rule.edits.iter().all(|edit| as_field(rule, edit).is_some());
    if plan.fidelity == Fidelity::Asked && !rules.iter().all(is_plain) {
        for edit in rules
            .iter_mut()
            .flat_map(|rule| &mut rule.edits)
            .filter(|_| side == Side::Request)
        {
            edit.edit = Edit::Set;
        }
        return rules;
    }
    for rule in &rules {
        for edit in &rule.edits {
            let name = &edit.name;
            let Some(value) = as_field(rule, edit) else {
                plan.lose_here(
                    Loss::Detail,
                    format!("a Route cannot set {name} in this way; set it in a Plugin"),
                );
                // A backend that expects the header must not get the client's in its place.
                if side == Side::Request && changeable_header(name).is_ok() {
                    plan.headers.change(side, name, "");
                }
                continue;
            };
            if side == Side::Response
                && edit.edit == Edit::Append
                && plan.fidelity == Fidelity::Fields
            {
                plan.lose_here(
                    Loss::Detail,
                    format!("{name} replaces the backend's own, and is set on every status"),
                );
            }
            plan.headers.change(side, name, value);
        }
    }
    Vec::new()
}

/// The value with which a Route's `headers` does about the same.
fn as_field<'a>(rule: &HeaderRule, edit: &'a HeaderEdit) -> Option<&'a str> {
    let adds_to_a_list =
        edit.edit == Edit::Append && LISTS.iter().any(|it| it.eq_ignore_ascii_case(&edit.name));
    let is_unconditional = rule.when.is_empty() && !matches!(rule.statuses, Statuses::OneOf(_));
    edit.value
        .as_literal()
        .filter(|_| is_unconditional && !adds_to_a_list && changeable_header(&edit.name).is_ok())
}

pub fn is_already_set(edit: &HeaderEdit) -> bool {
    let value = edit.value.to_string();
    ALREADY_SET.iter().any(|(name, values)| {
        name.eq_ignore_ascii_case(&edit.name) && values.contains(&value.as_str())
    })
}

fn lose_the_rest(plan: &mut Plan) {
    let Emulation {
        without_certificate,
        returns,
        limits,
        client_certificates,
        rewrites,
        host,
        measures_body,
        next_upstream,
        substitutions,
        // These have become fields, or are only for a class that is taken over.
        request_headers: _,
        response_headers: _,
        controller: _,
        fallback: _,
        passes_tls: _,
    } = take(&mut plan.emulation);
    let mut lose = |is_lost: bool, loss, what: &str| {
        if is_lost {
            plan.lose_here(loss, format!("a Route cannot {what}"));
        }
    };
    let loss = if returns.iter().any(|it| it.is_guard) {
        Loss::Guard
    } else {
        Loss::Behaviour
    };
    lose(
        !returns.is_empty(),
        loss,
        "respond to these requests as it did; serve the Ingress as it stands, or write a Plugin",
    );
    lose(
        !rewrites.is_empty(),
        Loss::Behaviour,
        "rewrite only some of its paths; write a Route for those",
    );
    lose(
        host.is_some(),
        Loss::Behaviour,
        "send a Host with a port or a variable; write a plain name",
    );
    lose(
        without_certificate.is_some(),
        Loss::Detail,
        "redirect a client with no certificate, which gets 403",
    );
    lose(
        client_certificates == Some(CertificateHeaders::Whole),
        Loss::Detail,
        "pass on the client's certificate, but only its subject",
    );
    lose(
        next_upstream.is_some(),
        Loss::Detail,
        "retry as proxy-next-upstream did; set retry",
    );
    lose(
        !substitutions.is_empty(),
        Loss::Detail,
        "replace text in Location or cookies; see rewriteResponses",
    );
    let has_a_rate = plan.options.rate_limit.is_some();
    for limit in limits {
        match limit.allowance {
            Allowance::InFlight(_) => plan.lose_here(
                Loss::Detail,
                "requests under way are not limited for each client; see concurrency",
            ),
            Allowance::Rate { .. } if has_a_rate => plan.lose_here(
                Loss::Detail,
                "a second rate limit is left out, as a Route has one",
            ),
            Allowance::Rate { .. } => plan.lose_here(
                Loss::Guard,
                "its rate limit has a key or period that a Route cannot have; write one by hand",
            ),
        }
    }
    if measures_body && plan.options.max_request_body.is_some() {
        plan.options.buffers_request = true;
    } else if measures_body {
        plan.lose_here(
            Loss::Detail,
            "a chunked body gets no length; set maxRequestBody and bufferRequest",
        );
    }
    if client_certificates.is_some() {
        hide_client_headers(plan);
    }
}

/// nginx sets these on a host with client certificates, so a backend and an auth service believe them.
fn hide_client_headers(plan: &mut Plan) {
    for name in [
        "Ssl-Client-Cert",
        "Ssl-Client-Issuer-Dn",
        "Ssl-Client-Subject-Dn",
    ] {
        plan.headers.change(Side::BeforeGuards, name, "");
    }
    let is_required = plan
        .client_ca
        .as_ref()
        .is_some_and(|authority| !authority.spec.optional);
    plan.headers.change(
        Side::BeforeGuards,
        CLIENT_VERIFY,
        if is_required { "SUCCESS" } else { "" },
    );
}
