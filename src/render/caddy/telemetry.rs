//! What Caddy tells its agent of each request. Its own metrics have no label for a route.

use super::config::{Handler, Route};
use crate::render::{Sidecar, wire};

/// Has the request's line in the log say `value` under `key`.
pub fn note(key: &'static str, value: impl Into<String>) -> Handler {
    Handler::LogAppend {
        key,
        value: value.into(),
        early: true,
    }
}

/// What every request passes first.
pub fn route(sidecar: Option<&Sidecar>) -> Option<Route> {
    let telemetry = sidecar?.telemetry;
    let mut handle = Vec::from_iter(
        telemetry
            .trace_ratio
            .map(|_| Handler::Tracing { span: "request" }),
    );
    if telemetry.access_log {
        handle.push(note(
            "forwarded_for",
            "{http.request.header.X-Forwarded-For}",
        ));
        let value = "{http.reverse_proxy.upstream.hostport}".into();
        handle.push(Handler::LogAppend {
            key: "endpoint",
            value,
            early: false,
        });
    }
    (!handle.is_empty()).then_some(Route {
        when: Vec::new(),
        handle,
    })
}

/// For `caddy run --envfile`: Caddy takes the settings of its traces only from variables.
pub fn environment(sidecar: &Sidecar) -> String {
    let Some(ratio) = sidecar.telemetry.trace_ratio else {
        return String::new();
    };
    let headers = format!(
        "{}={},{}={}",
        wire::SECRET,
        sidecar.secret,
        wire::PORT,
        wire::TRACES
    );
    let variables = [
        ("TRACES_EXPORTER", "otlp".into()),
        ("EXPORTER_OTLP_TRACES_PROTOCOL", "http/protobuf".into()),
        ("EXPORTER_OTLP_TRACES_ENDPOINT", sidecar.traces_url()),
        ("EXPORTER_OTLP_TRACES_HEADERS", headers),
        ("TRACES_SAMPLER", "parentbased_traceidratio".into()),
        ("TRACES_SAMPLER_ARG", ratio.to_string()),
    ];
    variables
        .map(|(name, value)| format!("OTEL_{name}={value}\n"))
        .concat()
}
