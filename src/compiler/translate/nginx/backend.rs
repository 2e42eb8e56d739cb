//! The annotations that say how a backend is chosen and reached.

use super::snippet::Scope;
use super::values::{self, number, setting};
use crate::api;
use crate::compiler::translate::annotations::{items, nginx_field as field};
use crate::compiler::translate::backend::{Backend, BackendSettings};
use crate::compiler::translate::fidelity::Fidelity;
use crate::compiler::translate::note::Loss;
use crate::compiler::translate::plan::Plan;
use crate::compiler::translate::served::Served;
use crate::compiler::translate::virtual_host::VirtualHost;
use crate::compiler::validate::{IngressPath, Port};
use crate::model::{Fallback, HeaderEdit, HeaderRule, NextUpstream, Template};

/// With the first.
const MAX_TRIES: u32 = 6;

pub fn apply(virtual_host: &VirtualHost<'_>, plan: &mut Plan, path: &IngressPath, scope: &Scope) {
    let served = virtual_host.served;
    if let Some((name, port)) = &path.service {
        plan.backends = vec![service(virtual_host, name, port)];
    }
    let settings = settings(virtual_host, plan);
    let is_grpc = settings.protocol == api::Protocol::Grpc;
    for backend in &mut plan.backends {
        backend.settings = settings.clone();
    }
    virtual_host.dial_pods(plan);
    plan.emulation.passes_tls =
        virtual_host.context.passes_tls && served.is_on("ssl-passthrough") && path.path == "/";
    match served
        .annotation("upstream-vhost")
        .map(|host| scope.header_value(host))
    {
        Some(Ok(host)) => plan.emulation.host = Some(host),
        Some(Err(why)) => plan.lose(
            Loss::Behaviour,
            &field("upstream-vhost"),
            format!("{why}; write the name itself"),
        ),
        None => {}
    }
    let buffers = served
        .setting("proxy-request-buffering")
        .map_or(plan.fidelity.is_exact(), |value| value != "off");
    plan.emulation.measures_body = buffers && !is_grpc;
    let seconds = |text: &str| {
        number(if served.is_own {
            text.trim_end_matches('s')
        } else {
            text
        })
        .filter(|seconds| *seconds > 0)
    };
    if let Some(seconds) = setting(served, plan, "proxy-read-timeout", "60", seconds) {
        plan.options.timeout = Some(format!("{}s", seconds.min(86_400)));
    }
    next_upstream(served, plan);
    balance(served, plan);
    affinity(served, plan, &path.path);
    default_backend(virtual_host, plan, scope);
    mirror(served, plan);
}

/// ingress-nginx also takes a port by its `targetPort`.
fn service(virtual_host: &VirtualHost<'_>, name: &str, port: &Port) -> Backend {
    let known = virtual_host
        .context
        .lookups
        .service(&virtual_host.served.source.namespace, name);
    let ports = known.map_or(&[][..], |service| &service.ports);
    let written = port.to_string();
    let is_named = ports
        .iter()
        .any(|it| it.number.to_string() == written || *it.name == written);
    match ports
        .iter()
        .find(|it| !is_named && it.target.as_deref() == Some(&written))
    {
        Some(found) => Backend::service(name, &Port::Number(found.number)),
        None => Backend::service(name, port),
    }
}

fn settings(virtual_host: &VirtualHost<'_>, plan: &mut Plan) -> BackendSettings {
    let served = virtual_host.served;
    let protocol = served
        .annotation("backend-protocol")
        .unwrap_or("HTTP")
        .to_uppercase();
    let mut settings = BackendSettings::default();
    match protocol.as_str() {
        "HTTP" if served.is_on("ssl-passthrough") => settings.tls = Some(tls(virtual_host, plan)),
        "HTTP" => {}
        "HTTPS" => settings.tls = Some(tls(virtual_host, plan)),
        "GRPC" | "GRPCS" => {
            settings.protocol = api::Protocol::Grpc;
            settings.tls = (protocol == "GRPCS" || served.is_on("ssl-passthrough"))
                .then(|| tls(virtual_host, plan));
        }
        other if served.is_own || ["AUTO_HTTP", "FCGI", "AJP"].contains(&other) => {
            plan.lose(
                Loss::Behaviour,
                &field("backend-protocol"),
                format!("{protocol:?} is not spoken; use HTTP or gRPC"),
            );
        }
        _ => plan.lose(
            Loss::Ignored,
            &field("backend-protocol"),
            "is no protocol of ingress-nginx, which spoke HTTP too",
        ),
    }
    if served.is_on("service-upstream") {
        settings.balance = Some(api::Balance::Service);
    }
    settings
}

