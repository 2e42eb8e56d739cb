//! The annotations of ingress-nginx, with its meaning.

mod canary;
mod config;
mod guards;
mod snippets;

pub use canary::{Canaries, is_canary};
pub use config::NginxConfig;

use serde_json::json;

use super::annotations::{self, Annotations, items};
use super::coverage::{Case, Coverage};
use super::hosts::{Alias, HostSetting, Work};
use super::ingress::VirtualHost;
use super::plan::{Loss, Plan, without_nulls};
use super::rewrite::Rewrite;
use super::{Dialect, Served};
use crate::compiler::validate::{IngressPath, IngressRule};
use crate::model::{Host, Protocols};

pub const PREFIX: &str = "nginx.ingress.kubernetes.io/";
const CORS_HEADERS: &str = "DNT,Keep-Alive,User-Agent,X-Requested-With,If-Modified-Since,Cache-Control,Content-Type,Range,Authorization";
/// The headers that the gateway does not set or drop by itself.
const OVERWRITTEN_HEADERS: [&str; 3] = ["Proxy", "X-Forwarded-Scheme", "X-Scheme"];

fn field(name: &str) -> String {
    annotations::field(PREFIX, name)
}

/// As Go reads one.
fn boolean(text: &str) -> Option<bool> {
    match text {
        "1" | "t" | "T" | "true" | "TRUE" | "True" => Some(true),
        "0" | "f" | "F" | "false" | "FALSE" | "False" => Some(false),
        _ => None,
    }
}

impl<'a> Served<'a> {
    fn annotation(&self, name: &str) -> Option<&'a str> {
        if self.dialect == Dialect::Traefik {
            return None;
        }
        Annotations(&self.ingress.annotations).get(PREFIX, name)
    }

    /// The annotation, or else the ConfigMap's key of the same name.
    fn setting(&self, name: &str) -> Option<&'a str> {
        self.annotation(name).or_else(|| self.config?.get(name))
    }

    fn is_on(&self, name: &str) -> bool {
        self.setting(name).and_then(boolean) == Some(true)
    }
}

/// Whether this path makes nginx read all of its host's as expressions.
pub fn is_regex(served: &Served<'_>, path: &str) -> bool {
    served.is_on("use-regex")
        || served
            .annotation("rewrite-target")
            .is_some_and(|target| target != path)
}

/// Whether `rule` changes which requests the host's other paths get.
pub fn changes_the_host(served: &Served<'_>, rule: &IngressRule) -> bool {
    rule.paths.iter().any(|path| is_regex(served, &path.path))
        || served.annotation("server-alias").is_some()
}

pub fn apply(virtual_host: &VirtualHost<'_>, plan: &mut Plan, path: &IngressPath) {
    let served = virtual_host.served;
    let is_exempt = config::lists(served.config, "no-tls-redirect-locations", &path.path);
    let redirects = served.setting("ssl-redirect").and_then(boolean);
    let by_default = served.dialect == Dialect::Nginx || plan.protocols == Protocols::Redirect;
    let redirects = served.is_on("force-ssl-redirect")
        || (virtual_host.tls(&virtual_host.host).is_some() && redirects.unwrap_or(by_default));
    plan.protocols = if redirects && !is_exempt {
        Protocols::Redirect
    } else {
        Protocols::Both
    };

    if served.dialect == Dialect::Nginx {
        plan.overwritten_headers = &OVERWRITTEN_HEADERS;
    }
    if let Some(config) = served.config {
        config.apply(plan, virtual_host.tls(&virtual_host.host).is_some());
    }
    rewrite(served, plan, &path.path);
    backend(virtual_host, plan);
    guards::apply(virtual_host, plan, &path.path);
    cors(served, plan);
    handling(served, plan);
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
            plan.cover(
                Coverage::found(
                    &format!("^{}{moved}", before.trim_start_matches('^')),
                    Case::Insensitive,
                ),
                path,
            );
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
        Some(prefix) => plan.change_header("request", "X-Forwarded-Prefix", prefix),
        None => {}
    }
}

/// The name of a Secret that is written as `NAMESPACE/NAME`, if it is of the Ingress's namespace.
fn own_secret<'a>(served: &Served<'_>, written: &'a str) -> Option<&'a str> {
    written
        .split_once('/')
        .map_or(Some(written), |(namespace, name)| {
            (namespace == &*served.source.namespace).then_some(name)
        })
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
    let secret = served
        .annotation("proxy-ssl-secret")
        .map(|written| own_secret(served, written));
    if secret == Some(None) && protocol.ends_with('S') {
        plan.lose(
            Loss::Guard,
            &field("proxy-ssl-secret"),
            "is in another namespace; copy the Secret to this one",
        );
    }
    let secret = secret.flatten();
    let has_key = |name: &&str| {
        virtual_host
            .context
            .lookups
            .secret_keys(&served.source.namespace, name)
            .is_none_or(|keys| keys.contains("tls.key"))
    };
    let verifies = secret.is_some() && served.annotation("proxy-ssl-verify") == Some("on");
    let tls = without_nulls(json!({
        "caSecret": if verifies { secret } else { None },
        "clientSecret": secret.filter(has_key),
        "serverName": served.annotation("proxy-ssl-name"),
        "insecureSkipVerify": (!verifies).then_some(true),
    }));
    let host = served
        .annotation("upstream-vhost")
        .filter(|host| !["$host", "$http_host"].contains(host));
    let settings = without_nulls(json!({
        "protocol": protocol.starts_with("GRPC").then_some("grpc"),
        "tls": protocol.ends_with('S').then_some(tls),
        "host": host.map(|host| host.trim_end_matches(":80")),
        "balance": served.is_on("service-upstream").then_some("service"),
    }));
    for backend in &mut plan.backends {
        settings
            .as_object()
            .into_iter()
            .flatten()
            .for_each(|(name, value)| backend.spec[name] = value.clone());
    }
}

