//! ingress-nginx's ConfigMap, which holds for every Ingress of its class.

use std::collections::BTreeMap;

use super::snippet::{Level, Scope, Snippet};
use crate::compiler::translate::annotations::{boolean, items};
use crate::compiler::translate::known::{self, Treatment};
use crate::compiler::translate::note::Loss;
use crate::model::{ACME_CHALLENGE_PATH, Template};

/// ingress-nginx's own, for keys that the ConfigMap lacks.
const DEFAULTS: [(&str, &str); 13] = [
    ("default-type", "text/html"),
    ("forwarded-for-header", "X-Forwarded-For"),
    ("forwarded-host-header", "X-Forwarded-Host"),
    ("hsts", "true"),
    ("hsts-include-subdomains", "true"),
    ("hsts-max-age", "31536000"),
    ("ignore-invalid-headers", "true"),
    ("limit-conn-zone-variable", "$binary_remote_addr"),
    ("proxy-body-size", "1m"),
    ("proxy-http-version", "1.1"),
    ("proxy-read-timeout", "60"),
    ("ssl-protocols", "TLSv1.2 TLSv1.3"),
    ("use-http2", "true"),
];

#[derive(Debug, Default)]
pub struct NginxConfig {
    data: BTreeMap<String, String>,
    pub(super) server: Snippet,
    pub(super) location: Snippet,
    /// What every path loses, and why.
    pub(super) losses: Vec<(Loss, String)>,
}

fn default_of(key: &str) -> Option<&'static str> {
    DEFAULTS
        .iter()
        .find(|(known, _)| *known == key)
        .map(|(_, value)| *value)
}

/// Whether `value` says what its absence does.
fn is_default(key: &str, value: &str) -> bool {
    let words = |text| std::collections::BTreeSet::from_iter(str::split_whitespace(text));
    match default_of(key) {
        Some(default) => value.is_empty() || words(value) == words(default),
        None => ["", "false", "0"].contains(&value),
    }
}

/// Completes a sentence that starts with the key.
pub(super) fn about(key: &str, why: &str) -> String {
    format!("{key} in ingress-nginx's ConfigMap {why}")
}

impl NginxConfig {
    pub fn new(data: BTreeMap<String, String>) -> Self {
        let mut config = Self {
            data,
            ..Self::default()
        };
        let mut losses = Vec::new();
        for (key, _) in config
            .data
            .iter()
            .filter(|(key, value)| !is_default(key, value.trim()))
        {
            let (loss, why) =
                match known::find(known::CONFIG_MAP, key).map(|row| (row.treatment, row.meaning)) {
                    Some((Treatment::Carried | Treatment::Harmless, _)) => continue,
                    Some((Treatment::Differs, why)) => (Loss::Detail, format!("differs: {why}")),
                    Some((Treatment::Closes, _)) => (
                        Loss::Guard,
                        "may keep callers out, and cannot be carried over; name a copy without it"
                            .into(),
                    ),
                    Some((Treatment::Ignored, _)) | None => (
                        Loss::Ignored,
                        "is ignored, as it was by ingress-nginx".into(),
                    ),
                };
            losses.push((loss, about(key, &why)));
        }
        let mut scope = Scope::default();
        scope.define("server_name", Template::of("$host"));
        let mut read = |key: &str, level| {
            let mut snippet = Snippet::read(config.get(key).unwrap_or_default(), level, &scope);
            losses.extend(
                snippet
                    .losses
                    .drain(..)
                    .map(|(loss, why)| (loss, about(key, &why))),
            );
            snippet
        };
        let server = read("server-snippet", Level::Server);
        let location = read("location-snippet", Level::Location);
        // The gravest come first, as a plan keeps only so many.
        losses.sort_by_key(|(loss, _)| std::cmp::Reverse(*loss));
        config.server = server;
        config.location = location;
        config.losses = losses;
        config
    }

    pub fn get(&self, key: &str) -> Option<&str> {
        let written = self.data.get(key).map(|value| value.trim());
        written
            .filter(|value| !value.is_empty())
            .or_else(|| default_of(key))
    }

    pub fn flag(&self, key: &str) -> Option<bool> {
        self.get(key).and_then(boolean)
    }

    pub(super) fn is_on(&self, key: &str) -> bool {
        self.flag(key) == Some(true)
    }

    /// The key by which nginx takes a client's address from a load balancer, if one is on.
    pub(super) fn forwarding_key(&self) -> Option<&'static str> {
        [
            "use-forwarded-headers",
            "use-proxy-protocol",
            "enable-real-ip",
        ]
        .into_iter()
        .find(|key| self.is_on(key))
    }

    /// Whether nginx takes that address from another header than the gateway does.
    pub(super) fn has_own_address_header(&self) -> bool {
        let header = self.get("forwarded-for-header").unwrap_or_default();
        self.forwarding_key().is_some() && !header.eq_ignore_ascii_case("X-Forwarded-For")
    }

    /// The value of `Strict-Transport-Security`.
    pub(super) fn hsts(&self) -> Option<String> {
        let seconds = self.get("hsts-max-age").filter(|_| self.is_on("hsts"))?;
        let flags = [
            ("hsts-include-subdomains", "; includeSubDomains"),
            ("hsts-preload", "; preload"),
        ];
        let flags: String = flags
            .iter()
            .filter(|(key, _)| self.is_on(key))
            .map(|(_, text)| *text)
            .collect();
        Some(format!("max-age={seconds}{flags}"))
    }
}

/// Whether `path` starts with one of the locations under `key`. Those are ACME's by default.
pub fn lists(config: Option<&NginxConfig>, key: &str, path: &str) -> bool {
    let locations = config
        .and_then(|config| config.get(key))
        .unwrap_or(ACME_CHALLENGE_PATH.trim_end_matches('/'));
    items(locations).any(|location| path.starts_with(location))
}
