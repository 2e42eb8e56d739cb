//! What Traefik reads once, when it starts.

use std::{collections::BTreeMap, net::SocketAddr};

use serde_json::{Value, json};

use super::file;
use crate::render::{DIAL_TIMEOUT, Frontend, IDLE_CONNECTIONS_PER_HOST, MAX_HEADER_BYTES, Pod, READ_TIMEOUT, wire};

pub const HTTP: &str = "web";
pub const HTTPS: &str = "websecure";
pub const EGRESS: &str = "egress";
const CONTROL: &str = "control";

/// For requests that are under way at SIGTERM. A pod has 30 s, and its agent needs the rest.
const DRAIN: &str = "25s";

/// Where a proxy with no agent is to mount its ConfigMap.
const MOUNT: &str = "/etc/pointsman";

fn entry_point(address: SocketAddr) -> Value {
    json!({
        "address": address.to_string(),
        // Ambiguous paths are refused, not cleaned. The rest is what Caddy does too.
        "http": {
            "sanitizePath": false,
            "encodeQuerySemicolons": true,
            "aliasHeadersStrategy": "delete",
            "maxHeaderBytes": MAX_HEADER_BYTES,
        },
        "transport": {"respondingTimeouts": {"readTimeout": READ_TIMEOUT}, "lifeCycle": {"graceTimeOut": DRAIN}},
    })
}

fn common(frontend: &Frontend) -> Value {
    let mut entry_points = json!({HTTP: entry_point(frontend.http), HTTPS: entry_point(frontend.https)});
    for name in [HTTP, HTTPS].into_iter().filter(|_| !frontend.trusted_proxies.is_empty()) {
        entry_points[name]["forwardedHeaders"] = json!({"trustedIPs": frontend.trusted_proxies});
    }
    json!({
        "global": {"checkNewVersion": false, "sendAnonymousUsage": false},
        "log": {"level": "ERROR", "format": "json"},
        "entryPoints": entry_points,
        "serversTransport": {"maxIdleConnsPerHost": IDLE_CONNECTIONS_PER_HOST, "forwardingTimeouts": {"dialTimeout": DIAL_TIMEOUT}},
        "providers": {"providersThrottleDuration": "0s"},
    })
}

pub fn stock(frontend: &Frontend) -> String {
    let mut config = common(frontend);
    // With `filename`, Traefik misses every update of a mounted ConfigMap after the first.
    config["providers"]["file"] = json!({"directory": MOUNT, "watch": true});
    file(&config)
}

pub fn for_agent(frontend: &Frontend, pod: &Pod) -> BTreeMap<&'static str, String> {
    let mut config = common(frontend);
    config["entryPoints"][EGRESS] = entry_point(pod.egress);
    config["entryPoints"][CONTROL] = json!({"address": pod.control.to_string()});
    config["api"] = json!({"dashboard": false});
    config["providers"]["rest"] = json!({"insecure": false});
    config["providers"]["file"] =
        json!({"filename": pod.run_dir.join("control.yaml").to_string_lossy(), "watch": false});

    // The API has no authentication of its own, and a tenant's host name can resolve to loopback.
    let guarded = |path: &str, service: &str| {
        let rule = format!("PathPrefix(`{path}`) && Header(`{}`, `{}`)", wire::SECRET, pod.secret);
        json!({"entryPoints": [CONTROL], "rule": rule, "service": service})
    };
    // Without a default certificate, Traefik makes a new one at every reload.
    let certificate = json!({"certFile": pod.default_certificate.certificate, "keyFile": pod.default_certificate.key});
    let control = json!({
        "http": {"routers": {"load": guarded("/api/providers/", "rest@internal"), "inspect": guarded("/api/", "api@internal")}},
        "tls": {"stores": {"default": {"defaultCertificate": certificate}}},
    });
    [("traefik.yaml", file(&config)), ("control.yaml", file(&control))].into()
}
