//! The annotations of ingress-nginx, with its meaning.

mod canary;
mod config;
mod guards;
mod host;
mod snippets;

pub use canary::{Canaries, is_canary};
pub use config::NginxConfig;
pub use host::{changes_the_host, set_for_all_paths, settle_host};

use super::annotations::{boolean, nginx_field as field, owned_items};
use super::backend::BackendSettings;
use super::coverage::{Case, Coverage};
use super::headers::Side;
use super::note::Loss;
use super::options::Cors;
use super::plan::Plan;
use super::rewrite::Rewrite;
use super::served::{Dialect, Served};
use super::virtual_host::VirtualHost;
use crate::api;
use crate::compiler::validate::IngressPath;
use crate::model::Protocols;

const CORS_HEADERS: &str = "DNT,Keep-Alive,User-Agent,X-Requested-With,If-Modified-Since,Cache-Control,Content-Type,Range,Authorization";

/// The headers that the gateway does not set or drop by itself.
const OVERWRITTEN_HEADERS: [&str; 3] = ["Proxy", "X-Forwarded-Scheme", "X-Scheme"];

pub fn apply(virtual_host: &VirtualHost<'_>, plan: &mut Plan, path: &IngressPath) {
    let served = virtual_host.served;
    let has_tls = virtual_host.has_tls();
    let is_exempt = config::lists(served.config, "no-tls-redirect-locations", &path.path);
    let redirects = served.setting("ssl-redirect").and_then(boolean);
    let by_default = served.dialect == Dialect::Nginx || plan.protocols == Protocols::Redirect;
    let redirects =
        served.is_on("force-ssl-redirect") || (has_tls && redirects.unwrap_or(by_default));
    plan.protocols = if redirects && !is_exempt {
        Protocols::Redirect
    } else {
        Protocols::Both
    };
    if served.dialect == Dialect::Nginx {
        plan.overwritten_headers = &OVERWRITTEN_HEADERS;
    }
    if let Some(config) = served.config {
        config.apply(plan);
        if has_tls {
            config.apply_hsts(plan);
        }
    }
    rewrite(served, plan, &path.path);
    backend(virtual_host, plan);
    guards::apply(virtual_host, plan, &path.path);
    cors(served, plan);
    timeout(served, plan);
    affinity(served, plan);
    redirect(served, plan);
    if let Some(snippet) = served.annotation("configuration-snippet") {
        snippets::apply(snippet, plan, &field("configuration-snippet"));
    }
}

fn rewrite(served: &Served<'_>, plan: &mut Plan, path: &str) {
    let Some(target) = served
        .annotation("rewrite-target")
        .filter(|target| *target != path)
    else {
        return;
    };
    if plan.rank.text.is_empty() {
        // nginx does not rewrite for a default backend.
        return;
    }
    let mut target = target.to_owned();
    // A template starts with a slash, so one that a last group holds is moved out of it.
    for (tail, moved) in [("(/.*)?", "(?:/(.*))?"), ("(/.*)", "/(.*)")] {
        let before = path
            .trim_end_matches('$')
            .strip_suffix(tail)
            .filter(|before| !before.contains('('));
        if let Some(before) = before
            && target == "$1"
        {
            let expression = format!("^{}{moved}", before.trim_start_matches('^'));
            plan.cover(Coverage::found(&expression, Case::Insensitive), path);
            target.insert(0, '/');
        }
    }
    match Rewrite::template(&target, &plan.coverage) {
        Some(rewrite) => plan.rewrite = rewrite,
        None => plan.lose(
            Loss::Behaviour,
            &field("rewrite-target"),
            "is more than a path with groups; write one such as /$2",
        ),
    }
    match served.annotation("x-forwarded-prefix") {
        Some(prefix) if prefix.contains('$') => {
            plan.lose(
                Loss::Detail,
                &field("x-forwarded-prefix"),
                "has a variable, and is not sent; write the path itself",
            );
        }
        Some(prefix) => plan
            .headers
            .change(Side::Request, "X-Forwarded-Prefix", prefix),
        None => {}
    }
}

