//! The annotations of ingress-nginx that keep callers out, and their defaults in its ConfigMap.

use std::collections::BTreeSet;

use super::{config, snippets};
use crate::api::Window;
use crate::compiler::translate::annotations::{boolean, items, nginx_field as field, owned_items};
use crate::compiler::translate::guard::{BasicAuth, ForwardAuth, Guard, IpAllowlist};
use crate::compiler::translate::note::Loss;
use crate::compiler::translate::plan::Plan;
use crate::compiler::translate::served::Served;
use crate::compiler::translate::virtual_host::VirtualHost;
use crate::model::Host;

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
        Some(Some(bytes)) => plan.options.max_request_body = Some(bytes),
        Some(None) => plan.lose(
            Loss::Guard,
            &field("proxy-body-size"),
            "is no size; write one such as 8m, or 0",
        ),
    }
    let checks_addresses = plan
        .guards
        .iter()
        .any(|guard| matches!(guard, Guard::IpAllowlist(_)));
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
    let denied = served
        .setting("denylist-source-range")
        .into_iter()
        .chain(blocked);
    let deny: Vec<_> = denied.flat_map(owned_items).collect();
    if allowed.is_some() || !deny.is_empty() {
        let cidrs = allowed.map(|all| all.into_iter().map(String::from).collect());
        plan.guards
            .push(Guard::IpAllowlist(IpAllowlist { cidrs, deny }));
    }
}

fn basic_auth(served: &Served<'_>, plan: &mut Plan) {
    let kind = served.annotation("auth-type");
    let secret = served.annotation("auth-secret");
    let why = match (
        kind,
        secret.map(|written| served.own_secret(written)),
        served.annotation("auth-secret-type"),
    ) {
        (None, None, _) => return,
        (Some("basic"), Some(Some(secret)), None | Some("auth-file")) => {
            let auth = BasicAuth::new(secret, "auth", served.annotation("auth-realm"));
            return plan.guards.push(Guard::BasicAuth(auth));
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
    plan.guards.push(Guard::ForwardAuth(ForwardAuth {
        url: Some(url),
        response_headers: get("auth-response-headers").map(owned_items),
        sign_in_url: sign_in,
        ..ForwardAuth::default()
    }));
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
    for (name, window) in [("limit-rpm", Window::Minute), ("limit-rps", Window::Second)] {
        match served.annotation(name).map(str::parse::<u32>) {
            None | Some(Ok(0)) => {}
            Some(Ok(_)) if plan.options.rate_limit.is_some() => {
                plan.lose(
                    Loss::Detail,
                    &field(name),
                    "is left out beside limit-rpm, as a route has one limit",
                );
            }
            Some(Ok(rate)) => {
                let rate = i64::from(rate);
                let multiplier = multiplier.filter(|it| *it > 0).unwrap_or(5);
                plan.options
                    .limit_rate(rate, window, rate.saturating_mul(multiplier.into()));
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
