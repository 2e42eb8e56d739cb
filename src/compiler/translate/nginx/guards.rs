//! The annotations of ingress-nginx that keep callers out, and their defaults in its ConfigMap.

use std::collections::BTreeSet;

use serde_json::json;

use super::{boolean, config, field, own_secret, snippets};
use crate::compiler::translate::Served;
use crate::compiler::translate::annotations::items;
use crate::compiler::translate::guard_headers::{BEFORE_GUARDS, CLIENT_VERIFY};
use crate::compiler::translate::hosts::{HostSetting, Work};
use crate::compiler::translate::ingress::VirtualHost;
use crate::compiler::translate::plan::{Loss, Plan};
use crate::model::Host;

/// nginx sets these on a host with client certificates, so a backend and an auth service believe them.
const CLIENT_HEADERS: [&str; 4] = [
    "Ssl-Client-Cert",
    "Ssl-Client-Issuer-Dn",
    "Ssl-Client-Subject-Dn",
    CLIENT_VERIFY,
];

pub fn apply(virtual_host: &VirtualHost<'_>, plan: &mut Plan, path: &str) {
    let served = virtual_host.served;
    addresses(served, plan);
    if !config::lists(served.config, "no-auth-locations", path) {
        external_auth(served, plan);
        basic_auth(served, plan);
    }
    rate_limit(served, plan);
    match served.setting("proxy-body-size").map(size) {
        Some(Some(0)) | None => {}
        Some(Some(bytes)) => plan.set_block("maxRequestBody", bytes.into()),
        Some(None) => plan.lose(
            Loss::Guard,
            &field("proxy-body-size"),
            "is no size; write one such as 8m, or 0",
        ),
    }
    let checks_addresses = plan
        .guards
        .iter()
        .any(|guard| guard["ref"] == "ip-allowlist");
    if checks_addresses
        && let Some(key) = served.config.and_then(config::NginxConfig::forwarding_key)
    {
        let why = format!(
            "ingress-nginx has {key}, and the load balancer's own address may be allowed; set --trusted-proxies"
        );
        match virtual_host.context.trusts_proxies {
            Some(true) => {}
            Some(false) => plan.lose_here(Loss::Guard, why),
            None => plan.lose_here(Loss::Detail, why),
        }
    }
}

fn addresses(served: &Served<'_>, plan: &mut Plan) {
    let names = ["allowlist-source-range", "whitelist-source-range"];
    let allowed = names
        .iter()
        .find_map(|name| served.annotation(name))
        .or_else(|| served.setting(names[1]));
    let allowed = allowed.map(|text| BTreeSet::from_iter(items(text)));
    // cert-manager's solver Ingress has this value.
    let allowed = allowed.filter(|all| !all.is_superset(&["0.0.0.0/0", "::/0"].into()));
    let blocked = served.config.and_then(|config| config.get("block-cidrs"));
    let denied: Vec<_> = served
        .setting("denylist-source-range")
        .into_iter()
        .chain(blocked)
        .flat_map(items)
        .collect();
    if allowed.is_some() || !denied.is_empty() {
        plan.guard(
            "ip-allowlist",
            json!({"cidrs": allowed, "deny": (!denied.is_empty()).then_some(denied)}),
        );
    }
}

fn basic_auth(served: &Served<'_>, plan: &mut Plan) {
    let kind = served.annotation("auth-type");
    let secret = served.annotation("auth-secret");
    let why = match (
        kind,
        secret.map(|written| own_secret(served, written)),
        served.annotation("auth-secret-type"),
    ) {
        (None, None, _) => return,
        (Some("basic"), Some(Some(secret)), None | Some("auth-file")) => {
            let secret = json!({"name": secret, "key": "auth"});
            let realm = served.annotation("auth-realm");
            return plan.guard(
                "basic-auth",
                json!({"secretRef": secret, "realm": realm, "allowLegacyHashes": true}),
            );
        }
        (_, Some(None), _) => "has a Secret of another namespace; copy it to this one",
        _ => "is carried over only as basic, with an auth-secret that holds an htpasswd file",
    };
    plan.lose(Loss::Guard, &field("auth-type"), why);
}

/// A wildcard's variables stay, as its name is known only with the request.
pub fn with_host(text: &str, host: &Host) -> String {
    if host.is_wildcard() {
        return text.into();
    }
    let variables = ["$best_http_host", "$http_host", "$server_name", "$host"];
    variables
        .iter()
        .fold(text.into(), |text: String, variable| {
            text.replace(variable, host.as_str())
        })
}

fn external_auth(served: &Served<'_>, plan: &mut Plan) {
    let is_global = served.annotation("auth-url").is_none();
    let get = |name: &str| match is_global {
        true => served.config?.get(&format!("global-{name}")),
        false => served.annotation(name),
    };
    let is_exempt =
        is_global && served.annotation("enable-global-auth").and_then(boolean) == Some(false);
    if is_exempt {
        return;
    }
    let Some(url) = get("auth-url").map(|url| with_host(url, &plan.host)) else {
        return;
    };
    let mut lose = |name: &str, why: &str| match is_global {
        true => plan.lose_here(
            Loss::Guard,
            format!("global-{name} in ingress-nginx's ConfigMap {why}"),
        ),
        false => plan.lose(Loss::Guard, &field(name), why),
    };
    if url.contains('$') {
        lose(
            "auth-url",
            "has a variable; only $host is known, and not on a wildcard",
        );
    }
    if get("auth-method")
        .is_some_and(|method| !["GET", "HEAD"].contains(&method.to_uppercase().as_str()))
    {
        lose(
            "auth-method",
            "is not GET, with which the service is asked; remove it",
        );
    }
    if get("auth-snippet").is_some_and(|snippet| !snippets::only_repeats_the_request(snippet)) {
        lose(
            "auth-snippet",
            "does more than pass on the request's own host, method and URL; remove it",
        );
    }
    let sign_in = get("auth-signin").and_then(|url| {
        let url = sign_in_url(
            url,
            get("auth-signin-redirect-param").unwrap_or("rd"),
            &plan.host,
        );
        let why = "has a variable that is not known, so a browser that is not signed in gets 401";
        url.or_else(|| {
            plan.lose(Loss::Detail, &field("auth-signin"), why);
            None
        })
    });
    let headers = get("auth-response-headers").map(|names| Vec::from_iter(items(names)));
    plan.guard(
        "forward-auth",
        json!({"url": url, "responseHeaders": headers, "signInUrl": sign_in}),
    );
}

