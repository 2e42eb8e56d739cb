//! Traefik's `headers` middleware.

use std::collections::BTreeMap;

use serde_json::Value;

use super::references::UNKNOWN_GUARD;
use crate::api::foreign::lenient::UnknownFields;
use crate::api::foreign::middleware::Headers;
use crate::compiler::translate::headers::Side;
use crate::compiler::translate::note::Loss;
use crate::compiler::translate::options::Cors;
use crate::compiler::translate::plan::Plan;
use crate::model::Protocols;

pub fn apply(plan: &mut Plan, options: &Headers, field: &str) {
    let Headers {
        access_control_allow_credentials,
        access_control_allow_headers,
        access_control_allow_methods,
        access_control_allow_origin_list,
        access_control_expose_headers,
        access_control_max_age,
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
        force_sts_header: _,
        add_vary_header: _,
        hosts_proxy_headers: _,
        ssl_proxy_headers: _,
        is_development: _,
        ssl_temporary_redirect: _,
        unknown,
    } = options;

    note_unsupported(plan, allowed_hosts.as_deref(), unknown, field);
    if let Some(origins) = access_control_allow_origin_list {
        plan.options.cors = Some(Cors {
            origins: origins.clone(),
            methods: access_control_allow_methods.clone().unwrap_or_default(),
            headers: access_control_allow_headers.clone().unwrap_or_default(),
            exposed: access_control_expose_headers.clone().unwrap_or_default(),
            allows_credentials: *access_control_allow_credentials,
            max_age: *access_control_max_age,
        });
    }

    // These are in the order of the options' names, and a later change replaces an earlier one.
    if custom_browser_xss_value.is_none() {
        set(
            plan,
            "X-XSS-Protection",
            if_on(*browser_xss_filter, "1; mode=block"),
        );
    }
    set(
        plan,
        "Content-Security-Policy",
        content_security_policy.as_deref(),
    );
    set(
        plan,
        "Content-Security-Policy-Report-Only",
        content_security_policy_report_only.as_deref(),
    );
    set(
        plan,
        "X-Content-Type-Options",
        if_on(*content_type_nosniff, "nosniff"),
    );
    set(
        plan,
        "X-XSS-Protection",
        custom_browser_xss_value.as_deref(),
    );
    set(
        plan,
        "X-Frame-Options",
        custom_frame_options_value.as_deref(),
    );
    set_custom(plan, Side::Request, custom_request_headers.as_ref(), field);
    set_custom(
        plan,
        Side::Response,
        custom_response_headers.as_ref(),
        field,
    );
    set(plan, "Feature-Policy", feature_policy.as_deref());
    if custom_frame_options_value.is_none() {
        set(plan, "X-Frame-Options", if_on(*frame_deny, "DENY"));
    }
    set(plan, "Permissions-Policy", permissions_policy.as_deref());
    set(plan, "Public-Key-Pins", public_key.as_deref());
    set(plan, "Referrer-Policy", referrer_policy.as_deref());

    if *ssl_redirect == Some(true) {
        plan.require_https();
    }
    if let Some(seconds) = sts_seconds
        && *seconds != 0
    {
        let mut value = format!("max-age={seconds}");
        if *sts_include_subdomains {
            value.push_str("; includeSubDomains");
        }
        if *sts_preload {
            value.push_str("; preload");
        }
        set(plan, "Strict-Transport-Security", Some(&value));
    }
}

fn if_on(option: Option<bool>, value: &str) -> Option<&str> {
    (option == Some(true)).then_some(value)
}

fn set(plan: &mut Plan, name: &str, value: Option<&str>) {
    if let Some(value) = value {
        plan.headers.change(Side::Response, name, value);
    }
}

fn set_custom(plan: &mut Plan, side: Side, headers: Option<&BTreeMap<String, Value>>, field: &str) {
    for (name, value) in headers.into_iter().flatten() {
        let value = value
            .as_str()
            .map_or_else(|| value.to_string(), String::from);
        if side == Side::Request && name.eq_ignore_ascii_case("host") && !value.is_empty() {
            plan.is_host_replaced = true;
            for backend in &mut plan.backends {
                backend.settings.host = Some(value.clone());
            }
            continue;
        }
        let is_secure = plan.protocols == Protocols::Redirect && value == "https";
        if is_secure && name.eq_ignore_ascii_case("x-forwarded-proto") {
            continue;
        }
        if side == Side::Request {
            plan.take_header_from_guards(name, field);
        }
        plan.headers.change(side, name, &value);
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
    }
    for option in options {
        if option == "accessControlAllowOriginListRegex" {
            plan.lose(
                Loss::Detail,
                field,
                format!("headers.{option} is not carried over"),
            );
        } else if !option.starts_with("accessControl") || option.ends_with("Regex") {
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
