//! Traefik's `headers` middleware.

use std::collections::BTreeMap;

use serde_json::Value;

use super::references::UNKNOWN_GUARD;
use super::{cors, order};
use crate::api::foreign::lenient::UnknownFields;
use crate::api::foreign::middleware::Headers;
use crate::compiler::translate::headers::Side;
use crate::compiler::translate::note::Loss;
use crate::compiler::translate::plan::Plan;
use crate::model::{HeaderEdit, HeaderRule, Protocols, Stage, Test, changeable_header};

/// The gateway manages these, and a backend may be told other values all the same.
const FORWARDED: [&str; 3] = ["X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Proto"];

pub fn apply(plan: &mut Plan, options: &Headers, field: &str) {
    let Headers {
        // CORS has these.
        access_control_allow_credentials: _,
        access_control_allow_headers: _,
        access_control_allow_methods: _,
        access_control_allow_origin_list: _,
        access_control_allow_origin_list_regex: _,
        access_control_expose_headers: _,
        access_control_max_age: _,
        allowed_hosts,
        browser_xss_filter,
        content_security_policy,
        content_security_policy_report_only,
        content_type_nosniff,
        custom_browser_xss_value,
        custom_frame_options_value,
        custom_request_headers,
        custom_response_headers,
        feature_policy,
        frame_deny,
        permissions_policy,
        public_key,
        referrer_policy,
        ssl_redirect,
        sts_include_subdomains,
        sts_preload,
        sts_seconds,
        force_sts_header,
        add_vary_header: _,
        hosts_proxy_headers: _,
        ssl_proxy_headers: _,
        is_development,
        ssl_temporary_redirect: _,
        unknown,
    } = options;

    note_unsupported(plan, allowed_hosts.as_deref(), unknown, field);
    cors::apply(plan, options, field);
    let from = order::stage(plan);
    let custom = custom_response_headers
        .iter()
        .flatten()
        .map(|(name, value)| (name.as_str(), Some(text(value))));
    set(plan, from, Vec::new(), custom, field);

    let if_on =
        |option: &Option<bool>, value: &str| (*option == Some(true)).then(|| value.to_owned());
    let mut feature_policy = feature_policy.clone();
    if plan.fidelity.is_exact() && feature_policy.take().is_some() {
        let why = "Traefik 3 sends no header for headers.featurePolicy";
        plan.lose(Loss::Ignored, field, why);
    }
    let secure = [
        ("Content-Security-Policy", content_security_policy.clone()),
        (
            "Content-Security-Policy-Report-Only",
            content_security_policy_report_only.clone(),
        ),
        ("Feature-Policy", feature_policy),
        ("Permissions-Policy", permissions_policy.clone()),
        ("Referrer-Policy", referrer_policy.clone()),
        (
            "X-Content-Type-Options",
            if_on(content_type_nosniff, "nosniff"),
        ),
        (
            "X-Frame-Options",
            custom_frame_options_value
                .clone()
                .or(if_on(frame_deny, "DENY")),
        ),
        (
            "X-XSS-Protection",
            custom_browser_xss_value
                .clone()
                .or(if_on(browser_xss_filter, "1; mode=block")),
        ),
    ];
    set(
        plan,
        from,
        Vec::new(),
        secure.map(|(name, value)| (name, value.filter(|it| !it.is_empty()))),
        field,
    );
    let pins = public_key
        .clone()
        .filter(|pins| !pins.is_empty() && *is_development != Some(true));
    if pins.is_some() {
        let when = plan
            .fidelity
            .is_exact()
            .then(|| Test::equals("$scheme", "https"));
        let header = [("Public-Key-Pins", pins)];
        set(plan, from, Vec::from_iter(when), header, field);
    }
    if let Some(seconds) =
        sts_seconds.filter(|seconds| *seconds != 0 && *is_development != Some(true))
    {
        let subdomains = if *sts_include_subdomains {
            "; includeSubDomains"
        } else {
            ""
        };
        let preload = if *sts_preload { "; preload" } else { "" };
        let when = (plan.fidelity.is_exact() && *force_sts_header != Some(true))
            .then(|| Test::equals("$scheme", "https"));
        let value = format!("max-age={seconds}{subdomains}{preload}");
        set(
            plan,
            from,
            Vec::from_iter(when),
            [("Strict-Transport-Security", Some(value))],
            field,
        );
    }
    set_request_headers(plan, custom_request_headers.as_ref(), field);
    if *ssl_redirect == Some(true) {
        plan.require_https();
        plan.lose(Loss::Detail, field, "headers.sslRedirect redirects with 308, and Traefik 3 does not read it; use redirectScheme");
    }
}

