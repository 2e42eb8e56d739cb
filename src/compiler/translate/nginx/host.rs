//! The annotations of ingress-nginx that hold for a whole host.

use std::sync::Arc;

use super::snippet::{Level, Snippet};
use super::{client_certificates, paths, server_locations, values};
use crate::api;
use crate::compiler::translate::annotations::{items, nginx_field as field};
use crate::compiler::translate::budget;
use crate::compiler::translate::coverage::Coverage;
use crate::compiler::translate::directives::Directives;
use crate::compiler::translate::hosts::{Alias, HostSetting, Work};
use crate::compiler::translate::note::Loss;
use crate::compiler::translate::options::{Response, plain_redirect};
use crate::compiler::translate::served::Served;
use crate::compiler::translate::virtual_host::VirtualHost;
use crate::compiler::validate::IngressRule;
use crate::model::{Cost, Host, Return, ReturnTarget, Stage, Template};

/// Whether `rule` changes which requests the host's other paths get.
pub fn changes_the_host(served: &Served<'_>, rule: &IngressRule) -> bool {
    rule.paths.iter().any(|path| served.is_regex(&path.path))
        || served.annotation("server-alias").is_some()
}

/// `is_ruled` says whether some Ingress has rules for a name.
pub fn settle_host(
    virtual_host: &VirtualHost<'_>,
    is_ruled: impl Fn(&str) -> bool,
    work: &mut Work,
) {
    let snippet = set_for_all_paths(virtual_host, work);
    server_locations::plan_all(virtual_host, &snippet, &field("server-snippet"), work);
    if let Some(config) = virtual_host.served.config {
        server_locations::plan_all(virtual_host, &config.server, "spec.ingressClassName", work);
    }
    add_aliases(virtual_host, &is_ruled, work);
    redirect_root(virtual_host, work);
    redirect_www(virtual_host, &is_ruled, work);
}

/// Gives its `server-snippet`, whose locations are left to the caller.
fn set_for_all_paths(virtual_host: &VirtualHost<'_>, work: &mut Work) -> Snippet {
    let served = virtual_host.served;
    let level = if served.is_own {
        Level::OwnServer
    } else {
        Level::Server
    };
    let text = served.annotation("server-snippet").unwrap_or_default();
    let mut snippet = Snippet::read(text, level, &values::scope(virtual_host, None));
    let (grave, slight): (Vec<_>, Vec<_>) = snippet
        .losses
        .drain(..)
        .partition(|(loss, _)| *loss > Loss::Detail);
    for (loss, why) in slight {
        work.note(&served.source, loss, &field("server-snippet"), why);
    }
    let mut set =
        |name: &str, setting| work.set(&virtual_host.host, &served.source, &field(name), setting);
    if !grave.is_empty() {
        let causes = Vec::from_iter(grave.into_iter().take(8).map(|(_, why)| why));
        set(
            "server-snippet",
            HostSetting::Lost(causes.join(". It also ")),
        );
    }
    if snippet.directives != Directives::default() {
        set(
            "server-snippet",
            HostSetting::Directives(Arc::new(snippet.directives.clone())),
        );
    }
    if let Some(secret) = served.annotation("auth-tls-secret") {
        for setting in client_certificates::settings(virtual_host, secret) {
            set("auth-tls-secret", setting);
        }
    } else if served.annotation("auth-tls-match-cn").is_some() && served.is_own {
        set(
            "auth-tls-match-cn",
            HostSetting::Lost("needs auth-tls-secret; add that".into()),
        );
    }
    snippet
}

/// Only what holds for all the host's paths. A location that may guard counts as a guard that is lost.
pub fn sample_host(virtual_host: &VirtualHost<'_>, work: &mut Work) {
    if !set_for_all_paths(virtual_host, work).locations.is_empty() {
        let why = "has locations, which hold for the whole host";
        work.set(
            &virtual_host.host,
            &virtual_host.served.source,
            &field("server-snippet"),
            HostSetting::Lost(why.into()),
        );
    }
}

fn add_aliases(virtual_host: &VirtualHost<'_>, is_ruled: impl Fn(&str) -> bool, work: &mut Work) {
    let served = virtual_host.served;
    let written = served.annotation("server-alias").unwrap_or_default();
    for alias in items(written).flat_map(str::split_whitespace) {
        // An alias that there is no room for still makes a closed plan.
        if virtual_host
            .budget
            .charge(budget::PLAN + Cost::of_bytes(alias.len()))
            .is_err()
        {
            return;
        }
        match Host::parse(alias) {
            Ok(alias) if is_ruled(alias.as_str()) => {}
            Ok(name) => {
                let certificate = virtual_host.certificate_of(&name);
                virtual_host
                    .budget
                    .record(Cost::of_bytes(certificate.as_ref().map_or(0, String::len)));
                work.aliases.push(Alias {
                    source: served.source.clone(),
                    field: field("server-alias"),
                    host: virtual_host.host.clone(),
                    name,
                    certificate,
                });
            }
            Err(why) => work.note(&served.source, Loss::Detail, &field("server-alias"), why),
        }
    }
}

fn redirect_root(virtual_host: &VirtualHost<'_>, work: &mut Work) {
    let served = virtual_host.served;
    let Some(root) = served.annotation("app-root") else {
        return;
    };
    if !root.starts_with('/') || root.contains('$') {
        return work.note(
            &served.source,
            Loss::Detail,
            &field("app-root"),
            "is no path; write one such as /app",
        );
    }
    let mut plan = virtual_host.new_plan(field("app-root"));
    plan.cover(Coverage::exact("/"), "/");
    // nginx applies it before it picks a location.
    plan.rank.priority = i64::MAX;
    plan.rank.text = "/".into();
    plan.is_implied = true;
    let url = Template::of("$scheme://$http_host").followed_by(Template::literal(root));
    plan.emulation.returns.push(Return {
        stage: Stage::Host,
        ..Return::new(Vec::new(), 302, ReturnTarget::Url(url))
    });
    if let Some(config) = served.config {
        super::global::apply_as_server(config, &mut plan);
    }
    work.plans.push(plan);
}

fn redirect_www(virtual_host: &VirtualHost<'_>, is_ruled: impl Fn(&str) -> bool, work: &mut Work) {
    if !virtual_host.served.is_on("from-to-www-redirect") {
        return;
    }
    let host = &virtual_host.host;
    let other = match host.as_str().strip_prefix("www.") {
        Some(bare) => Host::parse(bare),
        None => Host::parse(&format!("www.{host}")),
    };
    if let Ok(other) = other
        && !is_ruled(other.as_str())
    {
        let other = VirtualHost {
            host: other,
            ..*virtual_host
        };
        let mut plan = other.new_plan(field("from-to-www-redirect"));
        plan.options.response = Some(Response::Redirect(api::Redirect {
            host: Some(host.to_string()),
            ..plain_redirect()
        }));
        plan.is_implied = true;
        if plan.fidelity.is_exact() {
            let url = Template::of("$scheme://")
                .followed_by(Template::literal(host.as_str()))
                .followed_by(Template::of("$trimmed_request_uri"));
            let status = paths::redirect_status(virtual_host.served);
            plan.emulation
                .returns
                .push(Return::new(Vec::new(), status, ReturnTarget::Url(url)));
        }
        work.plans.push(plan);
    }
}
