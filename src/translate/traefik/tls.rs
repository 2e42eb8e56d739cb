//! Traefik's TLSOptions, which hold for a whole host.

use std::sync::Arc;

use serde_json::{Value, json};

use super::unknown;
use crate::model::Host;
use crate::translate::Context;
use crate::translate::hosts::{HostSetting, Work};
use crate::translate::plan::{Loss, Source};
use crate::validate::strings;

/// With no reference, the TLSOption named `default` holds, in whichever namespace it is.
pub fn apply(
    host: &Host,
    source: &Arc<Source>,
    (reference, field): (&Value, &str),
    context: &Context<'_>,
    work: &mut Work,
) {
    let name = reference["name"].as_str().filter(|name| !name.starts_with("default@") && *name != "default");
    let found: Vec<_> = match name {
        Some(name) => {
            let Some(found) = context.traefik.find("TLSOption", reference, &source.namespace) else {
                let why =
                    format!("the TLSOption {name:?} is not known, and may ask for client certificates; import it too");
                return work.set(host, source, field, HostSetting::Lost(why));
            };
            vec![found]
        }
        None => {
            let defaults =
                context.traefik.0.iter().filter(|((kind, _, name), _)| kind == "TLSOption" && &**name == "default");
            defaults.map(|((_, namespace, _), spec)| (namespace, spec)).collect()
        }
    };
    for (namespace, spec) in found {
        if spec["minVersion"] == "VersionTLS13" {
            work.note(source, Loss::Detail, field, "its TLSOption takes only TLS 1.3, and the gateway also takes 1.2");
        }
        let tuning = ["minVersion", "maxVersion", "cipherSuites", "curvePreferences", "sniStrict", "alpnProtocols"];
        let known = [&tuning[..], &["preferServerCipherSuites", "disableSessionTickets", "clientAuth"]].concat();
        let secrets: Vec<_> =
            strings(&spec["clientAuth"]["secretNames"]).filter(|_| *namespace == source.namespace).collect();
        let setting = match (unknown(spec, &known), spec["clientAuth"]["clientAuthType"].as_str(), secrets.as_slice()) {
            (None, Some("NoClientCert"), _) => continue,
            (None, ..) if spec["clientAuth"].is_null() => continue,
            (None, Some("RequireAndVerifyClientCert"), [secret]) => {
                HostSetting::ClientCa(json!({"secretName": secret}))
            }
            (None, Some("VerifyClientCertIfGiven"), [secret]) => {
                HostSetting::ClientCa(json!({"secretName": secret, "optional": true}))
            }
            _ => HostSetting::Lost(
                "its TLSOption does more than verify clients against one Secret of this namespace; set tls.clientCA"
                    .into(),
            ),
        };
        work.set(host, source, field, setting);
    }
}