fn text(value: &Value) -> String {
    value
        .as_str()
        .map_or_else(|| value.to_string(), String::from)
}

/// Those with no value are left as they are.
fn set<'a>(
    plan: &mut Plan,
    from: Stage,
    when: Vec<Test>,
    headers: impl IntoIterator<Item = (&'a str, Option<String>)>,
    field: &str,
) {
    let mut edits = Vec::new();
    for (name, value) in headers {
        let Some(value) = value else { continue };
        // A value that is folded over lines is sent on one.
        let edit = HeaderEdit::set_text(name, value.replace(['\r', '\n'], " ").trim());
        if changeable_header(name).is_ok() && edit.value.fits_a_header() {
            edits.push(edit);
        } else {
            plan.lose(
                Loss::Detail,
                field,
                "a response header is left out, as it is malformed or the gateway manages it",
            );
        }
    }
    order::change_response(plan, from, when, edits);
}

fn set_request_headers(plan: &mut Plan, headers: Option<&BTreeMap<String, Value>>, field: &str) {
    for (name, value) in headers.into_iter().flatten() {
        let value = text(value);
        let edit = HeaderEdit::set_text(name, &value);
        if name.eq_ignore_ascii_case("host") && !value.is_empty() && edit.value.fits_a_header() {
            plan.is_host_replaced = true;
            plan.emulation.host = Some(edit.value);
            continue;
        }
        let is_secure = plan.protocols == Protocols::Redirect && value == "https";
        if is_secure && name.eq_ignore_ascii_case("x-forwarded-proto") && !plan.fidelity.is_exact()
        {
            continue;
        }
        if FORWARDED.iter().any(|it| it.eq_ignore_ascii_case(name)) && edit.value.fits_a_header() {
            plan.is_host_replaced |=
                name.eq_ignore_ascii_case("x-forwarded-host") && !value.is_empty();
            plan.emulation
                .request_headers
                .push(HeaderRule::always([edit]));
            continue;
        }
        plan.take_header_from_guards(name, field);
        plan.headers.change(Side::Request, name, &value);
    }
}

fn note_unsupported(
    plan: &mut Plan,
    allowed_hosts: Option<&[String]>,
    unknown: &UnknownFields,
    field: &str,
) {
    let set = unknown.0.iter().filter(|(_, value)| **value != false);
    let mut options: Vec<_> = set.map(|(name, _)| name.as_str()).collect();
    if let Some(hosts) = allowed_hosts
        && (options.contains(&"allowedHostsAreRegex")
            || hosts.iter().all(|host| host != plan.host.as_str()))
    {
        options.push("allowedHosts");
        options.sort_unstable();
    } else if allowed_hosts.is_some() && plan.fidelity.is_exact() {
        plan.lose(
            Loss::Detail,
            field,
            "headers.allowedHosts lets a Host with a port pass, which Traefik refused",
        );
    }
    for option in options {
        if !option.starts_with("accessControl") || option.ends_with("Regex") {
            plan.lose(
                Loss::Guard,
                field,
                format!("headers.{option} {UNKNOWN_GUARD}"),
            );
        }
    }
}

/// Whether the options send the backend something that may be a secret.
pub fn may_hold_a_credential(options: &Headers) -> bool {
    let mut set = options.custom_request_headers.iter().flatten();
    set.any(|(name, value)| value != "" && !describes_the_request(name))
}

/// Whether a request header says only how the request came.
fn describes_the_request(name: &str) -> bool {
    const NAMES: [&str; 10] = [
        "X-Forwarded-Proto",
        "X-Forwarded-Protocol",
        "X-Forwarded-Scheme",
        "X-Forwarded-Ssl",
        "X-Forwarded-Host",
        "X-Forwarded-Port",
        "X-Forwarded-Prefix",
        "Host",
        "Connection",
        "Upgrade",
    ];
    NAMES.iter().any(|known| known.eq_ignore_ascii_case(name))
}