fn tls(virtual_host: &VirtualHost<'_>, plan: &mut Plan) -> api::BackendTls {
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
    let facts = virtual_host
        .context
        .lookups
        .secret(&served.source.namespace, secret);
    if facts.is_none_or(|facts| facts.keys.contains("tls.key")) {
        tls.client_secret = Some(secret.into());
    }
    tls
}

fn conditions(text: &str) -> Option<NextUpstream> {
    let mut next = NextUpstream::default();
    for word in text.split_whitespace() {
        match word {
            "error" | "invalid_header" => next.on_error = true,
            "timeout" => next.on_timeout = true,
            "non_idempotent" => next.any_method = true,
            "off" => return Some(NextUpstream::default()),
            _ => next.on_status.push(
                word.strip_prefix("http_")?
                    .parse()
                    .ok()
                    .filter(|it| [403, 404, 429, 500, 502, 503, 504].contains(it))?,
            ),
        }
    }
    next.on_status.sort_unstable();
    next.on_status.dedup();
    Some(next)
}

fn next_upstream(served: &Served<'_>, plan: &mut Plan) {
    let by_default = plan.fidelity.is_exact().then(|| NextUpstream {
        on_error: true,
        on_timeout: true,
        ..NextUpstream::default()
    });
    let Some(mut next) = setting(
        served,
        plan,
        "proxy-next-upstream",
        "error timeout",
        conditions,
    )
    .or(by_default) else {
        return;
    };
    let tries = setting(served, plan, "proxy-next-upstream-tries", "3", number).unwrap_or(3);
    if tries == 1 || !(next.on_error || next.on_timeout || !next.on_status.is_empty()) {
        return;
    }
    let is_unbounded = tries == 0 || tries > MAX_TRIES;
    if is_unbounded {
        plan.lose(
            Loss::Detail,
            &field("proxy-next-upstream-tries"),
            format!("a request is sent at most {MAX_TRIES} times"),
        );
    }
    next.tries = if is_unbounded { MAX_TRIES } else { tries } as u8;
    next.any_method |= served
        .config
        .is_some_and(|config| config.is_on("retry-non-idempotent"));
    let seconds = setting(served, plan, "proxy-next-upstream-timeout", "10", number)
        .filter(|seconds| *seconds > 0);
    next.within_ms = seconds.map(|seconds| u64::from(seconds) * 1000);
    plan.emulation.next_upstream = Some(next);
}

/// `None` unless it is one variable that a Route can hash on.
fn hash_on(written: &str) -> Option<api::HashOn> {
    let text = Template::parse(written).ok()?.to_string();
    let variable = text
        .strip_prefix("${")?
        .strip_suffix('}')
        .filter(|name| !name.contains('$'))?;
    let mut key = api::HashOn::default();
    match (variable, variable.split_once('_')) {
        ("remote_addr", _) => key.ip = Some(true),
        ("request_uri", _) => key.uri = Some(true),
        ("host" | "http_host", _) => key.header = Some("X-Forwarded-Host".into()),
        (_, Some(("http", name))) => key.header = Some(name.replace('_', "-")),
        // These names are matched in their own case.
        (_, Some(("cookie", _))) => {
            key.cookie = Some(
                written
                    .trim_matches(['$', '{', '}'])
                    .split_once('_')?
                    .1
                    .into(),
            )
        }
        (_, Some(("arg", _))) => {
            key.query = Some(
                written
                    .trim_matches(['$', '{', '}'])
                    .split_once('_')?
                    .1
                    .into(),
            )
        }
        _ => return None,
    }
    Some(key)
}

fn balance(served: &Served<'_>, plan: &mut Plan) {
    let Some(written) = served.setting("upstream-hash-by") else {
        if served.setting("load-balance") == Some("ewma") && plan.fidelity.is_exact() {
            plan.options.load_balancer = Some(api::LoadBalancer {
                method: api::BalancingMethod::LeastRequest,
                hash_on: None,
            });
        }
        return;
    };
    match hash_on(written) {
        Some(key) => plan.options.load_balancer = Some(api::LoadBalancer { method: api::BalancingMethod::Hash, hash_on: Some(key) }),
        None => plan.lose(
            Loss::Detail,
            &field("upstream-hash-by"),
            "requests take turns, as it is not one of $request_uri, $remote_addr, $host, $http_, $cookie_ and $arg_; use one",
        ),
    }
}

