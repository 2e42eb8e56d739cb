//! What ingress-nginx and its ConfigMap do to every path.

use super::config::{NginxConfig, about};
use super::header_maps::{self, NamedBy};
use super::snippet::{self, Scope};
use crate::compiler::translate::annotations::items;
use crate::compiler::translate::directives::Directives;
use crate::compiler::translate::note::Loss;
use crate::compiler::translate::plan::Plan;
use crate::compiler::translate::virtual_host::VirtualHost;
use crate::model::{Controller, HeaderEdit, HeaderRule, NginxOptions, Stage, Template, Test};

/// The headers that the gateway does not set or drop by itself.
const OVERWRITTEN_HEADERS: [&str; 3] = ["Proxy", "X-Forwarded-Scheme", "X-Scheme"];

pub fn set_forwarding_headers(virtual_host: &VirtualHost<'_>, plan: &mut Plan) {
    let served = virtual_host.served;
    if !plan.fidelity.is_exact() {
        plan.overwritten_headers = &OVERWRITTEN_HEADERS;
        return;
    }
    let is_on = |key| served.config.is_some_and(|config| config.is_on(key));
    plan.emulation.controller = Some(Controller::Nginx(NginxOptions {
        lists_proxies: is_on("use-forwarded-headers") && is_on("compute-full-forwarded-for"),
        makes_no_request_id: served
            .config
            .and_then(|config| config.flag("generate-request-id"))
            == Some(false),
        passes_server: is_on("server-tokens") && is_on("allow-backend-server-header"),
        always_sets_cookies: false,
    }));
}

/// Before the annotations.
pub fn apply(config: &NginxConfig, virtual_host: &VirtualHost<'_>, plan: &mut Plan, scope: &Scope) {
    for (loss, why) in &config.losses {
        plan.lose_here(*loss, why);
    }
    note_flags(config, virtual_host, plan);
    plan.options.compress = config.is_on("use-gzip") || config.is_on("enable-brotli");
    if let Some(value) = config
        .hsts()
        .filter(|_| plan.fidelity.is_exact() || virtual_host.has_tls())
    {
        let edit = HeaderEdit::set_text("Strict-Transport-Security", &value);
        let when = Vec::from_iter(
            plan.fidelity
                .is_exact()
                .then(|| Test::equals("$scheme", "https")),
        );
        if edit.value.fits_a_header() {
            plan.emulation.response_headers.push(HeaderRule {
                when,
                ..HeaderRule::always([edit])
            });
        }
    }
    add_headers(config, virtual_host, plan, scope);
    let mut sent = edits(
        config,
        "proxy-set-headers",
        virtual_host,
        plan,
        |name, value| snippet::request_edit(name, scope.header_value(value)?),
    );
    if config.is_on("proxy-add-original-uri-header") {
        sent.push(HeaderEdit::set(
            "X-Original-URI",
            Template::of("$request_uri"),
        ));
    }
    if !sent.is_empty() {
        plan.emulation
            .request_headers
            .push(HeaderRule::always(sent));
    }
}

/// Every location gets them, also one of a snippet.
pub fn add_headers(
    config: &NginxConfig,
    virtual_host: &VirtualHost<'_>,
    plan: &mut Plan,
    scope: &Scope,
) {
    let added = edits(config, "add-headers", virtual_host, plan, |name, value| {
        snippet::response_edit(name, scope.header_value(value)?)
    });
    if !added.is_empty() {
        plan.emulation.response_headers.push(HeaderRule {
            from: Stage::Host,
            ..HeaderRule::always(added)
        });
    }
}

/// After the annotations.
pub fn apply_as_server(config: &NginxConfig, plan: &mut Plan) {
    let hidden = items(config.get("hide-headers").unwrap_or_default())
        .filter(|name| snippet::response_edit(name, Template::default()).is_ok());
    Directives {
        hidden_headers: hidden.map(String::from).collect(),
        ..Directives::default()
    }
    .apply_as_server(plan);
    config.server.directives.apply_as_server(plan);
}

/// The keys that hold only with one of the gateway's flags.
fn note_flags(config: &NginxConfig, virtual_host: &VirtualHost<'_>, plan: &mut Plan) {
    let context = virtual_host.context;
    if let Some(key) = config
        .forwarding_key()
        .filter(|_| context.trusts_proxies != Some(true))
    {
        plan.lose_here(
            Loss::Detail,
            about(
                key,
                "holds only for the load balancers in --trusted-proxies; set that",
            ),
        );
    }
    if config.is_on("enable-underscores-in-headers") && !context.keeps_underscores {
        plan.lose_here(
            Loss::Detail,
            about(
                "enable-underscores-in-headers",
                "holds only with --keep-underscore-headers; set that",
            ),
        );
    }
}

/// Those of the ConfigMap that `key` names.
fn edits(
    config: &NginxConfig,
    key: &str,
    virtual_host: &VirtualHost<'_>,
    plan: &mut Plan,
    edit: impl Fn(&str, &str) -> Result<HeaderEdit, String>,
) -> Vec<HeaderEdit> {
    let mut edits = Vec::new();
    // A backend may believe a request header, and must not get the client's in its place.
    let loss = if key == "proxy-set-headers" {
        Loss::Guard
    } else {
        Loss::Detail
    };
    match config
        .get(key)
        .map(|written| header_maps::read(virtual_host, written, NamedBy::Administrator))
    {
        None => {}
        Some(Err(why)) => plan.lose_here(loss, about(key, why)),
        Some(Ok(headers)) => {
            for (name, value) in headers {
                match edit(name, value.trim()) {
                    Ok(edit) => edits.push(edit),
                    Err(why) => plan.lose_here(loss, about(key, &format!("{why}; correct it"))),
                }
            }
        }
    }
    edits
}
