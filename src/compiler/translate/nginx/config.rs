//! ingress-nginx's ConfigMap, which holds for every Ingress of its class.

use std::collections::BTreeMap;

use super::{boolean, snippets};
use crate::compiler::translate::annotations::items;
use crate::compiler::translate::plan::{Loss, Plan};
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
pub struct NginxConfig(BTreeMap<String, String>);

impl NginxConfig {
    pub fn new(data: BTreeMap<String, String>) -> Self {
        Self(data)
    }

    pub fn get(&self, key: &str) -> Option<&str> {
        let default = || {
            DEFAULTS
                .iter()
                .find(|(known, _)| *known == key)
                .map(|(_, value)| *value)
        };
        self.0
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

    pub(super) fn apply(&self, plan: &mut Plan, has_tls: bool) {
        for (key, value) in self
            .0
            .iter()
            .filter(|(_, value)| !["", "false"].contains(&value.trim()))
        {
            let is_in = |beginnings: &str| {
                beginnings
                    .split_whitespace()
                    .any(|start| key.starts_with(start))
            };
            let mut lose = |loss, why: &str| {
                plan.lose_here(loss, format!("{key} in ingress-nginx's ConfigMap {why}"))
            };
            match SNIPPETS
                .contains(&key.as_str())
                .then(|| snippets::read(value))
            {
                Some(Ok(changes)) => changes
                    .iter()
                    .for_each(|(side, name, value)| plan.change_header(side, name, value)),
                Some(Err(why)) => lose(Loss::Guard, &why),
                None if is_in(DIFFERS) => lose(Loss::Detail, "is not carried over"),
                None if is_in(CARRIED) || is_in(HARMLESS) => {}
                None => lose(
                    Loss::Guard,
                    "may keep callers out, and cannot be carried over; name a copy without it",
                ),
            }
        }
        self.get("hide-headers")
            .into_iter()
            .flat_map(items)
            .for_each(|name| plan.change_header("response", name, ""));
        if has_tls && self.is_on("hsts") {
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
            plan.change_header("response", "Strict-Transport-Security", &value);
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