fn backend(virtual_host: &VirtualHost<'_>, plan: &mut Plan) {
    let served = virtual_host.served;
    let protocol = served
        .annotation("backend-protocol")
        .unwrap_or("HTTP")
        .to_uppercase();
    if !["HTTP", "HTTPS", "GRPC", "GRPCS"].contains(&protocol.as_str()) {
        plan.lose(
            Loss::Behaviour,
            &field("backend-protocol"),
            format!("{protocol:?} is not spoken; use HTTP or gRPC"),
        );
    }
    let mut settings = BackendSettings::default();
    if protocol.starts_with("GRPC") {
        settings.protocol = api::Protocol::Grpc;
    }
    if protocol.ends_with('S') {
        settings.tls = Some(backend_tls(virtual_host, plan));
    }
    if let Some(host) = served.annotation("upstream-vhost")
        && !["$host", "$http_host"].contains(&host)
    {
        settings.host = Some(host.trim_end_matches(":80").into());
    }
    if served.is_on("service-upstream") {
        settings.balance = Some(api::Balance::Service);
    }
    for backend in &mut plan.backends {
        backend.settings = settings.clone();
    }
}

fn backend_tls(virtual_host: &VirtualHost<'_>, plan: &mut Plan) -> api::BackendTls {
    let served = virtual_host.served;
    let mut tls = api::BackendTls {
        ca_secret: None,
        server_name: served.annotation("proxy-ssl-name").map(String::from),
        client_secret: None,
        insecure_skip_verify: true,
    };
    let Some(written) = served.annotation("proxy-ssl-secret") else {
        return tls;
    };
    let Some(secret) = served.own_secret(written) else {
        plan.lose(
            Loss::Guard,
            &field("proxy-ssl-secret"),
            "is in another namespace; copy the Secret to this one",
        );
        return tls;
    };
    if served.annotation("proxy-ssl-verify") == Some("on") {
        tls.ca_secret = Some(secret.into());
        tls.insecure_skip_verify = false;
    }
    let keys = virtual_host
        .context
        .lookups
        .secret_keys(&served.source.namespace, secret);
    if keys.is_none_or(|keys| keys.contains("tls.key")) {
        tls.client_secret = Some(secret.into());
    }
    tls
}

fn cors(served: &Served<'_>, plan: &mut Plan) {
    if !served.is_on("enable-cors") {
        return;
    }
    let list = |name: &str, default| owned_items(served.annotation(name).unwrap_or(default));
    let max_age = served
        .annotation("cors-max-age")
        .and_then(|seconds| seconds.parse().ok());
    let credentials = served
        .annotation("cors-allow-credentials")
        .and_then(boolean);
    plan.options.cors = Some(Cors {
        origins: list("cors-allow-origin", "*"),
        methods: list("cors-allow-methods", "GET,PUT,POST,DELETE,PATCH,OPTIONS"),
        headers: list("cors-allow-headers", CORS_HEADERS),
        exposed: list("cors-expose-headers", ""),
        allows_credentials: credentials.unwrap_or(true),
        max_age: Some(max_age.unwrap_or(i64::MAX)),
    });
}

fn seconds(text: &str) -> Option<u32> {
    text.trim_end_matches('s')
        .parse()
        .ok()
        .filter(|seconds| *seconds > 0)
}

fn timeout(served: &Served<'_>, plan: &mut Plan) {
    match served.setting("proxy-read-timeout").map(seconds) {
        Some(Some(seconds)) => plan.options.timeout = Some(format!("{}s", seconds.min(86_400))),
        Some(None) => plan.lose(
            Loss::Detail,
            &field("proxy-read-timeout"),
            "is no number of seconds; correct it",
        ),
        None => {}
    }
}

fn affinity(served: &Served<'_>, plan: &mut Plan) {
    if served.annotation("affinity") != Some("cookie") {
        return;
    }
    let max_age = served
        .annotation("session-cookie-max-age")
        .or(served.annotation("session-cookie-expires"));
    let cookie = served
        .annotation("session-cookie-name")
        .unwrap_or("INGRESSCOOKIE");
    plan.options
        .stick(cookie, max_age.and_then(seconds).map(u64::from));
}

fn redirect(served: &Served<'_>, plan: &mut Plan) {
    let kinds = [("temporal-redirect", 302), ("permanent-redirect", 301)];
    let Some((name, status, url)) = kinds
        .iter()
        .find_map(|(name, code)| Some((name, *code, served.annotation(name)?)))
    else {
        return;
    };
    let code = served
        .annotation(&format!("{name}-code"))
        .and_then(|code| code.parse().ok());
    let status = code
        .filter(|code| (300..=308).contains(code))
        .unwrap_or(status);
    let url = guards::with_host(url, &plan.host);
    plan.rewrite = Rewrite::Keep;
    match url.strip_suffix("$request_uri") {
        Some(base) if !base.contains('$') && plan.redirect_below(status, base) => {}
        None if !url.contains('$') => plan.redirect_to(status, &url),
        _ => plan.lose(
            Loss::Behaviour,
            &field(name),
            "has a variable; only $host and a last $request_uri are known",
        ),
    }
}
