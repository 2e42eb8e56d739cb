//! Traefik's TLSOptions, which hold for a whole host.

use std::sync::Arc;

use serde_json::{Value, json};

use super::objects::Found;
use super::unknown;
use crate::compiler::translate::Context;
use crate::compiler::translate::hosts::{HostSetting, Work};
use crate::compiler::translate::plan::{Loss, Source};
use crate::compiler::validate::strings;
use crate::model::{Host, TraefikKind};

/// With no reference, the TLSOption named `default` holds.
pub fn apply(
    host: &Host,
    source: &Arc<Source>,
    reference: &Value,
    field: &str,
    context: &Context<'_>,
    work: &mut Work,
) {
    let name = reference["name"]
        .as_str()
        .filter(|name| !name.starts_with("default@") && *name != "default");
    let all: Vec<_> = match name {
        Some(_) => vec![context.find(TraefikKind::TLS_OPTION, reference, &source.namespace)],
        None => context.default_tls_options(),
    };
    let name = name.unwrap_or("default");
    for found in all {
        let Found {
            namespace, spec, ..
        } = match found {
            Ok(found) => found,
            Err(why) => {
                let why =
                    format!("the TLSOption {name:?}, which may ask for client certificates, {why}");
                work.set(host, source, field, HostSetting::Lost(why));
                continue;
            }
        };
        if spec["minVersion"] == "VersionTLS13" {
            work.note(
                source,
                Loss::Detail,
                field,
                "its TLSOption takes only TLS 1.3, and the gateway also takes 1.2",
            );
        }
        let tuning = [
            "minVersion",
            "maxVersion",
            "cipherSuites",
            "curvePreferences",
            "sniStrict",
            "alpnProtocols",
        ];
        let known = [
            &tuning[..],
            &[
                "preferServerCipherSuites",
                "disableSessionTickets",
                "clientAuth",
            ],
        ]
        .concat();
        let secrets: Vec<_> = if namespace == source.namespace {
            strings(&spec["clientAuth"]["secretNames"]).collect()
        } else {
            Vec::new()
        };
        let setting = match (
            unknown(spec, &known),
            spec["clientAuth"]["clientAuthType"].as_str(),
            secrets.as_slice(),
        ) {
            (None, Some("NoClientCert"), _) => continue,
            (None, ..) if spec["clientAuth"].is_null() => continue,
            (None, Some("RequireAndVerifyClientCert"), [secret]) => {
                HostSetting::ClientCa(json!({"secretName": secret}))
            }
            (None, Some("VerifyClientCertIfGiven"), [secret]) => {
                HostSetting::ClientCa(json!({"secretName": secret, "optional": true}))
            }
            _ => HostSetting::Lost(format!(
                "the TLSOption {name:?} of {namespace} does more than verify clients against one Secret of this \
                 namespace; name one that does only that"
            )),
        };
        work.set(host, source, field, setting);
    }
}