fn affinity(served: &Served<'_>, plan: &mut Plan, path: &str) {
    if served.annotation("affinity") != Some("cookie") {
        return;
    }
    let get = |name: &str| served.annotation(&format!("session-cookie-{name}"));
    let max_age = get("max-age")
        .or(get("expires"))
        .and_then(|text| values::number(text.trim_end_matches('s')));
    let is_exact = plan.fidelity.is_exact();
    let next = plan.emulation.next_upstream.as_ref();
    if is_exact && next.is_some_and(|next| !next.on_status.is_empty()) {
        plan.lose(Loss::Detail, &field("affinity"), "a retry after a status may go to the same pod, where nginx gave up for want of another");
    }
    let affinity = plan.options.stick(
        get("name").unwrap_or("INGRESSCOOKIE"),
        max_age.filter(|it| *it > 0).map(u64::from),
    );
    let is_path = |text: &&str| {
        text.starts_with('/')
            && text.len() <= 255
            && text
                .bytes()
                .all(|byte| byte.is_ascii_graphic() && byte != b';')
    };
    affinity.path = get("path")
        .or(is_exact.then_some(path))
        .filter(is_path)
        .map(String::from);
    affinity.domain = get("domain").map(|domain| domain.trim_start_matches('.').into());
    affinity.secure = served.is_on("session-cookie-secure").then_some(true);
    affinity.same_site = get("samesite").and_then(crate::compiler::translate::options::same_site);
}

fn default_backend(virtual_host: &VirtualHost<'_>, plan: &mut Plan, scope: &Scope) {
    let served = virtual_host.served;
    let statuses = served.annotation("custom-http-errors");
    let Some(name) = served.annotation("default-backend") else {
        if statuses.is_some() {
            plan.lose(Loss::Detail, &field("custom-http-errors"), "errors are passed on as they are; name the Service of the pages in default-backend");
        }
        return;
    };
    let known = virtual_host
        .context
        .lookups
        .service(&served.source.namespace, name);
    let Some(port) = known.and_then(|service| service.ports.first()) else {
        return plan.lose(
            Loss::Detail,
            &field("default-backend"),
            "is left out, as no such Service with a port is known; create it",
        );
    };
    if let Some(statuses) = statuses {
        plan.options.error_pages.push(api::ErrorPage {
            status: items(statuses)
                .filter_map(|status| status.parse().ok())
                .collect(),
            service: Some(name.into()),
            port: Some(api::Port::Number(port.number.into())),
            from_backend: Some(!served.is_on("disable-proxy-intercept-errors")),
            ..api::ErrorPage::default()
        });
        let why = "the page is asked for with GET and without the client's credentials, and the response keeps its status and headers";
        plan.lose(Loss::Detail, &field("custom-http-errors"), why);
    }
    if plan.fidelity == Fidelity::Fields {
        return plan.lose(
            Loss::Detail,
            &field("default-backend"),
            "a Route whose Service has no ready pod responds with 503; see errorPages",
        );
    }
    let Some(main) = plan.backends.first() else {
        return;
    };
    let standby = Backend {
        share: 0,
        settings: main.settings.clone(),
        ..Backend::service(name, &Port::Number(port.number))
    };
    let told = [
        ("X-Code", "503"),
        ("X-Format", "$http_accept"),
        ("X-Namespace", "$namespace"),
        ("X-Ingress-Name", "$ingress_name"),
        ("X-Service-Name", "$service_name"),
        ("X-Service-Port", "$service_port"),
    ];
    let edits = told
        .into_iter()
        .filter_map(|(name, text)| Some(HeaderEdit::set(name, scope.header_value(text).ok()?)));
    plan.emulation.fallback = Some(Fallback {
        position: plan.backends.len(),
        request_headers: vec![HeaderRule::always(edits)],
    });
    plan.backends.push(standby);
}

fn mirror(served: &Served<'_>, plan: &mut Plan) {
    let Some(target) = served.annotation("mirror-target") else {
        return;
    };
    let base = target
        .strip_suffix("$request_uri")
        .map(|base| base.trim_end_matches('/'));
    let url = base.and_then(|base| {
        crate::model::UpstreamUrl::parse(base)
            .ok()
            .filter(|_| !base.contains('$'))
            .map(|url| (base, url))
    });
    let Some((base, url)) = url else {
        return plan.lose(
            Loss::Detail,
            &field("mirror-target"),
            "requests are not copied, as it is no URL that ends in $request_uri; write one",
        );
    };
    let mut copy = Backend {
        share: 100,
        ..Backend::url("mirror".into(), base.into())
    };
    let host = served.annotation("mirror-host").unwrap_or(&url.host);
    copy.settings.host = crate::model::Host::parse(host).is_ok().then(|| host.into());
    plan.mirrors.push(copy);
    if served.annotation("mirror-request-body") == Some("off") {
        plan.lose(
            Loss::Detail,
            &field("mirror-request-body"),
            "the mirror gets the body too",
        );
    }
    if served.annotation("rewrite-target").is_some() {
        plan.lose(
            Loss::Detail,
            &field("mirror-target"),
            "the mirror gets the rewritten path",
        );
    }
}
