//! The annotations of an Ingress: those of ingress-nginx, and what can be told of the others.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use super::coverage::Coverage;
use super::plan::{Loss, PathKind, Plan};
use super::{Input, Original, middleware};
use crate::model::PathPrefix;

const PREFIX: &str = "nginx.ingress.kubernetes.io/";
const TRAEFIK_PREFIX: &str = "traefik.ingress.kubernetes.io/";
const TRAEFIK_READ_ELSEWHERE: [&str; 4] = ["router.entrypoints", "router.pathmatcher", "router.priority", "router.tls"];
/// Read where they apply, or with another annotation.
const READ_ELSEWHERE: [&str; 19] = [
    "auth-realm",
    "auth-response-headers",
    "auth-secret",
    "auth-secret-type",
    "backend-protocol",
    "canary",
    "cors-allow-credentials",
    "cors-allow-headers",
    "cors-allow-methods",
    "cors-allow-origin",
    "cors-expose-headers",
    "cors-max-age",
    "force-ssl-redirect",
    "limit-burst-multiplier",
    "rewrite-target",
    "server-alias",
    "service-upstream",
    "ssl-redirect",
    "use-regex",
];
/// Parts of the names of annotations, of any controller, that may keep callers out.
const GUARDING: [&str; 14] = [
    "auth",
    "allowlist",
    "allow-list",
    "whitelist",
    "denylist",
    "deny-list",
    "blacklist",
    "cidr",
    "snippet",
    "modsecurity",
    "owasp",
    "waf",
    "jwt",
    "plugins",
];
/// They tune or dress a check that is carried over without them.
const BESIDE_A_GUARD: [&str; 5] =
    ["auth-cache-", "auth-keepalive", "auth-signin", "limit-whitelist", "limit-allowlist"];
/// Notes that tools leave for themselves.
const BOOKKEEPING: [&str; 7] = [
    "kubectl.kubernetes.io/",
    "helm.sh/",
    "argoproj.io/",
    "fluxcd.io/",
    "config.kubernetes.io/",
    "cattle.io/",
    "kubernetes.io/ingress.class",
];
/// The ways to write "this prefix and the rest" as a regular expression, each with the group that holds the rest.
const TAILS: [(&str, &str); 7] = [
    ("(/|$)(.*)", "/$2"),
    ("/?(.*)", "/$1"),
    ("/(.*)", "/$1"),
    ("(/.*)?", "$1"),
    ("(/.*)", "$1"),
    ("/.*", ""),
    ("/*", ""),
];

/// By their full names. Values that were left unquoted count as their text.
pub struct Annotations<'a>(BTreeMap<&'a str, String>);

