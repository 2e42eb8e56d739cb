//! ingress-nginx's ConfigMap, which holds for every Ingress of its class.

use std::collections::BTreeMap;

use super::snippets;
use crate::compiler::translate::annotations::{boolean, items};
use crate::compiler::translate::headers::{HeaderChange, Side};
use crate::compiler::translate::note::Loss;
use crate::compiler::translate::plan::Plan;
use crate::model::ACME_CHALLENGE_PATH;

/// ingress-nginx's own, for keys that the ConfigMap lacks.
const DEFAULTS: [(&str, &str); 5] = [
    ("hsts", "true"),
    ("hsts-include-subdomains", "true"),
    ("hsts-max-age", "31536000"),
    ("proxy-body-size", "1m"),
    ("proxy-read-timeout", "60"),
];
/// The beginnings of keys that are read where they apply.
const CARRIED: &str = "block-cidrs denylist-source-range whitelist-source-range force-ssl-redirect ssl-redirect global-auth- \
    no-auth-locations no-tls-redirect-locations hide-headers hsts proxy-body-size proxy-read-timeout service-upstream";
/// Those that tune nginx itself, or its logs.
const HARMLESS: &str = "access-log- allow- annotation bind-address brotli- client- compute-full-forwarded-for debug- \
    default-type disable- enable-access-log enable-aio enable-auth-access enable-brotli enable-multi enable-ocsp enable-opent \
    enable-real-ip enable-serial enable-syslog enable-underscores error-log- forwarded- generate-request-id geoip2- global-allowed \
    grpc-buffer gzip- http-access-log http-redirect-code http2- ignore-invalid jaeger- keep-alive large-client limit-conn- \
    limit-req-status load-balance log-format lua-shared map-hash max-worker nginx-status opent otel- otlp- preserve-trailing \
    proxy-add-original proxy-buf proxy-busy proxy-connect proxy-headers-hash proxy-http proxy-max-temp proxy-next proxy-protocol- \
    proxy-real-ip proxy-request-buf proxy-send proxy-ssl-location proxy-stream relative-redirects retry-non reuse-port server-name- \
    server-tokens skip-access ssl- stream-access strict-validate syslog- upstream-keepalive use- variables-hash worker- zipkin-";
/// Those without which every request still goes where it went.
const DIFFERS: &str = "add-headers app-root custom-http-errors limit-rate proxy-cookie- proxy-redirect- upstream-hash-by";
const SNIPPETS: [&str; 2] = ["server-snippet", "location-snippet"];

#[derive(Debug, Default)]
pub struct NginxConfig {
    data: BTreeMap<String, String>,
    /// What it does to the headers of every path.
    header_changes: Vec<HeaderChange>,
    /// What every path loses, and why.
    losses: Vec<(Loss, String)>,
}

impl NginxConfig {
    pub fn new(data: BTreeMap<String, String>) -> Self {
        let mut config = Self::default();
        for (key, value) in &data {
            if !["", "false"].contains(&value.trim()) {
                config.read(key, value);
            }
        }
        for name in data
            .get("hide-headers")
            .into_iter()
            .flat_map(|names| items(names))
        {
            config
                .header_changes
                .push(HeaderChange::new(Side::Response, name, ""));
        }
        Self { data, ..config }
    }

    fn read(&mut self, key: &str, value: &str) {
        let is_in = |beginnings: &str| {
            beginnings
                .split_whitespace()
                .any(|start| key.starts_with(start))
        };
        let mut lose = |loss, why: &str| {
            self.losses
                .push((loss, format!("{key} in ingress-nginx's ConfigMap {why}")))
        };
        if SNIPPETS.contains(&key) {
            match snippets::read(value) {
                Ok(changes) => self.header_changes.extend(changes),
                Err(why) => lose(Loss::Guard, &why),
            }
        } else if is_in(DIFFERS) {
            lose(Loss::Detail, "is not carried over");
        } else if !is_in(CARRIED) && !is_in(HARMLESS) {
            lose(
                Loss::Guard,
                "may keep callers out, and cannot be carried over; name a copy without it",
            );
        }
    }

    pub fn get(&self, key: &str) -> Option<&str> {
        let default = || {
            DEFAULTS
                .iter()
                .find(|(known, _)| *known == key)
                .map(|(_, value)| *value)
        };
        self.data
            .get(key)
            .map(|value| value.trim())
            .filter(|value| !value.is_empty())
            .or_else(default)
    }

    fn is_on(&self, key: &str) -> bool {
        self.get(key).and_then(boolean) == Some(true)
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

    pub(super) fn apply(&self, plan: &mut Plan) {
        for (loss, why) in &self.losses {
            plan.lose_here(*loss, why);
        }
        for change in &self.header_changes {
            plan.headers.apply(change);
        }
    }

    /// For a host with TLS.
    pub(super) fn apply_hsts(&self, plan: &mut Plan) {
        if self.is_on("hsts") {
            let flags = [
                ("hsts-include-subdomains", "; includeSubDomains"),
                ("hsts-preload", "; preload"),
            ];
            let flags: String = flags
                .iter()
                .filter(|(key, _)| self.is_on(key))
                .map(|(_, text)| *text)
                .collect();
            let value = format!(
                "max-age={}{flags}",
                self.get("hsts-max-age").unwrap_or_default()
            );
            plan.headers
                .change(Side::Response, "Strict-Transport-Security", &value);
        }
    }
}

/// Whether `path` starts with one of the locations under `key`. Those are ACME's by default.
pub fn lists(config: Option<&NginxConfig>, key: &str, path: &str) -> bool {
    let locations = config
        .and_then(|config| config.get(key))
        .unwrap_or(ACME_CHALLENGE_PATH.trim_end_matches('/'));
    items(locations).any(|location| path.starts_with(location))
}
