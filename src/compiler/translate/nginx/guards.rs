//! The annotations of ingress-nginx that keep callers out, and their defaults in its ConfigMap.

use std::collections::BTreeSet;

use super::snippet::Scope;
use super::{config, external_auth};
use crate::compiler::translate::annotations::{items, nginx_field as field, owned_items};
use crate::compiler::translate::guard::{BasicAuth, Guard, IpAllowlist};
use crate::compiler::translate::note::Loss;
use crate::compiler::translate::plan::Plan;
use crate::compiler::translate::served::Served;
use crate::compiler::translate::virtual_host::VirtualHost;
use crate::model::{HeaderEdit, HeaderRule};

pub fn apply(virtual_host: &VirtualHost<'_>, plan: &mut Plan, path: &str, scope: &Scope) {
    let served = virtual_host.served;
    let mut addresses = addresses(served, plan);
    let mut basic = None;
    let mut external = None;
    if !config::lists(served.config, "no-auth-locations", path) {
        basic = basic_auth(served, plan);
        external = external_auth::read(virtual_host, plan, scope);
    }
    // nginx adds the service's cookies with `add_header`.
    plan.own_directives.added_headers |= external.is_some();
    plan.satisfies_any =
        served.annotation("satisfy") == Some("any") && (basic.is_some() || external.is_some());
    if plan.satisfies_any {
        let allowed = addresses.take_if(|list| list.cidrs.is_some());
        if addresses.is_some() || (basic.is_some() && external.is_some()) {
            plan.lose(Loss::Detail, &field("satisfy"), "only an allowlist spares a client the other guards, and the rest must all be passed");
        }
        basic
            .iter_mut()
            .for_each(|auth| auth.skip_for.clone_from(&allowed));
        external
            .iter_mut()
            .for_each(|auth| auth.skip_for.clone_from(&allowed));
    }
    if basic.is_some()
        && external
            .as_ref()
            .is_some_and(|auth| auth.sign_in_url.is_some())
    {
        plan.lose(
            Loss::Detail,
            &field("auth-type"),
            "asks for its password with 401, where nginx sent the client to auth-signin",
        );
    }
    // The auth service gets the password too.
    if let Some(auth) = basic.as_mut().filter(|_| external.is_some()) {
        auth.keep_authorization = Some(true);
        plan.emulation
            .request_headers
            .push(HeaderRule::always([HeaderEdit::set_text(
                "Authorization",
                "",
            )]));
    }
    let guards = [
        addresses.map(Guard::IpAllowlist),
        basic.map(Guard::BasicAuth),
        external.map(Guard::ForwardAuth),
    ];
    plan.guards.extend(guards.into_iter().flatten());
}

/// Call it once the plan has all of its guards.
pub fn note_addresses(config: &config::NginxConfig, trusts_proxies: Option<bool>, plan: &mut Plan) {
    if !plan.guards.iter().any(Guard::reads_address) {
        return;
    }
    if config.has_own_address_header() {
        plan.lose_here(Loss::Guard, "ingress-nginx has forwarded-for-header, and the gateway reads only X-Forwarded-For; have the load balancer send that");
    } else if let Some(key) = config
        .forwarding_key()
        .filter(|_| trusts_proxies == Some(false))
    {
        plan.lose_here(Loss::Guard, format!("ingress-nginx has {key}, and the load balancer's own address may be allowed; set --trusted-proxies"));
    }
}

fn addresses(served: &Served<'_>, plan: &mut Plan) -> Option<IpAllowlist> {
    let names = ["allowlist-source-range", "whitelist-source-range"];
    let allowed = names
        .iter()
        .find_map(|name| served.annotation(name))
        .or_else(|| served.setting(names[1]));
    let denied = served.setting("denylist-source-range");
    let blocked = served.config.and_then(|config| config.get("block-cidrs"));
    plan.own_directives.access = allowed.is_some() || denied.is_some();
    if plan.own_directives.access && blocked.is_some() {
        plan.lose_here(
            Loss::Detail,
            config::about(
                "block-cidrs",
                "holds here too, where nginx left it out beside a path's own list",
            ),
        );
    }
    let allowed = allowed.map(|text| BTreeSet::from_iter(items(text)));
    // cert-manager's solver Ingress has this value.
    let is_everyone = |all: &BTreeSet<&str>| {
        all.is_superset(&["0.0.0.0/0", "::/0"].into())
            && served.annotation("satisfy") != Some("any")
    };
    let cidrs: Option<Vec<_>> = allowed
        .filter(|all| !is_everyone(all))
        .map(|all| all.into_iter().map(String::from).collect());
    let deny: Vec<_> = denied
        .into_iter()
        .chain(blocked)
        .flat_map(owned_items)
        .collect();
    (cidrs.is_some() || !deny.is_empty()).then_some(IpAllowlist { cidrs, deny })
}

fn basic_auth(served: &Served<'_>, plan: &mut Plan) -> Option<BasicAuth> {
    let kind = served.annotation("auth-type");
    let secret = served
        .annotation("auth-secret")
        .map(|written| served.own_secret(written));
    let (loss, why) = match (kind, secret, served.annotation("auth-secret-type")) {
        (None, None, _) => return None,
        (None, Some(_), _) if !served.is_own => (
            Loss::Ignored,
            "is missing, so ingress-nginx asked for no password either",
        ),
        (Some("basic"), Some(Some(secret)), None | Some("auth-file")) => {
            let is_exact = plan.fidelity.is_exact();
            let realm = served.annotation("auth-realm").or(is_exact.then_some(""));
            return Some(BasicAuth {
                omit_charset: is_exact,
                ..BasicAuth::new(secret, "auth", realm)
            });
        }
        (_, Some(None), _) => (
            Loss::Guard,
            "has a Secret of another namespace; copy it to this one",
        ),
        _ => (
            Loss::Guard,
            "is carried over only as basic, with an auth-secret that holds an htpasswd file",
        ),
    };
    plan.lose(loss, &field("auth-type"), why);
    None
}
