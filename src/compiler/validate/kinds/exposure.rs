//! How a route's hosts are served: protocols and certificates.

use std::sync::Arc;

use crate::api::{self, ProtocolConfig};
use crate::compiler::validate::faults::Faults;
use crate::model::{ClientCa, Name, Protocols, Route};

/// Expects the hosts of `route` to be set already.
pub fn expose(
    route: &mut Route,
    namespace: &Name,
    config: ProtocolConfig,
    tls: Option<&api::Tls>,
    faults: &mut Faults,
) {
    route.protocols = match (config.http_enabled, config.https_enabled) {
        (true, true) if config.auto_redirect_to_https => Protocols::Redirect,
        (true, true) => Protocols::Both,
        (true, false) => Protocols::HttpOnly,
        (false, https) => {
            if !https {
                faults.add(
                    "protocolConfig",
                    "turns both protocols off; set httpEnabled or httpsEnabled to true",
                );
            }
            Protocols::HttpsOnly
        }
    };
    let Some(api::Tls {
        secret_name,
        client_ca,
    }) = tls
    else {
        return;
    };
    if route.protocols == Protocols::HttpOnly {
        faults.add("tls", "has no effect while HTTPS is off; remove it, or set protocolConfig.httpsEnabled to true");
    }
    if secret_name.is_none() && client_ca.is_none() {
        faults.add(
            "tls.secretName",
            "is missing; name a TLS Secret, or remove tls",
        );
    }
    if client_ca.is_some() && route.hosts.iter().any(|host| host.is_wildcard()) {
        faults.add(
            "tls.clientCA",
            "cannot go with a wildcard host; name each host",
        );
    }
    route.certificate = secret_name
        .as_ref()
        .map(|name| faults.name("tls.secretName", name));
    route.client_ca = client_ca.as_ref().map(|spec| {
        let secret = faults.name("tls.clientCA.secretName", &spec.secret_name);
        Arc::new(ClientCa {
            namespace: namespace.clone(),
            secret,
            optional: spec.optional,
            fault: None,
        })
    });
}