/// With the placeholders of `forward-auth`.
fn sign_in_url(written: &str, parameter: &str, host: &Host) -> Option<String> {
    let mut url = written.replace("$escaped_request_uri", "$request_uri");
    for name in ["$host", "$http_host", "$best_http_host"] {
        for scheme in ["$scheme", "$pass_access_scheme"] {
            url = url.replace(&format!("{scheme}://{name}$request_uri"), "{url}");
        }
        // On the request's own host, a path does.
        let mut schemes = ["https", "$scheme", "$pass_access_scheme"].iter();
        if let Some(path) =
            schemes.find_map(|scheme| url.strip_prefix(&format!("{scheme}://{name}/")))
        {
            url = format!("/{path}");
        }
    }
    let mut url = with_host(&url, host)
        .replace("$request_uri", "{path}")
        .replace("$request_method", "GET");
    if !url.contains(&format!("?{parameter}=")) && !url.contains(&format!("&{parameter}=")) {
        url = format!(
            "{url}{}{parameter}={{url}}",
            if url.contains('?') { '&' } else { '?' }
        );
    }
    (!url.contains('$')).then_some(url)
}

fn rate_limit(served: &Served<'_>, plan: &mut Plan) {
    let multiplier = served
        .annotation("limit-burst-multiplier")
        .and_then(|text| text.parse::<u32>().ok());
    for (name, window) in [("limit-rpm", "minute"), ("limit-rps", "second")] {
        match served.annotation(name).map(str::parse::<u32>) {
            None | Some(Ok(0)) => {}
            Some(Ok(_)) if plan.blocks.contains_key("rateLimit") => {
                plan.lose(
                    Loss::Detail,
                    &field(name),
                    "is left out beside limit-rpm, as a route has one limit",
                );
            }
            Some(Ok(rate)) => {
                let burst =
                    u64::from(rate) * u64::from(multiplier.filter(|it| *it > 0).unwrap_or(5));
                plan.set_block(
                    "rateLimit",
                    json!({"rate": rate, "window": window, "burst": burst, "scope": "ip"}),
                );
            }
            Some(Err(_)) => plan.lose(Loss::Guard, &field(name), "is no whole number; correct it"),
        }
    }
}

/// In bytes.
fn size(text: &str) -> Option<u64> {
    let (digits, unit) = text.split_at(
        text.find(|c: char| !c.is_ascii_digit())
            .unwrap_or(text.len()),
    );
    let power = ["", "k", "m", "g"]
        .iter()
        .position(|known| unit.eq_ignore_ascii_case(known))?;
    digits.parse::<u64>().ok()?.checked_mul(1 << (10 * power))
}

pub fn settle_host(virtual_host: &VirtualHost<'_>, work: &mut Work) {
    let served = virtual_host.served;
    let mut set =
        |name: &str, setting| work.set(&virtual_host.host, &served.source, &field(name), setting);
    let lost = |why: &str| HostSetting::Lost(why.into());
    if served.is_on("ssl-passthrough") {
        set(
            "ssl-passthrough",
            lost("cannot be carried over, as TLS ends at the gateway; use backend-protocol: HTTPS"),
        );
    }
    if served.annotation("auth-tls-match-cn").is_some() {
        set(
            "auth-tls-match-cn",
            lost("cannot be carried over; have a Plugin read X-Forwarded-Tls-Client-Subject"),
        );
    }
    let Some(written) = served.annotation("auth-tls-secret") else {
        return;
    };
    let revokes = |name: &str| {
        virtual_host
            .context
            .lookups
            .secret_keys(&served.source.namespace, name)
            .is_some_and(|keys| keys.contains("ca.crl"))
    };
    let verifies = served.annotation("auth-tls-verify-client").unwrap_or("on");
    for name in CLIENT_HEADERS {
        let value = if (name, verifies) == (CLIENT_VERIFY, "on") {
            "SUCCESS"
        } else {
            ""
        };
        set(
            "auth-tls-secret",
            HostSetting::Header(BEFORE_GUARDS, name.into(), value.into()),
        );
    }
    let setting = match (own_secret(served, written), verifies) {
        (_, "off") => return,
        (None, _) => lost("is in another namespace; copy the Secret to this one"),
        (Some(name), _) if revokes(name) => {
            lost("has a revocation list, which the gateway does not check")
        }
        (Some(name), "on") => HostSetting::ClientCa(json!({"secretName": name})),
        (Some(name), "optional") => {
            HostSetting::ClientCa(json!({"secretName": name, "optional": true}))
        }
        _ => lost("has an auth-tls-verify-client other than on, off or optional; use one of those"),
    };
    set("auth-tls-secret", setting);
}
