//! Traefik's TLSOptions, which hold for a whole host.

use std::sync::Arc;

use super::lookup::{self, Found};
use crate::api;
use crate::api::foreign::traefik::{ClientAuth, Reference, TlsOption};
use crate::compiler::translate::budget::Budget;
use crate::compiler::translate::context::Context;
use crate::compiler::translate::hosts::{HostSetting, Work};
use crate::compiler::translate::note::{Loss, Source};
use crate::compiler::translate::plan::ClientCa;
use crate::model::{Host, TraefikKind};

/// With no reference, the TLSOption named `default` holds.
pub fn apply(
    host: &Host,
    source: &Arc<Source>,
    reference: Option<&Reference>,
    field: &str,
    context: &Context<'_>,
    budget: &Budget,
    work: &mut Work,
) {
    let named = reference.and_then(|reference| Some((reference, reference.name.as_deref()?)));
    let (name, all) = match named {
        Some((reference, name)) if name != "default" && !name.starts_with("default@") => (
            name,
            vec![lookup::find(
                context,
                budget,
                TraefikKind::TLS_OPTION,
                reference,
                &source.namespace,
            )],
        ),
        _ => ("default", lookup::default_tls_options(context, budget)),
    };
    for found in all {
        let found = match found {
            Ok(found) => found,
            Err(why) => {
                let why =
                    format!("the TLSOption {name:?}, which may ask for client certificates, {why}");
                work.set(host, source, field, HostSetting::Lost(why));
                continue;
            }
        };
        if found.spec.min_version.as_deref() == Some("VersionTLS13") {
            work.note(
                source,
                Loss::Detail,
                field,
                "its TLSOption takes only TLS 1.3, and the gateway also takes 1.2",
            );
        }
        if let Some(setting) = client_certificates(found, name, source) {
            work.set(host, source, field, setting);
        }
    }
}

/// `None` if the TLSOption asks nothing of clients.
fn client_certificates(
    found: Found<'_, TlsOption>,
    name: &str,
    source: &Source,
) -> Option<HostSetting> {
    let TlsOption {
        client_auth,
        unknown,
        min_version: _,
        max_version: _,
        cipher_suites: _,
        curve_preferences: _,
        sni_strict: _,
        alpn_protocols: _,
        prefer_server_cipher_suites: _,
        disable_session_tickets: _,
    } = found.spec;
    let namespace = found.namespace;
    let lost = HostSetting::Lost(format!(
        "the TLSOption {name:?} of {namespace} does more than verify clients against one Secret of this \
         namespace; name one that does only that"
    ));
    if !unknown.are_unset() {
        return Some(lost);
    }
    let ClientAuth {
        secret_names,
        client_auth_type,
    } = client_auth?;
    let optional = match client_auth_type.as_deref() {
        Some("NoClientCert") => return None,
        Some("RequireAndVerifyClientCert") => false,
        Some("VerifyClientCertIfGiven") => true,
        _ => return Some(lost),
    };
    match secret_names.as_deref() {
        Some([secret]) if namespace == source.namespace => {
            let spec = api::ClientCa {
                secret_name: secret.clone(),
                optional,
            };
            Some(HostSetting::ClientCa(ClientCa {
                spec,
                namespace: None,
            }))
        }
        _ => Some(lost),
    }
}
