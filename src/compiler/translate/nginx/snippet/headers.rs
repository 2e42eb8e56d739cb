//! The directives that change headers.

use super::scope::Scope;
use crate::model::{HeaderEdit, HeaderRule, Statuses, Template, changeable_header};

/// ingress-nginx's template sets these, so that a second `proxy_set_header` adds a line.
const SET_BY_THE_TEMPLATE: [&str; 8] = [
    "x-forwarded-for",
    "x-forwarded-host",
    "x-forwarded-port",
    "x-forwarded-proto",
    "x-forwarded-scheme",
    "x-real-ip",
    "x-request-id",
    "x-scheme",
];

/// The gateway manages these, and a backend may be told other values all the same.
const ALSO_FOR_BACKENDS: [&str; 4] = [
    "accept-encoding",
    "x-forwarded-for",
    "x-forwarded-host",
    "x-forwarded-proto",
];

fn checked_name(name: &str) -> Result<&str, String> {
    changeable_header(name)
        .map(|_| name)
        .map_err(|_| "names a header that is malformed, or that the gateway manages".into())
}

pub fn request_edit(name: &str, value: Template) -> Result<HeaderEdit, String> {
    let lower = name.to_ascii_lowercase();
    if !ALSO_FOR_BACKENDS.contains(&lower.as_str()) {
        checked_name(name)?;
    }
    Ok(if SET_BY_THE_TEMPLATE.contains(&lower.as_str()) {
        HeaderEdit::append(name, value)
    } else {
        HeaderEdit::set(name, value)
    })
}

pub fn response_edit(name: &str, value: Template) -> Result<HeaderEdit, String> {
    Ok(HeaderEdit::set(checked_name(name)?, value))
}

/// Whether it only says what the gateway does anyway for an upgrade.
pub fn is_for_upgrades(name: &str, value: &str) -> bool {
    match name.to_ascii_lowercase().as_str() {
        "upgrade" => value == "$http_upgrade",
        "connection" => [
            "",
            "upgrade",
            "keep-alive",
            "$connection_upgrade",
            "$http_connection",
        ]
        .contains(&value.to_ascii_lowercase().as_str()),
        _ => false,
    }
}

/// An empty response has that length anyway.
fn is_zero_length(name: &str, value: &str) -> bool {
    name.eq_ignore_ascii_case("content-length") && value == "0"
}

/// `add_header`
pub fn added(arguments: &[&str], scope: &Scope) -> Result<HeaderRule, String> {
    let (name, value, statuses) = match *arguments {
        [name, value] => (name, value, Statuses::Successful),
        [name, value, "always"] => (name, value, Statuses::All),
        _ => return Err("needs a name and a value".into()),
    };
    let mut rule = HeaderRule {
        statuses,
        ..HeaderRule::default()
    };
    if !is_zero_length(name, value) {
        rule.edits.push(HeaderEdit::append(
            checked_name(name)?,
            scope.header_value(value)?,
        ));
    }
    Ok(rule)
}

/// `more_set_headers` and its kin, whose arguments are `NAME: VALUE` or a name alone.
pub fn set(mut arguments: &[&str], scope: &Scope) -> Result<HeaderRule, String> {
    let mut rule = HeaderRule::default();
    if let ["-s", statuses, rest @ ..] = arguments {
        let statuses: Result<Vec<u16>, _> = statuses.split_whitespace().map(str::parse).collect();
        rule.statuses = Statuses::OneOf(statuses.map_err(|_| "has a status that is no number")?);
        arguments = rest;
    }
    for line in arguments {
        let (name, value) = line.split_once(':').unwrap_or((line, ""));
        if name.starts_with('-') {
            return Err("has an option other than -s".into());
        }
        if !is_zero_length(name.trim(), value.trim()) {
            rule.edits.push(response_edit(
                name.trim(),
                scope.header_value(value.trim())?,
            )?);
        }
    }
    Ok(rule)
}
