//! What ingress-nginx writes into the location of one path, in the order in which nginx runs it.

use super::header_maps::{self, NamedBy};
use super::snippet::{self, Level, Scope, Snippet};
use super::{backend, cors, global, guards, limits, paths, values};
use crate::compiler::translate::annotation_fields::AnnotationFields;
use crate::compiler::translate::annotations::{items, nginx_field as field};
use crate::compiler::translate::note::Loss;
use crate::compiler::translate::plan::Plan;
use crate::compiler::translate::served::{Dialect, Served};
use crate::compiler::translate::virtual_host::VirtualHost;
use crate::compiler::validate::IngressPath;
use crate::model::{HeaderRule, Substituted, Substitution, Template};

pub fn apply(virtual_host: &VirtualHost<'_>, plan: &mut Plan, path: &IngressPath) {
    let served = virtual_host.served;
    plan.annotations = AnnotationFields::of(|name| served.annotation(name).is_some());
    let scope = &values::scope(virtual_host, Some(path));
    if served.dialect == Dialect::Nginx {
        global::set_forwarding_headers(virtual_host, plan);
    }
    if let Some(config) = served.config {
        global::apply(config, virtual_host, plan, scope);
    }
    plan.own_directives.first_rules = plan.emulation.response_headers.len();
    backend::apply(virtual_host, plan, path, scope);
    guards::apply(virtual_host, plan, &path.path, scope);
    limits::apply(served, plan);
    cors::apply(served, plan);
    substitute(served, plan, scope);
    if let Some(text) = served.annotation("configuration-snippet") {
        Snippet::read(text, Level::Location, scope)
            .apply_as_location(plan, &field("configuration-snippet"));
    }
    if let Some(config) = served.config {
        config.location.directives.apply_as_location(plan);
    }
    custom_headers(virtual_host, plan);
    // nginx neither redirects nor rewrites for a default backend.
    if !served
        .ingress
        .default_backend
        .as_ref()
        .is_some_and(|it| std::ptr::eq(it, path))
    {
        paths::redirect(served, plan, scope);
        paths::rewrite(served, plan, &path.path, scope);
    }
    paths::require_https(virtual_host, plan, &path.path);
    if let Some(config) = served.config {
        global::apply_as_server(config, plan);
    }
}

fn substitute(served: &Served<'_>, plan: &mut Plan, scope: &Scope) {
    let pair = |name| served.setting(name)?.split_once(char::is_whitespace);
    let redirect = served
        .setting("proxy-redirect-from")
        .zip(served.setting("proxy-redirect-to"));
    for (of, name, written) in [
        (Substituted::Location, "proxy-redirect-from", redirect),
        (
            Substituted::CookieDomain,
            "proxy-cookie-domain",
            pair("proxy-cookie-domain"),
        ),
        (
            Substituted::CookiePath,
            "proxy-cookie-path",
            pair("proxy-cookie-path"),
        ),
    ] {
        let Some((from, to)) =
            written.filter(|(from, to)| !["off", "default"].contains(from) && *to != "off")
        else {
            continue;
        };
        let value = |text: &str| scope.header_value(text.trim().trim_matches('"')).ok();
        match value(from)
            .zip(value(to))
            .filter(|_| !from.starts_with('~'))
        {
            Some((from, to)) => plan
                .emulation
                .substitutions
                .push(Substitution { of, from, to }),
            None => plan.lose(
                Loss::Detail,
                &field(name),
                "is left out, as it has an expression or an unknown variable; write plain text",
            ),
        }
    }
}

fn custom_headers(virtual_host: &VirtualHost<'_>, plan: &mut Plan) {
    let Some(written) = virtual_host.served.annotation("custom-headers") else {
        return;
    };
    let headers = header_maps::read(virtual_host, written, NamedBy::Ingress);
    if let Some(config) = virtual_host.served.config {
        let allowed = config
            .get("global-allowed-response-headers")
            .unwrap_or_default();
        let mut names = headers.iter().flat_map(|it| it.keys());
        if let Some(name) = names.find(|name| items(allowed).all(|it| it != *name)) {
            let why = format!(
                "is served, but ingress-nginx responded with 503, as global-allowed-response-headers lacks {name:?}"
            );
            plan.lose(Loss::Detail, &field("custom-headers"), why);
        }
    }
    let edits = headers.map_err(String::from).and_then(|headers| {
        let each = headers
            .iter()
            .map(|(name, value)| snippet::response_edit(name, Template::literal(value.trim())));
        each.collect::<Result<Vec<_>, _>>()
    });
    match edits {
        Ok(edits) if edits.iter().all(|edit| edit.value.fits_a_header()) => plan
            .emulation
            .response_headers
            .push(HeaderRule::always(edits)),
        Ok(_) => plan.lose(
            Loss::Detail,
            &field("custom-headers"),
            "has a line break in a header; remove it",
        ),
        Err(why) => plan.lose(Loss::Detail, &field("custom-headers"), why),
    }
}
