//! `auth-tls-secret` and its options, which hold for a whole host.

use std::sync::Arc;

use crate::api;
use crate::compiler::translate::coverage::{Case, found_in};
use crate::compiler::translate::directives::Directives;
use crate::compiler::translate::fidelity::Fidelity;
use crate::compiler::translate::hosts::HostSetting;
use crate::compiler::translate::plan::ClientCa;
use crate::compiler::translate::virtual_host::VirtualHost;
use crate::model::{
    AskedFirst, CertificateHeaders, Check, Name, Return, ReturnTarget, Stage, Template, Test,
};

/// `secret` is as it is written.
pub fn settings(virtual_host: &VirtualHost<'_>, secret: &str) -> Vec<HostSetting> {
    let mut settings = Vec::new();
    match directives(virtual_host) {
        Ok(directives) => settings.push(HostSetting::Directives(Arc::new(directives))),
        Err(why) => settings.push(HostSetting::Lost(why)),
    }
    let authority = match virtual_host
        .served
        .annotation("auth-tls-verify-client")
        .unwrap_or("on")
    {
        "off" => return settings,
        verifies @ ("on" | "optional") => authority(virtual_host, secret, verifies == "optional"),
        _ => Err("has an auth-tls-verify-client other than on, off or optional; use one of those"),
    };
    settings
        .push(authority.map_or_else(|why| HostSetting::Lost(why.into()), HostSetting::ClientCa));
    settings
}

fn directives(virtual_host: &VirtualHost<'_>) -> Result<Directives, String> {
    let served = virtual_host.served;
    let is_whole = served.is_on("auth-tls-pass-certificate-to-upstream");
    let mut directives = Directives {
        client_certificates: Some(if is_whole {
            CertificateHeaders::Whole
        } else {
            CertificateHeaders::Names
        }),
        ..Directives::default()
    };
    if let Some(expression) = served.annotation("auth-tls-match-cn") {
        let pattern = found_in(expression, Case::Sensitive)
            .map_err(|why| format!("has an auth-tls-match-cn that {why}; correct it"))?;
        let is_another = Test::new("$ssl_client_s_dn", Check::Matches(pattern)).negated();
        let body = ReturnTarget::Body {
            content_type: "text/html".into(),
            text: Template::literal("client certificate unauthorized"),
        };
        directives
            .returns
            .push(Return::new(vec![is_another], 403, body));
    }
    let page = served
        .annotation("auth-tls-error-page")
        .filter(|url| super::snippet::is_url(url));
    let refusal = match page.map(Template::literal) {
        Some(url) => Some(Return::new(Vec::new(), 302, ReturnTarget::Url(url))),
        None => served
            .fidelity()
            .is_exact()
            .then(|| Return::status(Vec::new(), 400)),
    };
    directives.without_certificate = refusal.map(|it| Return {
        asked_first: AskedFirst::Nobody,
        stage: Stage::Host,
        ..it
    });
    Ok(directives)
}

fn authority(
    virtual_host: &VirtualHost<'_>,
    written: &str,
    optional: bool,
) -> Result<ClientCa, &'static str> {
    let VirtualHost {
        served, context, ..
    } = virtual_host;
    let own = &served.source.namespace;
    let (namespace, name) = written.split_once('/').unwrap_or((own, written));
    let namespace = Name::from(namespace);
    let facts = context.lookups.secret(&namespace, name);
    if namespace != *own {
        if served.fidelity() == Fidelity::Fields {
            return Err(
                "is in another namespace, which a Route cannot name; copy the Secret to this one",
            );
        }
        // The message is the same whether or not it exists.
        if !context.allows_cross_namespace
            && !facts.is_some_and(|facts| facts.allow_from.allows(own))
        {
            return Err(
                "is in another namespace; have that Secret list this one in the annotation pointsman.dev/allow-from",
            );
        }
    }
    if facts.is_some_and(|facts| facts.keys.contains("ca.crl")) {
        return Err("has a revocation list, which the gateway does not check");
    }
    Ok(ClientCa {
        spec: api::ClientCa {
            secret_name: name.into(),
            optional,
        },
        namespace: (namespace != *own).then_some(namespace),
    })
}