impl<'a> Annotations<'a> {
    pub fn of(original: &'a Original) -> Self {
        let pairs = original.value["metadata"]["annotations"].as_object().into_iter().flatten();
        let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), |text| text.trim().into());
        Self(pairs.map(|(name, value)| (name.as_str(), text(value))).collect())
    }

    pub fn field(name: &str) -> String {
        format!("metadata.annotations.{PREFIX}{name}")
    }

    pub fn traefik_field(name: &str) -> String {
        format!("metadata.annotations.{TRAEFIK_PREFIX}{name}")
    }

    pub fn by_full_name(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.by_full_name(&format!("{PREFIX}{name}"))
    }

    pub fn items(&self, name: &str) -> impl Iterator<Item = &str> {
        items(self.get(name).unwrap_or_default())
    }

    pub fn traefik(&self, name: &str) -> Option<&str> {
        self.by_full_name(&format!("{TRAEFIK_PREFIX}{name}"))
    }

    pub fn traefik_items(&self, name: &str) -> impl Iterator<Item = &str> {
        items(self.traefik(name).unwrap_or_default())
    }

    pub fn has_traefiks(&self) -> bool {
        self.0.keys().any(|name| name.starts_with(TRAEFIK_PREFIX))
    }

    pub fn is_on(&self, name: &str) -> bool {
        self.get(name).is_some_and(is_true)
    }

    pub fn match_path(&self, plan: &mut Plan<'_>, path: &str, kind: PathKind, host_has_regex_paths: bool) {
        let (field, target) =
            (Self::field("rewrite-target"), self.get("rewrite-target").filter(|target| *target != path));
        let pattern = path.trim_start_matches('^').trim_end_matches('$');
        let tail = TAILS.iter().find_map(|(tail, rest)| {
            let prefix = pattern.strip_suffix(tail).map(|prefix| if prefix.is_empty() { "/" } else { prefix })?;
            PathPrefix::parse(prefix).is_ok().then_some((prefix, *rest))
        });
        let expression = format!("^{}", path.trim_start_matches('^'));
        let is_plain = PathPrefix::parse(path).is_ok() && !(host_has_regex_paths && path.contains(['$', '(', '+']));
        match tail {
            Some((prefix, _)) => plan.set_path(prefix, PathKind::Segments),
            None if is_plain || (plan.is_traefiks && !host_has_regex_paths) => plan.set_path(path, kind),
            None => plan.set_expression(&expression, true),
        }
        if plan.pattern.is_none() && (host_has_regex_paths || tail.is_some()) {
            // nginx also makes a location of a `Prefix` path without its last slash.
            let is_trimmed = tail.is_none() && kind == PathKind::Segments && !plan.path.is_root();
            let expression = if is_trimmed { expression.trim_end_matches('/') } else { &expression };
            plan.coverage = Coverage::found(expression, true).unwrap_or_else(|near| near);
        }
        let Some(target) = target else { return };
        if plan.pattern.is_some() {
            return plan.set_block("replacePath", target.into());
        }
        let rest = tail.map(|(_, rest)| rest).filter(|rest| !rest.is_empty());
        match rest.and_then(|rest| target.strip_suffix(rest)).unwrap_or(target) {
            base if base.contains(['$', '?']) || base.contains("://") => {
                plan.lose(
                    Loss::Behaviour,
                    &field,
                    format!("{target:?} does more than replace the prefix; set replacePrefix"),
                );
            }
            base => {
                plan.set_block("replacePrefix", if base.is_empty() { "/" } else { base }.into());
                if base == target && plan.exact.is_none() {
                    plan.lose(
                        Loss::Detail,
                        &field,
                        "nginx sent every request to this one path; now the rest of the path follows it",
                    );
                }
            }
        }
    }

    pub fn apply(&self, plan: &mut Plan<'_>, input: &Input) {
        for (full, value) in &self.0 {
            let field = format!("metadata.annotations.{full}");
            match full.strip_prefix(PREFIX) {
                Some(name) if READ_ELSEWHERE.contains(&name) || self.carry(plan, name, value, &field).is_some() => {}
                None if BOOKKEEPING.iter().any(|part| full.contains(part)) => {}
                None if full
                    .strip_prefix(TRAEFIK_PREFIX)
                    .is_some_and(|name| TRAEFIK_READ_ELSEWHERE.contains(&name)) => {}
                None if *full == "traefik.ingress.kubernetes.io/router.middlewares" => {
                    items(value).for_each(|name| middleware::apply(plan, input, &json!({"name": name}), &field, 0));
                }
                _ => {
                    let (loss, why) = loss_of(full, value);
                    plan.lose(loss, &field, why);
                }
            }
        }
    }

    /// `None` if it cannot be carried over.
    fn carry(&self, plan: &mut Plan<'_>, name: &str, value: &str, field: &str) -> Option<()> {
        let list_of = |name: &str| self.get(name).map(|text| items(text).collect::<Vec<_>>());
        match name {
            "whitelist-source-range" | "allowlist-source-range" => {
                plan.guard("ip-allowlist", json!({"cidrs": list_of(name)}))
            }
            "auth-type" if value == "basic" && self.get("auth-secret-type").is_none_or(|form| form == "auth-file") => {
                let secret = self.get("auth-secret")?;
                let secret = secret.strip_prefix(&format!("{}/", plan.original.namespace)).unwrap_or(secret);
                let secret = Some(secret).filter(|secret| !secret.contains('/'))?;
                plan.basic_auth(
                    field,
                    json!({"secretRef": {"name": secret, "key": "auth"}, "realm": self.get("auth-realm")}),
                );
            }
            "auth-url" if !value.contains('$') => {
                plan.guard("forward-auth", json!({"url": value, "responseHeaders": list_of("auth-response-headers")}));
            }
            "enable-cors" if is_true(value) => {
                let or = |name: &str, default: &'static str| list_of(name).unwrap_or_else(|| items(default).collect());
                let headers = "DNT,Keep-Alive,User-Agent,X-Requested-With,If-Modified-Since,Cache-Control,Content-Type,Range,Authorization";
                let cors = json!({
                    "allowedOrigins": or("cors-allow-origin", "*"),
                    "allowedMethods": or("cors-allow-methods", "GET,PUT,POST,DELETE,PATCH,OPTIONS"),
                    "allowedHeaders": or("cors-allow-headers", headers),
                    "exposeHeaders": list_of("cors-expose-headers"),
                });
                let max_age = self.get("cors-max-age").map_or(Some(i64::MAX), |seconds| seconds.parse().ok());
                plan.set_cors(cors, self.get("cors-allow-credentials").is_none_or(is_true), max_age);
            }
            "enable-cors" => {}
            "limit-rps" | "limit-rpm" if !plan.blocks.contains_key("rateLimit") => {
                let rate: i64 = value.parse().ok()?;
                let burst = rate.checked_mul(self.get("limit-burst-multiplier").map_or(Ok(5), str::parse).ok()?)?;
                let window = if name == "limit-rps" { "second" } else { "minute" };
                plan.set_block("rateLimit", json!({"rate": rate, "window": window, "burst": burst, "scope": "ip"}));
            }
            "proxy-read-timeout" => plan.set_block("timeout", format!("{}s", value.parse::<u32>().ok()?).into()),
            "x-forwarded-prefix" if !value.contains('$') => plan.change_header("request", "X-Forwarded-Prefix", value),
            _ => return None,
        }
        Some(())
    }
}

fn loss_of(annotation: &str, value: &str) -> (Loss, &'static str) {
    let name = annotation.rsplit('/').next().unwrap_or_default();
    let guards =
        GUARDING.iter().any(|part| name.contains(part)) && !BESIDE_A_GUARD.iter().any(|part| name.starts_with(part));
    match name {
        _ if annotation.contains("cert-manager.io/") || name == "tls-acme" => (
            Loss::Detail,
            "cert-manager does not watch Routes; create a Certificate for the Secret, or use the gateway's issuer",
        ),
        _ if value == "false" => (Loss::Detail, "is not carried over"),
        "auth-tls-secret" | "ssl-passthrough" | "router.tls.options" => {
            (Loss::Guard, super::traefik::CLIENT_CERTIFICATES)
        }
        _ if guards => {
            (Loss::Guard, "may keep callers out, and cannot be carried over; bind a guard that does the same")
        }
        "permanent-redirect" | "temporal-redirect" => {
            (Loss::Behaviour, "only redirects to HTTPS are made; let a backend answer with this one")
        }
        _ => (Loss::Detail, "is not carried over"),
    }
}

fn is_true(text: &str) -> bool {
    ["true", "t", "1"].contains(&text.to_lowercase().as_str())
}

fn items(text: &str) -> impl Iterator<Item = &str> {
    text.split(',').map(str::trim).filter(|item| !item.is_empty())
}