fn cors(served: &Served<'_>, plan: &mut Plan) {
    if !served.is_on("enable-cors") {
        return;
    }
    let or = |name: &str, default: &'static str| {
        Vec::from_iter(items(served.annotation(name).unwrap_or(default)))
    };
    let exposed = or("cors-expose-headers", "");
    let cors = json!({
        "allowedOrigins": or("cors-allow-origin", "*"),
        "allowedMethods": or("cors-allow-methods", "GET,PUT,POST,DELETE,PATCH,OPTIONS"),
        "allowedHeaders": or("cors-allow-headers", CORS_HEADERS),
        "exposeHeaders": (!exposed.is_empty()).then_some(exposed),
    });
    let max_age = served
        .annotation("cors-max-age")
        .and_then(|seconds| seconds.parse().ok());
    let credentials = served
        .annotation("cors-allow-credentials")
        .and_then(boolean)
        .unwrap_or(true);
    plan.set_cors(cors, credentials, max_age.or(Some(i64::MAX)));
}

fn handling(served: &Served<'_>, plan: &mut Plan) {
    let seconds = |text: &str| {
        text.trim_end_matches('s')
            .parse::<u32>()
            .ok()
            .filter(|seconds| *seconds > 0)
    };
    match served.setting("proxy-read-timeout").map(seconds) {
        Some(Some(seconds)) => {
            plan.set_block("timeout", format!("{}s", seconds.min(86_400)).into())
        }
        Some(None) => plan.lose(
            Loss::Detail,
            &field("proxy-read-timeout"),
            "is no number of seconds; correct it",
        ),
        None => {}
    }
    if served.annotation("affinity") == Some("cookie") {
        let max_age = served
            .annotation("session-cookie-max-age")
            .or(served.annotation("session-cookie-expires"));
        let max_age = max_age
            .and_then(seconds)
            .map(|seconds| format!("{}m{}s", seconds / 60, seconds % 60));
        let cookie = served
            .annotation("session-cookie-name")
            .unwrap_or("INGRESSCOOKIE");
        plan.set_block("affinity", json!({"cookie": cookie, "maxAge": max_age}));
    }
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

/// What holds for the whole host. `is_ruled` says whether some Ingress has rules for a name.
pub fn settle_host(
    virtual_host: &VirtualHost<'_>,
    is_ruled: impl Fn(&str) -> bool,
    work: &mut Work,
) {
    let served = virtual_host.served;
    let host = &virtual_host.host;
    guards::settle_host(virtual_host, work);
    if let Some(snippet) = served.annotation("server-snippet") {
        let settings = match snippets::read(snippet) {
            Ok(changes) => changes
                .into_iter()
                .map(|(side, name, value)| HostSetting::Header(side, name, value))
                .collect(),
            Err(why) => vec![HostSetting::Lost(why)],
        };
        settings
            .into_iter()
            .for_each(|setting| work.set(host, &served.source, &field("server-snippet"), setting));
    }
    for alias in served
        .annotation("server-alias")
        .into_iter()
        .flat_map(items)
        .flat_map(str::split_whitespace)
    {
        match Host::parse(alias) {
            Ok(alias) if is_ruled(alias.as_str()) => {}
            Ok(name) => {
                let source = served.source.clone();
                let certificate = virtual_host.tls(&name).flatten();
                work.aliases.push(Alias {
                    source,
                    field: field("server-alias"),
                    host: host.clone(),
                    name,
                    certificate,
                });
            }
            Err(why) => work.note(&served.source, Loss::Detail, &field("server-alias"), why),
        }
    }
    if let Some(root) = served.annotation("app-root") {
        let mut plan = virtual_host.new_plan(field("app-root"));
        plan.cover(Coverage::exact("/"), "/");
        // nginx applies it before it picks a location.
        plan.rank.priority = i64::MAX;
        plan.rank.text = "/".into();
        plan.redirect_to(302, root);
        if root.starts_with('/') && !root.contains('$') {
            work.plans.push(plan);
        } else {
            work.note(
                &served.source,
                Loss::Detail,
                &field("app-root"),
                "is no path; write one such as /app",
            );
        }
    }
    let other = host
        .as_str()
        .strip_prefix("www.")
        .map_or_else(|| format!("www.{host}"), Into::into);
    if let Some(other) = Host::parse(&other)
        .ok()
        .filter(|it| served.is_on("from-to-www-redirect") && !is_ruled(it.as_str()))
    {
        let mut plan = VirtualHost {
            host: other,
            ..*virtual_host
        }
        .new_plan(field("from-to-www-redirect"));
        plan.set_block("redirect", json!({"host": host, "status": 308}));
        work.plans.push(plan);
    }
}
