//! The annotations of ingress-nginx that hold for a whole host.

use std::collections::HashSet;

use super::snippets;
use crate::api;
use crate::compiler::translate::annotations::{items, nginx_field as field};
use crate::compiler::translate::budget;
use crate::compiler::translate::coverage::Coverage;
use crate::compiler::translate::guard_headers::CLIENT_VERIFY;
use crate::compiler::translate::headers::{HeaderChange, Side};
use crate::compiler::translate::hosts::{Alias, HostSetting, Work};
use crate::compiler::translate::note::Loss;
use crate::compiler::translate::options::{Response, plain_redirect};
use crate::compiler::translate::served::Served;
use crate::compiler::translate::virtual_host::VirtualHost;
use crate::compiler::validate::IngressRule;
use crate::model::{Cost, Host};

/// nginx sets these on a host with client certificates, so a backend and an auth service believe
/// them.
const CLIENT_HEADERS: [&str; 4] = [
    "Ssl-Client-Cert",
    "Ssl-Client-Issuer-Dn",
    "Ssl-Client-Subject-Dn",
    CLIENT_VERIFY,
];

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
    set_for_all_paths(virtual_host, work);
    add_aliases(virtual_host, &is_ruled, work);
    redirect_root(virtual_host, work);
    redirect_www(virtual_host, &is_ruled, work);
}

fn lost(why: &str) -> HostSetting {
    HostSetting::Lost(why.into())
}

pub fn set_for_all_paths(virtual_host: &VirtualHost<'_>, work: &mut Work) {
    let served = virtual_host.served;
    let mut set =
        |name: &str, setting| work.set(&virtual_host.host, &served.source, &field(name), setting);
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
    if let Some(secret) = served.annotation("auth-tls-secret") {
        for setting in client_certificates(virtual_host, secret) {
            set("auth-tls-secret", setting);
        }
    }
    match served.annotation("server-snippet").map(snippets::read) {
        Some(Ok(changes)) => {
            let mut seen = HashSet::new();
            for change in changes.iter().filter(|change| seen.insert(*change)) {
                set("server-snippet", HostSetting::Header(change.clone()));
            }
        }
        Some(Err(why)) => set("server-snippet", HostSetting::Lost(why)),
        None => {}
    }
}

fn client_certificates(virtual_host: &VirtualHost<'_>, secret: &str) -> Vec<HostSetting> {
    let served = virtual_host.served;
    let verifies = served.annotation("auth-tls-verify-client").unwrap_or("on");
    let mut settings = Vec::new();
    for name in CLIENT_HEADERS {
        let value = if name == CLIENT_VERIFY && verifies == "on" {
            "SUCCESS"
        } else {
            ""
        };
        settings.push(HostSetting::Header(HeaderChange::new(
            Side::BeforeGuards,
            name,
            value,
        )));
    }
    if verifies == "off" {
        return settings;
    }
    let revokes = |name: &str| {
        let keys = virtual_host
            .context
            .lookups
            .secret_keys(&served.source.namespace, name);
        keys.is_some_and(|keys| keys.contains("ca.crl"))
    };
    settings.push(match served.own_secret(secret) {
        None => lost("is in another namespace; copy the Secret to this one"),
        Some(name) if revokes(name) => {
            lost("has a revocation list, which the gateway does not check")
        }
        Some(name) if ["on", "optional"].contains(&verifies) => {
            HostSetting::ClientCa(api::ClientCa {
                secret_name: name.into(),
                optional: verifies == "optional",
            })
        }
        Some(_) => {
            lost("has an auth-tls-verify-client other than on, off or optional; use one of those")
        }
    });
    settings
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
    plan.redirect_to(302, root);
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
        work.plans.push(plan);
    }
}
